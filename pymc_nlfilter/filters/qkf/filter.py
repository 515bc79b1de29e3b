"""`QKF`: the quadratic Kalman filter of Monfort, Renne and Roussellet (2014)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import UnsupportedModelError
from pymc_nlfilter.filters.engine import (
    Engine,
    FilterPass,
    SmoothPass,
    require_success,
)
from pymc_nlfilter.filters.gaussian.filter import GaussianFilter
from pymc_nlfilter.filters.gaussian.rules import Rule, Transform, linearization
from pymc_nlfilter.filters.qkf.kernels import recursion
from pymc_nlfilter.filters.qkf.passes import Pass
from pymc_nlfilter.filters.qkf.system import AugmentedSystem, blocks_of, structure_refusal
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.traced import TracedModel

_LARGEST_AUGMENTED_STATE = 300
_MOST_BYTES = 4e9


@dataclass(frozen=True)
class QKF(GaussianFilter):
    """The quadratic Kalman filter: a Kalman filter on the states and their products.

    It takes a `LinearQuadratic` model, or a `StateSpace` with a linear transition and a quadratic
    observation, and follows Monfort, Renne and Roussellet (2014). `state_cov` is then the implied
    covariance, so `state_cov + outer(state_mean, state_mean)` is their estimate of the products.
    The filter keeps it positive semidefinite. Their smoother does not, and neither does `smooth`.
    It also takes a pruned second-order system, such as a DSGE model's, in which some states are
    linear and the others are quadratic in those and in the shocks (Kollmann, 2015).
    The likelihood is a Gaussian quasi-likelihood. There are no settings.

    Examples:
        >>> ssm = nlf.LinearQuadratic(0.9, 1.0, design=0.0, obs_cov=0.1, quadratic=1.0)
        >>> result = nlf.QKF().filter(ssm, [4.1, 6.3, 0.2])
        >>> squares = result["state_cov"][:, 0, 0] + result["state_mean"][:, 0] ** 2
        >>> squares.values.round(1)
        array([4.1, 6.3, 0.2])
    """

    def _refusal(self, model: TracedModel) -> str | None:
        if reason := super()._refusal(model) or structure_refusal(model):
            return reason
        blocks = blocks_of(model)
        if not blocks.is_linear and blocks.size > _LARGEST_AUGMENTED_STATE:
            return (
                f"with the products of {len(blocks.first)} states its augmented state has "
                f"{blocks.size} elements, above the limit of {_LARGEST_AUGMENTED_STATE}"
            )
        return None

    def _rule(self, transform: Transform) -> Rule:
        return linearization(transform)

    def _build(self, model: TracedModel) -> Engine:
        """With nothing quadratic there are no products to carry, and this is Kalman's filter."""
        return super()._build(model) if blocks_of(model).is_linear else _QuadraticEngine(model)

    def _bind(
        self, ssm: Model, y: Any, inputs: Any, *, for_results: bool = False
    ) -> tuple[TracedModel, Data, Engine]:
        model, data, engine = super()._bind(ssm, y, inputs, for_results=for_results)
        needed = engine.bytes_for(len(data.rows)) if isinstance(engine, _QuadraticEngine) else 0
        if needed > _MOST_BYTES:
            raise UnsupportedModelError(
                f"{self} would need {needed / 1e9:.1f} GB for {len(data.rows):,} periods of this "
                f"model, above its limit of {_MOST_BYTES / 1e9:.0f} GB. Use a shorter sample, or "
                "EKF(order=2) or CDKF, which do not carry the products of the states."
            )
        return model, data, engine


class _QuadraticEngine(Engine):
    def __init__(self, model: TracedModel) -> None:
        self.model, system = model, AugmentedSystem(model)
        self._is_implied, self._places = system.is_implied, np.argsort(system.order)
        counts = system.size, system.n_first, system.n_second, len(model.observed)
        sizes = [*counts, *system.table_heights, False]
        self.likelihood = CompiledFunction(
            recursion.forward, recursion.adjoint, system.program(), sizes
        )

    def bytes_for(self, periods: int) -> int:
        return 8 * recursion.layout(self.likelihood.sizes, periods)[-1, 0]

    def _moments(self, run: Pass, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """The states' mean and covariance, from those of the augmented state."""
        places, n = self._places, len(self._places)
        if self._is_implied:
            i, j = np.tril_indices(n)
            cov = np.empty((len(mean), n, n))
            cov[:, i, j] = cov[:, j, i] = mean[:, n:] - mean[:, i] * mean[:, j]
        origin = run.theta[: self.likelihood.program.n_head][-n:]
        return origin + mean[:, places], cov[:, places[:, None], places]

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        run = Pass(self.likelihood, parameters, rows)
        return FilterPass(
            run.terms,
            *self._moments(run, run.mean, run.cov),
            *self._moments(run, run.predicted_mean, run.predicted_cov),
            run.observed_mean.copy(),
            run.observed_cov.copy(),
        )

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        run = Pass(self.likelihood, parameters, rows)
        require_success(run.terms)
        cov = run.cov if self._is_implied else run.smoothed_cov()
        mean, cov = self._moments(run, run.smoothed_mean(), cov)
        return SmoothPass(mean, cov, mean + run.smoothing_errors(draws, rng, self._places))

    def last_states(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> Floats:
        run = Pass(self.likelihood, parameters, rows)
        require_success(run.terms)
        (mean,), (cov,) = self._moments(run, run.mean[-1:], run.cov[-1:])
        _, (prior,) = self._moments(run, run.predicted_mean[-1:], run.predicted_cov[-1:])
        return mean + rng.standard_normal((draws, len(mean))) @ root_of(cov, prior + cov).T
