"""Indexing, `set_subtensor` and `inc_subtensor`, also where the integers are expressions.

Such an index, a season for instance, is compared with each position that it might name. One that
is out of range makes the result NaN.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_nlfilter.tracing.expression import ONE, Expr, Exprs, apply, as_exprs, elementwise, select
from pymc_nlfilter.tracing.scalars import UnsupportedOperation, cast, chain, stored_as

# Under this condition, an index names the element at these coordinates.
Candidate = tuple[Expr, tuple[int, ...]]
_all = functools.partial(chain("and"), ONE)


def numbers(array: Exprs, dtype: str) -> np.ndarray | None:
    """The values of an array of constants; None if any element is not one."""
    if not all(item.is_constant for item in array.flat):
        return None
    return np.array([item.value for item in array.flat]).reshape(array.shape).astype(dtype)


def _is_variable(entry: Any) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype == object


def _index(node: Apply, inputs: list[Any], first: int) -> tuple[Any, ...]:
    """NumPy's index from the inputs after the `first`, with arrays of expressions among it."""

    def entry(variable: Any, value: Any) -> Any:
        if not _is_variable(value):
            return value
        known = numbers(value, variable.dtype)
        if known is None and variable.dtype == "bool":
            raise UnsupportedOperation(f"{type(node.op).__name__} with a variable mask")
        return value if known is None else known

    entries = map(entry, node.inputs[first:], inputs[first:])

    def bound(mark: Any) -> Any:
        if _is_variable(value := None if mark is None else next(entries)):
            raise UnsupportedOperation(f"{type(node.op).__name__} with a variable slice")
        return value

    # The list is a template for the inputs. Some of PyTensor 2's Ops have none.
    if not hasattr(node.op, "idx_list"):
        return tuple(entries)
    return tuple(
        slice(*map(bound, (m.start, m.stop, m.step))) if isinstance(m, slice) else next(entries)
        for m in node.op.idx_list
    )


def _axes_taken(entry: Any) -> int:
    is_mask = isinstance(entry, np.ndarray) and entry.dtype == bool
    return entry.ndim if is_mask else int(entry is not None)


class _Selection:
    """The elements that an index picks from an array of some shape, each as its candidates."""

    def __init__(self, index: tuple[Any, ...], shape: tuple[int, ...]) -> None:
        """NumPy indexes a grid in which a variable index's axis numbers that index's elements."""
        self._lengths, grid, fixed = shape, list(shape), list(index)
        self._variables: dict[int, Exprs] = {}
        for i, axis in enumerate(np.cumsum([0, *map(_axes_taken, index)])[:-1].tolist()):
            if _is_variable(entry := index[i]):
                from_start = elementwise(lambda k, n: select(k < 0, k + n, k), entry, shape[axis])
                self._variables[axis] = from_start.ravel()
                grid[axis], fixed[i] = entry.size, np.arange(entry.size).reshape(entry.shape)
        self._grid, self._picked = grid, np.arange(math.prod(grid)).reshape(grid)[tuple(fixed)]
        self.shape = self._picked.shape

    def is_in_range(self) -> Expr:
        pairs = ((k, self._lengths[axis]) for axis, ks in self._variables.items() for k in ks)
        return _all(*((k >= 0) & (k < length) for k, length in pairs))

    def _along(self, axis: int, number: int) -> list[tuple[Expr, int]]:
        if axis not in self._variables:
            return [(ONE, number)]
        k = self._variables[axis][number]
        return [(apply("eq", k, position), position) for position in range(self._lengths[axis])]

    def __iter__(self) -> Iterator[list[Candidate]]:
        for serial in self._picked.flat:
            element = np.unravel_index(serial, self._grid)
            choices = itertools.product(*itertools.starmap(self._along, enumerate(element)))
            yield [(_all(*(t for t, _ in each)), tuple(p for _, p in each)) for each in choices]


def gather(node: Apply, inputs: list[Any]) -> Exprs:
    array, index = inputs[0], _index(node, inputs, 1)
    if not any(map(_is_variable, index)):
        return array[index]

    def pick(candidates: list[Candidate]) -> Any:
        picked: Any = math.nan
        for is_named, place in candidates:
            picked = select(is_named, array[place], picked)
        return picked

    selection = _Selection(index, array.shape)
    return as_exprs([pick(candidates) for candidates in selection]).reshape(selection.shape)


def scatter(node: Apply, inputs: list[Any]) -> Exprs:
    """Where an index repeats, the last value is set, or all are added."""
    op, dtype, array = node.op, node.outputs[0].dtype, inputs[0]
    if not op.set_instead_of_inc and not np.can_cast(node.inputs[1].dtype, dtype, "same_kind"):
        raise UnsupportedOperation(f"{type(op).__name__} of {node.inputs[1].dtype} to {dtype}")
    values = elementwise(functools.partial(cast, node.inputs[1].dtype, dtype), inputs[1])
    result, selection = array.copy(), _Selection(_index(node, inputs, 2), array.shape)
    base = array if getattr(op, "ignore_duplicates", False) else result
    for candidates, value in zip(selection, np.broadcast_to(values, selection.shape).flat):
        for is_named, place in candidates:
            new = value if op.set_instead_of_inc else stored_as(dtype, base[place] + value)
            result[place] = select(is_named, new, result[place])
    return elementwise(select, selection.is_in_range(), result, math.nan)
