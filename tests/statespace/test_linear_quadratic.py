import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg

import pymc_nlfilter as nlf
from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.statespace.parameters import parameter_values
from tests.support import check_gradient, check_hostile, objective, terms

MIXTURE = nlf.MixtureGaussian(components=1, nodes=12)
Y = np.array([0.3, -0.4, np.nan, 0.9, 0.1])


def start(ssm, at=None):
    model = ssm._traced(None, 0)
    moments = ArrayFunction(model.parameters, [model.initial_mean, model.initial_cov])
    values, n = moments(parameter_values(model.leaves, at).T)[:, 0], len(model.states)
    return values[:n], values[n:].reshape(n, n)


@pytest.mark.parametrize("n", [1, 3, 6])
@pytest.mark.parametrize("pattern", [np.tril, np.triu, np.asarray])
def test_default_start_is_stationary_and_undefined_past_the_unit_circle(n, pattern):
    rng = np.random.default_rng(n)
    matrix, loadings = pattern(rng.normal(size=(n, n))), rng.normal(size=(n, max(n - 1, 1)))
    matrix /= np.abs(np.linalg.eigvals(matrix)).max()
    noise, intercept = loadings @ loadings.T, rng.normal(size=n)
    ssm = nlf.LinearQuadratic(
        pt.scalar("radius") * matrix, noise, np.ones((1, n)), 1, state_intercept=intercept
    )
    mean, cov = start(ssm, {"radius": 0.95})
    np.testing.assert_allclose(mean, np.linalg.solve(np.eye(n) - 0.95 * matrix, intercept))
    np.testing.assert_allclose(cov, scipy.linalg.solve_discrete_lyapunov(0.95 * matrix, noise))
    for radius in (1.001, -1.5, 30.0):
        assert np.isnan(start(ssm, {"radius": radius})[1]).any()


def test_simulation_follows_the_equations_with_singular_covariances():
    transition, forms = np.array([[0.5, 0.3], [1.0, 0.0]]), np.array([[[1.0, 2.0], [0.0, -1.0]]])
    ssm = nlf.LinearQuadratic(
        transition,
        [4.0, 0.0],
        lambda u: pt.stack([u[0], 1.0]),
        0,
        quadratic=forms,
        state_intercept=[0.1, 0.0],
        obs_intercept=lambda y_prev: 0.5 * y_prev,
    )
    shocks, u = np.random.default_rng(0).normal(size=(2, 6, 2))
    paths = ssm.simulate(6, shocks=shocks, inputs=u[:, :1], random_seed=1)
    x, y = paths["states"].values[0], paths["observed"].values[0, :, 0]
    np.testing.assert_allclose(x[1:], [0.1, 0] + x[:-1] @ transition.T + shocks[1:] * [2, 0])
    expected = u[:, 0] * x[:, 0] + x[:, 1] + np.einsum("ti,ij,tj->t", x, forms[0], x)
    np.testing.assert_allclose(y, expected + 0.5 * np.r_[0, y[:-1]])


def test_a_density_filter_sees_the_same_model_as_in_a_state_space():
    written_out = nlf.StateSpace(
        lambda x, w: 0.1 + 0.8 * x + 0.5 * w,
        lambda x: pm.Normal.dist(0.2 + x[0] + 0.3 * x[0] ** 2, 2.0),
        pm.Normal.dist(0.5, 0.5 / 0.6),
    )
    ssm = nlf.LinearQuadratic(
        0.8, 0.25, 1, 4, quadratic=0.3, state_intercept=0.1, obs_intercept=0.2
    )
    np.testing.assert_allclose(terms(MIXTURE, ssm, Y), terms(MIXTURE, written_out, Y), rtol=1e-12)


def rotating(p):
    transition = pt.stack([pt.stack([p[0], p[1]]), pt.stack([-p[1], p[0]])])
    return nlf.LinearQuadratic(transition, [p[2], 0.0], [1.0, 0.5], p[3], state_intercept=p[4])


POINT = [0.6, 0.3, 0.4, 1.5, 0.1]


def test_gradient_passes_through_the_stationary_start():
    check_gradient(MIXTURE, rotating, POINT, Y)


@pytest.mark.parametrize("change", [{0: 1.0, 1: 0.0}, {0: 0.99}, {2: -0.1}, {3: -0.1}])
def test_an_impossible_draw_is_minus_infinity_with_a_zero_gradient(change):
    point = np.array([change.get(i, value) for i, value in enumerate(POINT)])
    value, gradient = objective(MIXTURE, rotating, len(point), Y)(point)
    assert value == -np.inf
    assert not gradient.any()


@pytest.mark.hostile
def test_hostile_draws():
    check_hostile(MIXTURE, rotating, POINT, Y)


def coupled(p):
    """Five states that all feed each other, so the start is found by doubling."""
    transition = p[0] * np.eye(5) + p[1] * (1 - np.eye(5))
    return nlf.LinearQuadratic(transition, p[2], np.arange(5.0), 1.0, state_intercept=p[3])


def test_a_large_start_has_a_gradient_and_fails_quietly():
    check_gradient(nlf.Kalman(), coupled, [0.5, 0.05, 0.4, 0.1], Y)
    function = objective(nlf.Kalman(), coupled, 4, Y)
    for point in ([1, 0, 0.4, 0.1], [0.5, 0.2, 0.4, 0.1], [np.nan, 0, 1, 0], [0.5, 0, np.inf, 0]):
        with np.errstate(invalid="ignore"):
            value, gradient = function(np.array(point, dtype=float))
        assert value == -np.inf
        assert not gradient.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": [[0.5, 0.5], [0.5, 0.5]]}, "modulus 1.*initial="),
        ({"state_cov": lambda y_prev: 1 + y_prev[0] ** 2}, "state_cov changes.*initial="),
        ({"state_cov": [[1, 0], [0.5, 1]]}, "state_cov must be a covariance"),
        ({"state_cov": [[0, 1], [1, 1]]}, "state_cov must be a covariance"),
        ({"obs_cov": np.eye(2)}, r"obs_cov must have the shape \(1, 1\), not \(2, 2\)"),
        ({"quadratic": np.ones((2, 2, 1))}, r"quadratic must have the shape \(1, 2, 2\)"),
        ({"design": [[1, np.nan]]}, "design holds NaN"),
        ({"design": None}, "design must be an array"),
        ({"design": lambda x: x}, "may also name u, u_prev, y_prev and seen_prev"),
        ({"obs_cov": 0}, "cannot handle this model"),
    ],
)
def test_bad_models_are_refused(change, message):
    arrays = {"transition": [0.5, 0.2], "state_cov": 1, "design": [[1, 1]], "obs_cov": 1}
    with pytest.raises(nlf.ModelError, match=message):
        MIXTURE.loglik(nlf.LinearQuadratic(**arrays | change), [0.1, 0.2, 0.3])
