"""The arrays of `LinearQuadratic` and `ConditionallyLinear`: their short forms and checks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.distributions.distribution import EXACT, Distribution, elliptical
from pymc_nlfilter.statespace.model import WrongSeriesCount
from pymc_nlfilter.statespace.stationary import nan_unless
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import ZERO, Exprs, total
from pymc_nlfilter.tracing.operations import numbers
from pymc_nlfilter.tracing.scalarize import as_tensor, shape_of

# How far rounding may move an eigenvalue or an entry of a matrix of order 1.
ROUNDING = 1e-12
_BY_PERIOD = (
    "For an array that changes from period to period, give a function of u, such as "
    "lambda u: u[None, :], and pass a row of numbers for each period as inputs=."
)


def read_arrays(**given: Any) -> dict[str, Any]:
    """Each as a tensor, unless it is a function. An intercept that is None is zero."""
    given |= {name: 0 for name in given if name.endswith("intercept") and given[name] is None}
    return {name: a if callable(a) else read_array(name, a) for name, a in given.items()}


def read_array(name: str, value: Any) -> Variable:
    try:
        if value is not None:
            return as_tensor(value)
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"{name} must be an array of numbers or tensors, or a function that returns one, "
        f"not {value!r}."
    )


def count_series(design: Variable, n_states: int, row: Row) -> int:
    """The rows of `design`, which must be as many as `row` has series."""
    shape = shape_of(design)
    if len(shape) > 2:
        raise ModelError(f"design must be a matrix, not of shape {shape}. {_BY_PERIOD}")
    count = shape[0] if len(shape) > 1 or (shape and n_states == 1) else 1
    if count != row.n_observed:
        raise WrongSeriesCount(count, row.n_observed)
    return count


def with_shape(name: str, array: Variable, shape: tuple[int, ...]) -> Variable:
    """`array` with all its axes, from any of the short forms that `LinearQuadratic` accepts."""
    given = shape_of(array)
    if given == shape:
        return array
    if len(given) < len(shape) and [k for k in given if k != 1] == [k for k in shape if k != 1]:
        return pt.reshape(array, shape)
    if len(shape) == 1 and not given:
        return pt.broadcast_to(array, shape)
    if len(shape) == 2 and name != "design" and given in ((), shape[:1]):
        return pt.switch(np.eye(shape[0], dtype=bool), array, 0.0)
    is_longer = bool(given) and given[0] > max(shape, default=0)
    raise ModelError(
        f"{name} must have the shape {shape}, not {given}. It must fit the number of states, "
        "which states= or the dynamics give, and the number of series."
        + (f" {_BY_PERIOD}" if len(given) > len(shape) or is_longer else "")
    )


def check_numbers(name: str, array: Exprs, undefined: str | None = None) -> None:
    """Refuse an array that is wrong whatever the parameters, with `undefined` if not finite."""
    if not all(math.isfinite(entry.value) for entry in array.flat if entry.is_constant):
        raise ModelError(undefined or f"{name} holds NaN or an infinity.")
    if not name.endswith("cov") or (cov := numbers(array, "float64")) is None:
        return
    scales = np.sqrt(np.abs(np.diagonal(cov)))
    scales[scales == 0] = scales.max() or 1
    correlation = cov / np.outer(scales, scales)
    is_symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=math.sqrt(ROUNDING))
    if not is_symmetric or np.linalg.eigvalsh(correlation)[0] < -ROUNDING * len(cov):
        raise ModelError(
            f"{name} must be a covariance matrix: symmetric, with no negative eigenvalue. "
            "For a factor L, pass L @ L.T."
        )


def normal_observation(mean: Exprs, cov: Exprs, row: Row) -> Distribution:
    roots = np.diagonal(matrices.cholesky(cov, singular=True))
    # A negative variance could hide behind the states' own, so it must be made to fail.
    result = elliptical(mean, nan_unless(total(roots) >= 0, cov), row.y, row.seen)
    if any(root is ZERO for root in roots):
        return replace(result, family=EXACT, log_densities=None, tails=None)
    return result
