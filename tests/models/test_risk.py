"""`risk_return`, against Romero's five-state form."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.models import risk_return
from tests.filters.taylor.references import five_state_matrices, risk_return_closed_form
from tests.support import check_gradient, check_hostile, objective, terms

# Model D in percent: the two medians, the transition, the two sds, and the three correlations.
POINT = np.array([0.62, 3.82, 0.87, 0.09, -0.13, 0.8, 0.07, 0.24, -0.56, -0.05, -0.24])
Y = np.random.default_rng(0).normal(0.6, 4.5, 30)


def build(p, **options):
    return risk_return(p[0], p[1], p[2:6].reshape((2, 2)), p[6:8], p[8], p[9], p[10], **options)


def matrices(p):
    return five_state_matrices(p[2:6].reshape(2, 2), p[6:8], *p[8:])


@pytest.mark.parametrize("free", [(0, 0), (1, 0), (0, 1), (1, 1)], ids=list("ABCD"))
def test_has_the_quasi_likelihood_of_the_five_state_form(free):
    p = POINT * np.r_[np.ones(9), free]
    expected = risk_return_closed_form(*p[:2], *matrices(p), Y)
    assert_allclose(terms(nlf.Taylor(16), build(p), Y), expected, atol=1e-10)


def test_simulated_shocks_have_the_stated_correlations():
    paths = build(POINT).simulate(2, draws=20_000, random_seed=1)
    now, later = paths["states"].values[..., :2].transpose(1, 2, 0)
    y = paths["observed"].values[:, 0, 0]
    u = (y - POINT[0] * np.exp(now[0])) / (POINT[1] * np.exp(now[1]))
    e = (later - POINT[2:6].reshape(2, 2) @ now) / POINT[6:8, None]
    rho, rho_mu, rho_sigma = POINT[8:]
    expected = [[1, rho_mu, rho_sigma], [rho_mu, 1, rho], [rho_sigma, rho, 1]]
    assert_allclose(np.cov(np.vstack([u, e])), expected, atol=0.03)


@pytest.mark.parametrize(
    ("initial", "cov"),
    [
        (pm.Normal.dist([0.1, 0.2], [1, 2]), [[1, 0], [0, 4]]),
        (pm.MvNormal.dist([0.1, 0.2], np.array([[1, 0.5], [0.5, 2]])), [[1, 0.5], [0.5, 2]]),
    ],
)
def test_a_given_start_replaces_the_stationary_one(initial, cov):
    ssm = risk_return(0.6, 4, np.eye(2), [0.1, 0.2], initial=initial)
    start = nlf.EKF().filter(ssm, Y[:2]).isel(time=0)
    assert_allclose(start["predicted_state_mean"], [0.1, 0.2, 0, 0])
    assert_allclose(start["predicted_state_cov"][:2, :2], cov)


def test_gradient():
    check_gradient(nlf.Taylor(10), build, POINT, Y)


def test_invalid_parameters_are_impossible():
    function = objective(nlf.Taylor(10), build, len(POINT), Y)
    changes = [
        *[{place: -0.1} for place in (0, 1, 6, 7)],
        {2: 1.2},
        {2: 1.5, 5: 1.5, 3: 0, 4: 0},
        {2: 0.9, 5: 0.9, 3: 0.5, 4: -0.5},
        {2: -1.2},
        {8: 1.1},
        {8: -0.9, 9: 0.9, 10: 0.9},
    ]
    for change in changes:
        loglik, gradient = function([change.get(i, value) for i, value in enumerate(POINT)])
        assert loglik == -np.inf
        assert np.isfinite(gradient).all()


@pytest.mark.hostile
def test_hostile_draws():
    check_hostile(nlf.Taylor(10), build, POINT, Y, examples=100)


def test_bad_arguments_are_refused():
    with pytest.raises(nlf.ModelError, match=r"transition must be of shape \(2, 2\)"):
        risk_return(0.6, 4, [0.9, 0.9], [0.1, 0.2])
    with pytest.raises(nlf.ModelError, match="initial="):
        nlf.Taylor().loglik(risk_return(0.6, 4, np.eye(2), [0.1, 0.2]), Y)
    with pytest.raises(nlf.ModelError, match="has 2 that need a start: m, v"):
        risk_return(0.6, 4, np.eye(2), [0.1, 0.2], initial=pm.Normal.dist(np.zeros(3)))
