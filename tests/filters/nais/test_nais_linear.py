"""NAIS on a `ConditionallyLinear`, against true values, brute force and the particle filter."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.stats

import pymc_nlfilter as nlf
from pymc_nlfilter.filters.nais import looped as nais_looped
from tests.filters.nais.support import Bound, inflation
from tests.support import PLAIN, check_gradient, check_hostile, finite_differences, objective, terms

NEAR_MAXIMUM, SMALL, LARGE = [0.45, 0.35], [0.1, 0.1], [0.9, 0.9]


def ucsv(p):
    return nlf.models.ucsv(p[0], p[1])


def common_factors(p):
    return nlf.models.mucsv_sw(
        pt.stack([1, p[0], 0.5]), pt.stack([1, 0.8, p[1]]), p[2], 0.1,
        sigma_common_cycle=0.2, sigma_common_trend=p[3],
    )  # fmt: skip


def equicorrelated(p):
    return nlf.models.mucsv_ec(
        p[0], p[1], sigma_cycle_correlation=p[2], sigma_trend_correlation=0.1, observed=3
    )


def three_series(ssm):
    y = ssm.simulate(40, random_seed=1)["observed"].values[0].copy()
    y[5] = y[9, 1] = y[20:23, [0, 2]] = np.nan
    return y


def arrays(h, p, exp=np.exp, stack=np.stack):
    """Intercept, matrix and covariance of the dynamics and the measurement: all follow `h`."""
    one = 1 + 0 * h

    def matrix(a, b, c, d):
        return stack([stack([a, b]), stack([c, d])])

    dynamics = stack([0.2 * h, p[0] * one]), matrix(0.7 + 0.1 * h, 0.2 * one, -0.1 * one, 0.5 * one)
    measurement = stack([p[0] * one, -0.3 * h]), matrix(one, p[1] * h, 0.5 * one, one)
    return (
        (*dynamics, matrix(exp(h), 0.3 * exp(h / 2), 0.3 * exp(h / 2), one)),
        (*measurement, matrix(p[1] * one, 0.1 * one, 0.1 * one, 0.5 + exp(-h))),
    )


INITIAL_MEAN = np.array([0.5, -0.5, 0.2])
INITIAL_COV = np.array([[2.0, 0.3, 0.2], [0.3, 1.0, -0.1], [0.2, -0.1, 0.25]])
DENSE_POINT, DENSE_DATA = [0.3, 0.6, 0.4], np.array([[1.0, -0.5], [np.nan, 2.0], [0.2, 0.7]])


def dense(p):
    def part(i, j):
        return lambda h: arrays(h[0], p, pt.exp, pt.stack)[i][j]

    return nlf.ConditionallyLinear(
        part(0, 1), part(0, 2), part(1, 1), part(1, 2),
        state_intercept=part(0, 0), obs_intercept=part(1, 0),
        driver_transition=0.8, driver_cov=p[2] ** 2,
        initial=pm.MvNormal.dist(INITIAL_MEAN, INITIAL_COV),
    )  # fmt: skip


def brute_force(p, y, nodes=10):
    """The log-likelihood and the smoothed moments of `dense`: a product rule over the drivers, and
    the joint normal distribution of all states and data at each node."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    seen, slope = ~np.isnan(y.ravel()), INITIAL_COV[:2, 2] / INITIAL_COV[2, 2]
    masses, means, squares = [], [], []
    for picks in itertools.product(range(nodes), repeat=3):
        h = [INITIAL_MEAN[2] + 0.5 * axis[picks[0]]]
        for pick in picks[1:]:
            h.append(0.8 * h[-1] + p[2] * axis[pick])
        dynamics, measurements = zip(*(arrays(value, p) for value in h))
        lagging = np.eye(6)
        lagging[2:4, :2], lagging[4:, 2:4] = -dynamics[0][1], -dynamics[1][1]
        start = INITIAL_MEAN[:2] + slope * (h[0] - INITIAL_MEAN[2])
        start_cov = INITIAL_COV[:2, :2] - np.outer(slope, INITIAL_COV[2, :2])
        spread = np.linalg.inv(lagging)
        mean = spread @ np.r_[start, dynamics[0][0], dynamics[1][0]]
        cov = spread @ scipy.linalg.block_diag(start_cov, dynamics[0][2], dynamics[1][2]) @ spread.T
        intercept, design, noise = zip(*measurements)
        design, noise = scipy.linalg.block_diag(*design)[seen], scipy.linalg.block_diag(*noise)
        error = (y.ravel() - np.ravel(intercept))[seen] - design @ mean
        error_cov = design @ cov @ design.T + noise[seen][:, seen]
        gain = cov @ design.T @ np.linalg.inv(error_cov)
        density = scipy.stats.multivariate_normal.pdf(error, cov=error_cov)
        masses.append(density * np.prod(weights[list(picks)] / weights.sum()))
        means.append(np.c_[(mean + gain @ error).reshape(3, 2), h])
        variances = np.c_[np.diag(cov - gain @ design @ cov).reshape(3, 2), np.zeros(3)]
        squares.append(means[-1] ** 2 + variances)
    mean, square = (np.average(moment, axis=0, weights=masses) for moment in (means, squares))
    return np.log(np.sum(masses)), mean, square - mean**2


