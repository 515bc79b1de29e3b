"""MATLAB's values, and how they are indexed and joined. None is ever changed in place.

A value is a matrix, a string, a `Cell`, a dict (a structure), a `Handle` or an `Opaque`. A matrix
has two axes, and holds floats, bools, or expressions if it depends on a symbol.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_nlfilter.dsge.reader import limits
from pymc_nlfilter.tracing.expression import Expr

Matrix = NDArray[Any]
COLON = slice(None)
EMPTY = np.zeros((0, 0))


class MatlabError(Exception):
    """Code cannot be followed. The caller adds the location."""


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell array: a matrix of values."""

    items: Matrix

    @classmethod
    def column(cls, values: Sequence[Any]) -> Cell:
        return cls(np.fromiter(values, dtype=object, count=len(values)).reshape(-1, 1))


@dataclass(frozen=True, eq=False)
class Handle:
    """A function's name, or an anonymous function's inputs and formula, with what it can see."""

    target: str | tuple[list[str], Any]
    variables: dict[str, Any]
    functions: dict[str, Any]


@dataclass(frozen=True)
class Opaque:
    """A value that may be passed around, but not computed with, for this reason."""

    reason: str


def require_size(*shape: float) -> None:
    if not max(math.prod(shape), *shape) <= limits.MATLAB_ITEMS:
        raise MatlabError(f"A MATLAB array passes the limit of {limits.MATLAB_ITEMS:,} items.")


def wrong_kind(value: Any, wanted: str) -> MatlabError:
    if isinstance(value, Opaque):
        return MatlabError(value.reason)
    return MatlabError(f"This line needs {wanted} where it has something else.")


def scalar(value: float | bool | Expr) -> Matrix:
    return np.array([[value]], dtype=float if type(value) is int else None)


def matrix_of(value: Any) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise wrong_kind(value, "a number")
    return value


def known(value: Any) -> Matrix:
    """A matrix that does not depend on the parameters."""
    if matrix_of(value).dtype == object:
        if not all(item.is_constant for item in value.flat if isinstance(item, Expr)):
            raise MatlabError("An index, a size or a loop's range depends on the parameters here.")
        numbers = [item.value if isinstance(item, Expr) else item for item in value.flat]
        return np.array(numbers, dtype=float).reshape(value.shape)
    return value


def whole(value: Any) -> int:
    if known(value).size != 1 or not float(known(value).item()).is_integer():
        raise MatlabError("This line needs one whole number where it has something else.")
    return int(known(value).item())


def text_of(value: Any) -> str:
    """A string, alone or as a cell's only item."""
    if isinstance(value, Cell) and value.items.size == 1:
        value = value.items.item()
    if not isinstance(value, str):
        raise wrong_kind(value, "a string")
    return value


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, str):
        return min(len(value), 1), len(value)
    if isinstance(value, dict | Handle):
        return 1, 1
    return (value.items if isinstance(value, Cell) else matrix_of(value)).shape


def _positions(subscript: Any, extent: int) -> NDArray[np.intp]:
    """From 0, in the shape of the subscript."""
    if subscript is COLON:
        return np.arange(extent).reshape(-1, 1)
    places = known(subscript)
    if places.dtype == bool:
        return np.flatnonzero(places.T).reshape((1, -1) if len(places) == 1 else (-1, 1))
    if not ((places >= 1) & (places <= limits.MATLAB_ITEMS) & (places == np.floor(places))).all():
        raise MatlabError("An index must be a whole number from 1.")
    return places.astype(np.intp) - 1


def _grid(subscripts: list[Any], shape: tuple[int, ...]) -> tuple[Any, ...]:
    if len(subscripts) != 2:
        raise MatlabError("Only arrays with one or two subscripts are supported.")
    rows, columns = (_positions(*pair).ravel("F") for pair in zip(subscripts, shape))
    require_size(len(rows), len(columns))
    return np.ix_(rows, columns)


def _part(array: Matrix, subscripts: list[Any]) -> Matrix:
    try:
        if len(subscripts) != 1:
            return array[_grid(subscripts, array.shape)]
        part = array.T.flat[_positions(subscripts[0], array.size)]
    except IndexError:
        rows, columns = array.shape
        raise MatlabError(f"An index lies outside an array of {rows} by {columns}.") from None
    if subscripts[0] is not COLON and array.size > 1 and 1 in array.shape and 1 in part.shape:
        return part.reshape((1, -1) if len(array) == 1 else (-1, 1))
    return part


