"""QKF beside the other Gaussian filters, on the examples of its paper."""

import contextlib

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf

VARIANCE = 1.7


@pytest.mark.parametrize(
    ("filter", "y_mean", "y_variance"),
    [
        (nlf.QKF(), VARIANCE, 2 * VARIANCE**2),
        (nlf.EKF(order=1), 0, 0),
        (nlf.EKF(order=2), VARIANCE, 2 * VARIANCE**2),
        (nlf.UKF(alpha=0.8, beta=2, kappa=1.5), VARIANCE, (0.8**2 * 1.5 + 2) * VARIANCE**2),
    ],
    ids=str,
)
def test_table_4(filter, y_mean, y_variance):
    y = np.array([0.3, 2.5, 1.1])
    ssm = nlf.LinearQuadratic(0, VARIANCE, 0, 0, quadratic=1)
    with contextlib.nullcontext() if y_variance else pytest.warns(UserWarning, match="failed at"):
        result = filter.filter(ssm, y).squeeze()
    assert_allclose(result["predicted_state_mean"], 0, atol=1e-14)
    assert_allclose(result["predicted_state_cov"], VARIANCE)
    assert_allclose(result["predicted_observed_mean"], y_mean)
    assert_allclose(result["predicted_observed_cov"], y_variance)
    assert_allclose(result["state_mean"], 0, atol=1e-14)
    assert_allclose(result["state_cov"], y if filter == nlf.QKF() else VARIANCE)


@pytest.mark.parametrize(
    ("filter", "expected"),
    [(nlf.QKF(), 0.595), (nlf.EKF(), 0.73), (nlf.EKF(order=2), 0.72)],
    ids=str,
)
def test_error_of_the_filtered_square_in_equation_9(filter, expected):
    phi, noise, linear = 0.9, 0.2, 0.25
    B = np.sqrt(linear * (1 - noise) * (1 - phi**2))
    C = np.sqrt((1 - linear) * (1 - noise) / 2) * (1 - phi**2)
    shocks, errors = np.random.default_rng(0).standard_normal((2, 300_000))
    x = scipy.signal.lfilter([1], [1, -phi], shocks)
    y = B * x + C * x**2 + np.sqrt(noise) * errors
    result = filter.filter(nlf.LinearQuadratic(phi, 1, B, noise, quadratic=C), y).squeeze()
    square = result["state_mean"].values ** 2 + result["state_cov"].values
    ratio = np.mean((square - x**2) ** 2) / np.var(x**2)
    # The tails are heavy, so the sampling error is far above the rounding of `expected`.
    influence = ((square - x**2) ** 2 - ratio * (x**2 - np.mean(x**2)) ** 2) / np.var(x**2)
    standard_error = influence.reshape(200, -1).mean(axis=1).std() / np.sqrt(4 * ratio * 200)
    assert standard_error < 0.01
    assert abs(np.sqrt(ratio) - expected) < 3 * standard_error


def test_it_is_kalmans_filter_when_nothing_is_quadratic():
    rng = np.random.default_rng(0)
    arrays = [[0.7, 0.2], [-0.3, 0.5]], [[1, 0.3], [0.3, 0.5]], rng.normal(size=(3, 2)), 0.4
    linear = nlf.LinearQuadratic(*arrays, state_intercept=0.5)
    y = linear.simulate(30, random_seed=rng)["observed"].values[0]
    y[4] = y[9, 1] = np.nan
    expected = nlf.Kalman().filter(linear, y)
    assert_allclose(nlf.QKF().filter(linear, y)["state_cov"], expected["state_cov"])
    # Forms that merely equal zero still take the way through the augmented state.
    forms = pt.scalar("size") * np.ones((3, 2, 2))
    flat = nlf.LinearQuadratic(*arrays, state_intercept=0.5, quadratic=forms)
    result = nlf.QKF().filter(flat, y, {"size": 0.0})
    for name in ("loglik", "state_mean", "predicted_observed_mean", "predicted_observed_cov"):
        assert_allclose(result[name], expected[name], atol=1e-12)
