"""The update and the correction of the quadratic Kalman filter, and their adjoints.

With U = Cov(y, z), S = Var(y) and the prediction error v, the update leaves `solved`, which is
S^-1 [U | I | v] with zeros for the series that are missing: all that its adjoint needs.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.qkf.kernels import clipping
from pymc_nlfilter.filters.qkf.kernels.layout import QkfMeasurement, QkfSizes, QkfUpdateScratch
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.kernels.linalg import cholesky
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.simd import load, splat, store, total
from pymc_nlfilter.native.vector_math import LANES

_LOG_TWO_PI = math.log(2 * math.pi)


@inline
def measure(model: QkfMeasurement, mean: Floats, cov: Floats, work: QkfUpdateScratch) -> None:
    """E y, U and S. `work.flipped` holds the design, transposed."""
    dense.add_product(model.intercept, 1.0, mean, work.flipped, work.expected)
    dense.multiply(1.0, model.design, cov, work.loadings)
    dense.add_product(model.noise, 1.0, work.loadings, work.flipped, work.variance)


@inline
def measure_adjoint(
    model: QkfMeasurement,
    row: Floats,
    predicted: tuple[Floats, Floats],
    state_bar: tuple[Floats, Floats],
    model_bar: QkfMeasurement,
    bar: QkfUpdateScratch,
) -> None:
    """Add to the cotangents of the predicted state and of the model, from those in `bar`."""
    (mean, cov), (mean_bar, doubled), m = predicted, state_bar, len(model.design)
    design, pulled = bar.stack[:m], bar.stack[m : 2 * m]
    dense.copy(model.design, design)
    for k in range(m):
        if not row[m + k]:  # The model may be undefined for a series that is missing.
            dense.clear(design[k : k + 1])
    dense.copy(design, bar.stack[2 * m :])
    dense.add_product(bar.loadings, 1.0, bar.variance, design, pulled)
    dense.add_symmetric_t(doubled, 1.0, bar.stack[: 2 * m], bar.stack[m:], doubled)
    dense.add_product(mean_bar, 1.0, bar.expected, design, mean_bar)
    dense.add_product(pulled, 1.0, bar.variance, design, pulled)
    dense.add_product(model_bar.design, 1.0, pulled, cov, model_bar.design)
    dense.add_product_t(model_bar.design, 1.0, bar.expected, mean, model_bar.design)
    dense.add(1.0, bar.expected, model_bar.intercept)
    dense.add(1.0, bar.variance, model_bar.noise)


@inline
def _substitute(solved: Floats, k: int, factor: Floats, start: int, stop: int) -> None:
    """One row of a triangular solve. `factor` holds the triangle on both sides."""
    width, inverse = solved.shape[1], 1 / factor[k, k]
    for j in range(0, width, LANES):
        entry = load(solved, k * width + j)
        for other in range(start, stop):
            entry -= factor[k, other] * load(solved, other * width + j)
        store(solved, k * width + j, entry * inverse)


@routine
def whiten(
    row: Floats,
    expected: Floats,
    loadings: Floats,
    variance: Floats,
    factor: Floats,
    solved: Floats,
) -> float:
    """Fill `solved` with L^-1 [U | I | v], where L L' = S, and return the period's term."""
    m, wide, width = len(factor), loadings.shape[1], solved.shape[1]
    for k in range(m):
        is_seen = row[m + k] != 0
        for j in range(0, width, LANES):
            entries = load(loadings, k * wide + j) if is_seen and j < wide else splat(0.0)
            store(solved, k * width + j, entries)
        if is_seen:
            solved[k, wide + k], solved[k, wide + m] = 1.0, row[k] - expected[k]
        for j in range(k + 1):
            factor[k, j] = variance[k, j] if is_seen and row[m + j] != 0 else 1.0 * (j == k)
    cholesky(factor, factor, factor, m)
    term = 0.0
    for k in range(m):
        if not factor[k, k] > 0:
            return -math.inf
        _substitute(solved, k, factor, 0, k)
        for j in range(k):
            factor[j, k] = factor[k, j]
        if row[m + k] != 0:
            term -= 0.5 * (_LOG_TWO_PI + solved[k, wide + m] ** 2) + math.log(factor[k, k])
    return term


@routine
def update(
    mean: Floats, cov: Floats, factor: Floats, solved: Floats, state: Floats, filtered: Floats
) -> None:
    """Write the filtered mean into `state` and its covariance, and finish `solved`."""
    m, wide, width = len(factor), cov.shape[1], solved.shape[1]
    for j in range(0, wide, LANES):
        entries = load(mean, j)
        for k in range(m):
            entries += solved[k, wide + m] * load(solved, k * width + j)
        store(state, j, entries)
    dense.add_product_t(cov, -1.0, solved, solved, filtered)
    for k in range(m - 1, -1, -1):
        _substitute(solved, k, factor, k + 1, m)


@routine
def update_adjoint(
    solved: Floats,
    term_bar: float,
    mean_bar: Floats,
    doubled: Floats,
    expected_bar: Floats,
    loadings_bar: Floats,
    variance_bar: Floats,
) -> None:
    """The cotangents of E y, U and S. `doubled` is twice that of the filtered covariance, D.

    With K' = S^-1 U, a = S^-1 v and b = K' mean_bar, they are term_bar a - b, a mean_bar' - K' D
    and (K' D K - a b' - b a' + term_bar (a a' - S^-1)) / 2.
    """
    m, wide, width = len(solved), doubled.shape[1], solved.shape[1]
    for k in range(m):
        along = splat(0.0)
        for j in range(0, wide, LANES):
            along += load(solved, k * width + j) * load(mean_bar, j)
            store(loadings_bar, k * wide + j, solved[k, wide + m] * load(mean_bar, j))
        expected_bar[k] = term_bar * solved[k, wide + m] - total(along)
    dense.add_product(loadings_bar, -1.0, solved, doubled, loadings_bar)
    for k in range(m):
        for other in range(k + 1):
            along = splat(0.0)
            for j in range(0, wide, LANES):
                along += load(loadings_bar, k * wide + j) * load(solved, other * width + j)
            own = expected_bar[k] * solved[other, wide + m] - term_bar * solved[k, wide + other]
            variance_bar[k, other] = variance_bar[other, k] = 0.5 * (own - total(along))


@routine
def correct(state: Floats, n: int, matrix: Floats, work: Floats, spectrum: Floats) -> None:
    """Raise the negative eigenvalues of E f f' - E f E f' to zero; `state` is (f, vech f f')."""
    place = n
    for i in range(n):
        spectrum[n, i] = 0.0
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = state[place] - state[i] * state[j]
            place += 1
    if clipping.is_positive_definite(matrix, work, n):
        return
    clipping.decompose(matrix, spectrum, n)
    place = n
    for i in range(n):
        for j in range(i + 1):
            state[place] -= clipping.negative_part(spectrum, i, j, n)
            place += 1


@routine
def correct_adjoint(
    state: Floats, n: int, matrix: Floats, work: Floats, spectrum: Floats, bar: Floats
) -> None:
    has_acted, place = False, n
    for i in range(n):
        has_acted |= spectrum[n, i] < 0
    if not has_acted:
        return
    for i in range(n):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = -bar[place] if i == j else -0.5 * bar[place]
            place += 1
    clipping.negative_part_adjoint(spectrum, matrix, work, n)
    place = n
    for i in range(n):
        for j in range(n):
            bar[i] -= 2 * matrix[i, j] * state[j]
        for j in range(i + 1):
            bar[place] += matrix[i, j] if i == j else 2 * matrix[i, j]
            place += 1


@inline
def write_moments(sizes: QkfSizes, mean: Floats, cov: Floats, moments: Floats) -> None:
    """z for the next period's noise. A pruned system takes f f' from the mean and covariance of f,
    which is valid without a correction."""
    dense.copy(mean, moments)
    r = sizes.second
    place = r + sizes.first
    for i in range(r, r + sizes.first if r else 0):
        for j in range(r, i + 1):
            moments[0, place] = mean[0, i] * mean[0, j] + cov[i, j]
            place += 1


@inline
def write_moments_adjoint(
    sizes: QkfSizes, mean: Floats, moments_bar: Floats, state_bar: tuple[Floats, Floats]
) -> None:
    (mean_bar, doubled), r = state_bar, sizes.second
    place = r + sizes.first
    for i in range(r, r + sizes.first if r else 0):
        for j in range(r, i + 1):
            bar, moments_bar[0, place] = moments_bar[0, place], 0.0
            mean_bar[0, i] += bar * mean[0, j]
            mean_bar[0, j] += bar * mean[0, i]
            doubled[i, j] += bar
            doubled[j, i] += bar
            place += 1
    dense.add(1.0, moments_bar, mean_bar)
