"""NAIS on one model: the likelihood, the quality of its weights, and the results."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.special

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import ApproximationWarning, warn
from pymc_nlfilter.filters.engine import Clouds, Engine, FilterFailure, FilterPass, SmoothPass
from pymc_nlfilter.filters.nais import windows
from pymc_nlfilter.filters.nais.kernels import importance
from pymc_nlfilter.filters.nais.kernels.contract import BATCH, NaisSizes
from pymc_nlfilter.filters.nais.kernels.density import fitted_density
from pymc_nlfilter.filters.nais.kernels.draws import draw_paths, lay_out_batch
from pymc_nlfilter.filters.nais.scheme import NaisScheme
from pymc_nlfilter.filters.nais.smoother import LinearSmoother
from pymc_nlfilter.filters.nais.targets import Target
from pymc_nlfilter.filters.nais.weights import are_poor, complaint, weight_diagnostics
from pymc_nlfilter.filters.results import MomentMixer
from pymc_nlfilter.filters.weighted import first_able, layout_of
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.likelihood import LOWEST_TERM
from pymc_nlfilter.native.workspace import measuring, named, used, within

# Paths are resampled from this many times as many draws, so that few of them repeat.
_CANDIDATES_PER_PATH = 10

Outcome = TypeVar("Outcome")


class NaisSettings(NamedTuple):
    """The filter's, with its defaults filled in. `advice` says which to try next."""

    name: str
    advice: str
    draws: int
    seed: int
    iterations: int
    damping: float
    corrects_bias: bool
    nodes: int | None
    uses_scores: bool


