"""Rows from data that `pm.set_data` may replace after a term is built.

Each term asserts its requirements in its own graph, so they hold for any expression of the data,
for each of several terms, and in any copy of the model.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.data.requirements import Requirements
from pymc_nlfilter.statespace.data.rows import lay_out_tensors
from pymc_nlfilter.statespace.data.storage import watch
from pymc_nlfilter.statespace.traced import TracedModel


def rows_tensor(data: Data, model: TracedModel, y: Any, inputs: Any) -> Variable:
    """The rows as a tensor that follows `pm.set_data`. `y` and `inputs` are as given."""
    if not isinstance(y, Variable) and not isinstance(inputs, Variable):
        return pt.constant(data.rows)
    watch(model, y, inputs)
    return checked_rows(model, _or_constant(y, data.y.values), _or_constant(inputs, data.inputs))


def _or_constant(given: Any, values: Floats) -> Variable:
    return given if isinstance(given, Variable) else pt.constant(values)


def as_columns(data: Variable) -> Variable:
    return (data[:, None] if data.ndim == 1 else data).astype("float64")


def checked_rows(model: TracedModel, y: Variable, inputs: Variable) -> Variable:
    """Rows that raise a `DataError` when they are computed from data that the model refuses."""
    changes = [not isinstance(data, Constant) for data in (y, inputs)]
    y, inputs = as_columns(y), as_columns(inputs)
    if changes[0]:
        y = _checked_y(y, Requirements.of(model))
    if not model.row.n_inputs:
        return lay_out_tensors(y, pt.isnan(y), None)
    if changes[1]:
        count = model.row.n_inputs
        inputs = _refuse(inputs, pt.neq(inputs.shape[1], count), f"inputs needs {count} columns.")
        message = "inputs has a gap or an infinity. Only y may have gaps: fill the inputs."
        inputs = _refuse(inputs, pt.isnan(inputs) | pt.isinf(inputs), message)
    if any(changes):
        message = "inputs and y differ in length: set both."
        inputs = _refuse(inputs, pt.neq(inputs.shape[0], y.shape[0]), message)
    return lay_out_tensors(y, pt.isnan(y), inputs)


def _refuse(data: Variable, is_wrong: Variable, message: str) -> Variable:
    return CheckAndRaise(DataError, message)(data, ~pt.any(is_wrong))


def _checked_y(y: Variable, requirements: Requirements) -> Variable:
    """`Requirements.check`, in a graph."""
    count = requirements.n_observed
    y = _refuse(y, pt.neq(y.shape[1], count), f"y needs a column for each of {count} series.")
    missing, given = pt.isnan(y), y
    y = _refuse(y, pt.isinf(given), "y is infinite. Correct it, or mark it as missing with NaN.")
    y = _refuse(y, pt.all(missing), "y has no observed value: every entry is missing.")
    for group in requirements.groups:
        columns = slice(group.columns.start, group.columns.stop)
        if group.support.is_limited:
            message = f"y is not {group.support}, as a {group.family} observation must be."
            y = _refuse(y, group.support.excludes(given[:, columns]), message)
        if not group.allows_partial_rows:
            partly = missing[:, columns].any(axis=1) & ~missing[:, columns].all(axis=1)
            y = _refuse(y, partly, f"y lacks part of a {group.family} observation.")
    if requirements.needs_complete_data:
        y = _refuse(y, missing[:-1], "y has a gap, and the model takes y_prev without seen_prev.")
    return y
