"""Paths that pass through given values, for one vector of parameters.

A period's noise is its shocks and then, if the observation is normal, that one's standardised
errors. Arrays have a column for each path, and a period's *outcome* is its states and then its
series.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.statespace.simulation import ByPath, all_seen, simulator
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import symbols

_STEP, _TOLERANCE, _MOST_ITERATIONS, _NEGLIGIBLE = 1e-5, 1e-10, 40, 1e-9
# A condition that takes shocks of more standard deviations than this is met only by rounding.
_ABSURD = 1e5
_NO_EFFECT = "no shock that may adjust moves them independently of each other in that period"


class Paths(NamedTuple):
    paths: Floats  # (draws, steered periods, outcome)
    mean: Floats | None = None  # (all periods, outcome), if it is known exactly
    effective_share: float = 1.0


class Unmet(Exception):
    def __init__(self, period: int, places: Integers, reason: str) -> None:
        super().__init__(reason)
        self.period, self.places, self.reason = period, places, reason


def _measurement(model: TracedModel) -> ByPath:
    observation, errors = model.observation, symbols("noise", len(model.observed))
    assert observation.cov is not None
    spread = matrices.matmul(matrices.cholesky(observation.cov, singular=True), errors)
    return ByPath(model, [model.x, errors], observation.mean + spread)


def _log_density(model: TracedModel) -> ByPath:
    return ByPath(model, [model.x, model.row.y, model.row.seen], model.observation.log_density)


@dataclass
class Steering:
    """`last_seen` is the sample's last `y` and `seen`. `targets` has NaN where it is free."""

    model: TracedModel
    vector: Floats
    last_seen: Floats
    inputs: Floats
    targets: Floats
    rng: np.random.Generator

    @property
    def parameters(self) -> Floats:
        return self.vector[None]

    @functools.cached_property
    def _n_errors(self) -> int:
        return len(self.model.observed) if self.model.observation.is_normal else 0

    def _noise(self, count: int) -> Floats:
        shocks = simulator(self.model).shocks(self.rng, self.parameters, count).T
        return np.vstack([shocks, self.rng.standard_normal((self._n_errors, count))])

    def _outcome(self, t: int, state: Floats, seen: Floats, noise: Floats) -> Floats:
        """Without the series, if they are not normal."""
        row, k = (seen, self.inputs[t, :, None]), len(self.model.shocks)
        state = simulator(self.model).transition(self.parameters, *row, state, noise[:k])
        if not self._n_errors:
            return state
        measure = self.model.once(_measurement, _measurement)
        return np.vstack([state, measure(self.parameters, *row, state, noise[k:])])

    def _split(self, outcome: Floats) -> tuple[Floats, Floats]:
        """What the next period starts from."""
        n = len(self.model.states)
        return outcome[:n], all_seen(outcome[n:])

    def _run(self, first: int, state: Floats, seen: Floats, noise: Floats) -> list[Floats]:
        """The outcomes of a normal model from period `first` on, for (periods, noise, paths)."""
        outcomes = []
        for t, own in enumerate(noise, first):
            outcomes.append(self._outcome(t, state, seen, own))
            state, seen = self._split(outcomes[-1])
        return outcomes

    def linear(self, mean: Floats, root: Floats, directions: Floats | None, count: int) -> Paths:
        """Exact for a linear Gaussian model, whose last state is `mean + root @ noise`.

        Paths are linear in their noise, so one with none, which comes last, is the mean.
        """
        periods, width = len(self.targets), len(self.model.shocks) + self._n_errors
        noise = self.rng.standard_normal((root.shape[1] + periods * width, count + 1))
        noise[:, -1] = 0

        def run(noise: Floats) -> Floats:
            start, rest = mean[:, None] + root @ noise[: root.shape[1]], noise[root.shape[1] :]
            return np.array(self._run(0, start, self.last_seen, rest.reshape(periods, width, -1)))

        # The same run finds what a unit of each kind of noise does.
        free = run(np.hstack([np.eye(len(noise)), noise]))
        slopes, free = free[..., : len(noise)] - free[..., -1:], free[..., len(noise) :]
        if directions is None:
            outcomes = self._conditioned(free, slopes)
        else:
            by_shock = slopes[..., root.shape[1] :].reshape(*slopes.shape[:2], periods, width)
            outcomes = self._surprised(free, by_shock[..., : len(directions)] @ directions)
        calm = np.zeros((len(self.inputs) - periods, width, 1))
        later = self._run(periods, *self._split(outcomes[-1, :, -1:]), calm)
        exact_mean = np.array([*outcomes[..., -1:], *later])[..., 0]
        return Paths(np.moveaxis(outcomes[..., :-1], -1, 0), exact_mean)

    def _conditioned(self, outcomes: Floats, slopes: Floats) -> Floats:
        """The least change of all noise that meets the targets gives the conditional law."""
        is_pinned = ~np.isnan(self.targets)
        gaps = self.targets[is_pinned][:, None] - outcomes[is_pinned]
        change, is_met = _least_change(slopes[is_pinned], gaps, outcomes[is_pinned])
        if not is_met.all():
            periods, places = np.nonzero(is_pinned)
            t = periods[~is_met].max()
            reason = "they follow from the data and the other conditions, which give other values"
            raise Unmet(t, places[~is_met & (periods == t)], reason)
        return outcomes + slopes @ change

    def _surprised(self, outcomes: Floats, slopes: Floats) -> Floats:
        """`slopes` is (periods, outcome, period of the shock, adjusting shocks)."""
        for t in range(len(self.targets)):
            places = self._pinned(t, slopes.shape[-1])
            gaps = self.targets[t, places, None] - outcomes[t, places]
            change, is_met = _least_change(slopes[t, places, t], gaps, outcomes[t, places])
            if not is_met.all():
                raise Unmet(t, places, _NO_EFFECT)
            outcomes = outcomes + slopes[:, :, t] @ change
        return outcomes

    def _pinned(self, t: int, n_adjusting: int) -> Integers:
        """The places that noise must meet in a period: not those of series that are not normal."""
        places = np.flatnonzero(
            ~np.isnan(self.targets[t, : len(self.model.states) + self._n_errors])
        )
        if len(places) > n_adjusting:
            reason = f"{len(places)} conditions need as many shocks, and {n_adjusting} may adjust"
            raise Unmet(t, places, reason)
        return places

    def by_surprises(self, state: Floats, directions: Floats) -> Paths:
        """In each period the chosen shocks take the values that meet that period's targets."""
        basis = np.vstack([directions, np.zeros((self._n_errors, directions.shape[1]))])
        n, seen, outcomes = len(self.model.states), self.last_seen, []
        for t in range(len(self.targets)):
            series = n + np.flatnonzero(~np.isnan(self.targets[t, n:]))
            if len(series) and not self._n_errors:
                family = self.model.observation.family
                reason = f"a shock cannot fix a {family} series. Pin a state, or leave using= out"
                raise Unmet(t, series, reason)
            noise, places = self._noise(state.shape[1]), self._pinned(t, basis.shape[1])
            outcome, _, is_met = self._solve(t, state, seen, noise, places, basis)
            if not is_met.all():
                raise Unmet(t, places, f"{_NO_EFFECT}, or far enough")
            outcomes.append(self._with_series(t, outcome, seen))
            state, seen = self._split(outcomes[-1])
        return Paths(np.moveaxis(np.array(outcomes), -1, 0))

    def by_weights(self, state: Floats, count: int) -> Paths:
        """Each path is moved to the targets, and weighted by the density of getting there."""
        size, seen, least_share = state.shape[1], self.last_seen, 1.0
        history = np.empty((0, self.targets.shape[1], size))
        for t in range(len(self.targets)):
            outcome, log_weights = self._weighted_step(t, state, seen)
            if not np.isfinite(log_weights).any():
                places = np.flatnonzero(~np.isnan(self.targets[t]))
                raise Unmet(t, places, f"{_NO_EFFECT}, or far enough")
            weights = softmax(log_weights)
            least_share = min(least_share, 1 / (size * weights @ weights))
            places = (self.rng.random() + np.arange(size)) / size
            chosen = np.searchsorted(np.cumsum(weights)[:-1], places, side="right")
            seen = np.broadcast_to(seen, (len(seen), size))[:, chosen]
            outcome = self._with_series(t, outcome[:, chosen], seen)
            history = np.concatenate([history[..., chosen], outcome[None]])
            state, seen = self._split(outcome)
        kept = self.rng.permutation(size)[:count]
        return Paths(np.moveaxis(history[..., kept], -1, 0), None, least_share)

    def _weighted_step(self, t: int, state: Floats, seen: Floats) -> tuple[Floats, Floats]:
        noise, n = self._noise(state.shape[1]), len(self.model.states)
        places, log_weights = self._pinned(t, len(noise)), np.zeros(state.shape[1])
        basis = np.eye(len(noise))[:, :0]
        if len(places):
            # The noise is solved for along the directions that matter most, and drawn in the rest.
            slopes = self._slopes(t, state, seen, noise, places, np.eye(len(noise)))[1]
            slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
            basis = np.linalg.eigh(np.einsum("pci,pcj->ij", slopes, slopes))[1][:, -len(places) :]
        outcome, slopes, is_met = self._solve(t, state, seen, noise, places, basis)
        with np.errstate(all="ignore"):
            log_weights -= 0.5 * ((basis.T @ noise) ** 2).sum(axis=0) + np.linalg.slogdet(slopes)[1]
        if not self._n_errors:
            y = self.targets[t, n:, None]
            row = seen, self.inputs[t, :, None], outcome, np.nan_to_num(y), 1.0 * ~np.isnan(y)
            log_weights += self.model.once(_log_density, _log_density)(self.parameters, *row)[0]
        return outcome, np.where(is_met & np.isfinite(log_weights), log_weights, -np.inf)

    def _with_series(self, t: int, outcome: Floats, seen: Floats) -> Floats:
        """The outcome with the series that are not normal: drawn, unless they are pinned."""
        if self._n_errors:
            return outcome
        row, pinned = (seen, self.inputs[t, :, None]), self.targets[t, len(outcome) :, None]
        y = simulator(self.model).observe(self.rng, self.parameters, row, outcome, t).T
        return np.vstack([outcome, np.where(np.isnan(pinned), y, pinned)])

    def _slopes(
        self, t: int, state: Floats, seen: Floats, noise: Floats, places: Integers, basis: Floats
    ) -> tuple[Floats, Floats]:
        """The outcome, and how its `places` change along the basis, (paths, places, basis)."""
        count, steps = noise.shape[1], _STEP * np.hstack([0 * basis[:, :1], basis, -basis])
        moved = (noise[:, None] + steps[..., None]).reshape(len(noise), -1)
        state, seen = (
            np.tile(np.broadcast_to(b, (len(b), count)), steps.shape[1]) for b in (state, seen)
        )
        outcomes = self._outcome(t, state, seen, moved).reshape(-1, steps.shape[1], count)
        above, below = np.split(outcomes[places, 1:], 2, axis=1)
        return outcomes[:, 0], np.moveaxis(above - below, -1, 0) / (2 * _STEP)

    def _solve(
        self, t: int, state: Floats, seen: Floats, noise: Floats, places: Integers, basis: Floats
    ) -> tuple[Floats, Floats, np.ndarray]:
        """Move `noise` along the basis by Newton's method, until the targets are met.

        Returns what `_slopes` does there, and the paths for which it succeeded.
        """
        count, targets = noise.shape[1], self.targets[t, places, None]
        if not len(places):
            return (
                self._outcome(t, state, seen, noise),
                np.empty((count, 0, 0)),
                np.ones(count, bool),
            )
        for iteration in range(_MOST_ITERATIONS):
            outcome, slopes = self._slopes(t, state, seen, noise, places, basis)
            gaps, reach = targets - outcome[places], np.linalg.norm(slopes, axis=2).T
            is_met = (np.abs(gaps) <= _TOLERANCE * (reach + np.abs(targets))).all(axis=0)
            moves = ~is_met & np.isfinite(gaps + reach).all(axis=0)
            if not moves.any():
                break
            steps = (np.linalg.pinv(slopes[moves], _NEGLIGIBLE) @ gaps.T[moves, :, None])[..., 0].T
            # A full step can overshoot a curved function, so the first ones are held short.
            longest = 4.0 * 1.3**iteration
            noise[:, moves] += (
                basis @ steps * longest / np.maximum(np.abs(steps).max(axis=0), longest)
            )
        return outcome, slopes, is_met


def _least_change(slopes: Floats, gaps: Floats, levels: Floats) -> tuple[Floats, np.ndarray]:
    """The shortest solutions of `slopes @ change = gaps`, and the equations that they meet."""
    reach, size = np.linalg.norm(slopes, axis=1), np.abs([levels, levels + gaps]).max(axis=(0, 2))
    is_moved = reach * _ABSURD > np.abs(gaps).max(axis=1, initial=0)
    scale = np.where(is_moved, reach, np.inf)[:, None]
    change = np.linalg.pinv(slopes / scale, _NEGLIGIBLE) @ (gaps / scale)
    is_met = np.abs(slopes @ change - gaps).max(axis=1) <= 1e-7 * (reach + size)
    return change, is_met & (np.abs(change).max(initial=0) < _ABSURD)