@pytest.fixture
def looped(monkeypatch):
    """From here on, every Kalman filter runs in loops."""
    return lambda: monkeypatch.setattr(nais_looped, "MOST_UNROLLED", 0)


@pytest.fixture(scope="module")
def bound():
    return Bound(ucsv, 2, inflation())


@pytest.mark.parametrize(
    ("point", "truth", "error", "sd"),
    [(NEAR_MAXIMUM, -421.182, 0.1, 0.25), (SMALL, -436.604, 0.03, 0.03)],
)
def test_inflation_matches_the_true_value(bound, point, truth, error, sd):
    estimates = bound.over_seeds(point, 200)
    assert abs(estimates.mean() - truth) < error
    assert estimates.std() < sd


@pytest.mark.parametrize("settings", [{"sites": "prediction_errors"}, {"nodes": 4}])
def test_other_sites_and_rules(bound, settings):
    estimates = bound.over_seeds(SMALL, 30, **settings)
    assert abs(estimates.mean() + 436.604) < 0.05
    assert estimates.std() < 0.1
    check_gradient(nlf.NAIS(**settings), ucsv, [0.2, 0.15], inflation()[:60])


@pytest.mark.parametrize("point", [NEAR_MAXIMUM, SMALL, LARGE])
def test_inflation_gradient(point):
    check_gradient(nlf.NAIS(), ucsv, point, inflation(), step=1e-5)


def test_poor_weights_bring_one_warning():
    with pytest.warns(UserWarning, match=r"effective sample size .* draws=2000") as caught:
        result = nlf.NAIS().smooth(ucsv(LARGE), inflation(), draws=5)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert result["ess"] < 20
    assert result["pareto_k"] > 0.7


def test_good_weights_bring_none(bound):
    with warnings.catch_warnings(action="error"):
        result = nlf.NAIS().smooth(ucsv(NEAR_MAXIMUM), inflation(), draws=0)
    assert 0.05 < result["loglik_se"] < 0.2
    engine = nlf.NAIS()._engine(bound.model)
    assert engine.diagnose(np.array(NEAR_MAXIMUM), bound.rows) is None
    assert "unreliable" in engine.diagnose(np.array(LARGE), bound.rows)


def test_dense_model_matches_brute_force():
    loglik, mean, variance = brute_force(DENSE_POINT, DENSE_DATA)
    filter, ssm = nlf.NAIS(draws=40_000), dense(DENSE_POINT)
    assert terms(filter, ssm, DENSE_DATA)[0] == pytest.approx(loglik, abs=2e-3)
    result = filter.smooth(ssm, DENSE_DATA, draws=5000, random_seed=1)
    np.testing.assert_allclose(result["state_mean"], mean, atol=0.01)
    np.testing.assert_allclose(np.einsum("tii->ti", result["state_cov"]), variance, rtol=0.03)
    np.testing.assert_allclose(result["states"].mean("draw"), mean, atol=0.06)
    np.testing.assert_allclose(result["states"].var("draw"), variance, rtol=0.08)


def test_loops_agree_with_unrolled_code(looped):
    y = np.tile(DENSE_DATA, (8, 1))
    unrolled = objective(nlf.NAIS(draws=30), dense, 3, y)(DENSE_POINT)
    looped()
    for ours, theirs in zip(objective(nlf.NAIS(draws=30), dense, 3, y)(DENSE_POINT), unrolled):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    check_gradient(nlf.NAIS(draws=30), dense, DENSE_POINT, y)


