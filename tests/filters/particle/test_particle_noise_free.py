"""Series without measurement noise."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.integrate
import scipy.stats

import pymc_nlfilter as nlf
from tests.filters.particle.support import assert_unbiased, estimates, nk_small
from tests.support import check_hostile, terms

NORMAL = scipy.stats.norm.pdf


@pytest.mark.parametrize("errors", [(0.0, 0.0, 0.0), (0.0, None, 0.0)], ids=["all", "some"])
def test_a_linear_dsge_model_with_gaps_is_kalmans(errors):
    ssm = nk_small(1, *errors)
    y = ssm.simulate(30, random_seed=0)["observed"].values[0].copy()
    y[0, 0] = y[7] = y[12, 1:] = np.nan
    truth = terms(nlf.Kalman(), ssm, y).sum()
    for options in ({}, {"proposal": "auxiliary"}, {"proposal": "bootstrap", "tempered": True}):
        assert_unbiased(estimates(nlf.Particle(1000, **options), ssm, y, 40), truth, 0.06)


@pytest.mark.parametrize(("order", "errors"), [(2, (0.0, None, 0.0)), (3, (0.0, 0.0, 0.0))])
def test_higher_orders_are_the_limit_of_small_errors(order, errors):
    ssm = nk_small(order, *errors)
    y = ssm.simulate(20, random_seed=1)["observed"].values[0].copy()
    y[7, 0] = np.nan
    almost = nk_small(order, *(None if sd is None else 1e-2 for sd in errors))
    noisy = estimates(nlf.Particle(2000), almost, y, 10)
    assert_unbiased(estimates(nlf.Particle(2000), ssm, y, 10), noisy.mean(), 0.08, noisy.std() / 3)
    assert abs(noisy.mean() - terms(nlf.Kalman(), nk_small(1, *errors), y).sum()) > 0.2


def test_a_transformed_state_has_the_jacobian():
    ssm = nlf.StateSpace(
        lambda x, w: 0.7 * x + 0.5 * w, lambda x: pt.exp(x[0]), pm.Normal.dist(0, 1)
    )
    x = np.array([0.3, 1.9, -0.8])
    expected = np.log(NORMAL(x, [0, *0.7 * x[:-1]], [1, 0.5, 0.5])) - x
    np.testing.assert_allclose(terms(nlf.Particle(3), ssm, np.exp(x)), expected, atol=1e-5)
    result = nlf.Particle(3).filter(ssm, np.exp(x))
    np.testing.assert_allclose(result["state_mean"][:, 0], x, atol=1e-9)


@pytest.mark.parametrize("size", [1, 2])
def test_every_root_of_a_square_counts(size):
    ssm = nlf.StateSpace(
        lambda x, w: 0.2 + 0.6 * x + w, lambda x: x**2, pm.Normal.dist(np.zeros(size), 1)
    )
    y = np.array([2.0, 0.3, 1.2, 4.0])
    paths = np.sqrt(y) * np.array(list(itertools.product([-1, 1], repeat=len(y))))
    densities = NORMAL(paths[:, 0]) * NORMAL(paths[:, 1:], 0.2 + 0.6 * paths[:, :-1]).prod(axis=1)
    truth = size * np.log(densities.sum() / np.prod(2 * np.sqrt(y)))
    data = np.repeat(y[:, None], size, axis=1)
    assert_unbiased(estimates(nlf.Particle(300), ssm, data, 100), truth, 0.02)


@pytest.mark.parametrize("shock_dist", [None, pm.Laplace.dist(0, 0.5**0.5)])
def test_more_shocks_than_series_against_an_integral(shock_dist):
    """The first state is known but for the part that is measured."""
    ssm = nlf.StateSpace(
        lambda x, w: [0.5 * x[0] + pt.exp(0.4 * w[1]) * w[0] + 0.3 * w[0] ** 3, w[1]],
        lambda x: [x[0], pm.StudentT.dist(nu=5, mu=x[1], sigma=0.5)],
        pm.Normal.dist(0, [1, 0]),
        shock_dist=shock_dist,
    )
    prior = NORMAL if shock_dist is None else scipy.stats.laplace(0, 0.5**0.5).pdf
    noise = scipy.stats.t(5, 0, 0.5).pdf

    def given(second):
        roots = np.roots([0.3, 0, np.exp(0.4 * second), -1.8])
        first = roots[np.argmin(abs(roots.imag))].real
        slope = np.exp(0.4 * second) + 0.9 * first**2
        return prior(first) / slope * prior(second) * noise(0.7 - second)

    truth = NORMAL(0.4) * noise(0.1) * scipy.integrate.quad(given, -10, 10, points=[0])[0]
    for proposal in ("bootstrap", "guided"):
        values = estimates(nlf.Particle(500, proposal=proposal), ssm, [[0.4, 0.1], [2, 0.7]], 100)
        assert_unbiased(values, np.log(truth), 0.01)


@pytest.mark.parametrize(
    ("transition", "observation", "options", "reason"),
    [
        (lambda x, w: x + w[0], lambda x: x, {"shocks": 1}, "only 1 of them.*singular"),
        (lambda x, w: [x[0] + x[1], x[1] + w[0]], lambda x: x[0], {"shocks": 1}, "only 0 of them"),
        (
            lambda x, w: x + w,
            lambda x: x,
            {"shock_dist": pm.DiscreteUniform.dist(-1, 1)},
            "discrete",
        ),
    ],
)
def test_refusals(transition, observation, options, reason):
    ssm = nlf.StateSpace(transition, observation, pm.Normal.dist(0, [1, 1]), **options)
    with pytest.raises(nlf.UnsupportedModelError, match=reason):
        nlf.Particle().loglik(ssm, np.ones((3, 1 if "0" in reason else 2)))


@pytest.mark.hostile
def test_hostile():
    def build(p):
        return nlf.StateSpace(
            lambda x, w: p[0] * x + p[1] * w, lambda x: x + p[2] * x**2, pm.Normal.dist(0, 1)
        )

    check_hostile(
        nlf.Particle(131), build, [0.9, 0.5, 0.1], [0.3, np.nan, 1.0], 100, gradient=False
    )
