"""A basis in which a matrix is triangular, but for blocks of two that hold its complex roots."""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.lapack import NO, VECTORS, dgees, largest
from pymc_nlfilter.native.calls import fortran
from pymc_nlfilter.native.jit import callee

_SCALE = ord("S")
dgebal = fortran("lapack", "dgebal")


@callee
def schur_basis(
    equations: Integers, theta: Floats, table: Integers, matrix: Floats, out: Floats
) -> bool:
    """As a tape's solver, write the basis and then its inverse, both flat. False if LAPACK fails.

    The matrix is balanced first, so that the rotation mixes no coordinates of unlike units.
    """
    n = table[0]
    if largest(matrix) == math.inf:
        return False
    schur, vectors, work = np.empty((n, n)), np.empty((n, n)), np.empty(36 * n)
    real, imaginary, scale = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        for j in range(n):
            schur[j, i] = matrix[i * n + j]
    dgebal((_SCALE, n, schur, n, 0, 0, scale))
    if dgees((VECTORS, NO, 0, n, schur, n, 0, real, imaginary, vectors, n, work, len(work), 0)):
        return False
    for i in range(n):
        for j in range(n):
            out[i * n + j] = vectors[j, i] * scale[i]
            out[(n + j) * n + i] = vectors[j, i] / scale[i]
    return True