def access(value: Any, kind: str, key: Any) -> Any:
    """`value(key)`, `value{key}` or `value.key`, for a `kind` of "(", "{" or "."."""
    if kind == ".":
        if not isinstance(value, dict):
            raise wrong_kind(value, "a structure")
        if key not in value:
            raise MatlabError(f"The field `{key[:60]}` is not known here.")
        return value[key]
    if isinstance(value, Cell):
        part = _part(value.items, key)
        # Dynare's lists of names were once matrices of characters, read as `names(i, :)`.
        is_name = part.size == 1 and key[1:] and key[1] is COLON and isinstance(part.item(), str)
        if kind == "(" and not is_name:
            return Cell(part)
        if part.size != 1:
            raise MatlabError("Only one item of a cell can be taken at a time.")
        return part.item()
    if kind == "{":
        raise wrong_kind(value, "a cell")
    if isinstance(value, str):
        return "".join(_part(np.array([list(value)], dtype=object), key).flat)
    return _part(matrix_of(value), key)


def _with_part(array: Matrix, subscripts: list[Any], part: Matrix, blank: Any) -> Matrix:
    """A copy with `part` in its place, enlarged with `blank` as needed."""
    if len(subscripts) == 1:
        places = _positions(subscripts[0], array.size).ravel("F")
        shape, length = array.shape, int(places.max(initial=-1)) + 1
        if length > array.size:
            if min(shape) > 1:
                raise MatlabError("One subscript cannot enlarge a matrix.")
            shape = (length, 1) if shape[0] > 1 else (1, length)
        where = np.unravel_index(places, shape, order="F")
        fits, part = part.size == places.size, part.ravel("F")
    else:
        where = _grid(subscripts, array.shape if array.size else part.shape)
        shape = tuple(max(n, int(at.max(initial=-1)) + 1) for n, at in zip(array.shape, where))
        target = where[0].size, where[1].size
        fits = sorted(part.shape) == sorted(target) if 1 in target else part.shape == target
        part = part.reshape(target) if fits else part
    if not fits and part.size != 1:
        raise MatlabError("The two sides of this assignment differ in size.")
    require_size(*shape)
    result = np.full(shape, None, dtype=np.result_type(array, part))
    result.fill(blank)
    if array.size:
        result[: array.shape[0], : array.shape[1]] = array
    result[where] = part
    return result


def assigned(old: Any, path: list[tuple[str, Any]], new: Any) -> Any:
    """`old` with `new` at the end of a path of accessors. None stands for nothing yet."""
    if not path:
        return new
    (kind, key), rest = path[0], path[1:]
    old = None if isinstance(old, np.ndarray) and not old.size else old
    if isinstance(old, Opaque) and kind == ".":
        return old
    if kind == "." and isinstance(old, dict | None):
        return {**(old or {}), key: assigned((old or {}).get(key), rest, new)}
    if kind == "{" and isinstance(old, Cell | None) and not rest:
        items = EMPTY if old is None else old.items
        return Cell(_with_part(items, key, Cell.column([new]).items, EMPTY))
    if kind == "(" and not rest:
        return _with_part(EMPTY if old is None else matrix_of(old), key, matrix_of(new), 0.0)
    raise MatlabError("This kind of assignment is not supported.")


def joined(parts: list[Any], axis: int) -> Any:
    """`[a; b]` along axis 0, and `[a, b]` along axis 1."""
    parts = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
    if len(parts) < 2:
        return parts[0] if parts else EMPTY
    if opaque := [part for part in parts if isinstance(part, Opaque)]:
        return opaque[0]
    require_size(sum(math.prod(shape_of(part)) for part in parts))
    if all(isinstance(part, str) for part in parts):
        return "".join(parts) if axis else Cell.column(parts)
    has_cell = any(isinstance(part, Cell) for part in parts)
    if has_cell:
        arrays = [(p if isinstance(p, Cell) else Cell.column([p])).items for p in parts]
    else:
        arrays = list(map(matrix_of, parts))
    if len({array.shape[1 - axis] for array in arrays}) > 1:
        raise MatlabError("The rows or columns of this matrix differ in length.")
    result = np.concatenate(arrays, axis)
    return Cell(result) if has_cell else result


def stepped(start: Any, *rest: Any) -> Matrix:
    """`start:stop` or `start:step:stop`."""
    if len(rest) > 2 or any(known(part).size != 1 for part in (start, *rest)):
        raise MatlabError("A range is written `first:last` or `first:step:last`.")
    first, *middle, last = (float(known(part).item()) for part in (start, *rest))
    step = middle[0] if middle else 1.0
    steps = max((last - first) / step, -1) if step else -1
    require_size(abs(steps))
    return first + step * np.arange(math.floor(steps + 1e-10) + 1.0).reshape(1, -1)


def weight_of(value: Any) -> int:
    """The steps that a pass over a value is worth, where no expression is built."""
    array = value.items if isinstance(value, Cell) else value
    if isinstance(array, np.ndarray):
        return array.size // (64 if array.dtype == object else 512)
    return len(value) // 64 if isinstance(value, str | dict) else 0
