import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.mixture.test_mixture import VOLATILITY, returns_with_gaps, volatility
from tests.support import check_gradient, check_hostile, objective, sp500, terms

EXACT = nlf.Quadrature()


def from_paper(alpha0, alpha1, phi, rho, **tails):
    return nlf.models.stochastic_volatility(alpha0, phi, alpha1 * np.sqrt(1 - phi**2), rho, **tails)


def brute_force(y, grid, start, kernel, density):
    """The terms on one dense grid. `kernel(t)` is (next, last), and `density(t)` a vector."""
    mass, result = start * np.gradient(grid), []
    for t in range(len(y)):
        mass = (kernel(t) @ mass * np.gradient(grid) if t else mass) * density(t)
        result.append(np.log(mass.sum()))
        mass /= mass.sum()
    return np.array(result)


def normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def brute_force_volatility(y, mu, phi, sigma, rho, sd, grid):
    def kernel(t):
        mean = mu + phi * (grid - mu) + sigma * rho * y[t - 1] * np.exp(-grid / 2)
        return normal(grid[:, None], mean, sigma * np.sqrt(1 - rho**2))

    return brute_force(
        y, grid, normal(grid, mu, sd), kernel, lambda t: normal(y[t], 0, np.exp(grid / 2))
    )


def linear(p):
    return nlf.StateSpace(
        lambda x, w: p[0] * x + p[1] * w,
        lambda x: pm.Normal.dist(x[0], p[2]),
        pm.Normal.dist(p[3], p[4]),
    )


def kalman(y, phi, sigma, noise, start, sd):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    model = KalmanSmoother(
        1, 1, design=[[1]], obs_cov=[[noise**2]], transition=[[phi]], selection=[[1]],
        state_cov=[[sigma**2]], tolerance=0,
    )  # fmt: skip
    model.bind(np.array(y))
    model.initialize_known(np.array([start]), np.array([[sd**2]]))
    return model.smooth()


def test_maxima_on_the_sp500():
    gaussian = from_paper(-0.0920, 0.8385, 0.9806, -0.6745)
    skewed = from_paper(-0.0352, 0.8457, 0.9859, -0.7425, skew=-0.6029, nu=12.6937)
    assert terms(EXACT, gaussian, sp500()).sum() == pytest.approx(-4634.9055, abs=1e-4)
    assert terms(EXACT, skewed, sp500()).sum() == pytest.approx(-4617.9299, abs=1e-4)


