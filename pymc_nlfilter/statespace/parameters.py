"""Where a model's parameters are: in the PyMC graph, or at the values that `at` gives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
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
    given, n_draws = _by_name(at, limit)
    named = [v for v in ancestors(leaves) if v.name in given and not isinstance(v, Constant)]
    stops = named + [v for v in ancestors(leaves) if is_random(v)]
    reached = list(ancestors(leaves, blockers=stops))
    used = [variable for variable in reached if variable in named]
    if missing := sorted(str(v) for v in reached if v not in used and _needs_value(v)):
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


def _needs_value(variable: Variable) -> bool:
    is_input = variable.owner is None and not isinstance(variable, Constant | SharedVariable)
    return is_input or is_random(variable)


def _by_name(at: Any, limit: int | None) -> tuple[dict[Any, np.ndarray], int]:
    """Each variable's values, with the draws as first axis, and how many draws there are."""
    at = getattr(at, "posterior", at)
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
    point = {} if at is None else getattr(at, "params", at)
    if not isinstance(point, Mapping):
        raise ModelError(
            "at= must be a dict by variable name, a Fit, or the result of pm.sample, "
            f"not {type(at).__name__}."
        )
    return {name: np.asarray(value)[None] for name, value in point.items()}, 1


def _shaped(variable: Variable, values: np.ndarray, n_draws: int) -> np.ndarray:
    shape = shape_of(variable)
    if values.shape != (n_draws, *shape):
        raise ModelError(f"at= gives {variable.name} the shape {values.shape[1:]}, not {shape}.")
    return values.astype(variable.dtype)