class NaisEngine(Engine):
    def __init__(self, target: Target, settings: NaisSettings) -> None:
        self.model, self._target, self._settings = target.model, target, settings
        self._scheme = self._scheme_for(target)
        self.likelihood = self._likelihood_of(self._scheme)

    def _scheme_for(self, target: Target) -> NaisScheme:
        options = self._settings.nodes, self._settings.uses_scores
        return self.model.once(
            (NaisScheme, target, *options), lambda _: NaisScheme(target, *options)
        )

    def _likelihood_of(self, scheme: NaisScheme) -> CompiledFunction:
        settings = self._settings
        sizes = scheme.sizes._replace(
            key=random.key_of(settings.seed),
            draws=settings.draws,
            iterations=settings.iterations,
            corrects_bias=settings.corrects_bias,
        )
        constants = np.r_[settings.damping, scheme.constants]
        kernels = importance.forward, importance.adjoint
        return CompiledFunction(*kernels, scheme.program, sizes, constants)

    def bytes_for(self, periods: int, for_results: bool = False) -> int:
        sizes, rows = named(NaisSizes, self.likelihood.sizes), periods + 1
        placements = (sizes.iterations + 3) * sizes.placement_width
        tapes = 3 * (sizes.start_width + sizes.fit_width + sizes.draw_width) + 2 * sizes.noise_width
        n, k = sizes.linear, sizes.series
        kalman = 16 * (n + k) ** 2 if sizes.is_looped else 0
        doubles = rows * (placements + tapes + kalman) + 2 * sizes.draws
        if not for_results:
            return 8 * (doubles + importance.MOST_KEPT)
        clouds = 24 * max(sizes.draws, windows.LEAST_DRAWS) * (layout_of(self.model).width + 2)
        return 8 * (doubles + clouds + rows * BATCH * (3 * n * n + 8 * len(self.model.states)))

    def cost(self, periods: int) -> float:
        settings = self._settings
        return periods * self._scheme.seconds_per_period(settings.iterations, settings.draws)

    def diagnose(self, parameters: Floats, rows: Floats) -> str | None:
        """A warning's text if the likelihood's weights are poor. It never warns itself."""
        terms, workspace = self.likelihood.value(parameters, rows)
        if not np.isfinite(terms).all():
            return None
        name, advice, draws = self._settings.name, self._settings.advice, self._settings.draws
        diagnostics = weight_diagnostics(importance.log_weights_in(workspace, draws))
        return complaint(name, draws, advice, diagnostics) if are_poor(diagnostics) else None

    def _restarted(self) -> CompiledFunction:
        return self._likelihood_of(self._scheme_for(self._target.restarted))

    def _by_windows(
        self, parameters: Floats, rows: Floats, task: Callable[[windows.WindowedFilter], Outcome]
    ) -> Outcome:
        run = windows.WindowedFilter(
            self._target, self.likelihood, self._restarted, parameters, rows
        )
        outcome = task(run)
        if run.worst and are_poor(weight_diagnostics(run.worst.log_weights)):
            other = first_able(self.model, "Kalman", "Quadrature") or "nlf.Particle(tempered=True)"
            warn(
                f"{self._settings.name} is unreliable at these parameters: in some period a few "
                f"of its paths carry all the weight. Try {self._settings.advice}, or {other}.",
                ApproximationWarning,
            )
        return outcome

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        return self._by_windows(parameters, rows, lambda run: run.filter())

    def clouds(self, parameters: Floats, rows: Floats, last: Floats | None) -> Clouds:
        return self._by_windows(parameters, rows, lambda run: run.clouds())

    def last_moments(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        return self._by_windows(parameters, rows, lambda run: run.last_moments())

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        return self._by_windows(parameters, rows, lambda run: run.last_states(draws, rng))

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        """Moments come from the likelihood's own draws, and paths from new ones."""
        sampler = _Sampler(self.likelihood, self._target, parameters, rows)
        key, count = random.key_of(self._settings.seed), self._settings.draws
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
        self._problem, self._model = likelihood.problem(parameters, rows), target.model
        self._parameters, self._rows = parameters, rows
        self._density = fitted_density(*self._problem)
        self._sizes = sizes = named(NaisSizes, likelihood.sizes)
        lay_out_batch.py_func(room := measuring(), sizes, len(rows), 0)
        self._buffer = np.empty(used(room))
        batch = lay_out_batch.py_func(within(self._buffer), sizes, len(rows), 0)
        self._log_weights = batch.log_weights
        self._paths = batch.tape.reshape(len(rows) + 1, -1, BATCH)[:-1, : sizes.latent]

    def _draw(self, key: int, count: int, batch: int) -> Floats:
        functions, _, *rest = self._problem
        sizes = np.array(self._sizes._replace(key=key, draws=count))
        draw_paths(functions, sizes, *rest, self._density, batch, self._buffer)
        return self._log_weights.copy()

    def log_weights(self, key: int, count: int) -> Floats:
        batches = [self._draw(key, count, batch) for batch in range(math.ceil(count / BATCH))]
        log_weights = np.concatenate(batches)[:count]
        if not LOWEST_TERM < log_weights.max() < np.inf:
            raise FilterFailure(0)
        return log_weights

    def weighted(self, key: int, weights: np.ndarray) -> Iterator[tuple[Floats, Floats]]:
        """For each batch, the weights that are not zero and their latent paths, draws last."""
        for batch, start in enumerate(range(0, len(weights), BATCH)):
            if len(lanes := np.flatnonzero(weights[start : start + BATCH])):
                self._draw(key, len(weights), batch)
                yield weights[start + lanes], self._paths[..., lanes]

    def _linear(self, drivers: Floats, rng: np.random.Generator | None) -> list[Floats]:
        """A path of the linear states, their means and covariances, for up to a batch of draws."""
        smoother, count = self._model.once(LinearSmoother, LinearSmoother), drivers.shape[-1]
        shape = len(self._rows), self._sizes.linear, BATCH
        normals = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        drivers = np.take(drivers, np.arange(BATCH), axis=-1, mode="clip")
        results = smoother(self._parameters, self._rows, drivers, normals)
        return [result[..., :count] for result in results]

    def moments(self, latent: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """By the law of total variance."""
        size = len(self._model.states)
        means, cov = latent, np.zeros((len(latent), size, size))
        if self._sizes.linear:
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
        if self._sizes.linear:
            batches = np.split(paths, range(BATCH, paths.shape[-1], BATCH), axis=-1)
            linear = np.concatenate([self._linear(batch, rng)[0] for batch in batches], axis=-1)
            paths = np.concatenate([linear, paths], axis=1)
        return paths.transpose(2, 0, 1)
