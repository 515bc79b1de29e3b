"""Rows from data that `pm.set_data` may replace after a term is built.

Each term asserts its requirements in its own graph, so they hold for any expression of the data,
for each of several terms, and in any copy of the model.
"""

from dataclasses import replace
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.observations import Data
from pymc_nlfilter.statespace.data.requirements import Requirements
from pymc_nlfilter.statespace.data.rows import lay_out_tensors
from pymc_nlfilter.statespace.data.storage import watch
from pymc_nlfilter.statespace.data.varying import split_gaps, varies
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.scalarize import shape_of


def rows_tensor(data: Data, model: TracedModel, y: Any, inputs: Any, own: Any) -> Variable:
    """The rows as a tensor that follows `pm.set_data`. `y` and `inputs` are as given.

    `own` is `Model._own_inputs`.
    """
    if not any(isinstance(part, Variable) for part in (y, inputs, own)):
        return pt.constant(data.rows)
    if data.units is None:
        watch(model, y, inputs)
    y = y if isinstance(y, Variable) else pt.constant(data.y.values)
    return checked_rows(data, model, y, inputs_tensor(data, inputs, own))


def as_columns(data: Variable) -> Variable:
    """(periods, columns), with a panel's units in turn."""
    return (data[:, None] if data.ndim == 1 else data.flatten(2)).astype("float64")


def inputs_tensor(data: Data, given: Any, own: Any) -> Variable:
    """Like `data.inputs`, in which the inputs that a panel's units share are repeated."""
    if own is not None:
        theirs = replace(data, inputs=data.inputs[:, : -shape_of(own)[1]])
        return (
            pt.concatenate([inputs_tensor(theirs, given, None), own], axis=1)
            if theirs.inputs.size
            else own
        )
    if not isinstance(given, Variable):
        return pt.constant(data.inputs)
    if data.units is not None and given.ndim < 3:
        return pt.tile(as_columns(given), (1, len(data.units)))
    return as_columns(given)


def checked_rows(data: Data, model: TracedModel, y: Variable, inputs: Variable) -> Variable:
    """Rows that raise a `DataError` when they are computed from data that the model refuses.

    What depends on the parameters is not checked, because a bad draw must give -inf.
    """
    changes = [not isinstance(part, Constant) for part in (y, inputs)]
    y, count = as_columns(y), data.y.values.shape[1]
    if varies(y):
        y, missing = split_gaps(y)
    else:
        if changes[0]:
            y = _refuse(y, pt.neq(y.shape[1], count), f"y needs {count} columns.")
            rows = y.reshape((-1, len(model.observed)))
            y = _checked_y(y, rows, Requirements.of(model))
        missing = pt.isnan(y)
    if not model.row.n_inputs:
        return lay_out_tensors(data.by_unit(y), data.by_unit(missing), None)
    if changes[1] and not varies(inputs):
        count = data.inputs.shape[1]
        inputs = _refuse(inputs, pt.neq(inputs.shape[1], count), f"inputs needs {count} columns.")
        message = "inputs has a gap or an infinity. Only y may have gaps: fill the inputs."
        inputs = _refuse(inputs, pt.isnan(inputs) | pt.isinf(inputs), message)
    if any(changes) and not model.row.varies:
        message = "inputs and y differ in length: set both."
        inputs = _refuse(inputs, pt.neq(inputs.shape[0], y.shape[0]), message)
    return lay_out_tensors(*map(data.by_unit, (y, missing, inputs)))


def _refuse(data: Variable, is_wrong: Variable, message: str) -> Variable:
    return CheckAndRaise(DataError, message)(data, ~pt.any(is_wrong))


def _checked_y(y: Variable, given: Variable, requirements: Requirements) -> Variable:
    """`Requirements.check` in a graph, on `given`, which has a column for each series."""
    missing = pt.isnan(given)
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
