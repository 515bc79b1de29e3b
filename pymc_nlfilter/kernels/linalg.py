"""Small covariance matrices that may be singular. Only lower triangles are read."""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.jit import inline

# A pivot this close to zero, relative to its reference variance, is rounding error.
ZERO_PIVOT = 1e-13
# Earlier small pivots magnify rounding error, so only a pivot below this proves indefiniteness.
NEGATIVE_PIVOT = -1e-7


@inline
def cholesky(matrix: Floats, reference: Floats, factor: Floats, n: int) -> bool:
    """Write the lower factor, in which a zero pivot gives a zero column; False if there is none.

    The diagonal of `reference` sets the scale of rounding error. It is `matrix` itself, unless
    that is a difference of larger matrices. `factor` may be `matrix`.
    """
    is_valid = True
    for j in range(n):
        scale, pivot = reference[j, j], matrix[j, j]
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
            factor[k, j] = 0.0
        if pivot > ZERO_PIVOT * scale and pivot > 0:
            root = math.sqrt(pivot)
            factor[j, j] = root
            for i in range(j + 1, n):
                entry = matrix[i, j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry / root
        else:
            is_valid &= NEGATIVE_PIVOT * scale <= pivot < math.inf
            for i in range(j, n):
                factor[i, j] = 0.0
    return is_valid


@inline
def cholesky_adjoint(factor: Floats, bar: Floats, n: int) -> None:
    """Turn the factor's cotangent, in place, into that of the matrix's lower triangle.

    These are the steps of `cholesky` in reverse, so the result is exact while the rank holds.
    """
    for j in range(n - 1, -1, -1):
        inverse = 1 / factor[j, j] if factor[j, j] > 0 else 0.0
        for i in range(j + 1, n):
            bar[i, j] *= inverse
            bar[j, j] -= bar[i, j] * factor[i, j]
        bar[j, j] *= 0.5 * inverse
        for i in range(j, n):
            for k in range(j):
                bar[i, k] -= bar[i, j] * factor[j, k]
                bar[j, k] -= bar[i, j] * factor[i, k]


@inline
def solve_lower(factor: Floats, vector: Floats, n: int) -> None:
    """`factor^-1 vector` in place, with 0 where the factor has a zero column."""
    for i in range(n):
        entry = vector[i]
        for k in range(i):
            entry -= factor[i, k] * vector[k]
        vector[i] = entry / factor[i, i] if factor[i, i] > 0 else 0.0


@inline
def solve_upper(factor: Floats, vector: Floats, n: int) -> None:
    """`factor^-T vector` in place, with 0 where the factor has a zero column."""
    for i in range(n - 1, -1, -1):
        entry = vector[i]
        for k in range(i + 1, n):
            entry -= factor[k, i] * vector[k]
        vector[i] = entry / factor[i, i] if factor[i, i] > 0 else 0.0
