"""The Gaussian filters on linear models, against the joint Gaussian of all states and data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.gaussian.references import diagonal_blocks, joint_gaussian
from tests.support import check_gradient, check_hostile, objective, terms

FILTERS = [nlf.Kalman(), nlf.CDKF(), nlf.UKF(), nlf.EKF(), nlf.EKF(order=2)]
POINT = np.array([0.9, 0.6, 0.5, 0.8, 0.3])
KALMAN = nlf.Kalman()


class Linear:
    """Random matrices, each scaled by a parameter. `noisy` says which series have noise."""

    def __init__(self, p, n=3, shocks=3, noisy=(1, 1, 1), start_rank=3, unit=1.0):
        rng, k = np.random.default_rng(n), len(noisy)
        errors = rng.normal(size=(k, k)) * np.c_[list(noisy)]
        start = rng.normal(size=(n, start_rank))
        self.unit, self.shocks = unit, shocks
        self.loadings = p[1] * rng.normal(size=(n, shocks)) * unit
        self.mean, self.cov = p[4] * rng.normal(size=n) * unit, p[2] * (start @ start.T) * unit**2
        self.step = p[4] * rng.normal(size=n) * unit, p[0] * rng.normal(size=(n, n)) / np.sqrt(n)
        self.view = p[1] * rng.normal(size=k) * unit, p[3] * rng.normal(size=(k, n))
        self.noise = p[2] * (errors @ errors.T) * unit**2
        self.y = rng.normal(size=(10, k)) * unit
        self.y[0] = self.y[2, 0] = self.y[5:7] = self.y[8, 1:] = np.nan

    def ssm(self, disguised=False):
        def hide(v):
            """The same numbers, in a form that must go through the filter's rule."""
            return self.unit * pt.sinh(pt.arcsinh(v / self.unit)) if disguised else v

        def transition(x, w):
            return self.step[0] + pt.dot(self.step[1], hide(x)) + pt.dot(self.loadings, w)

        return nlf.StateSpace(
            transition,
            lambda x: pm.MvNormal.dist(self.view[0] + pt.dot(self.view[1], hide(x)), self.noise),
            pm.MvNormal.dist(self.mean, self.cov),
            shocks=self.shocks,
        )

    def exact(self):
        steps = [(*self.step, self.loadings @ self.loadings.T)] * len(self.y)
        views = [(*self.view, self.noise)] * len(self.y)
        return joint_gaussian(self.mean, self.cov, steps, views, self.y)


SHAPES = {
    "regular": {},
    "singular": {"n": 5, "shocks": 2, "noisy": (0, 1, 0), "start_rank": 0},
}


