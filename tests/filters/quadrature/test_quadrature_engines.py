"""What risk numbers and daily updates need of both one-state filters, and gradients in the data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.mixture.test_mixture import VOLATILITY, returns_with_gaps, volatility
from tests.filters.quadrature.test_quadrature import kalman, linear
from tests.filters.quadrature.test_quadrature_rough import CASES, Y, engine_at
from tests.support import PLAIN, finite_differences

THRESHOLD = CASES["threshold autoregression"].build


@pytest.mark.parametrize(
    ("filter", "build", "point", "y"),
    [
        (nlf.Quadrature(), volatility, VOLATILITY, returns_with_gaps(40)),
        (nlf.Quadrature(), THRESHOLD, [0.2, 1, 0.1], Y),
        (nlf.Quadrature("hermite", nodes=41), volatility, VOLATILITY, returns_with_gaps(40)),
        (nlf.MixtureGaussian(), volatility, VOLATILITY, returns_with_gaps(40)),
        (nlf.MixtureGaussian(adaptive=False), volatility, [0, 0.1, 0.3, -0.5], returns_with_gaps()),
    ],
)
def test_resuming_equals_filtering_everything(filter, build, point, y):
    engine, parameters, rows = engine_at(filter, build, point, y)
    whole, rng = engine.filter(parameters, rows), np.random.default_rng(0)
    for split in 1, 5, len(y) - 1:
        resumed = engine.resume(
            parameters, rows[split:], engine.filter(parameters, rows[:split]).last
        )
        for name in "loglik", "state_mean", "predicted_state_cov", "tails":
            np.testing.assert_allclose(
                getattr(resumed, name), getattr(whole, name)[split:], 0, 1e-7
            )
    z = engine.states_of(parameters, resumed.last, 5000, rng) - whole.state_mean[-1]
    z /= np.sqrt(whole.state_cov[-1])
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.05)


@pytest.mark.parametrize(
    ("filter", "error"), [(nlf.Quadrature(), 1e-8), (nlf.MixtureGaussian(), 1e-4)]
)
@pytest.mark.parametrize("noise", [0.7, 0.1])
def test_clouds_give_the_tails_of_the_observation(filter, error, noise):
    point = [0.8, 0.5, noise, 0.0, 1.0]
    engine, parameters, rows = engine_at(filter, linear, point, Y)
    exact = kalman(Y, *point)
    sds = np.sqrt(exact.predicted_state_cov[0, 0, :-1] + noise**2)
    quantiles = stats.norm.ppf(0.01, exact.predicted_state[0, :-1], sds)
    for first, last in (0, None), (3, engine.filter(parameters, rows[:3]).last):
        _, ends, points, weights = engine.clouds(parameters, rows[first:], last)
        below = stats.norm.cdf(np.repeat(quantiles[first:], np.diff(ends)), points[0], noise)
        np.testing.assert_allclose(np.add.reduceat(weights * below, ends[:-1]), 0.01, 0, error)


@pytest.mark.parametrize("filter", [nlf.Quadrature(), nlf.MixtureGaussian()], ids=str)
@pytest.mark.parametrize(
    "observation", [pm.Normal.dist, lambda x, a: pm.Uniform.dist(x - a, x + a)]
)
def test_gradient_in_the_data(filter, observation):
    ssm = nlf.StateSpace(
        lambda x, w, u: pt.where(x > u[0], 0.8, 0.5) * x + 0.4 * w,
        lambda x: observation(x[0], 0.5),
        pm.Normal.dist(0, 0.6),
    )
    p, ramp = pt.tensor("p", shape=(2,)), np.linspace(-1, 1, len(Y))
    total = filter.loglik(ssm, Y - p[0] * ramp, inputs=p[1] * ramp[:, None]).sum()
    function = pm.compile([p], [total, pt.grad(total, p)], mode=PLAIN)
    expected = finite_differences(lambda p: function(p)[0], [0.2, 0.3])
    np.testing.assert_allclose(function([0.2, 0.3])[1], expected, rtol=1e-5, atol=1e-6)
