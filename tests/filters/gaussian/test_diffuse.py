"""The exact diffuse start, against statsmodels and against generalised least squares."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pymc_nlfilter as nlf
from tests.filters.gaussian.references import diagonal_blocks, flat_prior
from tests.support import check_gradient, check_hostile, objective, terms

KALMAN = nlf.Kalman()
POINT = np.array([0.6, 0.7, 0.5, 0.8, 0.3])


def sample(series, periods=14):
    y = np.random.default_rng(series).normal(size=(periods, series)).cumsum(axis=0)
    y[0, 0] = y[2] = y[3, -1] = y[9, 0] = np.nan
    return y


def fill(rows, p):
    """A matrix of numbers, or a tensor if the parameters are."""
    return pt.stacklists(rows) if isinstance(p, pt.TensorVariable) else np.array(rows, dtype=float)


def structural(p, noise=1.0):
    """A trend with a slope, a seasonal of period 3 and a cycle, in three series."""
    transition = [
        [1.0, 1.0, 0.0, 0.0, p[4]],
        [0.0, 1.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, -1.0, -1.0, 0.0],
        [0.0, 0.0, 1.0, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0, p[0]],
    ]
    design = [[1.0, 0.0, 1.0, 0.0, 1.0], [p[3], 0.0, p[3], 0.0, -0.5], [0.5, p[4], 0.0, 0.0, 0.0]]
    return {
        "transition": fill(transition, p),
        "state_cov": p[1] * np.diag([1, 0.1, 0.3, 0, 0.8]),
        "design": fill(design, p),
        "obs_cov": p[2] * np.diag([1, noise, 0.5 * noise]),
        "state_intercept": p[4] * np.array([0.2, 0, 0, 0, 1]),
        "obs_intercept": p[3] * np.array([0, 1, -1]),
    }


def cointegrated(p):
    """One common trend in three states, whose direction depends on the parameters."""
    loadings, relations = [[-p[0], 0.1], [0.2, -p[2]], [0.1, 0.3]], [[1, -p[3], 0], [0, 1, -p[1]]]
    errors = np.array([[1.0, 0.5], [0.5, 1.0]])
    return {
        "transition": np.eye(3) + fill(loadings, p) @ fill(relations, p),
        "state_cov": p[1] * (np.eye(3) + 0.3),
        "design": np.array([[1.0, 0, 0.5], [0, 1.0, 0]]),
        "obs_cov": p[2] * errors,
        "state_intercept": p[4] * np.array([1, -1, 0.5]),
        "obs_intercept": np.zeros(2),
    }


def integrated(p):
    """An ARIMA(1, 2, 1) in companion form, without noise."""
    shock = fill([[1.0], [p[4]], [0.0]], p)
    return {
        "transition": fill([[2 + p[0], 1, 0], [-1 - 2 * p[0], 0, 1], [p[0], 0, 0]], p),
        "state_cov": p[1] * (shock @ shock.T),
        "design": np.eye(1, 3),
        "obs_cov": np.zeros((1, 1)),
        "state_intercept": np.zeros(3),
        "obs_intercept": np.zeros(1),
    }


MODELS = {
    "structural": structural,
    "without noise": lambda p: structural(p, noise=0.0),
    "cointegrated": cointegrated,
    "integrated": integrated,
}


def diffuse(arrays):
    return nlf.LinearQuadratic(**arrays, initial="diffuse")


def case(name):
    arrays = MODELS[name](POINT)
    return arrays, sample(len(arrays["design"]))


def exact(arrays, y):
    """The start in Schur's basis, and all states given the data by least squares."""
    a, c, q = (arrays[name] for name in ("transition", "state_intercept", "state_cov"))
    form, basis, rank = scipy.linalg.schur(a, sort=lambda x, y=0: abs(x + 1j * y) > 0.999)
    stable, rest = form[rank:, rank:], basis[:, rank:]
    mean = rest @ np.linalg.solve(np.eye(len(stable)) - stable, rest.T @ c)
    cov = rest @ scipy.linalg.solve_discrete_lyapunov(stable, rest.T @ q @ rest) @ rest.T
    view = arrays["obs_intercept"], arrays["design"], arrays["obs_cov"]
    return flat_prior(mean, cov, basis[:, :rank], [(c, a, q)] * len(y), [view] * len(y), y)


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_and_smoother_are_least_squares(name):
    arrays, y = case(name)
    density, mean, cov = exact(arrays, y)
    assert terms(KALMAN, diffuse(arrays), y).sum() == pytest.approx(density, abs=1e-9)
    smoothed = KALMAN.smooth(diffuse(arrays), y, draws=0)
    assert_allclose(smoothed["state_mean"], mean, rtol=0, atol=1e-8)
    assert_allclose(smoothed["state_cov"], diagonal_blocks(cov, mean.shape[1]), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["structural", "without noise"])