def check_exact(filter, ssm, y, exact, **kwargs):
    density, mean, cov = exact
    assert terms(filter, ssm, y, **kwargs).sum() == pytest.approx(density, abs=1e-9)
    smoothed = filter.smooth(ssm, y, draws=0, **kwargs)
    assert_allclose(smoothed["state_mean"], mean, rtol=0, atol=1e-9)
    assert_allclose(smoothed["state_cov"], diagonal_blocks(cov, mean.shape[1]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_every_filter_is_exact(filter, shape):
    model = Linear(POINT, **SHAPES[shape])
    check_exact(filter, model.ssm(disguised=filter != KALMAN), model.y, model.exact())


def test_many_states_with_noise_free_series():
    model = Linear(POINT, n=21, shocks=7, noisy=[0] * 7, start_rank=9)
    check_exact(KALMAN, model.ssm(), model.y, model.exact())


@pytest.mark.parametrize("shape", SHAPES)
def test_gradient(shape):
    y = Linear(POINT, **SHAPES[shape]).y
    check_gradient(KALMAN, lambda p: Linear(p, **SHAPES[shape]).ssm(), POINT, y)


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e-100])
@pytest.mark.parametrize("filter", [KALMAN, nlf.CDKF()], ids=str)
def test_units_shift_the_likelihood_by_the_jacobian(filter, unit):
    plain, scaled = (Linear(POINT, **SHAPES["singular"], unit=size) for size in (1.0, unit))
    shift = np.isfinite(plain.y).sum() * np.log(unit)
    found = terms(filter, scaled.ssm(disguised=filter != KALMAN), scaled.y).sum()
    assert found + shift == pytest.approx(plain.exact()[0], abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_paths_have_the_joint_covariance(shape):
    model, draws = Linear(POINT, **SHAPES[shape]), 40_000
    _, mean, cov = model.exact()
    paths = KALMAN.smooth(model.ssm(), model.y, draws=draws, random_seed=1)["states"].values
    errors, sd = (paths - mean).reshape(draws, -1), np.sqrt(np.abs(np.diag(cov))) + 1e-6
    assert (np.abs(errors.mean(axis=0)) < 4.5 * sd / np.sqrt(draws)).all()
    gaps = (errors.T @ errors / draws - cov) / np.outer(sd, sd)
    assert np.abs(gaps).max() < 4.5 * np.sqrt(2 / draws)


def test_forecasts_have_the_moments_predicted_for_missing_rows():
    model, draws = Linear(POINT, **SHAPES["singular"]), 40_000
    longer = np.vstack([model.y, np.full((2, 3), np.nan)])
    ahead = KALMAN.filter(model.ssm(), longer).isel(time=-1)
    drawn = KALMAN.forecast(model.ssm(), model.y, 2, draws=draws, random_seed=1)["observed"]
    root = np.linalg.cholesky(ahead["predicted_observed_cov"])
    white = np.linalg.solve(root, (drawn[:, -1] - ahead["predicted_observed_mean"]).values.T)
    assert_allclose(white @ white.T / draws, np.eye(3), atol=0.03)


def varying(p):
    return nlf.StateSpace(
        lambda x, w, u, y_prev, seen_prev: p[0] * u[0] * x[::-1] + p[4] * y_prev + u[1] * p[1] * w,
        lambda x, u: pm.Normal.dist(p[3] * u * x + x[0] + u[0], p[2] * pt.exp(u)),
        pm.Normal.dist([0.5, -1.0], 1),
    )


def test_matrices_that_vary_with_the_data():
    p, (y, inputs) = POINT, np.random.default_rng(0).normal(size=(2, 9, 2))
    y[3], y[5, 0] = np.nan, np.nan
    steps = [
        (p[4] * last, p[0] * u[0] * np.eye(2)[::-1], (u[1] * p[1]) ** 2 * np.eye(2))
        for u, last in zip(inputs, np.nan_to_num(np.roll(y, 1, axis=0)))
    ]
    views = [
        (u[[0, 0]], np.diag(p[3] * u) + np.eye(2)[0], np.diag(p[2] * np.exp(u)) ** 2)
        for u in inputs
    ]
    exact = joint_gaussian(np.array([0.5, -1.0]), np.eye(2), steps, views, y)
    check_exact(KALMAN, varying(p), y, exact, inputs=inputs)
    check_gradient(KALMAN, varying, p, y, inputs=inputs)


def test_smoother_is_stable_where_the_state_becomes_known():
    """Without noise, an ARMA model's covariances fall to singular through every size."""
    matrix, loadings, y = np.array([[0.7, 1], [0, 0]]), np.array([1, 0.5]), np.sin(np.arange(60))
    ssm = nlf.StateSpace(
        lambda x, w: pt.dot(matrix, x) + loadings * w[0],
        lambda x: x[0],
        pm.Normal.dist(np.zeros(2), 1),
        shocks=1,
    )
    steps = [(np.zeros(2), matrix, np.outer(loadings, loadings))] * len(y)
    views = [(np.zeros(1), np.eye(1, 2), np.zeros((1, 1)))] * len(y)
    check_exact(KALMAN, ssm, y, joint_gaussian(np.zeros(2), np.eye(2), steps, views, y[:, None]))


def test_smoother_is_accurate_after_a_vague_start():
    """A local linear trend, against the inverse of its joint precision."""
    matrix, y = np.array([[1.0, 1.0], [0.0, 1.0]]), np.sin(np.arange(8))
    ssm = nlf.StateSpace(
        lambda x, w: pt.dot(matrix, x) + 0.5 * w,
        lambda x: pm.Normal.dist(x[0], 1),
        pm.Normal.dist(np.zeros(2), 1e4),
    )
    shocks, design = np.eye(16) - np.kron(np.eye(8, k=-1), matrix), np.kron(np.eye(8), [[1, 0]])
    cov = np.linalg.inv(shocks.T @ np.diag([1e-8] * 2 + [4] * 14) @ shocks + design.T @ design)
    smoothed = KALMAN.smooth(ssm, y, draws=0)
    assert_allclose(smoothed["state_mean"].values.ravel(), cov @ design.T @ y, rtol=0, atol=1e-7)
    assert_allclose(smoothed["state_cov"], diagonal_blocks(cov, 2), rtol=0, atol=1e-7)


def level(p):
    return nlf.StateSpace(
        lambda x, w: x + p[0] * w, lambda x: pm.Normal.dist(x[0], p[1]), pm.Normal.dist(0, p[2])
    )


def test_a_vague_start_costs_no_digits():
    """In the limit, the later terms are the density of the differences."""
    y, (shock, noise) = 1e-3 * np.array([0.3, 1.1, -0.4, 0.9]), (1e-3, 2e-3)
    cov = (shock**2 + 2 * noise**2) * np.eye(3) - noise**2 * (np.eye(3, k=1) + np.eye(3, k=-1))
    found = terms(KALMAN, level([shock, noise, 1e5]), y)[1:].sum()
    assert found == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(np.diff(y)), abs=1e-9)


