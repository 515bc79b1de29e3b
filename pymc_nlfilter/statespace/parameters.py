"""Where a model's parameters are: in the PyMC graph, or at the values that `at` gives."""

import math
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError, require_count
from pymc_nlfilter.tracing.scalarize import is_random, shape_of


def parameter_vector(leaves: Sequence[Variable]) -> Variable:
    """The leaves' elements in one tensor. A leaf whose shape has changed since tracing fails."""
    parts = [pt.specify_shape(leaf, shape_of(leaf)) if leaf.ndim else leaf for leaf in leaves]
    parts = [pt.as_tensor(part).astype("float64") for part in parts]
    if all(part.ndim == 0 for part in parts):
        return pt.stack(parts) if parts else pt.zeros(0, dtype="float64")
    return pt.concatenate([part.ravel() for part in parts])


def parameter_values(leaves: Sequence[Variable], at: Any, limit: int | None = None) -> Floats:
    """The parameters, (draws, parameters): one row for a point, up to `limit` for a posterior."""
    given, n_draws = values_by_name(at, limit)
    used, missing = _sources(leaves, given)
    if missing:
        raise ModelError(
            f"at= has no value for {', '.join(missing)}. Pass a dict by variable name, a Fit, "
            "or the result of pm.sample."
        )
    columns = {variable: _shaped(variable, given[variable.name], n_draws) for variable in used}
    if all(leaf in columns for leaf in leaves):
        blocks = [columns[leaf].reshape(n_draws, -1) for leaf in leaves]
        return np.hstack([np.empty((n_draws, 0)), *blocks])
    inputs = [variable.type() for variable in used]
    vector = clone_replace(parameter_vector(leaves), dict(zip(used, inputs)))
    compute = pytensor.function(inputs, vector, mode="FAST_COMPILE", on_unused_input="ignore")
    draws = [compute(*(column[i, ...] for column in columns.values())) for i in range(n_draws)]
    return np.array(draws, dtype=float)


def posterior_limit(posterior_draws: int | None, most: int = sys.maxsize) -> int:
    """How many of a posterior's draws to keep."""
    if posterior_draws is None:
        return most
    require_count("posterior_draws", posterior_draws)
    return min(posterior_draws, most)


def missing_values(leaves: Sequence[Variable], names: Collection[str]) -> list[str]:
    """The variables that the leaves need beyond those of these names."""
    return _sources(leaves, names)[1]


def _sources(
    leaves: Sequence[Variable], names: Collection[Any]
) -> tuple[list[Variable], list[str]]:
    """The named variables on which the leaves depend, and the others that need a value."""
    named = {v for v in ancestors(leaves) if v.name in names and not isinstance(v, Constant)}
    stops = [*named, *(v for v in ancestors(leaves) if is_random(v))]
    reached = list(ancestors(leaves, blockers=stops))
    missing = sorted(str(v) for v in reached if v not in named and needs_value(v))
    return [variable for variable in reached if variable in named], missing


def needs_value(variable: Variable) -> bool:
    is_input = variable.owner is None and not isinstance(variable, Constant | SharedVariable)
    return is_input or is_random(variable)


def values_by_name(at: Any, limit: int | None) -> tuple[dict[Any, np.ndarray], int]:
    """Each variable's values, with the draws as first axis, and how many draws there are."""
    at = at if isinstance(at, pd.Series | pd.DataFrame) else getattr(at, "posterior", at)
    if isinstance(at, xr.DataTree):
        at = at.to_dataset()
    if isinstance(at, xr.Dataset) and (
        dims := [d for d in ("chain", "draw", "sample") if d in at.dims]
    ):
        count = int(np.prod([at.sizes[dim] for dim in dims]))
        keep = np.linspace(0, count - 1, min(count, limit or count)).round().astype(int)
        arrays = {n: a.transpose(*dims, ...).values for n, a in at.items() if dims[0] in a.dims}
        flat = {n: a.reshape(count, *a.shape[len(dims) :])[keep] for n, a in arrays.items()}
        return flat, len(keep)
    if isinstance(at, pd.Series | pd.DataFrame):
        at = _from_row(at)
    point = {} if at is None else getattr(at, "params", at)
    if not isinstance(point, Mapping):
        raise ModelError(
            "at= must be a dict by variable name, a Fit, a row of fit_many, or the result of "
            f"pm.sample, not {type(at).__name__}."
        )
    return {name: np.asanyarray(value)[None] for name, value in point.items()}, 1


class _Elements(np.ndarray):
    """A variable's elements in C order, from a row whose labels do not show its shape."""


def _from_row(row: pd.Series | pd.DataFrame) -> dict[str, Any]:
    """A row of `fit_many`, which has an entry for each element, as in `beta[1]`."""
    if isinstance(row, pd.DataFrame):
        if len(row) != 1:
            raise ModelError(f"at= takes one row of a table, not {len(row)}. Choose it with .loc.")
        row = row.iloc[0]
    elements: dict[str, list[Any]] = {}
    for label, value in row.items():
        name = str(label).partition("[")[0] if str(label).endswith("]") else label
        elements.setdefault(name, []).append(value)
    if row.get("converged") is not None and pd.isna(row.get("loglik", 0)):
        raise ModelError(f"at= is the row of a fit that failed. {row.get('reason', '')}".strip())
    return {name: np.array(values).view(_Elements) for name, values in elements.items()}


def _shaped(variable: Variable, values: np.ndarray, n_draws: int) -> np.ndarray:
    shape = shape_of(variable)
    if isinstance(values, _Elements) and values.size == math.prod(shape):
        values = values.reshape(1, *shape)
    if values.shape != (n_draws, *shape):
        raise ModelError(f"at= gives {variable.name} the shape {values.shape[1:]}, not {shape}.")
    return np.array(values, dtype=variable.dtype)