def test_each_period_agrees_with_statsmodels(name):
    arrays, y = case(name)
    peer = KalmanSmoother(3, 5, selection=np.eye(5), **arrays)
    peer.bind(y)
    start = Initialization(5)
    start.set((0, 4), "diffuse")
    start.set((4, 5), "stationary")
    peer.initialize(start)
    theirs, ours = peer.filter(), KALMAN.filter(diffuse(arrays), y)
    assert_allclose(terms(KALMAN, diffuse(arrays), y), theirs.llf_obs, atol=1e-9)
    assert_allclose(ours["loglik"], theirs.llf_obs, atol=1e-9)
    assert_allclose(ours["state_mean"], theirs.filtered_state.T, atol=1e-9)
    flat = theirs.predicted_diffuse_state_cov.T[:-1]
    cov = np.where(abs(flat) > 1e-9, np.copysign(np.inf, flat), theirs.predicted_state_cov.T[:-1])
    assert_allclose(ours["predicted_state_cov"], cov, atol=1e-9)
    end = theirs.nobs_diffuse
    assert_allclose(ours["state_cov"][end - 1 :], theirs.filtered_state_cov.T[end - 1 :], atol=1e-9)
    assert np.isinf(ours["state_cov"][end - 2]).any()
    assert np.isinf(ours["predicted_observed_cov"][0]).all()


@pytest.mark.parametrize("name", MODELS)
def test_gradient(name):
    check_gradient(KALMAN, lambda p: diffuse(MODELS[name](p)), POINT, case(name)[1])


@pytest.mark.parametrize("name", ["without noise", "cointegrated"])
def test_paths_and_forecasts_have_the_joint_moments(name):
    (arrays, y), draws = case(name), 20_000
    _, mean, cov = exact(arrays, np.vstack([y, np.nan * y[:1]]))
    paths = KALMAN.smooth(diffuse(arrays), y, draws=draws, random_seed=1)["states"].values
    ahead = KALMAN.forecast(diffuse(arrays), y, 1, draws=draws, random_seed=1)["states"].values
    for drawn, part in (paths, slice(-mean.shape[1])), (ahead, slice(-mean.shape[1], None)):
        errors, sd = drawn.reshape(draws, -1) - mean.ravel()[part], abs(cov.diagonal()[part]) ** 0.5
        assert (np.abs(errors.mean(axis=0)) < 4.5 * (sd + 1e-5) / np.sqrt(draws)).all()
        gaps = (errors.T @ errors / draws - cov[part, part]) / np.outer(sd + 1e-5, sd + 1e-5)
        assert np.abs(gaps).max() < 4.5 * np.sqrt(2 / draws)


@pytest.mark.parametrize("filter", [KALMAN, nlf.CDKF(), nlf.QKF()], ids=str)
def test_the_nile(filter):
    """Durbin and Koopman's local level, at their estimates."""
    ssm = nlf.LinearQuadratic(1.0, 1469.1, 1.0, 15099.0, initial="diffuse")
    y = nile.load_pandas().data["volume"]
    assert terms(filter, ssm, y).sum() == pytest.approx(-633.4646, abs=1e-4)


def regression(p):
    """Drifting and fixed coefficients, a trend over uneven steps, and a cycle."""
    return nlf.LinearQuadratic(
        lambda u: pt.diag(pt.stack([1.0, 1.0, 1.0, 1.0, p[0]]))[0, 1].set(u[2]),
        lambda u: p[1] * pt.stack([u[2], 0.0, 0.0, 0.0, 1.0]),
        lambda u: pt.stack([1.0, 0.0, p[3] * u[0], u[1], 1.0])[None],
        lambda u: p[2] * u[2],
        obs_intercept=lambda u: p[4] * u[2],
        initial="diffuse",
        states=5,
    )


def test_matrices_that_vary_and_regressors_that_reveal_little_or_late():
    p, t, y = POINT, np.arange(24.0), sample(1, 24)
    inputs = np.c_[2 + 1e-3 * t**3, t >= 15, 1 + 0.5 * (t % 2)]
    steps, views = [], []
    for u in inputs:
        transition = np.diag([1, 1, 1, 1, p[0]]) + u[2] * np.diag([1, 0, 0, 0], 1)
        steps.append((np.zeros(5), transition, p[1] * np.diag([u[2], 0, 0, 0, 1])))
        views.append(([p[4] * u[2]], np.array([[1, 0, p[3] * u[0], u[1], 1]]), p[2] * u[2]))
    start = np.diag([0, 0, 0, 0, p[1] / (1 - p[0] ** 2)])
    density, mean, cov = flat_prior(np.zeros(5), start, np.eye(5, 4), steps, views, y)
    assert terms(KALMAN, regression(p), y, inputs=inputs).sum() == pytest.approx(density, abs=1e-8)
    smoothed = KALMAN.smooth(regression(p), y, draws=0, inputs=inputs)
    assert_allclose(smoothed["state_mean"], mean, atol=1e-6)
    assert_allclose(smoothed["state_cov"], diagonal_blocks(cov, 5), rtol=1e-6, atol=1e-6)
    check_gradient(KALMAN, regression, p, y, inputs=inputs, step=1e-3)


