"""`Filter`: the methods that all filters share."""

import abc
import dataclasses
import importlib
import pkgutil
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ApproximationWarning, UnsupportedModelError, require_count, warn
from pymc_nlfilter.filters.blindness import blind_states
from pymc_nlfilter.filters.diagnosis import Diagnosis, check_start
from pymc_nlfilter.filters.engine import Engine
from pymc_nlfilter.filters.op import FilterOp
from pymc_nlfilter.filters.results import estimates as results
from pymc_nlfilter.filters.results import forecasts, scenarios
from pymc_nlfilter.memory import shortage
from pymc_nlfilter.statespace.data.changing import rows_tensor
from pymc_nlfilter.statespace.data.observations import Data, read_inputs
from pymc_nlfilter.statespace.diffuse import DiffuseStart
from pymc_nlfilter.statespace.model import Model, bind
from pymc_nlfilter.statespace.parameters import parameter_values, parameter_vector, posterior_limit
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Exprs


class Filter(abc.ABC):
    """A subclass is a frozen dataclass of settings, which all have defaults.

    It says which models it refuses, and builds an `Engine` for the others.
    """

    # Whether the likelihood is one joint term instead of one term a period.
    _is_joint: ClassVar[bool] = False
    # Whether each term is a normal density of the prediction error, whatever the model.
    _predicts_normal_errors: ClassVar[bool] = False

    @abc.abstractmethod
    def _refusal(self, model: TracedModel) -> str | None:
        """Why the model is beyond this filter, as the end of a sentence; None if it is not."""

    @abc.abstractmethod
    def _build(self, model: TracedModel) -> Engine: ...

    def _takes_diffuse_start(self, model: TracedModel) -> bool:
        return False

    def _why_not(self, model: TracedModel) -> str | None:
        """`_refusal`, and what follows from what the filter declares."""
        if model.offers(DiffuseStart) and not self._takes_diffuse_start(model):
            return (
                "its start is diffuse, which only the Gaussian filters take, on a linear model. "
                "Give initial= a distribution"
            )
        return self._refusal(model)

    def _is_exact(self, model: TracedModel) -> bool:
        """Whether the likelihood of a model that it takes is exact, and so needs no check."""
        return False

    def _update_reads(self, model: TracedModel) -> Exprs | None:
        """For a filter that carries moments, the expressions through which the data reach them.

        None if it carries the states' whole distribution, and so is blind to nothing.
        """
        return None

    def _blind_states(self, model: TracedModel) -> list[str]:
        reads = self._update_reads(model)
        return (
            [] if reads is None else model.once((self, "blind"), lambda m: blind_states(m, reads))
        )

    def _advise(self, model: TracedModel) -> None:
        """Warn if this filter, though it can run, is a poor choice for the model."""
        if blind := self._blind_states(model):
            seeing = [type(f).__name__ for f in able_filters(model) if not f._blind_states(model)]
            warn(
                f"{self} is blind to {', '.join(blind)}, of which the data tell only through a "
                "variance. It follows means and covariances, so it will stay at the prior there. "
                f"Filters that do learn: {', '.join(seeing) or 'none'}.",
                ApproximationWarning,
            )

    def _engine(self, model: TracedModel) -> Engine:
        return model.once(self, self._build_or_refuse)

    def _build_or_refuse(self, model: TracedModel) -> Engine:
        if reason := self._why_not(model):
            able = ", ".join(type(filter).__name__ for filter in able_filters(model)) or "none"
            raise UnsupportedModelError(
                f"{self} cannot handle this model: {reason}. Filters that can: {able}."
            )
        return self._build(model)

    def _bind(
        self, ssm: Model, y: Any, inputs: Any, *, for_results: bool = False
    ) -> tuple[TracedModel, Data, Engine]:
        model, data = bind(ssm, y, inputs)
        if for_results and model.for_results:
            model, data = bind(model.for_results, y, inputs)
        engine = self._engine(model)
        self._require_room(len(data.rows), engine.bytes_for(len(data.rows), for_results))
        self._advise(model)
        return model, data, engine

    def _require_room(self, periods: int, needed: int, remedy: str = "") -> None:
        if lack := shortage(needed):
            raise UnsupportedModelError(
                f"For {periods:,} periods of this model, {self} would need {lack}. Use "
                f"{remedy}a shorter sample, fewer states, or smaller settings of the filter."
            )

    def _prepare(
        self, ssm: Model, y: Any, inputs: Any, at: Any, limit: int
    ) -> tuple[Diagnosis, Engine, Floats]:
        """What `filter`, `smooth` and `forecast` start from. The last is (draws, parameters)."""
        model, data, engine = self._bind(ssm, y, inputs, for_results=True)
        parameters = parameter_values(model.leaves, at, limit)
        return Diagnosis(str(self), model, data, at, limit), engine, parameters

    def _require_results(self, case: Diagnosis, engine: Engine, doubles: int, remedy: str) -> None:
        periods = len(case.data.rows)
        self._require_room(periods, engine.bytes_for(periods, True) + 8 * doubles, remedy)

    def _terms(self, model: TracedModel, data: Data, parameters: Any, rows: Any) -> Variable:
        """The likelihood, given the two inputs of its Op."""
        terms = FilterOp(self, model, data)(parameters, rows)[0]
        return terms.sum(keepdims=True) if self._is_joint else terms

    def __str__(self) -> str:
        """The shortest call that makes this filter."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        changed = [f.name for f in fields if getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in changed)})"

    def loglik(self, ssm: Model, y: Any, *, inputs: Any = None) -> Variable:
        """The log-likelihood as a tensor, for `pm.Potential`.

        Args:
            ssm: The model.
            y: The data, (periods,) or (periods, series): an array, Series, DataFrame, DataArray,
                dict of columns or `pm.Data`. NaN is missing.
            inputs: The model's `u`, (periods, inputs). None by default.

        Returns:
            log p(y[t] given the past), (periods,). It is 0 where nothing is observed, and -inf
            from the period on in which the parameters prove impossible.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.95, 0.2)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
        """
        model, data, engine = self._bind(ssm, y, read_inputs(inputs))
        check_start(str(self), engine, model, data)
        rows = rows_tensor(data, model, y, inputs)
        return self._terms(model, data, parameter_vector(model.leaves), rows)

    def observe(
        self, name: str, ssm: Model, y: Any, *, inputs: Any = None, dims: Any = None
    ) -> Variable:
        """Add the likelihood to the enclosing `pm.Model` as an observed variable.

        Its log density is `loglik`, so `pm.compute_log_likelihood` gives a term for each period
        that has data. Its predictive draws are whole new paths, which do not start from the data.

        Args:
            name: The variable's name.
            ssm: The model.
            y: The data, as for `loglik`. Gaps are left out of the likelihood, not imputed.
            inputs: The model's `u`, (periods, inputs). None by default.
            dims: The variable's dimensions. By default "time" and "observed_state", with the
                data's labels, or those of `pm.Data`.

        Returns:
            The variable, in the shape of `y`.

        Examples:
            >>> with pm.Model() as model:
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.95, 0.2)
            ...     y = nlf.MixtureGaussian().observe("y", ssm, [0.3, np.nan, 0.8])
            >>> model.observed_RVs
            [y]
        """
        # Imported here because it loads PyTensor's Numba back end, which takes a second.
        from pymc_nlfilter.filters import observed

        return observed.observe(self, name, ssm, y, inputs, dims)

    def filter(
        self,
        ssm: Model,
        y: Any,
        at: Any = None,
        *,
        inputs: Any = None,
        posterior_draws: int | None = 500,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Estimate each period's state from the data up to that period.

        Args:
            ssm: The model.
            y: The data, as for `loglik`.
            at: The parameters: a dict by variable name, a `Fit`, a row of `fit_many`, or the result
                of `pm.sample`, over which results are mixed. None, the default, if all are numbers.
            inputs: The model's `u`, (periods, inputs). None by default.
            posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
                None keeps all.
            random_seed: For the quantile residuals of counts, which are randomised. None by
                default.

        Returns:
            `state_mean` (time, state) and `state_cov` (time, state, state_aux); the same before
            the period's data as `predicted_state_*`; `predicted_observed_mean` and `_cov`;
            `residual`, each series' prediction error over its standard deviation; and `loglik`.
            Density filters add `quantile_residual`, which is standard normal under the model.
            If the filter fails, a warning and `attrs["failed_at"]` name the period.

        Examples:
            >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
            >>> nlf.MixtureGaussian().filter(ssm, [0.3, -1.2, 0.8])["state_mean"].dims
            ('time', 'state')
        """
        limit = posterior_limit(posterior_draws)
        case, engine, parameters = self._prepare(ssm, y, read_inputs(inputs), at, limit)
        self._require_results(case, engine, results.doubles_filtered(case, len(parameters)), "")
        return results.filtered(case, engine, parameters, np.random.default_rng(random_seed))

    def smooth(
        self,
        ssm: Model,
        y: Any,
        at: Any = None,
        *,
        draws: int = 200,
        inputs: Any = None,
        posterior_draws: int | None = 500,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Estimate each period's state from all the data.

        Args:
            ssm: The model.
            y: The data, as for `loglik`.
            at: The parameters, as for `filter`. None by default.
            draws: The number of paths, 200 by default. It may be 0.
            inputs: The model's `u`, (periods, inputs). None by default.
            posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
                None keeps all.
            random_seed: A seed or a NumPy generator. None by default.

        Returns:
            `state_mean` (time, state), `state_cov` (time, state, state_aux) and `states`
            (draw, time, state): paths drawn jointly over time.

        Examples:
            >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
            >>> nlf.MixtureGaussian().smooth(ssm, [0.3, -1.2, 0.8], draws=10)["states"].shape
            (10, 3, 1)
        """
        require_count("draws", draws, 0)
        limit = posterior_limit(posterior_draws)
        case, engine, parameters = self._prepare(ssm, y, read_inputs(inputs), at, limit)
        doubles = results.doubles_smoothed(case, len(parameters), draws)
        self._require_results(case, engine, doubles, "fewer draws=, " if draws else "")
        return results.smoothed(case, engine, parameters, draws, np.random.default_rng(random_seed))

    def forecast(
        self,
        ssm: Model,
        y: Any,
        periods: Any,
        at: Any = None,
        *,
        draws: int = 1000,
        conditions: Any = None,
        using: Any = None,
        inputs: Any = None,
        posterior_draws: int | None = 500,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Draw the states and the observations that follow the data.

        Args:
            ssm: The model.
            y: The data, as for `loglik`.
            periods: How many periods, or their labels. A count continues a regular index, and
                numbers the steps 1, 2, ... after an irregular one.
            at: The parameters, as for `filter`. None by default.
            draws: The number of paths, 1000 by default.
            conditions: A table with a row for each of the first future periods, and a column for
                each series or state that is pinned; NaN is free. None by default.
            using: The names of the only shocks that adjust to meet the conditions, as surprises.
                By default the paths are drawn from the distribution given the conditions.
            inputs: The model's `u`, for the sample and then the future. None by default.
            posterior_draws: A posterior is thinned evenly to this many draws, 500 by default;
                None keeps all.
            random_seed: A seed or a NumPy generator. None by default.

        Returns:
            `states` (draw, time, state) and `observed` (draw, time, observed_state). Conditions
            add `state_mean` and `observed_mean`, which are exact in a linear Gaussian model.

        Examples:
            >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
            >>> nlf.MixtureGaussian().forecast(ssm, [0.3, -1.2, 0.8], 2)["time"].values
            array([3, 4])
        """
        require_count("draws", draws)
        horizon = forecasts.plan(ssm, y, periods, read_inputs(inputs))
        limit = posterior_limit(posterior_draws, draws)
        case, engine, parameters = self._prepare(ssm, y, horizon.past_inputs, at, limit)
        doubles = draws * len(horizon.index) * (len(case.model.states) + len(case.model.observed))
        self._require_results(case, engine, doubles, "fewer draws= or periods ahead, ")
        rng = np.random.default_rng(random_seed)
        if conditions is None and using is None:
            return forecasts.draw(case, engine, horizon, parameters, draws, rng)
        scenario = scenarios.read(ssm, case, horizon, conditions, using)
        return scenarios.draw(case, engine, horizon, scenario, parameters, draws, rng)


def able_filters(model: TracedModel) -> list[Filter]:
    """The package's filters that handle a model at their default settings, in order of name."""
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        importlib.import_module(module.name)
    found, classes = {}, Filter.__subclasses__()
    while classes:
        kind: Any = classes.pop()
        classes.extend(kind.__subclasses__())
        is_ours = kind.__module__.startswith(str(__package__)) and not kind.__abstractmethods__
        if is_ours and not kind()._why_not(model):
            found[kind.__name__] = kind()
    return [found[name] for name in sorted(found)]
