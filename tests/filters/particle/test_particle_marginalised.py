"""`Particle` on `ConditionallyLinear` models, and those models themselves."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.special

import pymc_nlfilter as nlf
from tests.filters.particle.support import (
    JointGaussian,
    assert_moments,
    assert_unbiased,
    estimates,
    inflation,
)
from tests.support import terms


@pytest.mark.parametrize(
    ("sigmas", "truth", "error"),
    [((0.45, 0.35), -421.182, 0.006), ((0.1, 0.1), -436.604, 0.013), ((0.9, 0.9), -426.667, 0.008)],
)
def test_ucsv_has_its_known_likelihood(sigmas, truth, error):
    values = estimates(nlf.Particle(20_000), nlf.models.ucsv(*sigmas), inflation(), 32)
    assert_unbiased(values, truth, 0.1, error)


def arrays(xp):
    """Every array of a two-state, two-series system as a function of one driver and an input."""
    dense = np.array([[1, 0.5], [0.5, 2]])
    return {
        "state_intercept": lambda h, u: np.array([0.3, -0.2]) * h[0] + u[0],
        "transition": lambda h, u: np.array([[0.5, 0.2], [-0.3, 0.6]]) * xp.cos(h[0]),
        "state_cov": lambda h, u: dense * xp.exp(h[0] + u[0]) + np.diag([0.1, 0]),
        "obs_intercept": lambda h, u: np.array([0.5, 0]) * h[0] - u[0],
        "design": lambda h, u: np.array([[1, 0], [0.4, 1]]) + 0.2 * h[0],
        "obs_cov": lambda h, u: dense * xp.exp(-h[0]),
    }


def driven(driver_cov, initial):
    return nlf.ConditionallyLinear(
        **arrays(pt),
        driver_transition=0.7,
        driver_intercept=lambda u: u[0],
        driver_cov=driver_cov,
        initial=initial,
    )


def given_drivers(path, inputs, y, start=(0.0, 0.0), start_cov=((1, 0), (0, 1))):
    """The documented timing: dynamics see the last period's driver, and this period's input."""
    functions = list(arrays(np).values())
    dynamics = [[f([h], [u]) for f in functions[:3]] for h, u in zip(path, inputs[1:])]
    measurements = [[f([h], [u]) for f in functions[3:]] for h, u in zip(path, inputs)]
    return JointGaussian([(start, None, start_cov), *dynamics], measurements, y)


def test_known_drivers_give_the_exact_answers():
    ssm = driven(0, pm.Normal.dist([0, 0, 0.5], [1, 1, 0]))
    inputs = 0.4 * np.random.default_rng(0).standard_normal(12)
    y = ssm.simulate(12, inputs=inputs, random_seed=0)["observed"].values[0]
    y[0, 0] = y[4] = y[7, 1] = np.nan
    path = list(itertools.accumulate(inputs[1:], lambda h, u: 0.7 * h + u, initial=0.5))
    exact, result = given_drivers(path, inputs, y), nlf.Particle(3).filter(ssm, y, inputs=inputs)
    np.testing.assert_allclose(result["loglik"].sum(), exact.loglik(), rtol=1e-12)
    np.testing.assert_allclose(result["quantile_residual"], exact.quantile_residuals(), atol=1e-10)
    np.testing.assert_allclose(result["state_mean"][:, 2], path, rtol=1e-12)
    for name, lead in (("state", 0), ("predicted_state", -1), ("predicted_observed", -1)):
        found = result[f"{name}_mean"][:, :2], result[f"{name}_cov"][:, :2, :2]
        assert_moments(*found, exact.moments(lead, "observed" in name), 1e-10)
    paths = nlf.Particle(20_000).smooth(ssm, y, draws=20_000, inputs=inputs, random_seed=0)[
        "states"
    ]
    paths, (mean, cov) = paths.values[..., :2].reshape(-1, 24), exact.given(12)
    assert_moments(paths.mean(axis=0), np.cov(paths.T), (mean[:24], cov[:24, :24]), 0.04)


def test_random_drivers_against_a_brute_force_integral():
    joint = np.array([[1, 0.2, 0.3], [0.2, 1, -0.2], [0.3, -0.2, 0.36]])
    ssm = driven(0.25, pm.MvNormal.dist(np.zeros(3), joint))
    inputs, y = np.array([0.1, -0.3, 0.2]), np.array([[1.5, -1], [np.nan, 3.0], [-2, 0.5]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    slope, logs, means, seconds = joint[:2, 2] / 0.36, [], [], []
    for picks in itertools.product(range(9), repeat=3):
        z = nodes[list(picks)]
        steps = inputs[1:] + 0.5 * z[1:]
        path = list(itertools.accumulate(steps, lambda h, e: 0.7 * h + e, initial=0.6 * z[0]))
        start = slope * path[0], joint[:2, :2] - 0.36 * np.outer(slope, slope)
        exact = given_drivers(path, inputs, y, *start)
        logs.append(exact.loglik() + np.log(weights[list(picks)] / weights.sum()).sum())
        mean, cov = exact.given(3)
        means.append(np.r_[mean[:6], path])
        within = scipy.linalg.block_diag(cov[:6, :6], np.zeros((3, 3)))
        seconds.append(within + np.outer(means[-1], means[-1]))
    truth, shares = scipy.special.logsumexp(logs), scipy.special.softmax(logs)
    assert_unbiased(estimates(nlf.Particle(4), ssm, y, 3000, inputs), truth, 0.02)

    # Without its structure the model is the one that simulation and the other filters see.
    plain = driven(0.25, pm.MvNormal.dist(np.zeros(3), joint))
    plain._traced(2, 1)
    plain._traces[1] = dataclasses.replace(plain._traces[1], capabilities=())
    bootstrap = nlf.Particle(proposal="bootstrap")
    assert_unbiased(estimates(bootstrap, plain, y, 200, inputs), truth, 0.02)

    mean = shares @ means
    expected = mean, np.tensordot(shares, seconds, 1) - np.outer(mean, mean)
    paths = nlf.Particle(50_000).smooth(ssm, y, draws=50_000, inputs=inputs, random_seed=0)[
        "states"
    ]
    paths = np.hstack([paths.values[..., :2].reshape(-1, 6), paths.values[..., 2]])
    assert_moments(paths.mean(axis=0), np.cov(paths.T), expected, 0.05)


def local_level(**changes):
    arguments = {
        "transition": 1,
        "state_cov": lambda h: pt.exp(h[0]),
        "design": 1,
        "obs_cov": 1,
        "driver_transition": 1,
        "driver_cov": 0,
        "initial": pm.Normal.dist(0, [1, 0]),
    }
    return nlf.ConditionallyLinear(**arguments | changes)


def test_a_measurement_without_noise():
    ssm, y = local_level(obs_cov=0), np.array([0.3, 1.0, -0.4])
    expected = -0.5 * (np.log(2 * np.pi) + np.diff(y, prepend=0) ** 2)
    np.testing.assert_allclose(terms(nlf.Particle(5), ssm, y), expected, rtol=1e-13)
    smoothed = nlf.Particle(5).smooth(ssm, y, draws=2)["states"][..., 0]
    np.testing.assert_allclose(smoothed, [y, y], atol=1e-7)
    forecast = nlf.Particle(5).forecast(ssm, y, 1, draws=4001, random_seed=0)["observed"]
    assert_moments([forecast.mean()], [[forecast.var()]], ([y[-1]], np.eye(1)), 0.08)


@pytest.mark.parametrize("name", ["state_cov", "obs_cov", "driver_cov"])
def test_a_negative_variance_is_impossible_even_if_the_predictions_is_positive(name):
    variance = pt.scalar("variance")
    total = nlf.Particle(5).loglik(local_level(**{name: variance}), [0.3, 1.0]).sum()
    assert np.isfinite(total.eval({variance: 0.01}, mode="FAST_COMPILE"))
    assert total.eval({variance: -0.01}, mode="FAST_COMPILE") == -np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.eye(2)}, r"transition must have the shape \(1, 1\)"),
        ({"design": np.eye(2)}, r"design must have the shape \(2, 1\)"),
        ({"obs_cov": -1}, "obs_cov must be a covariance"),
        ({"design": [1, 1], "obs_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"state_intercept": np.nan}, "state_intercept holds NaN"),
        ({"design": None}, "design must be an array"),
        ({"driver_cov": lambda h: h**2}, "drivers are linear and Gaussian"),
        ({"state_cov": lambda h: h[3]}, "state_cov"),
        ({"states": ["a"], "drivers": ["a"]}, "distinct names"),
        ({"states": 2}, "initial= describes 2 states, but the model has 3"),
        ({"initial": None}, "initial= must be"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(nlf.ModelError, match=message):
        local_level(**changes).simulate(2)


def test_ucsv_with_autoregressive_volatility_starts_stationary():
    ssm = nlf.models.ucsv(0.3, 0.4, phi_cycle=0.8, mu_cycle=2, mu_trend=-3)
    h = ssm.simulate(10, draws=20_000, random_seed=0)["states"].values[:, [0, 9], 1:].reshape(-1, 4)
    lagged = 0.25 * 0.8**9
    cov = [[0.25, 0, lagged, 0], [0, 1, 0, 1], [lagged, 0, 0.25, 0], [0, 1, 0, 1 + 9 * 0.16]]
    assert_moments(h.mean(axis=0), np.cov(h.T), ([2, -3, 2, -3], np.array(cov)), 0.04)
    with pytest.raises(nlf.ModelError, match="initial="):
        nlf.models.ucsv(0.3, 0.4, phi_trend=1.0).simulate(2)


def check_sectors(build, drivers, design, state_cov, obs_cov):
    """With its volatilities held at `drivers`, a model is the linear one with these matrices."""
    n, y = len(state_cov), np.random.default_rng(0).standard_normal((6, 3))
    start = pm.Normal.dist(np.r_[np.zeros(n), drivers], np.r_[np.ones(n), 0 * drivers])
    dynamics = [(np.zeros(n), np.eye(n), state_cov if t else np.eye(n)) for t in range(6)]
    exact = JointGaussian(dynamics, [(np.zeros(3), design, obs_cov)] * 6, y)
    shuffled = pd.DataFrame(y, columns=list("abc"))[list("cab")]
    found = terms(nlf.Particle(1), build(observed=list("abc"), initial=start), shuffled).sum()
    np.testing.assert_allclose(found, exact.loglik(), rtol=1e-12)


def test_common_and_sectoral_components():
    cycle, trend, h = np.array([1, -0.5, 2]), np.array([0.7, 1, 1.4]), np.linspace(-1, 1, 8)
    check_sectors(
        lambda **rest: nlf.models.mucsv_sw(
            cycle, trend, 0, 0, sigma_common_cycle=0, sigma_common_trend=0, **rest
        ),
        h,
        np.column_stack([trend, np.eye(3)]),
        np.diag(np.exp(h[4:])),
        np.exp(h[0]) * np.outer(cycle, cycle) + np.diag(np.exp(h[1:4])),
    )


def test_equicorrelation():
    def covariance(h, link):
        rho = (1 - np.exp(link) / 2) / (1 + np.exp(link))
        return np.exp(np.add.outer(h, h) / 2) * ((1 - rho) * np.eye(3) + rho)

    h = np.linspace(-2, 2, 8)
    check_sectors(
        lambda **rest: nlf.models.mucsv_ec(
            0, 0, sigma_cycle_correlation=0, sigma_trend_correlation=0, **rest
        ),
        h,
        np.eye(3),
        covariance(h[4:7], h[7]),
        covariance(h[:3], h[3]),
    )


def test_each_driver_gets_its_own_sigma():
    cycle, trend = [0.1, 0.2], [0.3, 0.4]
    common = nlf.models.mucsv_sw(1, 1, cycle, trend, sigma_common_cycle=5, sigma_common_trend=6)
    equal = nlf.models.mucsv_ec(cycle, trend, sigma_cycle_correlation=5, sigma_trend_correlation=6)
    expected = {"h_cycle_y0": 0.1, "h_cycle_y1": 0.2, "h_trend_y0": 0.3, "h_trend_y1": 0.4}
    for ssm, shared in ((common, "h_{}_common"), (equal, "l_{}")):
        path = ssm.simulate(2, shocks=np.ones((2, len(ssm.states))), random_seed=0)["states"]
        sigmas = expected | {shared.format("cycle"): 5, shared.format("trend"): 6}
        steps = path.diff("time").sel(state=list(sigmas))
        np.testing.assert_allclose(steps[0, 0], list(sigmas.values()))
    with pytest.raises(nlf.ModelError, match="sigma_trend must be a scalar or have"):
        nlf.models.mucsv_ec(cycle, [1, 2, 3], sigma_cycle_correlation=1, sigma_trend_correlation=1)
