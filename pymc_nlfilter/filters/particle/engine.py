"""The particle filter's passes over the data: filtering, smoothing and the start of forecasts."""

import collections
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import warn
from pymc_nlfilter.filters.engine import (
    Engine,
    FilterFailure,
    FilterPass,
    SmoothPass,
)
from pymc_nlfilter.filters.particle.kernels import paths as particle_paths
from pymc_nlfilter.filters.particle.kernels import recursion
from pymc_nlfilter.filters.particle.run import BoundProgram, Period, Programs, Run
from pymc_nlfilter.filters.particle.schemes import Marginalised, Sampled
from pymc_nlfilter.kernels import random
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.conditionally_linear import DrivenSystem

_MOST_BYTES = 4e9
# The smoother keeps every period's cloud if they fit in this; otherwise it runs the filter twice.
_KEPT_BYTES = 2e8
# Candidates that each path is offered in each period.
_TRIES = 3
# With fewer effective particles than these, out of many more, results come with a warning.
_FEW_WEIGHTS, _FEW_ANCESTORS = 3, 25
# How far the integral of a shock's density may be from 1 before it counts as having point masses.
_MASS_TOLERANCE = 0.05


def size_refusal(particles: int, numbers: int) -> str | None:
    """Why that many `numbers` for each particle are too many, if they are."""
    if 8 * numbers * particles <= _MOST_BYTES:
        return None
    return (
        f"{particles:,} particles need {8e-9 * numbers * particles:,.1f} GB, above the limit of "
        f"{1e-9 * _MOST_BYTES:g} GB, so take at most particles={int(_MOST_BYTES / 8 / numbers):_} "
        "and average over seeds"
    )


