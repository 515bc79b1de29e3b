"""The negative part of a symmetric matrix, whose removal leaves the nearest covariance.

With C = V diag(e) V', the negative part is V diag(min(e, 0)) V'. Its derivative along D is
V (R * V' D V) V', where R[i, j] is the slope of min(., 0) between e[i] and e[j] (the
Daleckii-Krein theorem). That slope lies between 0 and 1, so the derivative is finite where
eigenvalues repeat or vanish, although that of the eigenvectors is not.

A *spectrum* is (n + 1, padded(n)): an eigenvector in each row, and then the eigenvalues.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.simd import load, splat, store, total
from pymc_nlfilter.native.vector_math import LANES

# Jacobi's method converges quadratically and needs some six sweeps. The limit ends it on NaN.
_MOST_SWEEPS = 40
_NEGLIGIBLE = 2.0**-53
# The cosine of an angle below this rounds to 1.
_SMALL_ANGLE = 2.0**-26


@inline
def is_positive_definite(matrix: Floats, work: Floats, n: int) -> bool:
    """By elimination on the lower triangle."""
    for i in range(n):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= work[i, k] * work[k, j]
            work[j, i] = entry
            if j < i:
                work[i, j] = entry / work[j, j]
        if not work[i, i] > 0:
            return False
    return True


@inline
def _rotate(matrix: Floats, spectrum: Floats, p: int, q: int, n: int) -> None:
    """Zero the entry (p, q). The diagonal is kept in the spectrum's last row, not in `matrix`."""
    entry, gap = matrix[p, q], 0.5 * (spectrum[n, q] - spectrum[n, p])
    if abs(entry) < _SMALL_ANGLE * abs(gap):
        cosine, tangent = 1.0, 0.5 * entry / gap
    else:
        radius = math.sqrt(gap * gap + entry * entry)
        side = gap + math.copysign(radius, gap)
        cosine, tangent = math.sqrt(0.5 * abs(side) / radius), entry / side
    sine = tangent * cosine
    spectrum[n, p] -= tangent * entry
    spectrum[n, q] += tangent * entry
    for k in range(n):
        left, right = matrix[p, k], matrix[q, k]
        matrix[p, k] = matrix[k, p] = cosine * left - sine * right
        matrix[q, k] = matrix[k, q] = sine * left + cosine * right
    matrix[p, q] = matrix[q, p] = 0.0
    width = spectrum.shape[1]
    for k in range(0, width, LANES):
        upper, lower = load(spectrum, p * width + k), load(spectrum, q * width + k)
        store(spectrum, p * width + k, cosine * upper - sine * lower)
        store(spectrum, q * width + k, sine * upper + cosine * lower)


@routine
def decompose(matrix: Floats, spectrum: Floats, n: int) -> None:
    """The spectrum by Jacobi rotations, which destroy `matrix`."""
    scale = 0.0
    for i in range(n):
        for j in range(spectrum.shape[1]):
            spectrum[i, j] = 1.0 if i == j else 0.0
        for j in range(i + 1):
            scale = max(scale, abs(matrix[i, j]))
    # At unit scale the squares in a rotation can neither overflow nor vanish.
    inverse = 1 / scale if scale > 0 else 0.0
    for i in range(n):
        for j in range(n):
            matrix[i, j] *= inverse
        spectrum[n, i] = matrix[i, i]
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        # Pairs with the same sum share no index, so the processor can overlap their rotations.
        for both in range(1, 2 * n - 2):
            for p in range(max(0, both - n + 1), (both + 1) // 2):
                q = both - p
                size = abs(spectrum[n, p]) + abs(spectrum[n, q]) + _NEGLIGIBLE
                if abs(matrix[p, q]) > _NEGLIGIBLE * size:
                    _rotate(matrix, spectrum, p, q, n)
                    is_diagonal = False
        if is_diagonal:
            break
    for i in range(n):
        spectrum[n, i] *= scale


@inline
def negative_part(spectrum: Floats, i: int, j: int, n: int) -> float:
    """Its entry (i, j)."""
    entry = 0.0
    for k in range(n):
        entry += min(spectrum[n, k], 0.0) * spectrum[k, i] * spectrum[k, j]
    return entry


@routine
def negative_part_adjoint(spectrum: Floats, bar: Floats, work: Floats, n: int) -> None:
    """Turn the symmetric cotangent of the negative part, in place, into that of the matrix.

    R is zero between eigenvalues that are not negative, so only the rows of the others are formed.
    `bar` is padded, and `work` is shaped like a spectrum.
    """
    width = spectrum.shape[1]
    for i in range(0, work.size, LANES):
        store(work, i, 0.0)
    for a in range(n):
        low = spectrum[n, a]
        if not low < 0:
            continue
        for c in range(0, width, LANES):
            entries = splat(0.0)
            for i in range(n):
                entries += spectrum[a, i] * load(bar, i * width + c)
            store(work, n * width + c, entries)
        for b in range(n):
            entries = splat(0.0)
            for c in range(0, width, LANES):
                entries += load(work, n * width + c) * load(spectrum, b * width + c)
            # A pair of negative eigenvalues comes up twice.
            weight = total(entries) * (0.5 if spectrum[n, b] < 0 else low / (low - spectrum[n, b]))
            for c in range(0, width, LANES):
                at = a * width + c
                store(work, at, load(work, at) + weight * load(spectrum, b * width + c))
    for i in range(n):
        for c in range(0, width, LANES):
            entries = splat(0.0)
            for a in range(n):
                entries += spectrum[a, i] * load(work, a * width + c)
                entries += work[a, i] * load(spectrum, a * width + c)
            store(bar, i * width + c, entries)
