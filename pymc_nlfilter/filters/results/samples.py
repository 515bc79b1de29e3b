"""The data of one call of `filter`, `smooth` or `forecast`: the past, and a forecast's future."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.filters.results import forecasts, resuming
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.varying import varies
from pymc_nlfilter.statespace.model import Model, read_data, require_model
from pymc_nlfilter.statespace.parameters import parameter_values
from pymc_nlfilter.tracing.scalarize import shape_of


@dataclass(frozen=True, eq=False)
class Sample:
    y: Table
    past_inputs: Table | None
    future: pd.Index
    future_inputs: Floats | None
    # y and the inputs as they were given, and `Model._own_inputs`.
    given: tuple[Any, Any, Any]
    stored: resuming.Stored | None
    # Whether a forecast resumes without new rows. `y` then only stands in for the last old one.
    is_empty: bool

    @classmethod
    def read(
        cls, ssm: Model, y: Any, inputs: Any, resume: Any = None, periods: Any = ...
    ) -> "Sample":
        """`periods` is a forecast's."""
        stored, is_forecast = None if resume is None else resuming.read(resume), periods is not ...
        require_model(ssm)
        given = y, inputs, ssm._own_inputs
        if stored and any(map(varies, given)):
            raise DataError("resume= needs data that do not depend on the PyMC model's variables.")
        is_empty = bool(stored) and is_forecast and (y is None or np.size(y) == 0)
        table, whole = read_data(ssm, _stand_in(resume) if is_empty else y, inputs)
        if is_empty:
            table, whole = _at_the_end(table, whole, resume)
        elif stored:
            table = resuming.new_rows(table, resume, stored)
        if not is_forecast:
            return cls(table, whole, table.index[:0], None, given, stored, False)
        # The labels of the future continue those of the earlier rows too.
        calendar = _calendar(table, resume, is_empty)
        ahead = forecasts.plan(table, periods, whole, calendar)
        return cls(table, ahead.past_inputs, ahead.index, ahead.inputs, given, stored, is_empty)

    def by_draw(
        self, data: Data, at: Any, limit: int, count: int
    ) -> tuple[list[Floats], list[Floats]]:
        """The rows and the future's inputs at each of `count` draws."""
        future = data.inputs[:0] if self.future_inputs is None else self.future_inputs
        if not any(map(varies, self.given)):
            return [data.rows] * count, [future] * count
        periods, (y, theirs, own) = len(data.y.index), self.given
        ys = (
            _at_draws(y, at, limit, data.y.values.shape[1])
            if varies(y)
            else [data.y.values] * count
        )
        inputs = np.tile(np.vstack([data.inputs, future]), (count, 1, 1))
        n_theirs = inputs.shape[2] - (0 if own is None else shape_of(own)[1])
        if varies(theirs):
            inputs[..., :n_theirs] = _at_draws(theirs, at, limit, n_theirs)[:, : inputs.shape[1]]
        if varies(own):
            inputs[:, :periods, n_theirs:] = _at_draws(own, at, limit, shape_of(own)[1])
        rows = [data.laid_out(y, u[:periods]) for y, u in zip(ys, inputs)]
        return rows, list(inputs[:, periods:])

    def units(self, case: Case) -> list[Case]:
        if self.stored is None:
            return case.by_unit()
        units = resuming.restore(case, self.stored)
        if self.is_empty:
            return [replace(own, rows=[rows[:0] for rows in own.rows]) for own in units]
        return units


def _at_draws(data: Any, at: Any, limit: int, width: int) -> Floats:
    """(draws, periods, width). Inputs that a panel's units share are repeated for each."""
    values = parameter_values([data], at, limit)
    values = values.reshape(len(values), shape_of(data)[0], -1)
    return np.tile(values, width // values.shape[-1])


def _stand_in(earlier: xr.Dataset) -> Any:
    """One row of gaps in the form of the data behind a result."""
    gaps = np.nan * earlier["residual"][-1:]
    return gaps if "unit" in gaps.dims else gaps.values


def _at_the_end(y: Table, inputs: Table | None, earlier: xr.Dataset) -> tuple[Table, Table | None]:
    """The stand-in at the last label, and inputs with a row for it before the future's."""
    y = replace(y, index=earlier.get_index("time")[-1:], times=None, continues=True)
    if inputs is None or (inputs.has_labels and y.index[0] in inputs.index):
        return y, inputs
    values = np.vstack([inputs.values[:1], inputs.values])
    index = y.index.append(inputs.index) if inputs.has_labels else pd.RangeIndex(len(values))
    return y, replace(inputs, values=values, index=index, times=None)


def _calendar(y: Table, earlier: xr.Dataset | None, is_empty: bool) -> pd.Index:
    if earlier is None or (old := earlier.get_index("time")).dtype != y.index.dtype:
        return y.index
    return old if is_empty else old.append(y.index)
