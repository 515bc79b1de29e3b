"""A conditionally linear model on a path of its drivers, and the law of that path."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_nlfilter as nlf
from pymc_nlfilter.models.scale_mixture import log_variance
from pymc_nlfilter.ops.cosines import CosineOp
from tests.support import PLAIN, evaluate, finite_differences, terms

KALMAN, T = nlf.Kalman(), 19
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(T, 3))
Y[2] = Y[5, 0] = Y[17, 1:] = np.nan
A, B = np.array([1.0, 0.5, -0.3]), np.array([1.0, 0.8, 1.2])


def joint_loglik(loading, start, steps, noises):
    """Of y[t] = loading[t] x[t] + noise, where x is a random walk, or with no `start` white."""
    t = np.arange(T)
    covs = (
        np.cumsum([start, *steps[:-1]], axis=0)[np.minimum.outer(t, t)]
        if start is not None
        else np.eye(T)[..., None, None] * steps
    )
    cov = np.einsum("sij,stjk,tlk->sitl", loading, covs, loading)
    cov[t, :, t] += noises
    seen = ~np.isnan(Y.ravel())
    return stats.multivariate_normal(cov=cov.reshape(3 * T, -1)[np.ix_(seen, seen)]).logpdf(
        Y.ravel()[seen]
    )


def diagonal(values):
    return values[..., None] * np.eye(values.shape[-1])


def sectors(scale):
    return nlf.models.mucsv_sw(
        scale * A, scale * B, 0.2, 0.2, sigma_common_cycle=0.2, sigma_common_trend=0.2
    )


def sectors_loglik(h):
    noises = np.exp(h[:, :1, None]) * np.outer(A, A) + diagonal(np.exp(h[:, 1:4]))
    loading = np.tile(np.c_[B, np.eye(3)], (T, 1, 1))
    return joint_loglik(loading, 100 * np.eye(4), diagonal(np.exp(h[:, 4:])), noises)


def factors_loglik(h):
    loading = A[:, None] * np.exp(h[:, :1, None] / 2)
    return joint_loglik(loading, None, np.eye(1), diagonal(np.exp(h[:, 1:])))


CASES = {
    "random walks": (sectors, 8, sectors_loglik),
    "white noise": (
        lambda scale: nlf.models.factor_volatility(scale * A, 0, 0.9, 0.2),
        4,
        factors_loglik,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_joint_normal_and_its_gradient_reaches_the_path(case):
    build, m, exact = CASES[case]
    path, directions = RNG.normal(size=(T, m)), RNG.normal(size=(T, m, 3))
    for filter in (KALMAN, nlf.EKF()):
        assert terms(filter, build(1.0).given(path), Y).sum() == pytest.approx(
            exact(path), abs=1e-8
        )
    p, point = pt.tensor("p", shape=(4,)), np.array([1.1, 0.1, -0.2, 0.3])
    each = KALMAN.loglik(build(p[0]).given(path + directions @ p[1:]), Y)
    total = each @ (1.5 + np.cos(np.arange(T)))
    function = pm.compile([p], [total, pt.grad(total, p)], mode=PLAIN)
    assert_allclose(
        function(point)[1], finite_differences(lambda q: function(q)[0], point), rtol=1e-6
    )


def test_other_dynamics_inputs_and_a_start_that_depends_on_the_drivers():
    start = pm.MvNormal.dist([0, 0], cov=[[2, 0.6], [0.6, 1]])
    ssm = nlf.ConditionallyLinear(
        transition=lambda h: 0.5 * pt.tanh(h[0]),
        state_cov=1,
        design=1,
        obs_cov=lambda h, u_prev: pt.exp(h[0]) + u_prev[0],
        driver_transition=0.9,
        driver_cov=0.1,
        initial=start,
    )
    h, u, y = np.array([0.7, -0.4]), np.array([0.3, 9.0]), [0.3, -1.2]
    carry, variance = 0.5 * np.tanh(h[0]), 2 - 0.36
    cov = variance * np.outer([1, carry], [1, carry]) + np.diag(np.exp(h) + np.array([0, 1.3]))
    exact = stats.multivariate_normal(0.6 * h[0] * np.array([1, carry]), cov).logpdf(y)
    assert terms(KALMAN, ssm.given(h), y, inputs=u).sum() == pytest.approx(exact)


@pytest.mark.parametrize("is_full", [False, True])
def test_the_path_has_the_drivers_law_in_any_basis(is_full):
    carry, noise = np.array([[0.9, 0.2], [0, 0.0]]), np.array([[0.3, 0.1], [0.1, 0.5]])
    if not is_full:
        carry, noise = np.diag(np.diag(carry)), np.diag(np.diag(noise))
    with pm.Model() as model:
        mu, forms = pm.Flat("mu"), (lambda a: a) if is_full else np.diag
        ssm = nlf.ConditionallyLinear(
            transition=1, state_cov=lambda h: pt.exp(h[0]),
            design=1, obs_cov=lambda h: pt.exp(h[1]),
            driver_intercept=[0.1, 0.2], driver_transition=forms(carry), driver_cov=forms(noise),
            initial=pm.Normal.dist(mu, [9, 1, 2]), drivers=2,
        )  # fmt: skip
        h = ssm.driver_paths(
            "h", pd.Series(Y[:4, 1], pd.period_range("2020Q1", periods=4, freq="Q"))
        )
    assert model.coords["time"][1] == pd.Timestamp("2020-04-01")
    graphs = [*model.replace_rvs_by_values([h]), model.logp()]
    function = pm.compile(model.value_vars, graphs, mode=PLAIN)
    z = RNG.normal(size=(4, 2))
    path, density = function(0.4, z)
    steps = path[1:] - [0.1, 0.2] - path[:-1] @ carry.T
    law = (
        stats.norm.logpdf(path[0], 0.4, [1, 2]).sum()
        + stats.multivariate_normal(cov=noise).logpdf(steps).sum()
    )
    slopes = [(function(0.4, z + unit.reshape(4, 2))[0] - path).ravel() for unit in np.eye(8)]
    assert density == pytest.approx(law + np.linalg.slogdet(slopes)[1])


def test_draws_from_the_prior_follow_the_drivers_law():
    with pm.Model():
        h = nlf.models.ucsv(0.5, 0.2, phi_cycle=0.8, mu_cycle=2).driver_paths("h", Y[:, 0])
    paths = pm.draw(h, 1000, random_seed=0, mode=PLAIN)
    assert_allclose(paths[:, -1].mean(axis=0), [2, -1], atol=0.15)
    assert_allclose(paths[:, -1].std(axis=0), [0.5 / 0.6, (1 + 18 * 0.04) ** 0.5], rtol=0.08)
    assert_allclose(np.diff(paths[..., 1]).std(), 0.2, rtol=0.03)


@pytest.mark.parametrize("mode", [PLAIN, "NUMBA", "JAX"], ids=["plain", "numba", "jax"])
def test_the_cosine_transform_and_its_gradient_on_each_back_end(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    basis = np.cos(np.pi * np.outer(np.arange(T) + 0.5, np.arange(T)) / T)
    basis /= np.linalg.norm(basis, axis=0)
    z, (weights, slopes) = pt.matrix("z", shape=(T, 2)), np.cos(np.arange(4 * T)).reshape(2, T, 2)
    path = CosineOp(to_waves=False)(z)
    function = pm.compile([z], [path, pt.grad((path * slopes).sum(), z)], mode=mode)
    assert_allclose(function(weights), [basis @ weights, basis.T @ slopes], atol=1e-12)


@pytest.mark.parametrize("h", [-150.0, 150.0])
def test_the_determinant_survives_extreme_units(h):
    ssm = nlf.models.factor_volatility(np.zeros(6), 0, 0.9, 0.2)
    y, sd = np.full((2, 6), np.exp(h / 2)), np.exp(h / 2)
    found = terms(KALMAN, ssm.given(np.full((2, 7), h)), y)
    assert_allclose(found, stats.norm.logpdf(y, 0, sd).sum(axis=1))


def test_results_give_states_and_drivers_and_forecasts_carry_the_drivers_on():
    with pm.Model():
        ssm = nlf.models.ucsv(0.5, 0.1)
        given = ssm.given(ssm.driver_paths("h", Y[:, 0]))
    paths = RNG.normal(size=(1, 2, T, 2))
    at = xr.Dataset({"h": (("chain", "draw", "time", "driver"), paths)})
    smoothed = KALMAN.smooth(given, Y[:, 0], at, draws=2)
    assert_allclose(smoothed["states"][..., 1:], paths[0], atol=1e-12)
    each = [KALMAN.smooth(ssm.given(path), Y[:, 0], draws=0)["state_mean"] for path in paths[0]]
    assert_allclose(smoothed["state_mean"], (each[0] + each[1]) / 2)
    ahead = KALMAN.forecast(given, Y[:, 0], 4, {"h": paths[0, 0]}, draws=4000, random_seed=0)
    last = ahead["states"][:, -1, 1:]
    assert_allclose(last.mean("draw"), paths[0, 0, -1], atol=0.05)
    assert_allclose(last.std("draw"), [1, 0.2], rtol=0.05)
    with pytest.raises(nlf.DataError, match="h has 19 periods, but y has 10"):
        KALMAN.loglik(given, Y[:10, 0])


@pytest.mark.parametrize("nu", [2.1, 5, 300])
def test_the_scale_of_a_t_is_the_chi_squared_quantile(nu):
    z = np.linspace(-5, 7.9, 50)
    exact = np.log((nu - 2) / stats.chi2.ppf(special.ndtr(-z), nu))
    assert_allclose(
        evaluate(log_variance(pt.constant(z), pt.constant(np.float64(nu)))), exact, atol=1e-7
    )


def test_cycles_become_student_s_t():
    start = pm.Normal.dist(np.repeat([0, 0, -60], 3), 1e-9)
    ssm = nlf.models.mucsv_sw(
        0, 0, 0, 0, sigma_common_cycle=0, sigma_common_trend=0, nu=5, observed=2, initial=start
    )
    y = ssm.simulate(20_000, random_seed=0)["observed"].values[0, :, 0]
    assert stats.kstest(y, stats.t(5, scale=0.6**0.5).cdf).pvalue > 0.01
    assert stats.kstest(y, "norm").pvalue < 1e-6
