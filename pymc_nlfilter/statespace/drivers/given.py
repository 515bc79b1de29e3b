"""The linear Gaussian model that a conditionally linear one becomes on a path of its drivers.

The path joins the model's inputs as their last columns, so filters and gradients need nothing new.
"""

import copy
import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import DataError, ModelError
from pymc_nlfilter.statespace.arrays import normal_observation
from pymc_nlfilter.statespace.data import observations
from pymc_nlfilter.statespace.data.changing import as_columns
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.drivers.system import DrivenSystem
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.traced import Capability, Continuation, TracedModel
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import PARAMETER, Exprs, depends_on, substitute, symbols
from pymc_nlfilter.tracing.scalarize import as_tensor


@dataclass(frozen=True, eq=False)
class KnownMatrices(Capability):
    """A linear Gaussian model's arrays, as expressions in the parameters and the row."""

    initial_mean: Exprs
    initial_cov: Exprs
    state_intercept: Exprs
    transition: Exprs
    state_cov: Exprs
    obs_intercept: Exprs
    design: Exprs
    obs_cov: Exprs


class Given(Model):
    """What `ConditionallyLinear.given` returns. Its results have the drivers as states too."""

    _takes_inputs = True

    def __init__(self, driven: Model, drivers: tuple[str, ...], h: Any) -> None:
        self._driven, self._shows_drivers = driven, False
        self.states, self.shocks = driven.states, driven.shocks
        self._observed, self._observed_is_named = driven._observed, driven._observed_is_named
        is_tensor = isinstance(h, Variable)
        self._path = observations.read(
            as_tensor(h) if is_tensor else h, "h", drivers, may_vary=True
        )
        if self._path.values.shape[1] != len(drivers) or np.isnan(self._path.values).any():
            raise DataError(
                f"h must be time by driver, without gaps, for {', '.join(drivers)}. Its shape is "
                f"{self._path.values.shape}."
            )
        self._own_inputs = as_columns(as_tensor(h if is_tensor else self._path.values))

    def __repr__(self) -> str:
        return f"{self._driven!r}.given(h)"

    def _read(self, y: Any, inputs: Table | None) -> tuple[Table, Table | None]:
        table, path = super()._read(y, inputs)[0], self._path
        if inputs is not None and inputs.n_own:
            return table, inputs
        if len(path.index) != len(table.index):
            raise DataError(f"h has {len(path.index)} periods, but y has {len(table.index)}.")
        if path.has_labels and table.has_labels and not path.index.equals(table.index):
            raise DataError("h and y have different labels. Give h those of y, or none.")
        if inputs is None:
            inputs = Table(np.empty((len(table.index), 0)), table.index, None)
        by_label = table.has_labels and inputs.has_labels
        places = inputs.index.get_indexer(table.index) if by_label else np.arange(len(table.index))
        is_there, own = (
            (places >= 0) & (places < len(inputs.index)),
            np.zeros((len(inputs.index), path.values.shape[1])),
        )
        own[places[is_there]] = path.values[is_there]
        values, varies = np.hstack([inputs.values, own]), inputs.varies or path.varies
        return table, replace(
            inputs, values=values, columns=None, varies=varies, n_own=own.shape[1]
        )

    @functools.cached_property
    def _fuller(self) -> "Given":
        fuller = copy.copy(self)
        fuller._shows_drivers, fuller.__dict__["_traces"] = True, {}
        return fuller

    def _trace(self, row: Row) -> TracedModel:
        m = self._path.values.shape[1]
        if row.n_inputs < m:
            raise ModelError("This takes the model itself, not the one that given() returns.")
        whole = self._driven._traced(row.n_observed, row.n_inputs - m)
        row, system = Row(len(whole.observed), row.n_inputs), whole.capability(DrivenSystem)
        # The last period's inputs move to the right, behind this period's drivers.
        moved = dict(zip(whole.row.u_prev, row.u_prev))
        first = symbols("parameter", m, PARAMETER, whole.n_parameters)
        at = {"initial": first, "obs": row.u[-m:], "design": row.u[-m:]}
        arrays = {}
        for field in fields(KnownMatrices):
            h = at.get(field.name.partition("_")[0], row.u_prev[-m:])
            arrays[field.name] = substitute(
                getattr(system, field.name), moved | dict(zip(system.h, h))
            )
        known, n = KnownMatrices(**arrays), len(system.x)
        signal = known.obs_intercept + matrices.matmul(known.design, system.x)
        needs_first = self._shows_drivers or depends_on(known.initial_mean, first)
        linear = replace(
            whole,
            states=whole.states[:n],
            shocks=whole.shocks[:n],
            row=row,
            transition=substitute(
                whole.transition[:n], moved | dict(zip(system.h, row.u_prev[-m:]))
            ),
            observation=normal_observation(signal, known.obs_cov, row),
            initial_mean=known.initial_mean,
            initial_cov=known.initial_cov,
            n_parameters=whole.n_parameters + m * needs_first,
            leaves=(*whole.leaves, *[self._own_inputs[0]] * needs_first),
            capabilities=(known,),
        )
        if not self._shows_drivers:
            return replace(linear, for_results=self._fuller)
        cov = matrices.zeros(n + m, n + m)
        cov[:n, :n] = known.initial_cov
        free_signal = substitute(
            system.obs_intercept + matrices.matmul(system.design, system.x), moved
        )
        onward = replace(
            whole.detached,
            row=row,
            transition=substitute(whole.transition, moved),
            observation=normal_observation(free_signal, substitute(system.obs_cov, moved), row),
            n_parameters=linear.n_parameters,
            capabilities=(),
        )
        return replace(
            linear,
            states=whole.states,
            transition=np.concatenate([linear.transition, row.u[-m:]]),
            initial_mean=np.concatenate([known.initial_mean, first]),
            initial_cov=cov,
            capabilities=(Continuation(onward),),
        )

    @functools.wraps(Model.simulate)
    def simulate(self, periods: int, **options: Any) -> xr.Dataset:
        """Observations on this path of the drivers, which must be numbers."""
        blank = pd.DataFrame(
            np.zeros((periods, len(self._observed or "y"))), self._path.index[:periods]
        )
        inputs = self._read(blank, observations.read_inputs(options.pop("inputs", None)))[1]
        if self._path.varies:
            raise ModelError("To simulate on a path of the drivers, give it as numbers.")
        return Model.simulate(self._fuller, periods, inputs=inputs, **options)
