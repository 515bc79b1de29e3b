"""`Model`: what all classes of models share, and a model bound to its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError, ModelError, require_count
from pymc_nlfilter.memory import shortage
from pymc_nlfilter.statespace.closed_forms import ClosedForms
from pymc_nlfilter.statespace.data import observations
from pymc_nlfilter.statespace.data.containers import UNIT_LEVEL
from pymc_nlfilter.statespace.data.rows import Row, with_previous
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.distributions.distribution import Distribution
from pymc_nlfilter.statespace.functions import Tracer, names_of
from pymc_nlfilter.statespace.initial import UNDEFINED_START
from pymc_nlfilter.statespace.parameters import parameter_values
from pymc_nlfilter.statespace.simulation import (
    labelled_paths,
    require_first_state,
    simulator,
    spread,
)
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import Exprs

Names = Sequence[str] | int | None
# Without data or `observed=`, the length of `y_prev` is found by trying up to this many.
_MOST_SERIES_GUESSED = 16


class Model:
    """A subclass declares its names and arguments, and supplies `_trace`."""

    states: tuple[str, ...]
    shocks: tuple[str, ...]
    _observed: tuple[str, ...] | None = None
    _observed_is_named = False
    _takes_inputs = _takes_y_prev = _ignores_gaps = False
    # Whether data that look like prices are a mistake.
    _expects_returns = False
    # A tensor, (periods, any), that the model itself adds to the inputs as their last columns.
    _own_inputs: Any = None

    def _declare_observed(self, observed: Names) -> None:
        self._observed = None if observed is None else names_of(observed, "observed", "y")
        self._observed_is_named = hasattr(observed, "__len__")

    def _declare_arguments(self, *by_function: tuple[str, ...]) -> None:
        """Record which of the data's arguments each function takes."""
        self._takes_inputs = any({"u", "u_prev"} & {*names} for names in by_function)
        self._takes_y_prev = any({"y_prev", "seen_prev"} & {*names} for names in by_function)
        self._ignores_gaps = any("y_prev" in n and "seen_prev" not in n for n in by_function)

    def _trace(self, row: Row) -> TracedModel:
        """Trace the model. If it observes another number of series, raise `WrongSeriesCount`."""
        raise NotImplementedError

    def _check_data(self, y: Table) -> None:
        """Refuse data that this class of models knows it cannot explain."""

    def _closed_forms(self) -> ClosedForms | None:
        """What this class of models knows exactly of its own dynamics, if anything."""
        return None

    def _assemble(
        self,
        tracer: Tracer,
        transition: Exprs,
        observation: Distribution,
        initial_mean: Exprs,
        initial_cov: Exprs,
        **fields: Any,
    ) -> TracedModel:
        """The result of `_trace`. `fields` add to or replace what the model has declared."""
        moments = [*initial_mean, *initial_cov.flat]
        if not all(np.isfinite(item.value) for item in moments if item.is_constant):
            raise ModelError(UNDEFINED_START)
        return TracedModel(
            states=fields.pop("states", self.states),
            shocks=self.shocks,
            observed=self._observed or names_of(tracer.row.n_observed, "observed", "y"),
            row=tracer.row,
            transition=transition,
            observation=observation,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            n_parameters=len(tracer.scalarize.parameters),
            leaves=tuple(tracer.scalarize.leaves),
            needs_complete_data=self._ignores_gaps,
            expects_returns=self._expects_returns,
            **fields,
        )

    def _read(self, y: Any, inputs: Table | None) -> tuple[Table, Table | None]:
        if inputs and inputs.header is not None and inputs.header.names[0] == UNIT_LEVEL:
            raise DataError("inputs must be (periods,) or (periods, inputs), except for a Panel.")
        names = self._observed if self._observed_is_named else None
        return observations.read(y, "y", names, may_vary=True), inputs

    def _traced_for(self, y: Table, inputs: Table | None) -> TracedModel:
        model = self._traced(min(y.values.shape), inputs.values.shape[1] if inputs else 0)
        return model.with_varying_rows if y.varies or (inputs and inputs.varies) else model

    def _traced(self, n_observed: int | None, n_inputs: int) -> TracedModel:
        """The traced model, given a guess at the number of series."""
        if self._takes_inputs != bool(n_inputs):
            raise DataError(
                "The model takes u, so it needs inputs=, with one row for each period."
                if self._takes_inputs
                else "inputs= was given, but no function of the model has an argument named u."
            )
        known = self.__dict__.setdefault("_traces", {})
        if n_inputs not in known:
            guess = len(self._observed) if self._observed else n_observed or 1
            known[n_inputs] = self._trace_guessing(guess, n_inputs)
        return known[n_inputs]

    def _trace_guessing(self, guess: int, n_inputs: int) -> TracedModel:
        errors = []
        may_guess = self._observed is None and self._takes_y_prev
        for count in (guess, *(range(1, _MOST_SERIES_GUESSED + 1) if may_guess else ())):
            try:
                return self._trace(Row(count, n_inputs))
            except WrongSeriesCount as wrong:
                if self._observed is None:
                    return self._trace(Row(wrong.count, n_inputs))
                raise
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_traces"}

    def simulate(
        self,
        periods: int,
        *,
        at: Any = None,
        draws: int = 1,
        shocks: Any = None,
        inputs: Any = None,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Draw paths of the states and the observations.

        Args:
            periods: The length of each path.
            at: The parameters: a dict by variable name, a `Fit` or the result of `pm.sample`.
                None, the default, if all are numbers.
            draws: The number of paths, 1 by default.
            shocks: `w`, (periods, shocks) or (draws, periods, shocks); drawn by default. Row 0 is
                unused, because the first state comes from `initial`.
            inputs: `u`, (periods, inputs). None by default. Its labels become the result's.
            random_seed: A seed or a NumPy generator. None by default.

        Returns:
            `states` (draw, time, state) and `observed` (draw, time, observed_state).

        Examples:
            >>> ssm = nlf.models.stochastic_volatility(mu=0, phi=0.95, sigma=0.2)
            >>> ssm.simulate(100, draws=3, random_seed=1)["observed"].shape
            (3, 100, 1)
        """
        require_count("periods", periods)
        require_count("draws", draws)
        table = observations.read_inputs(inputs)
        model = self._traced(None, table.values.shape[1] if table else 0)
        w = None if shocks is None else _read_shocks(shocks, model, draws, periods)
        parameters, rng = (
            parameter_values(model.leaves, at, draws),
            np.random.default_rng(random_seed),
        )
        return self._simulated(model, parameters, periods, draws, w, table, rng)

    def _simulated(
        self,
        model: TracedModel,
        parameters: Floats,
        periods: int,
        draws: int,
        shocks: Floats | None,
        inputs: Table | None,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        require_first_state(model)
        u = observations.align(inputs, pd.RangeIndex(periods), by_label=False)
        if lack := shortage(8 * draws * periods * (len(model.states) + len(model.observed))):
            raise ModelError(f"{draws:,} paths of {periods:,} periods need {lack}. Draw fewer.")
        parameters, steps = spread(parameters, draws), simulator(model)
        first = steps.first_states(rng, parameters, draws)
        paths = steps.run(rng, parameters, first, with_previous(u)[..., None], shocks=shocks)
        index = inputs.index if inputs else pd.RangeIndex(periods)
        return labelled_paths(paths, index, model.states, model.observed)


class WrongSeriesCount(ModelError):
    def __init__(self, count: int, expected: int) -> None:
        super().__init__(f"observation returns {count} series, but observed= has {expected}.")
        self.count = count


def require_model(ssm: Any) -> None:
    if not isinstance(ssm, Model):
        remedy = " Call its state_space method first." if hasattr(ssm, "state_space") else ""
        raise TypeError(
            f"The first argument must be a model such as nlf.StateSpace, not {type(ssm).__name__}."
            + remedy
        )


def read_data(ssm: Model, y: Any, inputs: Any) -> tuple[Table, Table | None]:
    """Both as tables, in the order of columns that the model reads. A table stays as it is."""
    require_model(ssm)
    return ssm._read(y, observations.read_inputs(inputs, may_vary=True))


def bind(ssm: Model, y: Any, inputs: Any) -> tuple[TracedModel, observations.Data]:
    """Trace a model for some data, and check the data against it."""
    y, inputs = read_data(ssm, y, inputs)
    model = ssm._traced_for(y, inputs)
    data = observations.check(model, y, inputs)
    ssm._check_data(data.y)
    return model, data


def _read_shocks(shocks: Any, model: TracedModel, draws: int, periods: int) -> Floats:
    if np.ndim(shocks) == 3:
        values = np.asarray(shocks, dtype=float)
    else:
        values = observations.read(shocks, "shocks", model.shocks).values[None]
    shape = (draws, periods, len(model.shocks))
    if values.shape not in (shape, (1, *shape[1:])) or not np.isfinite(values[:, 1:]).all():
        raise DataError(
            f"shocks must be finite and of shape {shape[1:]} or {shape}, not {np.shape(shocks)}."
        )
    return np.broadcast_to(values, shape)