class ParticleEngine(Engine):
    def __init__(self, programs: Programs, particles: int, seed: int) -> None:
        self._programs, self._scheme, self._count = programs, programs.scheme, particles
        self.model = model = programs.scheme.model
        self._width = len(self._scheme.particle)
        self._is_guided = isinstance(self._scheme, Sampled) and self._scheme.is_guided
        sizes = [random.key_of(seed), particles, self._width, len(model.observed), *programs.counts]
        is_joint = model.shock_dist is not None and not model.shock_dist.allows_partial_rows
        tolerance = math.inf if is_joint else _MASS_TOLERANCE
        self.likelihood = CompiledFunction(
            recursion.forward, None, programs.moves, sizes, [tolerance]
        )

    def _require_room(self, task: str, numbers: int) -> None:
        if reason := size_refusal(self._count, numbers):
            raise ValueError(f"Particle cannot {task} this model: {reason}.")

    def _warn_of_collapse(self, run: Run) -> None:
        if run.least_ess < min(_FEW_WEIGHTS, self._count / 30):
            is_blind = isinstance(self._scheme, Sampled) and not self._is_guided
            warn(
                f"In some period fewer than {_FEW_WEIGHTS} particles carry the weight, so the "
                "results from there on are unreliable. Check the parameters and the data, or take "
                "more particles." + ' Precise measurements need proposal="guided".' * is_blind
            )

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        n, k = len(self.model.states), len(self.model.observed)
        self._require_room("filter", 5 * (self._width + 3) + k * (k + 4))
        run = Run(self.likelihood, parameters, rows)
        shapes = (), (n,), (n, n), (n,), (n, n), (k,), (k, k), (k, 3)
        arrays: list[Any] = [np.full((len(rows), *shape), np.nan) for shape in shapes]
        result = FilterPass(*arrays)
        has_tails = self._scheme.observer.observation.tails is not None
        description = BoundProgram(self._programs.description, parameters)
        needs_guides = has_tails and self._is_guided and k > 1
        tails = BoundProgram(self._programs.tails, parameters) if needs_guides else None
        last = run.start
        try:
            for period in run.after(last):
                predicted = run.step(last, seen=0).cloud
                observed = description.describe(rows[period.t], predicted, k)
                if tails:
                    observed[-1][1:] = [_guided_tails(run, last, tails, i) for i in range(1, k)]
                values = *self._moments(period.cloud), *self._moments(predicted), *observed
                for array, value in zip(arrays, (period.term, *values)):
                    array[period.t] = value
                last = period
        except FilterFailure as failure:
            result.loglik[failure.period :] = -np.inf
        else:
            self._warn_of_collapse(run)
        recursion.defer_unobserved(result.loglik, rows, k)
        return result if has_tails else replace(result, tails=None)

    def _moments(self, cloud: Floats) -> tuple[Floats, Floats]:
        """The states' mean and covariance."""
        n = len(self.model.states)
        mean, cov = particle_paths.moments(cloud[:-2], cloud[-1], n)
        if isinstance(self._scheme, Marginalised):
            within = self._scheme.unpack_cov(mean)
            cov[: len(within), : len(within)] += within
        return mean[:n], cov

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        periods, n, numbers = len(rows), len(self.model.states), self._width + 3
        fits = 8 * numbers * self._count * periods <= _KEPT_BYTES
        stride = periods if fits else math.isqrt(periods)
        self._require_room("smooth", numbers * (stride + periods // stride + 4))
        if (size := 8 * draws * (periods * n + 3 * numbers)) > _MOST_BYTES:
            raise ValueError(
                f"{draws:,} paths need {1e-9 * size:,.1f} GB, above the limit of "
                f"{1e-9 * _MOST_BYTES:g} GB. Take fewer draws: the moments do not need them."
            )
        run, count = Run(self.likelihood, parameters, rows), padded(max(self._count, draws))
        mean, cov = np.empty((periods, n)), np.empty((periods, n, n))
        paths, even = np.empty((draws, periods, n)), np.full(count, 1 / count)
        fewest = math.inf
        for t, picks, states in self._sample_back(run, stride, parameters, count, rng):
            mean[t], cov[t] = particle_paths.moments(states, even, n)
            paths[:, t] = states[:, :draws].T
            shares = np.bincount(picks) / count
            fewest = min(fewest, 1 / (shares @ shares))
        self._warn_of_collapse(run)
        if fewest < min(_FEW_ANCESTORS, self._count / 10):
            warn(
                f"In some period the smoothed paths pass through fewer than {_FEW_ANCESTORS} "
                "particles (see ess), so they understate the uncertainty there. Paths collapse "
                "onto their ancestors if the transition has no density, a singular one or many "
                "dimensions. Take more particles, or smooth with another filter."
            )
        return SmoothPass(mean, cov, paths, {"ess": fewest})

    def _sample_back(
        self, run: Run, stride: int, parameters: Floats, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Integers, Floats]]:
        """From the last period: t, the particle that each path picks, and the paths' states."""
        periods = run.backwards(stride)
        later = next(periods)
        picks, states = self._sample_last(later, parameters, count, rng)
        yield later.t, picks, states
        transition = self._programs.transition and BoundProgram(
            self._programs.transition, parameters
        )
        is_linear = isinstance(self._scheme, Marginalised)
        draw = BoundProgram(self._programs.earlier_draw, parameters) if is_linear else None
        for period in periods:
            row = run.rows[later.t]
            picks = picks if later.ancestors is None else later.ancestors[picks]
            if transition:
                problem = transition.addresses[0], transition.theta, row, rng.integers(2**63)
                particle_paths.reconnect(*problem, _TRIES, period.cloud, states, picks)
            states = self._states(period.cloud[:-2].take(picks, axis=1), draw, row, rng, states)
            yield period.t, picks, states
            later = period

    def _sample_last(
        self, period: Period, parameters: Floats, count: int, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        picks = rng.choice(period.cloud.shape[1], count, p=period.cloud[-1])
        is_linear = isinstance(self._scheme, Marginalised)
        draw = BoundProgram(self._programs.last_draw, parameters) if is_linear else None
        return picks, self._states(period.cloud[:-2].take(picks, axis=1), draw, np.empty(0), rng)

    def _states(
        self,
        particles: Floats,
        draw: BoundProgram | None,
        row: Floats,
        rng: np.random.Generator,
        *following: Floats,
    ) -> Floats:
        """A state for each of the `particles`, with any linear states that they leave out drawn."""
        if draw is None:
            return particles
        n = len(self.model.capability(DrivenSystem).x)
        points = np.vstack([particles, rng.standard_normal((n, particles.shape[1])), *following])
        return np.vstack([draw(0, row, points, n), particles[n : len(self.model.states)]])

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        run = Run(self.likelihood, parameters, rows)
        (last,) = collections.deque(run.after(run.start), maxlen=1)
        self._warn_of_collapse(run)
        return self._sample_last(last, parameters, padded(max(draws, 1)), rng)[1].T[:draws]


def _guided_tails(run: Run, last: Period, tails: BoundProgram, series: int) -> list[float]:
    """`FilterPass.tails` of one series, from particles guided by the series before it.

    The predicted cloud would collapse if it were weighted by those, because they are precise.
    """
    partial = run.step(last, seen=series)
    weights, both = partial.cloud[-1], tails(series, run.rows[partial.t], partial.cloud, 2)
    return [*np.where(weights > 0, both, 0) @ weights, partial.term]
