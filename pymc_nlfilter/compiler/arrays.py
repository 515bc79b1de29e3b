"""Arrays on a tape, their algebra, and the `Recorder` that writes it down.

An `Array` is a NumPy array of cells in the tape's memory. So indexing, transposing and padding cost
nothing at run time, and an element that is known to be zero is skipped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import tape as machine
from pymc_nlfilter.kernels.tape import FAILURE_CELL, ZERO_CELL

# What an operation that can fail takes: a message, or a function of the memory that gives one.
Explanation = str | Callable[[Floats], str]


@dataclass(frozen=True, eq=False)
class Array:
    """Numbers that a run of `tape` will leave in `cells`. Arithmetic is NumPy's."""

    tape: Recorder
    cells: Integers
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    @property
    def T(self) -> Array:
        return self.transpose()

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: Any) -> Array:
        return Array(self.tape, np.asarray(self.cells[index]))

    def read(self, memory: Floats) -> Floats:
        return memory[self.cells]

    def transpose(self, *axes: int) -> Array:
        return Array(self.tape, self.cells.transpose(*axes))

    def reshape(self, *shape: int) -> Array:
        return Array(self.tape, self.cells.reshape(shape))

    def padded(self, *shape: int) -> Array:
        """The array in the leading corner of zeros of `shape`."""
        cells = np.full(shape, ZERO_CELL)
        cells[tuple(map(slice, self.shape))] = self.cells
        return Array(self.tape, cells)

    def where(self, condition: Any) -> Array:
        """The array where `condition` holds, and zero elsewhere."""
        return Array(self.tape, np.where(condition, self.cells, ZERO_CELL))

    def __add__(self, other: Array) -> Array:
        return combination((1, self), (1, other))

    def __sub__(self, other: Array) -> Array:
        return combination((1, self), (-1, other))

    def __neg__(self) -> Array:
        return combination((-1, self))

    def __rmul__(self, number: float) -> Array:
        return combination((number, self))

    def __mul__(self, other: Array) -> Array:
        out = self.tape.zeros(*np.broadcast_shapes(self.shape, other.shape))
        self.tape.add_product(out, self, other)
        return out

    def __matmul__(self, other: Array) -> Array:
        return contract(self, other, 1)


def _is_dense(cells: Integers) -> bool:
    return not cells.size or bool(cells.flat[0] and (np.diff(cells.ravel()) == 1).all())


