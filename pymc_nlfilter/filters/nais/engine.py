"""NAIS on one model: the likelihood, the quality of its weights, and the smoother."""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from pymc_nlfilter._compat import pareto_smooth
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.filters.engine import Engine, FilterFailure, FilterPass, SmoothPass
from pymc_nlfilter.filters.nais.kernels import importance
from pymc_nlfilter.filters.nais.kernels.importance import BATCH
from pymc_nlfilter.filters.nais.scheme import Scheme
from pymc_nlfilter.filters.nais.smoother import LinearSmoother
from pymc_nlfilter.filters.nais.targets import KalmanTarget, Target
from pymc_nlfilter.filters.particle.filter import Particle
from pymc_nlfilter.filters.results import MomentMixer
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.likelihood import LOWEST_TERM

if TYPE_CHECKING:
    from pymc_nlfilter.filters.nais.filter import NAIS

# Paths are resampled from this many times as many draws, so that few of them repeat.
_CANDIDATES_PER_PATH = 10


def weight_diagnostics(log_weights: Floats) -> dict[str, float]:
    """The effective sample size, Pareto k, and the standard error of the log of the mean."""
    count, ess = len(log_weights), 1 / np.sum(scipy.special.softmax(log_weights) ** 2)
    return {
        "ess": float(ess),
        "pareto_k": pareto_smooth(log_weights)[1],
        "loglik_se": math.sqrt(max(count / ess - 1, 0) / (count - 1)),
    }


class NaisEngine(Engine):
    def __init__(self, settings: "NAIS", target: Target, scheme: Scheme) -> None:
        self.model, self._settings, self._target = target.model, settings, target
        counts = settings.draws, settings._iterations, settings.bias_correction
        self.likelihood = CompiledFunction(
            importance.forward,
            importance.adjoint,
            scheme.program,
            [random.key_of(settings.random_seed), *counts, len(self.model.observed), *scheme.sizes],
            np.r_[settings._damping, scheme.constants],
        )

    @functools.cached_property
    def _particle(self) -> Engine:
        return Particle(random_seed=self._settings.random_seed)._engine(self.model)

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        return self._particle.filter(parameters, rows)

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return self._particle.last_states(parameters, rows, draws, rng)

    def diagnose(self, parameters: Floats, rows: Floats) -> str | None:
        """A warning's text if the likelihood's weights are poor at these parameters."""
        terms, workspace = self.likelihood.value(parameters, rows)
        if not np.isfinite(terms).all():
            return None
        return self._settings._complaint(weight_diagnostics(workspace[: self._settings.draws]))

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        """Moments come from the likelihood's own draws, and paths from new ones."""
        sampler = _Sampler(self.likelihood, self._target, parameters, rows)
        key, count = int(self.likelihood.sizes[importance.KEY]), self._settings.draws
        log_weights, mixer = sampler.log_weights(key, count), MomentMixer()
        for weights, latent in sampler.weighted(key, scipy.special.softmax(log_weights)):
            mixer.add(*sampler.moments(latent, weights / weights.sum()), weights.sum())
        paths = np.empty((0, len(rows), len(self.model.states)))
        if draws:
            key, count = int(rng.integers(2**63)), max(count, _CANDIDATES_PER_PATH * draws)
            repeats = rng.multinomial(draws, scipy.special.softmax(sampler.log_weights(key, count)))
            parts = [sampler.paths(x, n, rng) for n, x in sampler.weighted(key, repeats)]
            paths = rng.permutation(np.concatenate(parts))
        return SmoothPass(mixer.mean, mixer.cov, paths, weight_diagnostics(log_weights))


class _Sampler:
    """The importance density at one vector of parameters. It draws a batch again instead of keeping
    it, so memory does not grow with the number of draws."""

    def __init__(
        self, likelihood: CompiledFunction, target: Target, parameters: Floats, rows: Floats
    ) -> None:
        self._problem, self._target = likelihood.problem(parameters, rows), target
        self._parameters, self._rows = parameters, rows
        sizes, length = likelihood.sizes, len(rows) + 1
        placements = np.empty(
            (sizes[importance.ITERATIONS], length * sizes[importance.PLACEMENT_WIDTH])
        )
        self._density = np.empty((1, length * sizes[importance.FIT_WIDTH]))
        self._noise = np.empty(length * sizes[importance.NOISE_WIDTH])
        self._tape = np.empty((length, sizes[importance.DRAW_WIDTH] // BATCH, BATCH))
        importance.fit(self._problem, placements, self._density)

    def _draw(self, key: int, count: int, batch: int) -> Floats:
        functions, sizes, *rest = self._problem
        sizes, log_weights = sizes.copy(), np.empty(BATCH)
        sizes[importance.KEY], sizes[importance.DRAWS] = key, count
        arrays = self._noise, self._tape.ravel(), log_weights
        importance.draw((functions, sizes, *rest), self._density[0], batch, *arrays)
        return log_weights

    def log_weights(self, key: int, count: int) -> Floats:
        batches = [self._draw(key, count, batch) for batch in range(-(-count // BATCH))]
        log_weights = np.concatenate(batches)[:count]
        if not LOWEST_TERM < log_weights.max() < np.inf:
            raise FilterFailure(0)
        return log_weights

    def weighted(self, key: int, weights: np.ndarray) -> Iterator[tuple[Floats, Floats]]:
        """For each batch, the weights that are not zero and their latent paths, draws last."""
        for batch, start in enumerate(range(0, len(weights), BATCH)):
            if len(lanes := np.flatnonzero(weights[start : start + BATCH])):
                self._draw(key, len(weights), batch)
                yield weights[start + lanes], self._tape[:-1, : len(self._target.latent.x), lanes]

    def _linear(self, drivers: Floats, rng: np.random.Generator | None) -> list[Floats]:
        """A path of the linear states, their means and covariances, for up to a batch of draws."""
        target, count = self._target, drivers.shape[-1]
        assert isinstance(target, KalmanTarget)
        smoother = target.model.once(LinearSmoother, lambda _: LinearSmoother(target))
        shape = len(self._rows), len(target.system.x), BATCH
        normals = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        drivers = np.take(drivers, np.arange(BATCH), axis=-1, mode="clip")
        results = smoother(self._parameters, self._rows, drivers, normals)
        return [result[..., :count] for result in results]

    def moments(self, latent: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """By the law of total variance."""
        size = len(self._target.model.states)
        means, cov = latent, np.zeros((len(latent), size, size))
        if isinstance(self._target, KalmanTarget):
            _, linear, lower = self._linear(latent, None)
            rows, columns = np.tril_indices(linear.shape[1])
            cov[:, rows, columns] = cov[:, columns, rows] = lower @ weights
            means = np.concatenate([linear, latent], axis=1)
        mean = means @ weights
        gaps = means - mean[..., None]
        return mean, cov + (gaps * weights) @ gaps.mT

    def paths(self, latent: Floats, repeats: Floats, rng: np.random.Generator) -> Floats:
        """(draws, periods, states). A repeat of the drivers gets linear states of its own."""
        paths = np.repeat(latent, repeats.astype(int), axis=-1)
        if isinstance(self._target, KalmanTarget):
            batches = np.split(paths, range(BATCH, paths.shape[-1], BATCH), axis=-1)
            linear = np.concatenate([self._linear(batch, rng)[0] for batch in batches], axis=-1)
            paths = np.concatenate([linear, paths], axis=1)
        return paths.transpose(2, 0, 1)
