"""The linear filter on one model."""

import functools

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.compiled import CompiledFunction
from pymc_nlfilter.errors import ApproximationWarning, warn
from pymc_nlfilter.filters.engine import FilterPass, SmoothPass, require_success
from pymc_nlfilter.filters.gaussian.engine import GaussianEngine
from pymc_nlfilter.filters.gaussian.linear.blocks import LinearPlan, length
from pymc_nlfilter.filters.gaussian.linear.kernels import riccati, system
from pymc_nlfilter.filters.gaussian.linear.passes import LinearPass, with_infinities
from pymc_nlfilter.filters.gaussian.linear.vagueness import LARGEST_RATIO
from pymc_nlfilter.statespace.traced import Hidden

_LAST = slice(-1, None)
# How many arrays of a covariance for each period the diffuse smoother holds at once.
_SMOOTHER_ARRAYS = 16


class LinearEngine(GaussianEngine):
    """The likelihood, and the results that need few covariances, by the linear filter."""

    @functools.cached_property
    def _short(self) -> LinearPlan:
        return LinearPlan(self.model, describes=False)

    @functools.cached_property
    def _whole(self) -> LinearPlan:
        return LinearPlan(self.model, describes=True)

    @functools.cached_property
    def likelihood(self) -> CompiledFunction:  # type: ignore[override]
        return self._short.bind()

    @functools.cached_property
    def _recorder(self) -> CompiledFunction:
        return self._whole.bind()

    @functools.cached_property
    def _linear_places(self) -> Integers:
        return np.argsort(self._whole.order)

    def bytes_for(self, periods: int, for_results: bool = False) -> int:
        if for_results:
            return super().bytes_for(periods, for_results)
        parts = system.lay_out, riccati.lay_out_bars
        return 8 * sum(length(part, self._short.sizes, periods) for part in parts)

    def cost(self, periods: int) -> float:
        sizes = self._short.sizes
        products = (sizes.states if sizes.varies else sizes.read) + sizes.series
        return periods * (2e-7 + 6e-11 * products**3)

    def _pass(self, parameters: Floats, rows: Floats) -> LinearPass:
        functions, numbers, settings, theta, _ = self._recorder.problem(parameters, rows)
        terms, workspace = self._whole.kernels[0](functions, numbers, settings, theta, rows)
        if not np.isfinite(theta[: self._recorder.program.n_head]).all():
            terms[:] = np.nan
        return LinearPass(self._whole.sizes, terms, workspace)

    def _finished_pass(self, parameters: Floats, rows: Floats) -> LinearPass:
        run = self._pass(parameters, rows)
        require_success(run.terms)
        return run

    def _reordered(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        places = self._linear_places
        return mean[..., places], cov[..., places[:, None], places]

    def _warn_if_undetermined(self, cov: Floats) -> None:
        """`cov` has the states' covariances in some periods, with their infinities."""
        is_open = np.isinf(np.diagonal(cov, axis1=1, axis2=2)).any(axis=0)[self._linear_places]
        states = (state for state, holds in zip(self.model.states, is_open) if holds)
        if names := [state for state in states if not isinstance(state, Hidden)]:
            warn(
                f"The data do not determine the diffuse start of {', '.join(names)}. Draws take "
                "what is undetermined to be zero, so their level is arbitrary and their spread "
                "too small. Use more data, or give initial= a distribution."
            )

    def last_moments(self, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
        run = self._finished_pass(parameters, rows)
        mean, cov = run.filtered(run.predicted_cov(_LAST), _LAST)
        self._warn_if_undetermined(with_infinities(cov, run.flat_after()[_LAST], run.reach[_LAST]))
        return self._reordered(mean[0], cov[0])

    def smoothed_mean(self, parameters: Floats, rows: Floats, rng: np.random.Generator) -> Floats:
        return self._finished_pass(parameters, rows).smoothed_mean()[:, self._linear_places]


class DiffuseEngine(LinearEngine):
    """A covariance is infinite where the data so far leave the diffuse start undetermined."""

    def bytes_for(self, periods: int, for_results: bool = False) -> int:
        width = len(self.model.states) + len(self.model.observed)
        return super().bytes_for(periods) + for_results * 8 * _SMOOTHER_ARRAYS * periods * width**2

    def _pass(self, parameters: Floats, rows: Floats) -> LinearPass:
        run = super()._pass(parameters, rows)
        if reason := _lost_digits(run):
            warn(f"The diffuse start is not exact here: {reason}.", ApproximationWarning)
        return run

    def shortfall(self, parameters: Floats, rows: Floats) -> str | None:
        return _lost_digits(super()._pass(parameters, rows))

    def filter(self, parameters: Floats, rows: Floats) -> FilterPass:
        run = self._pass(parameters, rows)
        predicted, reach = run.predicted_cov(), run.reach
        mean, cov = run.filtered(predicted)
        prior = with_infinities(predicted, run.predicted_flat, reach)
        mean, cov = self._reordered(mean, with_infinities(cov, run.flat_after(), reach))
        return FilterPass(
            run.terms,
            mean,
            cov,
            *self._reordered(run.predicted_mean, prior),
            run.expected.copy(),
            run.observed_cov(predicted),
            last=self._packed(mean[-1], cov[-1]) if np.isfinite(run.terms[-1]) else None,
        )

    def smooth(
        self, parameters: Floats, rows: Floats, draws: int, rng: np.random.Generator
    ) -> SmoothPass:
        run = self._finished_pass(parameters, rows)
        cov = with_infinities(run.smoothed_cov(), run.flat_after(-1), run.reach)
        if draws:
            self._warn_if_undetermined(cov)
        mean, cov = self._reordered(run.smoothed_mean(), cov)
        errors = run.smoothing_errors(draws, rng)[..., self._linear_places]
        return SmoothPass(mean, cov, mean + errors.swapaxes(0, 1))


def _lost_digits(run: LinearPass) -> str | None:
    with np.errstate(all="ignore"):
        if not (ratio := run.cancellation()) > LARGEST_RATIO:
            return None
    return (
        "the first periods barely tell the diffuse states apart, which costs the results about "
        f"{min(np.log10(ratio), 16):.0f} of their 16 digits. Centre and scale the regressors, "
        "or give initial= a distribution"
    )
