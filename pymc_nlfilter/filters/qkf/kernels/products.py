"""Between the augmented state z and the symmetric matrix g g' that it holds.

From `first` on, element e of z is the entry (pairs[0, e], pairs[1, e]) of g g'. The *table* of a
matrix X has the rows X[i, pairs[0]] and then the rows X[i, pairs[1]], with zeros before `first`.
Tables turn a symmetric Kronecker product into sums of products of whole rows.
"""

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.jit import compact
from pymc_nlfilter.native.simd import load, splat, store, total
from pymc_nlfilter.native.vector_math import LANES


@compact
def list_pairs(n: int, first: int, pairs: Integers) -> None:
    """For n multiplied states."""
    place = first + n
    for i in range(1, n + 1):
        pairs[0, first + i - 1], pairs[1, first + i - 1] = i, 0
        for j in range(1, i + 1):
            pairs[0, place], pairs[1, place] = i, j
            place += 1


@compact
def as_matrix(z: Floats, pairs: Integers, first: int, size: int, matrix: Floats) -> None:
    matrix[0, 0] = 1.0
    for e in range(first, size):
        matrix[pairs[0, e], pairs[1, e]] = matrix[pairs[1, e], pairs[0, e]] = z[0, e]


@compact
def as_matrix_adjoint(bar: Floats, pairs: Integers, first: int, size: int, z_bar: Floats) -> None:
    for e in range(first, size):
        i, j = pairs[0, e], pairs[1, e]
        z_bar[0, e] += bar[i, j] if i == j else bar[i, j] + bar[j, i]


@compact
def tabulate(matrix: Floats, pairs: Integers, first: int, size: int, table: Floats) -> None:
    g = len(matrix)
    for e in range(first, size):
        left, right = pairs[0, e], pairs[1, e]
        for i in range(g):
            table[i, e], table[g + i, e] = matrix[i, left], matrix[i, right]


@compact
def tabulate_adjoint(
    table_bar: Floats, pairs: Integers, first: int, size: int, matrix_bar: Floats
) -> None:
    """Add to `matrix_bar`, and leave zeros in `table_bar`."""
    g = len(matrix_bar)
    for e in range(first, size):
        left, right = pairs[0, e], pairs[1, e]
        for i in range(g):
            matrix_bar[i, left] += table_bar[i, e]
            matrix_bar[i, right] += table_bar[g + i, e]
    for c in range(0, table_bar.size, LANES):
        store(table_bar, c, 0.0)


@compact
def kronecker(
    weight: float, x: Floats, y: Floats, pairs: Integers, first: int, out: Floats
) -> None:
    """From two tables, the rows of `out` from `first` on. The entry for the pairs (i, j) and (k, l)
    is `weight` times X[i, k] Y[j, l] + X[i, l] Y[j, k] plus the same with i and j exchanged."""
    wide, half = out.shape[1], x.size // 2
    for e in range(first, len(out)):
        i, j = pairs[0, e] * wide, pairs[1, e] * wide
        for c in range(0, wide, LANES):
            one = load(x, i + c) * load(y, half + j + c) + load(x, half + i + c) * load(y, j + c)
            two = load(x, j + c) * load(y, half + i + c) + load(x, half + j + c) * load(y, i + c)
            store(out, e * wide + c, weight * (one + two))


@compact
def kronecker_adjoint(
    weight: float, other: Floats, first: int, out_bar: Floats, table_bar: Floats
) -> None:
    """Add to the cotangent of either table, given the other."""
    g, wide, half = len(other) // 2, out_bar.shape[1], other.size // 2
    for i in range(g):
        for c in range(0, wide, LANES):
            by_left = by_right = splat(0.0)
            for j in range(0 if i else 1, g):
                high, low = max(i, j), min(i, j)
                e = first + (g - 2 + high * (high - 1) // 2 + low if low else high - 1)
                bar = load(out_bar, e * wide + c) * (2 * weight if i == j else weight)
                by_left += bar * load(other, half + j * wide + c)
                by_right += bar * load(other, j * wide + c)
            at = i * wide + c
            store(table_bar, at, load(table_bar, at) + by_left)
            store(table_bar, half + at, load(table_bar, half + at) + by_right)


@compact
def add_dots(weight: float, left: Floats, right: Floats, out: Floats) -> None:
    """Add `weight * left @ right.T` to `out`."""
    width = left.shape[1]
    for i in range(len(left)):
        for j in range(len(right)):
            sums = splat(0.0)
            for c in range(0, width, LANES):
                sums += load(left, i * width + c) * load(right, j * width + c)
            out[i, j] += weight * total(sums)
