"""Observations and inputs, checked against the model that is to explain them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError, warn
from pymc_nlfilter.statespace.data.rows import lay_out, lay_out_tensors
from pymc_nlfilter.statespace.data.tables import Table, label, read_table
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import depends_on
from pymc_nlfilter.tracing.operations import PLAIN_MODE
from pymc_nlfilter.tracing.scalarize import is_random


@dataclass(frozen=True, eq=False)
class Data:
    """Checked observations. `inputs` is (periods, inputs), with no columns if there are none."""

    y: Table
    inputs: Floats
    series: tuple[str, ...]

    @functools.cached_property
    def rows(self) -> Floats:
        return lay_out(self.y.values, self.inputs)


def read(data: Any, what: str, names: Any = None) -> Table:
    """`read_table`, which also takes the present value of `pm.Data` or an expression of it."""
    if isinstance(data, Variable):
        if any(is_random(variable) for variable in ancestors([data])):
            raise DataError(
                f"{what} depends on a random variable of the PyMC model, but it must be data. "
                "Move the parameter into the transition or the observation."
            )
        data = pytensor.function([], data, mode=PLAIN_MODE)()
    return read_table(data, what, names)


def read_inputs(inputs: Any) -> Table | None:
    return None if inputs is None else read(inputs, "inputs")


def align(inputs: Table | None, index: pd.Index, by_label: bool) -> Floats:
    """A row of inputs for each period of `index`."""
    if inputs is None:
        return np.empty((len(index), 0))
    if by_label and inputs.has_labels:
        positions = inputs.index.get_indexer(index)
        if (positions < 0).any():
            first = label(index[np.argmax(positions < 0)])
            raise DataError(f"inputs has no row for {first}. It must cover every period.")
        inputs = Table(inputs.values[positions], index, inputs.columns)
    elif len(inputs.values) != len(index):
        raise DataError(
            f"inputs has {len(inputs.values)} rows for {len(index)} periods. "
            "Give one row a period, or label both with the same kind of index."
        )
    if np.isnan(inputs.values).any():
        raise DataError(
            f"inputs is missing {inputs.locate(np.isnan(inputs.values))}. "
            "Only y may have gaps: fill the inputs."
        )
    return inputs.values


def check_width(y: Table, n_observed: int) -> None:
    n_rows, n_columns = y.values.shape
    if n_columns != n_observed:
        remedy = "Transpose it: time comes first." if n_rows == n_observed else "Give one each."
        raise DataError(
            f"The model observes {n_observed} series, but y has {n_columns} columns. {remedy}"
        )


def check_gaps(model: TracedModel, y: Table) -> None:
    """Refuse gaps that the model would read as zeros. Only a forecast reads the last row's."""
    if model.needs_complete_data and (missing := np.isnan(y.values)).any():
        raise DataError(
            f"y is missing {y.locate(missing)}, and the model takes y_prev without seen_prev, so "
            "it would read the gap as a zero. Add seen_prev to the function and say what happens."
        )


def check(model: TracedModel, y: Table, inputs: Table | None) -> Data:
    """Refuse data that the model cannot have produced, and warn of data that look mistaken."""
    check_width(y, len(model.observed))
    missing = np.isnan(y.values)
    if missing.all():
        raise DataError("y has no observed value: every entry is missing.")
    observation = model.observation
    outside = observation.support.excludes(y.values)
    if outside.any():
        raise DataError(
            f"y is {y.values[outside][0]:g} {y.locate(outside)}, but a {observation.family} "
            f"observation is {observation.support}. Correct the data or change the distribution."
        )
    if missing[:-1].any():
        check_gaps(model, y)
    partly = missing & ~missing.all(axis=1, keepdims=True)
    if partly.any() and not observation.allows_partial_rows:
        raise DataError(
            f"y is missing {y.locate(partly)} but not in the rest of that row, which a "
            f"{observation.family} observation cannot handle. Mark the whole row as missing."
        )
    _warn_of_prices(model, y)
    aligned = align(inputs, y.index, y.has_labels)
    return Data(y, aligned, y.columns or model.observed)


def _warn_of_prices(model: TracedModel, y: Table) -> None:
    observation = model.observation
    if observation.mean is None or observation.support.low > -np.inf:
        return
    level_moves = depends_on(observation.mean, [model.x, model.row.symbols])
    if not model.expects_returns and (level_moves or not depends_on(observation.cov, model.x)):
        return
    for series in y.values.T:
        seen = series[~np.isnan(series)]
        if len(seen) >= 20 and seen.min() > 0 and np.diff(seen).var() < 0.2 * seen.var():
            warn(
                "y is always positive and highly persistent, like prices, but a volatility model "
                "describes returns. Did you mean 100 * np.log(prices).diff()?"
            )
            return


def rows_tensor(data: Data, model: TracedModel, y: Any, inputs: Any) -> Variable:
    """The rows as a tensor that follows `pm.set_data`. `y` and `inputs` are as given."""
    if not isinstance(y, Variable) and not isinstance(inputs, Variable):
        return pt.constant(data.rows)
    if isinstance(y, SharedVariable):
        y.set_value = _CheckedSetter(y, model.detached)
    inputs = None if inputs is None else _matrix(inputs, data.inputs)
    return lay_out_tensors(_matrix(y, data.y.values), inputs)


def _matrix(given: Any, values: Floats) -> Variable:
    if not isinstance(given, Variable):
        return pt.constant(values)
    return (given[:, None] if given.ndim == 1 else given).astype("float64")


class _CheckedSetter:
    """`set_value` for observations in `pm.Data`, so that new ones are checked like the first.

    It also turns the masked arrays of `pm.set_data`, which compiled code cannot read, into NaN.
    """

    def __init__(self, variable: SharedVariable, model: TracedModel) -> None:
        self._variable, self._model = variable, model

    def __call__(self, new_value: Any, borrow: bool = False) -> None:
        check(self._model, read_table(new_value, "y"), None)
        if np.ma.isMaskedArray(new_value):
            new_value = new_value.filled(np.nan)
        type(self._variable).set_value(self._variable, new_value, borrow)