def _offsets(*operands: Array) -> tuple[int, list[Integers]]:
    """A number of rows, and each operand's cells as offsets of rows followed by those of columns.

    Cells that form no such grid are listed in one row, without those in which an operand is zero.
    """
    cells = np.broadcast_arrays(*(operand.cells for operand in operands))
    needed = np.logical_and.reduce([part != ZERO_CELL for part in cells])
    heights: Any = np.cumprod(needed.shape[:-1], dtype=int) if needed.size and needed.all() else []
    # A row costs more than a column, which is a step of the inner loop.
    for rows in sorted(heights, key=lambda rows: 8 * rows + needed.size // rows):
        grids = [part.reshape(rows, -1) for part in cells]
        sides = [(grid[:, 0], grid[0] - grid[0, 0]) for grid in grids]
        if all((np.add.outer(*side) == grid).all() for side, grid in zip(sides, grids)):
            return rows, [np.concatenate(side) for side in sides]
    return 1, [np.append(0, part[needed]) for part in cells]


class Recorder:
    """The cells and the instructions of a tape. `compiler.tape` adds functions, and runs it."""

    def __init__(self) -> None:
        self._size = FAILURE_CELL + 1
        self._constants = {0.0: ZERO_CELL}
        self._operations: list[int] = []
        self._operands: list[Integers] = []  # each instruction's own, and then its table
        self._explanations: list[Explanation] = []

    def zeros(self, *shape: int) -> Array:
        """New cells, for an operation's result."""
        start, self._size = self._size, self._size + math.prod(shape)
        return Array(self, np.arange(start, self._size).reshape(shape))

    def constant(self, values: Any) -> Array:
        numbers = np.asarray(values, dtype=float)
        cells = [self._cell_of(number) for number in numbers.ravel().tolist()]
        return Array(self, np.array(cells, dtype=np.int64).reshape(numbers.shape))

    def _cell_of(self, number: float) -> int:
        if number not in self._constants:
            self._constants[number], self._size = self._size, self._size + 1
        return self._constants[number]

    def _start(self, array: Array) -> int:
        """Where the array, or else a copy of it, lies in C order."""
        cells = array.cells if _is_dense(array.cells) else combination((1, array)).cells
        return int(cells.flat[0]) if cells.size else ZERO_CELL

    def _record(
        self, operation: int, operands: Any, table: Any = (), explain: Explanation = ""
    ) -> None:
        self._operations.append(operation)
        self._operands += [np.ravel(part).astype(np.int64) for part in (operands, table)]
        self._explanations.append(explain)

    def _mapped(self, given: Array, out: Array, **options: int) -> machine.Mapped:
        ends = self._start(given), given.cells.size, self._start(out), out.cells.size
        return machine.Mapped(*ends, **options)

    def add(self, out: Array, source: Array, scale: float) -> None:
        rows, table = _offsets(out, source)
        self._record(machine.ADD, machine.Grid(rows, len(table[0]), self._cell_of(scale)), table)

    def add_product(self, out: Array, left: Array, right: Array) -> None:
        rows, table = _offsets(out, left, right)
        self._record(machine.MULTIPLY, machine.Grid(rows, len(table[0]), ZERO_CELL), table)

    def matmul(self, out: Array, left: Array, right: Array) -> None:
        flips = [_is_dense(matrix.cells.T) for matrix in (left, right)]
        starts = [self._start(m.T if flip else m) for m, flip in zip((left, right), flips)]
        sizes = *left.shape, right.shape[1]
        self._record(
            machine.MATMUL, machine.MatrixProduct(self._start(out), *starts, *flips, *sizes)
        )

    def inverse(self, matrix: Array, explain: Explanation) -> Array:
        out = self.zeros(*matrix.shape)
        self._record(machine.INVERT, self._mapped(matrix, out, rows=len(matrix)), explain=explain)
        return out

    def stein(
        self,
        constant: Array,
        matrices: Sequence[Array],
        explain: Explanation,
        differentiable: bool = True,
    ) -> Array:
        """The solution of `kernels.stein`'s equation. It has derivatives in `constant` only."""
        out = self.zeros(*constant.shape)
        if out.cells.size:
            table = [*out.shape, *map(self._start, matrices)]
            operands = self._mapped(constant, out, is_differentiable=differentiable)
            self._record(machine.STEIN, operands, table, explain)
        return out


def combination(*terms: tuple[float, Array]) -> Array:
    """A sum of arrays, each with its weight."""
    tape = terms[0][1].tape
    out = tape.zeros(*np.broadcast_shapes(*(array.shape for _, array in terms)))
    for weight, array in terms:
        tape.add(out, array, weight)
    return out


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    return Array(arrays[0].tape, np.concatenate([array.cells for array in arrays], axis))


def contract(left: Array, right: Array, count: int) -> Array:
    """`np.tensordot(left, right, count)`."""
    tape, kept = left.tape, left.shape[: left.ndim - count]
    if left.shape[len(kept) :] != right.shape[:count]:
        raise ValueError(f"Cannot contract {count} axes of {left.shape} and {right.shape}.")
    sizes = math.prod(kept), math.prod(right.shape[:count]), math.prod(right.shape[count:])
    out = tape.zeros(*kept, *right.shape[count:])
    if left.cells.any() and right.cells.any():
        tape.matmul(out, left.reshape(*sizes[:2]), right.reshape(*sizes[1:]))
    return out


def einsum(subscripts: str, *arrays: Array) -> Array:
    """`np.einsum`, from left to right. An index is summed where it appears for the second time."""
    given, wanted = subscripts.split("->")
    (labels, result), *others = zip(given.split(","), arrays, strict=True)
    for other_labels, other in others:
        shared = [label for label in labels if label in other_labels]
        ours = [label for label in labels if label not in shared]
        theirs = [label for label in other_labels if label not in shared]
        left = result.transpose(*map(labels.index, ours + shared))
        right = other.transpose(*map(other_labels.index, shared + theirs))
        labels, result = "".join(ours + theirs), contract(left, right, len(shared))
    return result.transpose(*map(labels.index, wanted))


def transform(tensor: Array, *matrices: Array) -> Array:
    """Multiply the last axes of `tensor` by a matrix each: `T[k, i, j] A[i, p] B[j, q]`."""
    count, last = len(matrices), tensor.ndim - 1
    # Each product moves the last axis to the front, which spares copies.
    for matrix in reversed(matrices):
        tensor = contract(matrix.T, tensor.transpose(last, *range(last)), 1)
    return tensor.transpose(*range(count, tensor.ndim), *range(count))


def fixed_point(constant: Array, matrices: Sequence[Array], explain: Explanation) -> Array:
    """The X that is `constant` plus X with each axis multiplied by its matrix from the left.

    One step of iterative refinement gives it its derivatives in the matrices.
    """
    tape = constant.tape
    rough = tape.stein(constant, matrices, explain, differentiable=False)
    image = transform(rough, *(matrix.T for matrix in matrices))
    return rough + tape.stein(
        combination((1, constant), (1, image), (-1, rough)), matrices, explain
    )
