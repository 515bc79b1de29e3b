"""The timing of leverage in `stochastic_volatility`, and its invalid parameters."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.models import stochastic_volatility
from tests.filters.taylor.references import volatility_closed_form
from tests.support import check_gradient, check_hostile, objective, terms

POINT = [-0.3, 0.9, 0.3, -0.6]
Y = np.array([0.4, -1.5, 0.0, 2.1, np.nan, -0.3, 0.8])


def same(p, **options):
    return stochastic_volatility(p[0], p[1], p[2], p[3], leverage="same", **options)


@pytest.mark.parametrize("nu", [None, 8])
@pytest.mark.parametrize(("leverage", "expected"), [("same", [-0.6, 0]), ("next", [0, -0.6])])
def test_a_return_is_correlated_with_the_shock_of_its_timing(leverage, expected, nu):
    mu, phi, sigma, _ = POINT
    paths = stochastic_volatility(*POINT, nu=nu, leverage=leverage).simulate(
        3, draws=20_000, random_seed=1
    )
    h, y = paths["states"].values[..., 0], paths["observed"].values[..., 0]
    u, shocks = y * np.exp(-h / 2), (h[:, 1:] - mu - phi * (h[:, :-1] - mu)) / sigma
    assert_allclose(u[:, 1] @ shocks / len(u), expected, atol=0.03)
    assert_allclose([*u.var(axis=0), *shocks.var(axis=0)], 1, atol=0.05)
    assert_allclose(h.var(axis=0), sigma**2 / (1 - phi**2), rtol=0.04)


def test_same_is_romeros_model_with_h_twice_his_s():
    mu, phi, sigma, rho = POINT
    expected, s = volatility_closed_form(phi, sigma / 2, np.exp(mu / 2), rho, Y[:4])
    run = nlf.Taylor(20).filter(same(POINT), Y[:4])
    assert_allclose(run["loglik"], expected, atol=1e-12)
    assert_allclose(run["state_mean"].sel(state="h"), mu + 2 * s, atol=1e-12)


def test_a_given_start_allows_a_random_walk():
    ssm = same([0, 1, 0.3, -0.6], initial=pm.Normal.dist(0.5, 2))
    run = nlf.EKF().filter(ssm, Y).isel(time=0)
    assert_allclose(run["predicted_state_mean"], [0.5, 0])
    assert_allclose(run["predicted_state_cov"], [[4, 0], [0, 1]])


def test_gradient():
    check_gradient(nlf.Taylor(), same, POINT, Y)


@pytest.mark.filterwarnings("ignore:.*is blind")
@pytest.mark.parametrize("leverage", ["next", "same"])
def test_invalid_parameters_are_impossible(leverage):
    def build(p):
        return stochastic_volatility(p[0], p[1], p[2], p[3], leverage=leverage)

    function = objective(nlf.Taylor(), build, 4, Y)
    for place, value in [(1, 1.0), (1, -1.2), (2, -0.1), (3, 1.01), (0, np.nan)]:
        loglik, gradient = function(np.where(np.arange(4) == place, value, POINT))
        assert loglik == -np.inf
        assert np.isfinite(gradient).all()
    ssm = stochastic_volatility(0, 1, -0.1, -0.5, leverage=leverage, initial=pm.Normal.dist())
    assert terms(nlf.Taylor(), ssm, Y).sum() == -np.inf


@pytest.mark.hostile
def test_hostile_draws():
    check_hostile(nlf.Taylor(), same, POINT, Y, examples=100)


def test_bad_arguments_are_refused():
    with pytest.raises(nlf.ModelError, match='"next" or "same"'):
        stochastic_volatility(0, 0.9, 0.2, leverage="previous")
    with pytest.raises(nlf.ModelError, match="initial="):
        nlf.Taylor().loglik(same([0, 1, 0.3, -0.6]), Y)