@pytest.mark.parametrize(
    ("phi", "sigma", "rho", "sd"),
    [
        (0.97, 0.17, -0.4, 0.7),
        (0.999, 0.08, -0.7, 1.8),
        (1, 0.15, 0, 1),
        (0.9, 0.06, 0, 0.14),
        (0.3, 1.5, 0.5, 1.5),
    ],
)
def test_exact_through_october_1987(phi, sigma, rho, sd):
    y = sp500("1987-07", "1987-12").to_numpy()
    ssm = nlf.models.stochastic_volatility(-0.2, phi, sigma, rho, initial=pm.Normal.dist(-0.2, sd))
    grid = np.linspace(-5, 8, 500) if sigma < 1 else np.linspace(-12, 22, 500)
    expected = brute_force_volatility(y, -0.2, phi, sigma, rho, sd, grid)
    np.testing.assert_allclose(terms(EXACT, ssm, y).cumsum(), expected.cumsum(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "p",
    [
        (0.8, 0.5, 1, 0, 1),
        (1, 0.5, 1e-3, 0, 1e3),
        (1, 0.02, 1, 3, 0),
        (1.05, 1, 2, 0, 5),
        (-0.9, 1, 0.3, 50, 1),
    ],
)
def test_linear_models_match_the_kalman_smoother(p):
    y = linear((*p[:4], min(p[4], 1))).simulate(80, random_seed=0)["observed"].values[0, :, 0]
    y[[0 if p[4] < 100 else -2, 10, 11, 12, -1]] = np.nan
    y[40] += 20 * np.hypot(p[1], p[2])
    expected, filtered = kalman(y, *map(float, p)), EXACT.filter(linear(p), y)
    smoothed = EXACT.smooth(linear(p), y, draws=0)
    assert filtered["loglik"].sum() == pytest.approx(expected.llf, abs=1e-6)
    pairs = [
        (filtered["state_mean"], expected.filtered_state),
        (filtered["state_cov"], expected.filtered_state_cov),
        (filtered["predicted_state_cov"], expected.predicted_state_cov[..., :-1]),
        (filtered["predicted_observed_cov"], expected.forecasts_error_cov),
        (filtered["quantile_residual"][1:10], expected.standardized_forecasts_error[0, 1:10]),
        (smoothed["state_mean"], expected.smoothed_state),
        (smoothed["state_cov"][1:], expected.smoothed_state_cov[..., 1:]),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(np.ravel(ours), theirs.ravel(), rtol=1e-5, atol=1e-3 * p[2])


def test_paths_are_continuous_and_have_the_joint_distribution():
    p, y = (0.8, 0.5, 0.7, 0.0, 1.0), np.array([0.3, np.nan, -1.0, 2.0])
    expected = kalman(y, *p)
    paths = EXACT.smooth(linear(p), y, draws=20_000, random_seed=1)["states"].values[..., 0]
    z = (paths - expected.smoothed_state) / np.sqrt(expected.smoothed_state_cov[0])
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in z.T)
    autocov = np.diagonal(np.cov(paths.T), 1)
    np.testing.assert_allclose(autocov, expected.smoothed_state_autocov[0, 0, :-1], atol=0.007)


def test_both_modes_of_a_precise_square_count():
    ssm = nlf.StateSpace(
        lambda x, w: 0.7 * x + w,
        lambda x: pm.Normal.dist((x[0] - 0.3) ** 2, 0.05),
        pm.Normal.dist(),
    )
    y, grid = [1.0, 4.0, 0.5, 2.0], np.linspace(-3, 3, 2000)
    kernel = normal(grid[:, None], 0.7 * grid, 1)
    expected = brute_force(
        y,
        grid,
        normal(grid, 0, 1),
        lambda t: kernel,
        lambda t: normal(y[t], (grid - 0.3) ** 2, 0.05),
    )
    np.testing.assert_allclose(terms(EXACT, ssm, y), expected, rtol=0, atol=1e-7)


def growth(p):
    """The state is exp of an autoregression, so its shock enters nonlinearly."""
    return nlf.StateSpace(
        lambda x, w: x ** p[0] * pt.exp(p[1] * w),
        lambda x: pm.Poisson.dist(3 * x[0]),
        pm.Normal.dist(p[2], 0),
    )


def test_a_nonlinear_shock_agrees_with_the_model_in_logs():
    in_logs = nlf.StateSpace(
        lambda x, w: 0.8 * x + 0.15 * w,
        lambda x: pm.Poisson.dist(3 * pt.exp(x[0])),
        pm.Normal.dist(np.log(1.2), 0),
    )
    y = [4, 1, 6, np.nan, 3, 0]
    expected = terms(EXACT, in_logs, y)
    np.testing.assert_allclose(
        terms(EXACT, growth([0.8, 0.15, 1.2]), y), expected, rtol=0, atol=1e-7
    )
    check_gradient(EXACT, growth, [0.8, 0.15, 1.2], y)


@pytest.mark.parametrize("rule", ["legendre", "hermite", "even"])
def test_fixed_rules_converge(rule):
    ssm, y = volatility(pt.constant(VOLATILITY)), returns_with_gaps()
    exact = EXACT.smooth(ssm, y, draws=0)["state_mean"]
    errors = [
        abs(terms(nlf.Quadrature(rule, nodes=n), ssm, y).sum() - terms(EXACT, ssm, y).sum())
        for n in (25, 250)
    ]
    assert errors[1] < 1e-6 < errors[0]
    smoothed = nlf.Quadrature(rule, nodes=250).smooth(ssm, y, draws=2)
    np.testing.assert_allclose(smoothed["state_mean"], exact, atol=1e-6)
    check_gradient(nlf.Quadrature(rule, nodes=45), volatility, VOLATILITY, y)


@pytest.mark.parametrize("tails", [[], [8.0, -0.5]])
def test_volatility_gradient(tails):
    check_gradient(EXACT, volatility, VOLATILITY + tails, returns_with_gaps())


def test_gradient_with_state_dependent_noise_and_a_precise_measurement():
    def build(p):
        return nlf.StateSpace(
            lambda x, w: p[0] * pt.sin(x) + p[1] * w[0] + 0.1 * x * w[1],
            lambda x: pm.StudentT.dist(nu=4, mu=x[0], sigma=p[2]),
            pm.Normal.dist(p[3], p[4]),
            shocks=2,
        )

    check_gradient(EXACT, build, [0.9, 0.7, 0.2, 0.1, 2.0], returns_with_gaps(25))


def test_the_stored_gradient_of_the_total_is_that_of_the_weighted_sweep():
    p, y = pt.tensor("p", shape=(4,)), returns_with_gaps()
    weights = np.r_[1 + 1e-12, np.ones(len(y) - 1)]
    swept = pt.grad(EXACT.loglik(volatility(p), y) @ weights, p).eval(
        {p: VOLATILITY}, mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(objective(EXACT, volatility, 4, y)(VOLATILITY)[1], swept, rtol=1e-8)


def test_refusals():
    two = nlf.StateSpace(
        lambda x, w: x + w, lambda x: pm.Normal.dist(x[0]), pm.Normal.dist(), states=2
    )
    with pytest.raises(nlf.UnsupportedModelError, match=r"one state.*MixtureGaussian"):
        EXACT.loglik(two, [1.0])
    with pytest.raises(ValueError, match="10,000,000,000 pairs"):
        nlf.Quadrature(nodes=100_000)


@pytest.mark.hostile
@pytest.mark.parametrize("filter", [EXACT, nlf.Quadrature("hermite", nodes=21)], ids=str)
def test_hostile(filter):
    y = returns_with_gaps(25)
    check_hostile(filter, volatility, VOLATILITY, y)
    check_hostile(filter, linear, [0.8, 0.5, 1, 0, 1], y)


@pytest.mark.hostile
def test_hostile_with_a_nonlinear_shock():
    check_hostile(EXACT, growth, [0.8, 0.15, 1.2], [4, 1, 6], examples=60)