@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_a_shock_of_sd_zero_and_a_known_start(filter):
    y = np.array([0.3, 1.1, -0.4])
    value, gradient = objective(filter, level, 3, y)(np.array([0.0, 1.0, 0.0]))
    assert value == pytest.approx(stats.norm.logpdf(y).sum())
    assert_allclose(gradient, [0, (y**2 - 1).sum(), 0])


def test_a_singular_innovation_gives_minus_infinity_but_moments():
    """The second series repeats the first, and the third still informs."""
    ssm = nlf.StateSpace(
        lambda x, w: 0.5 * x + w,
        lambda x: pm.Normal.dist([0.3 * x.sum(), 0.7 * x.sum(), x[1]], [0, 0, 1]),
        pm.Normal.dist(np.zeros(2), 1.3),
    )
    y = np.array([[0.3, np.nan, 1.0], [0.6, 1.4, -1.0], [0.1, np.nan, 0.2]])
    assert np.isneginf(terms(KALMAN, ssm, y)).tolist() == [False, True, True]
    with pytest.warns(UserWarning, match="failed at label 1"):
        found = KALMAN.filter(ssm, y)
    y[1, 1] = np.nan
    for name in ("state_mean", "state_cov", "predicted_observed_cov"):
        assert_allclose(found[name], KALMAN.filter(ssm, y)[name], atol=1e-12)


@pytest.mark.parametrize("design", [[0.37, 0.0], [0.37, 1.9]])
def test_rounding_is_not_taken_for_variance(design):
    """Fixed states, measured twice without noise."""
    for sd in np.geomspace(1e-7, 1e7, 9):
        ssm = nlf.StateSpace(
            lambda x, w: x,
            lambda x: x @ np.array(design),
            pm.Normal.dist(0, [sd, 2 * sd]),
            shocks=0,
        )
        assert np.isneginf(terms(KALMAN, ssm, [sd, sd])).tolist() == [False, True]


@pytest.mark.parametrize("place", ["initial", "constant noise", "varying noise"])
def test_a_correlation_above_one_is_impossible(place):
    def build(p):
        cov = np.eye(2) + p[0] * (1 - np.eye(2))

        def observation(x, u):
            noise = {"initial": 5 * np.eye(2), "constant noise": cov, "varying noise": u[0] * cov}
            return pm.MvNormal.dist(x, noise[place])

        start = pm.MvNormal.dist(np.zeros(2), cov if place == "initial" else np.eye(2))
        return nlf.StateSpace(lambda x, w: w, observation, start)

    function = objective(KALMAN, build, 1, np.ones((3, 2)), inputs=np.ones(3))
    assert np.isfinite(function(np.array([1.0]))[0])
    assert function(np.array([1.01]))[0] == -np.inf


@pytest.mark.hostile
@pytest.mark.parametrize("shape", SHAPES)
def test_hostile_draws(shape):
    y = Linear(POINT, **SHAPES[shape]).y
    check_hostile(KALMAN, lambda p: Linear(p, **SHAPES[shape]).ssm(), POINT, y)
