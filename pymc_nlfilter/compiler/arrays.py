"""Arrays on a `Tape`, and their algebra.

An `Array` is a NumPy array of cells in the tape's memory. So indexing, transposing and padding cost
nothing at run time, and an element that is known to be zero is skipped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.tape import ZERO_CELL

if TYPE_CHECKING:
    from pymc_nlfilter.compiler.tape import Tape


@dataclass(frozen=True, eq=False)
class Array:
    """Numbers that a run of `tape` will leave in `cells`. Arithmetic is NumPy's."""

    tape: Tape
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


def fixed_point(constant: Array, matrices: Sequence[Array], explain: Any) -> Array:
    """The X that is `constant` plus X with each axis multiplied by its matrix from the left.

    One step of iterative refinement gives it its derivatives in the matrices.
    """
    tape = constant.tape
    rough = tape.stein(constant, matrices, explain, differentiable=False)
    image = transform(rough, *(matrix.T for matrix in matrices))
    return rough + tape.stein(
        combination((1, constant), (1, image), (-1, rough)), matrices, explain
    )
