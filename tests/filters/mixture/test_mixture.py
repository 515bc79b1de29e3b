import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.support import check_gradient, check_hostile, sp500, terms

VOLATILITY = [-0.1, 0.95, 0.25, -0.6]
plain = functools.partial(nlf.MixtureGaussian, adaptive=False)


def volatility(p):
    return nlf.models.stochastic_volatility(*[p[i] for i in range(p.type.shape[0])])


def returns_with_gaps(count=60):
    y = sp500().to_numpy()[:count].copy()
    y[[0, 7, 20, 21, 22, -1]] = np.nan
    return y


def several_states(n):
    def build(p):
        def transition(x, w):
            return p[0] * x + 0.1 * pt.tanh(x[::-1]) + p[1] * (w + 0.3 * w[0] * pt.cos(x))

        def observation(x):
            return pm.Normal.dist([p[2] * x[0], 0.2 * x.sum()], pt.exp(x[-1] / 2) + 1)

        return nlf.StateSpace(
            transition, observation, pm.MvNormal.dist(p[2], p[1] * (np.eye(n) + 0.3))
        )

    return build


def two_series(count=25):
    y = np.random.default_rng(0).normal(size=(count, 2)) * 1.5
    y[3], y[5, 0], y[9, 1] = np.nan, np.nan, np.nan
    return y


def test_default_is_close_to_the_exact_likelihood():
    ssm = nlf.models.stochastic_volatility(-0.092, 0.9806, 0.8385 * np.sqrt(1 - 0.9806**2), -0.6745)
    assert terms(nlf.MixtureGaussian(), ssm, sp500()).sum() == pytest.approx(-4634.9055, abs=0.5)


@pytest.mark.parametrize("start", ["geometric", "equal"])
def test_linear_model_gives_the_mixture_of_joint_gaussians(start):
    phi, sigma, noise, y = 0.6, 0.5, 2.0, returns_with_gaps(70)
    ssm = nlf.StateSpace(
        lambda x, w: phi * x + sigma * w,
        lambda x: pm.Normal.dist(x[0], noise),
        pm.Normal.dist(1, 2),
    )
    weights = np.array([1, 5, 1]) / 7 if start == "geometric" else np.ones(3) / 3
    spacing, variance = (1, 5 / 7) if start == "geometric" else (np.sqrt(1.35), 0.1)
    t, seen = np.arange(len(y)), ~np.isnan(y)
    loadings = np.tril(phi ** np.abs(t[:, None] - t)) * np.where(t, sigma, 2 * np.sqrt(variance))
    prior = loadings @ loadings.T
    cov = prior[seen][:, seen] + noise**2 * np.eye(seen.sum())
    means = np.outer(1 + 2 * spacing * np.arange(-1, 2), phi**t)
    joint = weights * [stats.multivariate_normal(m[seen], cov).pdf(y[seen]) for m in means]
    gain = prior[:, seen] @ np.linalg.inv(cov)
    centers = means + (y[seen] - means[:, seen]) @ gain.T
    mean = np.average(centers, axis=0, weights=joint)
    spread = prior - gain @ prior[seen] + np.cov(centers.T, aweights=joint, ddof=0)

    mixture = plain(3, nodes=60, start=start)
    assert terms(mixture, ssm, y).sum() == pytest.approx(np.log(joint.sum()), abs=1e-9)
    smoothed = mixture.smooth(ssm, y, draws=20_000, random_seed=1)
    np.testing.assert_allclose(smoothed["state_mean"][:, 0], mean, atol=1e-9)
    np.testing.assert_allclose(smoothed["state_cov"][:, 0, 0], np.diag(spread), atol=1e-9)
    drawn = np.cov(smoothed["states"].values[:, :5, 0].T)
    np.testing.assert_allclose(drawn, spread[:5, :5], rtol=0.05, atol=0.02)


def test_two_states_match_the_joint_gaussian():
    a, b, c = (
        np.array([[0.7, 0.2], [-0.3, 0.5]]),
        np.array([0.4, 0.2]),
        np.array([[1, 0.5], [0, 1]]),
    )
    ssm = nlf.StateSpace(
        lambda x, w: a @ x + b * w[0],
        lambda x: pm.Normal.dist(c @ x, 2),
        pm.Normal.dist([0, 0], [0.5, 0]),
        shocks=1,
    )
    y = two_series(12)
    impulses = [np.array([0.5, 0])] + [b] * 11
    loadings = np.array(
        [
            [
                c @ np.linalg.matrix_power(a, t - s) @ impulses[s] if s <= t else [0, 0]
                for s in range(12)
            ]
            for t in range(12)
        ]
    ).transpose(0, 2, 1)[~np.isnan(y)]
    cov = loadings @ loadings.T + 4 * np.eye(len(loadings))
    expected = stats.multivariate_normal(cov=cov).logpdf(y[~np.isnan(y)])
    assert terms(plain(1), ssm, y).sum() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("tails", [[], [8.0], [8.0, -0.5], [8.0, 0.0, 0.1]])
def test_volatility_gradient(tails):
    check_gradient(plain(), volatility, VOLATILITY + tails, returns_with_gaps())


def test_the_fused_likelihood_is_that_of_the_general_filter():
    ssm, y = volatility(pt.constant(VOLATILITY)), returns_with_gaps(400)
    filtered = plain().filter(ssm, y)
    np.testing.assert_allclose(terms(plain(), ssm, y), filtered["loglik"], rtol=1e-11)


def test_gradient_across_the_merger_of_components():
    check_gradient(plain(3, nodes=7), volatility, [0, 0.5, 0.4, -0.3], returns_with_gaps())


@pytest.mark.parametrize("n", [2, 3, 4])
def test_gradient_with_several_states(n):
    check_gradient(plain(3, nodes=5), several_states(n), [0.7, 0.4, 0.5], two_series())


def test_gradient_with_a_shock_that_enters_nonlinearly():
    def build(p):
        return nlf.StateSpace(
            lambda x, w: p[0] * x + pt.exp(p[1] * w[0]) * w[1],
            lambda x: pm.Normal.dist(0.3 * x[0], 2),
            pm.Normal.dist(0, 1),
            shocks=2,
        )

    check_gradient(plain(), build, [0.7, 0.3], returns_with_gaps())
    filtered = plain(1).filter(build([0.7, 0.3]), [np.nan, 0.0])
    assert filtered["predicted_state_cov"][1].item() == pytest.approx(0.49 + np.exp(0.18))


def test_oversized_requests_are_refused():
    five = nlf.StateSpace(
        lambda x, w: x + w, lambda x: pm.Normal.dist(x[0]), pm.Normal.dist(), states=5
    )
    with pytest.raises(nlf.UnsupportedModelError, match="up to four states"):
        nlf.MixtureGaussian().loglik(five, [1.0])
    with pytest.raises(nlf.UnsupportedModelError, match="100,000,000 points"):
        plain(nodes=100).loglik(several_states(4)([0.7, 0.4, 0.5]), two_series())
    with pytest.raises(ValueError, match="odd"):
        nlf.MixtureGaussian(components=2)


@pytest.mark.hostile
@pytest.mark.parametrize("tails", [[], [8.0, -0.5]])
def test_hostile_volatility(tails):
    check_hostile(plain(), volatility, VOLATILITY + tails, returns_with_gaps(30))


@pytest.mark.hostile
def test_hostile_with_two_states():
    check_hostile(plain(3, nodes=5), several_states(2), [0.7, 0.4, 0.5], two_series())