def test_a_start_that_the_first_periods_barely_reveal_is_reported():
    t, y = np.arange(24.0), sample(1, 24)
    inputs = np.c_[2 + 1e-7 * t**3, t >= 15, np.ones(24)]
    with pytest.warns(nlf.ApproximationWarning, match="barely"):
        KALMAN.smooth(regression(POINT), y, draws=0, inputs=inputs)


def test_a_trend_that_the_data_never_reveal():
    """The second state sums the first, and no series reads it."""
    y, cycle = sample(1), nlf.LinearQuadratic(0.5, 1.0, 1.0, 0.3)
    ssm = nlf.LinearQuadratic(
        [[0.5, 0], [1, 1]], [1, 0], [[1, 0]], 0.3, initial="diffuse", states=["rate", "level"]
    )
    assert_allclose(terms(KALMAN, ssm, y), terms(KALMAN, cycle, y))
    with pytest.warns(UserWarning, match="do not determine the diffuse start of level"):
        cov = KALMAN.smooth(ssm, y)["state_cov"]
    assert_allclose(cov[:, 0, 0], KALMAN.smooth(cycle, y)["state_cov"][:, 0, 0])
    assert np.isposinf(cov[:, 1, 1]).all()
    with pytest.warns(UserWarning, match="do not determine"):
        KALMAN.forecast(ssm, y, 2)


def test_a_root_is_stationary_diffuse_or_impossible():
    y, build = sample(1), lambda p: nlf.LinearQuadratic(p[0], 1.0, 1.0, 0.3, initial="diffuse")
    function = objective(KALMAN, build, 1, y)
    stationary = terms(KALMAN, nlf.LinearQuadratic(0.9, 1.0, 1.0, 0.3), y).sum()
    assert function(np.array([0.9]))[0] == pytest.approx(stationary)
    assert function(np.array([1.0]))[0] == pytest.approx(terms(KALMAN, build([1.0]), y).sum())
    assert function(np.array([1.01]))[0] == -np.inf
    with pytest.raises(nlf.ModelError, match="explodes"):
        terms(KALMAN, build([1.01]), y)


def test_what_has_no_diffuse_start_is_refused():
    with pytest.raises(nlf.ModelError, match='a distribution or "diffuse"'):
        nlf.LinearQuadratic(1.0, 1.0, 1.0, 1.0, initial="flat")
    varying = nlf.LinearQuadratic(0.5, lambda u: u[0], 1.0, 1.0, initial="diffuse")
    with pytest.raises(nlf.ModelError, match="nothing but unit roots"):
        KALMAN.loglik(varying, [1.0, 2.0], inputs=[1.0, 2.0])


def test_a_vague_start_warns_and_the_diffuse_one_is_right():
    """A trend, a slope and a seasonal in small units. The value is from a smoother in 60 digits."""
    transition = scipy.linalg.block_diag([[1, 1], [0, 1]], scipy.linalg.companion([1, 1, 1, 1]))
    t, unit = np.arange(60), 1e-3
    y = unit * (5 + 0.1 * t + np.array([1, -0.5, 0.5, -1])[t % 4] + 0.2 * np.sin(t**2))
    shocks, vague = (unit * np.array([0.1, 0.01, 0.05, 0, 0])) ** 2, pm.Normal.dist(0, 1e3)

    def model(initial, noise=0.04 * unit**2):
        return nlf.LinearQuadratic(transition, shocks, [[1, 0, 1, 0, 0]], noise, initial=initial)

    with pytest.warns(nlf.ApproximationWarning, match='initial="diffuse"'):
        KALMAN.smooth(model(vague), y, draws=0)
    with pytest.warns(nlf.ApproximationWarning, match='initial="diffuse"'):
        KALMAN.loglik(model(vague, pt.dscalar("noise")), y)
    variance = KALMAN.smooth(model("diffuse"), y, draws=0)["state_cov"][0, 0, 0]
    assert np.sqrt(variance) / unit == pytest.approx(0.138848, abs=1e-6)


@pytest.mark.hostile
def test_hostile_draws():
    check_hostile(KALMAN, lambda p: diffuse(structural(p, noise=0.0)), POINT, sample(3))
