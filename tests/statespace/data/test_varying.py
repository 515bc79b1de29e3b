"""y and inputs that are expressions of the model's variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.support import PLAIN, finite_differences, terms

X = np.cos(np.arange(23.0))
Y = np.where(np.arange(20) % 7 == 3, np.nan, 2 + np.sin(np.arange(20.0) ** 2))
KALMAN = nlf.Kalman()
DRIVEN = nlf.StateSpace(
    lambda x, w, u, u_prev, y_prev, seen_prev: (
        0.5 * x + pt.exp(0.1 * u) * w + 0.3 * u_prev + 0.1 * y_prev
    ),
    lambda x, u: pm.Normal.dist(x[0] + u[0] ** 2, 0.7),
    pm.Normal.dist(),
)
FILTERS = [
    KALMAN,
    nlf.CDKF(),
    nlf.MixtureGaussian(),
    nlf.Quadrature(),
    nlf.NAIS(),
    nlf.AssumedDensity(),
]


@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_the_gradient_reaches_y_and_inputs_through_gaps(filter):
    p, point = pt.tensor("p", shape=(3,)), np.array([0.4, 1.3, -0.6])
    total = filter.loglik(DRIVEN, (Y - p[0] * X[:20]) / p[1], inputs=p[2] * X[:20]).sum()
    function = pm.compile([p], [total, pt.grad(total, p)], mode=PLAIN)
    value, gradient = function(point)
    fixed = terms(filter, DRIVEN, (Y - 0.4 * X[:20]) / 1.3, inputs=-0.6 * X[:20])
    assert value == pytest.approx(fixed.sum())
    assert_allclose(gradient, finite_differences(lambda q: function(q)[0], point), rtol=2e-6)


def test_a_draw_that_makes_y_undefined_is_impossible_and_no_gap():
    shift = pt.scalar()
    total = KALMAN.loglik(nlf.LinearQuadratic(0.5, 1, 1, 1), pt.log(Y - shift)).sum()
    function = pm.compile([shift], total, mode=PLAIN)
    assert np.isfinite(function(0.0))
    assert function(2.0) == -np.inf


def test_a_fit_and_its_results():
    noise = nlf.LinearQuadratic(0.5, 1, 1, 1)
    with pm.Model():
        residuals = Y - pm.Flat("b") * X[:20]
        pm.Potential("y", KALMAN.loglik(noise, residuals))
        fit = nlf.fit_map()
    seen, lags = ~np.isnan(Y), np.abs(np.subtract.outer(range(20), range(20)))
    weights = np.linalg.solve((0.5**lags / 0.75 + np.eye(20))[np.ix_(seen, seen)], X[:20][seen])
    assert fit.params["b"] == pytest.approx(weights @ Y[seen] / (weights @ X[:20][seen]), abs=1e-6)
    at = xr.Dataset({"b": (("chain", "draw"), [[0.0, 2.0]])})
    mixed = KALMAN.smooth(noise, residuals, at=at, draws=0)["state_mean"]
    assert_allclose(mixed, KALMAN.smooth(noise, Y - X[:20], draws=0)["state_mean"])


def test_a_forecast_takes_each_draw_s_inputs():
    with pm.Model():
        inputs = pm.Normal("a") * X
    found = KALMAN.forecast(DRIVEN, Y, 3, {"a": 2.0}, inputs=inputs, draws=3, random_seed=0)
    expected = KALMAN.forecast(DRIVEN, Y, 3, inputs=2 * X, draws=3, random_seed=0)
    xr.testing.assert_allclose(found, expected)
