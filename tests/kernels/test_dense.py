"""Padded matrices and small covariances, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from pymc_nlfilter.kernels import dense, linalg
from pymc_nlfilter.native.jit import kernel
from pymc_nlfilter.native.simd import padded
from tests.support import finite_differences

RNG = np.random.default_rng(0)
CLOSE = {"rtol": 1e-12, "atol": 1e-12}


def pad(matrix):
    return np.pad(matrix, [(0, 0), (0, padded(matrix.shape[1]) - matrix.shape[1])])


@kernel
def products(base, left, flipped, right, out):
    dense.multiply(2.0, left, right, out[0])
    dense.multiply_t(3.0, flipped, right, out[1])
    dense.add_product(base, -1.0, left, right, out[2])
    dense.copy(base, out[3])
    dense.add_product_t(out[3], 0.5, flipped, right, out[3])
    dense.add(4.0, base, out[3])


@pytest.mark.parametrize("columns", [1, 5, 12, 13, 20, 24, 27, 53])
def test_products(columns):
    for rows, inner in [(1, 1), (2, 0), (3, 7), (4, 4), (9, 2), (14, 30)]:
        base, right = RNG.normal(size=(rows, columns)), RNG.normal(size=(inner, columns))
        left, out = RNG.normal(size=(rows, inner)), np.full((4, rows, padded(columns)), np.nan)
        products(pad(base), pad(left), pad(left.T.copy()), pad(right), out)
        product = left @ right
        expected = 2 * product, 3 * product, base - product, 5 * base + 0.5 * product
        assert_allclose(out, [*map(pad, expected)], **CLOSE)


@kernel
def covariances(base, half, vector, scale, out):
    """`half.T`, then `base + half.T @ half` twice, its root, and what whitens it."""
    flipped, cov, again, root, whitener, product = out
    dense.transpose(half, flipped)
    dense.add_symmetric(base, 1.0, flipped, half, cov)
    dense.add_symmetric_t(base, 1.0, half, half, again)
    dense.add_matvec(cov, vector, product)
    dense.diagonal(cov, len(cov), scale)
    is_valid = dense.cholesky(cov, scale, 0.0, root)
    dense.whiten(root, whitener)
    return is_valid


def run_covariances(base, half, vector):
    (m, n), row = half.shape, np.zeros_like(pad(vector))
    out = np.zeros((n, padded(m))), *np.full((4, n, padded(n)), np.nan), row.copy()
    return covariances(pad(base), pad(half), pad(vector), row, out), out


@pytest.mark.parametrize("n", [1, 3, 4, 9, 30])
def test_a_covariance_and_its_factors(n):
    half, vector = RNG.normal(size=(6, n)), RNG.normal(size=(1, n))
    cov = np.eye(n) + half.T @ half
    root = scipy.linalg.cholesky(cov)
    is_valid, results = run_covariances(np.eye(n), half, vector)
    assert is_valid
    for got, right in zip(results, (half.T, cov, cov, root, np.linalg.inv(root.T), vector @ cov)):
        assert_allclose(got, pad(right), **CLOSE)


def test_singular_and_indefinite_covariances():
    half, vector = np.array([[1.0, 2, 0], [0, 0, 3]]), np.zeros((1, 3))
    is_valid, (*_, root, whitener, _) = run_covariances(np.zeros((3, 3)), half, vector)
    assert is_valid
    assert_allclose(root, pad(np.insert(half, 1, 0, axis=0)))
    assert_allclose(whitener, pad(np.diag([1, 0, 1 / 3])))
    assert not run_covariances(np.diag([0, -0.1, 0]), half, vector)[0]


@kernel
def small(matrix, factor, vector, bar):
    n = len(matrix)
    is_valid = linalg.cholesky(matrix, matrix, factor, n)
    linalg.solve_lower(factor, vector, n)
    linalg.solve_upper(factor, vector, n)
    linalg.cholesky_adjoint(factor, bar, n)
    return is_valid


def test_a_small_factor_its_solves_and_its_adjoint():
    half, vector, weights = RNG.normal(size=(7, 4)), RNG.normal(size=4), RNG.normal(size=(4, 4))
    cov, factor, solution, bar = half.T @ half, np.empty((4, 4)), vector.copy(), np.tril(weights)
    assert small(np.tril(cov), factor, solution, bar)
    assert_allclose(factor, np.linalg.cholesky(cov), **CLOSE)
    assert_allclose(solution, np.linalg.solve(cov, vector), **CLOSE)
    slopes = finite_differences(
        lambda flat: (np.linalg.cholesky(flat.reshape(4, 4)) * weights).sum(), cov.ravel()
    )
    assert_allclose(bar.ravel(), slopes, atol=1e-9)


@pytest.mark.parametrize(("corner", "is_valid"), [(4.0, True), (3.9, False), (np.nan, False)])
def test_a_small_factor_of_a_singular_matrix(corner, is_valid):
    matrix, factor = np.array([[1.0, 2], [2, corner]]), np.empty((2, 2))
    assert small(matrix, factor, np.ones(2), np.zeros((2, 2))) == is_valid
    assert factor.tolist() == [[1, 0], [2, 0]]
