"""`Filter`: the methods that all filters share."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import require_count
from pymc_nlfilter.filters.diagnosis import check_start
from pymc_nlfilter.filters.method import Method
from pymc_nlfilter.filters.op import terms_of
from pymc_nlfilter.filters.results import estimates, forecasts, resuming, risk, scenarios
from pymc_nlfilter.filters.results.cases import Case, joined
from pymc_nlfilter.filters.results.samples import Sample
from pymc_nlfilter.statespace.data.changing import rows_tensor
from pymc_nlfilter.statespace.data.requirements import Requirements
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.parameters import parameter_values, parameter_vector, posterior_limit


class Filter(Method):
    """A `Method` with the five calls that users know."""

    def _case(self, ssm: Model, sample: Sample, at: Any, limit: int) -> Case:
        """What `filter`, `smooth` and `forecast` start from."""
        model, data, engine = self._bind(ssm, sample.y, sample.past_inputs, for_results=True)
        parameters = parameter_values(model.leaves, at, limit)
        rows, future = sample.by_draw(data, at, limit, len(parameters))
        if data.units is None and not model.row.varies:
            self._advise_at(model, data, parameters[0])
        arrays: dict[str, Any] = {"parameters": parameters, "rows": rows, "future": future}
        return Case(str(self), model, data, at, limit, engine=engine, **arrays)

    def _require_results(self, case: Case, doubles: int, remedy: str = "") -> None:
        periods = len(case.data.rows)
        self._require_room(periods, case.engine.bytes_for(periods, True) + 8 * doubles, remedy)

    def loglik(self, ssm: Model, y: Any, *, inputs: Any = None) -> Variable:
        """The log-likelihood as a tensor, for `pm.Potential`.

        Args:
            ssm: The model.
            y: The data, (periods,) or (periods, series): an array, Series, DataFrame, DataArray,
                dict of columns or `pm.Data`. NaN is missing. Like `inputs`, it may also be an
                expression of the PyMC model's variables, which the gradient then reaches.
            inputs: The model's `u`, (periods, inputs). None by default.

        Returns:
            log p(y[t] given the past), (periods,). It is 0 where nothing is observed, and -inf
            from the period on in which the parameters prove impossible. A panel's is
            (periods, units).

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.95, 0.2)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
        """
        model, data, engine = self._bind(ssm, y, inputs)
        rows = rows_tensor(data, model, y, inputs, ssm._own_inputs)
        check_start(str(self), engine, model, data, rows)
        return terms_of(self, model, data, parameter_vector(model.leaves), rows)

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
        levels: Any = (),
        resume: xr.Dataset | None = None,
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
            levels: Probabilities, such as [0.01, 0.05], at which to give predictive quantiles and
                expected shortfalls. None by default.
            resume: An earlier result of this method, at the same parameters, to go on from. `y`
                and `inputs` then hold only the new rows. None by default.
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
            `levels` add `predicted_quantile` and `predicted_shortfall`, (time, level,
            observed_state). If the filter fails, a warning and `attrs["failed_at"]` name the
            period.

        Examples:
            >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
            >>> nlf.MixtureGaussian().filter(ssm, [0.3, -1.2, 0.8])["state_mean"].dims
            ('time', 'state')
        """
        levels, rng = risk.read_levels(levels), np.random.default_rng(random_seed)
        sample = Sample.read(ssm, y, inputs, resume)
        case = self._case(ssm, sample, at, posterior_limit(posterior_draws))
        self._require_results(case, estimates.doubles_filtered(case))
        parts, lasts = zip(*(estimates.filtered(own, levels, rng) for own in sample.units(case)))
        result = joined(case, list(parts))
        resuming.store(result, case, list(lasts), sample.stored)
        return result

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
        case = self._case(ssm, Sample.read(ssm, y, inputs), at, posterior_limit(posterior_draws))
        remedy, rng = "fewer draws=, " if draws else "", np.random.default_rng(random_seed)
        self._require_results(case, estimates.doubles_smoothed(case, draws), remedy)
        return joined(case, [estimates.smoothed(own, draws, rng) for own in case.by_unit()])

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
        levels: Any = (),
        moments: bool = False,
        cumulative: bool = False,
        resume: xr.Dataset | None = None,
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
            levels: Probabilities at which to add quantiles and shortfalls, as for `filter`, with
                their errors `*_se`, which are 0 where the filter gives them without simulation.
                None by default.
            moments: Whether to add `predicted_state_*` and `predicted_observed_*`, as for `filter`.
                False by default.
            cumulative: Whether `observed`, and what describes it, are sums up to each period, as
                for a ten-day loss. False by default.
            resume: A result of `filter` to go on from. `y` then holds only the rows after it, and
                is None if there are none. None by default.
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
        request = forecasts.ForecastExtras(risk.read_levels(levels), moments, cumulative)
        sample, rng = (
            Sample.read(ssm, y, inputs, resume, periods),
            np.random.default_rng(random_seed),
        )
        case = self._case(ssm, sample, at, posterior_limit(posterior_draws, draws))
        future, units = sample.future, sample.units(case)
        doubles = draws * len(future) * (len(case.model.states) + len(case.model.observed))
        self._require_results(case, len(units) * doubles, "fewer draws= or periods ahead, ")
        if not sample.is_empty:
            Requirements.of(case.model).check_gaps(case.data.y)
        if conditions is None and using is None:
            parts = [(own, future, forecasts.free_paths(own, draws, rng)) for own in units]
            return joined(case, [forecasts.result(*part, request) for part in parts])
        scenario = scenarios.read(ssm, case, future, conditions, using)
        paths, means = scenarios.steered_paths(units[0], future, scenario, draws, rng)
        return forecasts.result(units[0], future, paths, request, means)