@pytest.mark.parametrize("in_loops", [False, True])
def test_the_gradient_reaches_the_data(in_loops, looped):
    if in_loops:
        looped()
    p, y = pt.tensor("p", shape=(2,)), inflation()[:20]
    shifted = y - p[0] * np.sin(np.arange(20.0))
    total = nlf.NAIS(draws=20).loglik(ucsv([p[1], 0.3]), shifted).sum()
    function = pytensor.function([p], [total, pt.grad(total, p)], mode=PLAIN)
    expected = finite_differences(lambda point: function(point)[0], [0.5, 0.4])
    np.testing.assert_allclose(function([0.5, 0.4])[1], expected, rtol=1e-6)


def test_drivers_without_noise_give_the_kalman_filter():
    initial = pm.Normal.dist([0, 1.2, -0.3], [10, 0, 0])
    ours = terms(nlf.NAIS(), nlf.models.ucsv(0, 0, initial=initial), inflation())
    t = np.arange(len(inflation()))
    cov = 100 + np.exp(-0.3) * np.minimum.outer(t, t) + np.exp(1.2) * np.eye(len(t))
    np.testing.assert_allclose(ours, scipy.stats.multivariate_normal.logpdf(inflation(), cov=cov))


@pytest.mark.parametrize(
    ("build", "point"), [(common_factors, [0.7, 0.6, 0.15, 0.2]), (equicorrelated, [0.2, 0.1, 0.1])]
)
def test_three_series_agree_with_the_particle_filter(build, point, looped):
    looped()
    y = three_series(build(point))
    bound = Bound(build, len(point), y)
    ours = bound.over_seeds(point, 4, draws=4000)
    theirs = [bound.loglik(nlf.Particle(30_000, random_seed=seed), point) for seed in range(4)]
    assert ours.std() < 0.15
    assert abs(ours.mean() - np.mean(theirs)) < 0.15
    check_gradient(nlf.NAIS(draws=20), build, point, y[:25])

    # As with the price of petrol, one series is far more volatile than the start allows for.
    volatile = Bound(build, len(point), y * [1, 15, 1])
    converged = volatile.loglik(nlf.NAIS(iterations=60), point)
    assert abs(volatile.loglik(nlf.NAIS(), point) - converged) < 0.3


def test_prediction_errors_are_refused_for_large_models():
    ssm = nlf.models.mucsv_ec(
        0.1, 0.1, sigma_cycle_correlation=0.1, sigma_trend_correlation=0.1, observed=4
    )
    with pytest.raises(nlf.UnsupportedModelError, match='needs sites="scores"'):
        nlf.NAIS(sites="prediction_errors").loglik(ssm, np.ones((9, 4)))


@pytest.mark.hostile
@pytest.mark.parametrize("in_loops", [False, True])
def test_hostile_parameters(in_loops, looped):
    if in_loops:
        looped()
    check_hostile(nlf.NAIS(draws=20), dense, DENSE_POINT, np.tile(DENSE_DATA, (4, 1)), examples=150)
    check_hostile(nlf.NAIS(draws=20), ucsv, NEAR_MAXIMUM, inflation()[:20], examples=150)


@pytest.mark.hostile
def test_a_finite_value_has_a_finite_gradient_where_the_volatilities_overflow():
    function = objective(nlf.NAIS(draws=20), ucsv, 2, inflation()[:20])
    results = [function(p) for p in 10 ** np.random.default_rng(0).uniform(0, 4, (500, 2))]
    assert sum(np.isfinite(value) for value, _ in results) > 100
    assert all(np.isfinite(gradient).all() for _, gradient in results)


def test_the_gradient_that_is_taken_with_the_value():
    """Log variances this high look like an overflow to the kernel."""

    def build(p):
        return nlf.models.ucsv(p[0], p[1], phi_cycle=0.9, phi_trend=0.9, mu_cycle=25, mu_trend=24)

    check_gradient(nlf.NAIS(draws=20), build, [0.3, 0.2], 1e5 * inflation()[:20])


def test_fits():
    y = inflation()[120:]
    with pm.Model():
        ssm = ucsv(pm.LogNormal("sigma", np.log(0.2), 0.4, shape=2))
        pm.Potential("y", nlf.NAIS(draws=100).loglik(ssm, y))
        idata = pm.sample(150, tune=150, chains=1, random_seed=1, compute_convergence_checks=False)
    assert not idata["sample_stats"]["diverging"].any()
    with pm.Model():
        pm.Potential("y", nlf.NAIS(draws=20).loglik(ucsv([pm.HalfFlat("s"), 1.5]), inflation()))
        with pytest.warns(UserWarning, match="is unreliable"):
            nlf.fit_qml()
