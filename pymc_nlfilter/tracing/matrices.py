"""Linear algebra on small matrices of expressions, unrolled and without branches."""

from typing import Any

import numpy as np

from pymc_nlfilter.kernels.linalg import ZERO_PIVOT
from pymc_nlfilter.tracing.expression import (
    ONE,
    ZERO,
    Expr,
    Exprs,
    as_exprs,
    elementwise,
    select,
    sqrt,
    total,
)


def zeros(*shape: int) -> Exprs:
    return np.full(shape, ZERO, dtype=object)


def identity(size: int) -> Exprs:
    return as_exprs(np.eye(size))


def pattern(array: Exprs) -> Any:
    """Whether each element is other than a structural zero."""
    return np.array([entry is not ZERO for entry in array.flat], bool).reshape(array.shape)


def symmetric(matrix: Exprs) -> Exprs:
    """The lower triangle and its mirror image, so that nothing is computed twice."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def from_lower(entries: Any, size: int, symmetric: bool = False) -> Exprs:
    """The inverse of `lower_of`: a lower triangular matrix, or a symmetric one."""
    matrix, (rows, columns) = zeros(size, size), np.tril_indices(size)
    matrix[rows, columns] = entries
    if symmetric:
        matrix[columns, rows] = entries
    return matrix


def lower_of(matrix: Exprs) -> Exprs:
    return matrix[np.tril_indices(len(matrix))]


def among_seen(cov: Exprs, seen: Exprs) -> Exprs:
    """A covariance with the identity's row and column for each series that was not seen."""
    both_seen = elementwise(lambda a, b: a if a is b else a & b, seen[:, None], seen)
    return elementwise(select, both_seen, cov, np.eye(len(seen)))


def matmul(left: Exprs, right: Exprs) -> Exprs:
    """`np.dot` for vectors and matrices, with sums in pairs. Any axis may be empty."""
    if left.shape[-1] != len(right):
        raise ValueError(f"cannot multiply shapes {left.shape} and {right.shape}")
    shape = left.shape[:-1] + right.shape[1:]
    if not (left.size and right.size):
        return zeros(*shape)
    rows, columns = np.atleast_2d(left), right.reshape(len(right), -1).T
    return as_exprs([[total(row * column) for column in columns] for row in rows]).reshape(shape)


def gram(matrix: Exprs) -> Exprs:
    """`matrix @ matrix.T`."""
    return symmetric(matmul(matrix, matrix.T))


def sandwich(outer: Exprs, inner: Exprs) -> Exprs:
    """`outer @ inner @ outer.T`, for a symmetric `inner`."""
    half, result = matmul(outer, inner), zeros(len(outer), len(outer))
    for i, j in zip(*np.tril_indices(len(outer))):
        result[i, j] = result[j, i] = total(half[i] * outer[j])
    return result


def cholesky(matrix: Exprs, *, singular: bool = False) -> Exprs:
    """The lower factor, NaN if there is none. With `singular`, a zero pivot gives a zero column."""
    n = len(matrix)
    factor = zeros(n, n)
    for j in range(n):
        column = [matrix[i, j] - total(factor[i, :j] * factor[j, :j]) for i in range(j, n)]
        if singular and column[0] is ZERO:
            continue
        root = sqrt(column[0])
        entries = [root, *(entry / root for entry in column[1:])]
        if singular:
            vanishes = (abs(column[0]) <= ZERO_PIVOT * matrix[j, j]) & (matrix[j, j] < np.inf)
            entries = [select(vanishes, 0, entry) for entry in entries]
        factor[j:, j] = entries
    return factor


def solve_triangular(matrix: Exprs, right: Exprs, *, lower: bool = True) -> Exprs:
    """Solve for a vector or a matrix `right`."""
    if not lower:
        return solve_triangular(matrix[::-1, ::-1], right[::-1])[::-1]
    solution = right.reshape(len(right), -1).copy()
    for i in range(len(matrix)):
        solution[i] = (solution[i] - matmul(matrix[i, :i], solution[:i])) / matrix[i, i]
    return solution.reshape(right.shape)


def _eliminate(augmented: Exprs) -> tuple[Exprs, Expr]:
    """Gaussian elimination with partial pivoting, and the sign of its row swaps."""
    rows, sign = augmented.copy(), ONE
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            if rows[i, j] is not ZERO:
                swap = abs(rows[j, j]) < abs(rows[i, j])
                rows[[j, i]] = elementwise(select, swap, rows[[i, j]], rows[[j, i]])
                sign = select(swap, -sign, sign)
        for i in range(j + 1, len(rows)):
            rows[i, j + 1 :] -= rows[j, j + 1 :] * (rows[i, j] / rows[j, j])
            rows[i, j] = ZERO
    return rows, sign


def solve(matrix: Exprs, right: Exprs) -> Exprs:
    n = len(matrix)
    rows, _ = _eliminate(np.hstack([matrix, right.reshape(n, -1)]))
    return solve_triangular(rows[:, :n], rows[:, n:], lower=False).reshape(right.shape)


def determinant(matrix: Exprs) -> Expr:
    rows, sign = _eliminate(matrix)
    return sign * np.prod(np.diagonal(rows))
