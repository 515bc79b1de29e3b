"""Observation distributions, seen through a filter whose state is known."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_nlfilter as nlf
from tests.support import check_gradient, evaluate, terms

COV = np.array([[2.0, 0.6, 0.1], [0.6, 1.0, -0.3], [0.1, -0.3, 0.7]])
S = 0.7
CASES = {
    "Normal": (lambda s: pm.Normal.dist(s, 2 * s), stats.norm(S, 2 * S), -1.1),
    "StudentT": (lambda s: pm.StudentT.dist(nu=9 * s, mu=s, sigma=2), stats.t(9 * S, S, 2), 3),
    "Laplace": (lambda s: pm.Laplace.dist(s, s), stats.laplace(S, S), 0.2),
    "LogNormal": (lambda s: pm.LogNormal.dist(s, 0.4), stats.lognorm(0.4, 0, np.exp(S)), 2),
    "Gamma": (lambda s: pm.Gamma.dist(3 * s, 2), stats.gamma(3 * S, 0, 0.5), 2),
    "Exponential": (lambda s: pm.Exponential.dist(s), stats.expon(0, 1 / S), 2),
    "Poisson": (lambda s: pm.Poisson.dist(5 * s), stats.poisson(5 * S), 0),
    "NegativeBinomial": (lambda s: pm.NegativeBinomial.dist(n=4, p=s), stats.nbinom(4, S), 3),
    "Bernoulli": (lambda s: pm.Bernoulli.dist(logit_p=s), stats.bernoulli(1 / (1 + np.exp(-S))), 1),
    "Binomial": (lambda s: pm.Binomial.dist(6, s), stats.binom(6, S), 2),
    "Beta": (lambda s: pm.Beta.dist(3 * s, 2), stats.beta(3 * S, 2), 0.4),
    "Cauchy": (lambda s: pm.Cauchy.dist(s, 2), stats.cauchy(S, 2), 5),
    "Logistic": (lambda s: pm.Logistic.dist(s, 2), stats.logistic(S, 2), 5),
    "Gumbel": (lambda s: pm.Gumbel.dist(s, 2), stats.gumbel_r(S, 2), 5),
    "Weibull": (lambda s: pm.Weibull.dist(2, s), stats.weibull_min(2, 0, S), 1),
    "InverseGamma": (lambda s: pm.InverseGamma.dist(5, s), stats.invgamma(5, 0, S), 1),
    "HalfNormal": (lambda s: pm.HalfNormal.dist(s), stats.halfnorm(0, S), 1),
    "SkewNormal": (lambda s: pm.SkewNormal.dist(mu=s, sigma=1, alpha=2), stats.skewnorm(2, S), 1),
    "VonMises": (lambda s: pm.VonMises.dist(0, s), stats.vonmises(S), 1),
    "Geometric": (lambda s: pm.Geometric.dist(s), stats.geom(S), 2),
    "BetaBinomial": (lambda s: pm.BetaBinomial.dist(s, 2, 7), stats.betabinom(7, S, 2), 2),
    "TruncatedNormal": (
        lambda s: pm.TruncatedNormal.dist(s, 1, lower=0, upper=2),
        stats.truncnorm(-S, 2 - S, S),
        1,
    ),
}
FILTER = nlf.MixtureGaussian(1, nodes=4)


def at_state(observation, state=S):
    return nlf.StateSpace(lambda x, w: x, lambda x: observation(x[0]), pm.Normal.dist(state, 0))


@pytest.mark.parametrize("name", CASES)
def test_density_gradient_moments_and_draws(name):
    observation, reference, y = CASES[name]
    is_discrete = hasattr(reference, "logpmf")
    result = FILTER.filter(at_state(observation), [y], random_seed=0)
    expected = reference.logpmf(y) if is_discrete else reference.logpdf(y)
    assert result["loglik"].item() == pytest.approx(expected, abs=1e-10)
    check_gradient(FILTER, lambda p: at_state(observation, p[0]), [S], [y])
    if list(CASES).index(name) <= list(CASES).index("Binomial"):
        assert result["predicted_observed_mean"].item() == pytest.approx(reference.mean())
        assert result["predicted_observed_cov"].item() == pytest.approx(reference.var())
        level = stats.norm.cdf(result["quantile_residual"].item())
        assert reference.cdf(y - is_discrete) - 1e-9 < level < reference.cdf(y) + 1e-9
    draws = at_state(observation).simulate(1, draws=2000, random_seed=1)["observed"].values
    assert (draws <= y).mean() == pytest.approx(reference.cdf(y), abs=0.035)


@pytest.mark.parametrize(
    ("observation", "y", "density"),
    [
        (
            lambda s: pm.NormalMixture.dist(w=[0.3, 0.7], mu=pt.stack([s, -s]), sigma=[1, 2]),
            0.2,
            0.3 * stats.norm.pdf(0.2, S) + 0.7 * stats.norm.pdf(0.2, -S, 2),
        ),
        (lambda s: pm.ZeroInflatedPoisson.dist(0.8, s), 0, 0.2 + 0.8 * np.exp(-S)),
        (lambda s: pm.Censored.dist(pm.Normal.dist(s), lower=0, upper=None), 0, stats.norm.cdf(-S)),
        (lambda s: pm.Categorical.dist(pt.stack([s, 0.1, 0.9 - s])), 2, 0.9 - S),
        (lambda s: pm.Multinomial.dist(3, pt.stack([s, 1 - s])), [2, 1], 3 * S**2 * (1 - S)),
        (lambda s: pm.Dirichlet.dist(pt.stack([s, 2])), [0.4, 0.6], stats.beta.pdf(0.4, S, 2)),
    ],
)
def test_composite_distributions(observation, y, density):
    assert terms(FILTER, at_state(observation), [y]) == pytest.approx(np.log(density))
    draws = at_state(observation).simulate(2, draws=3, random_seed=1)["observed"].values
    assert np.isfinite(terms(FILTER, at_state(observation), draws[0])).all()


@pytest.mark.parametrize("nu", [None, 5])
@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1]])
def test_a_partial_row_has_the_marginal_density(nu, seen):
    def observation(s):
        mean = s * np.arange(3)
        return pm.MvStudentT.dist(nu, mu=mean, scale=COV) if nu else pm.MvNormal.dist(mean, COV)

    y = np.full(3, np.nan)
    y[seen] = np.array([0.4, -1.0, 2.0])[seen]
    mean, cov = S * np.array(seen), COV[np.ix_(seen, seen)]
    reference = stats.multivariate_t(mean, cov, nu) if nu else stats.multivariate_normal(mean, cov)
    assert terms(FILTER, at_state(observation), y[None]) == pytest.approx(reference.logpdf(y[seen]))


def test_quantile_residuals_of_several_series_are_independent_normals():
    ssm = nlf.StateSpace(
        lambda x, w: 0.8 * x + 0.5 * w,
        lambda x: pm.MvStudentT.dist(5, mu=x[0] * np.ones(3), scale=COV),
        pm.Normal.dist(),
    )
    y = ssm.simulate(3000, random_seed=2)["observed"].values[0]
    residuals = nlf.Quadrature().filter(ssm, y)["quantile_residual"].values
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(residuals.T), np.eye(3), atol=0.07)


@pytest.mark.parametrize(("nu", "skew"), [(8, -0.6), (2.5, 3), (40, 0)])
def test_skew_t_follows_its_definition(nu, skew):
    def density(y):
        z = (y - 1) / 2
        return stats.t.pdf(z, nu) * stats.t.cdf(skew * z * np.sqrt((nu + 1) / (nu + z**2)), nu + 1)

    dist, points = nlf.SkewT.dist(nu, skew, 1, 2), np.array([-6.0, -0.5, 1.0, 3.0, 20.0])
    lower = np.array([integrate.quad(density, -np.inf, y, epsabs=1e-13)[0] for y in points])
    np.testing.assert_allclose(evaluate(pm.logp(dist, points)), np.log(density(points)))
    np.testing.assert_allclose(np.exp(evaluate(pm.logcdf(dist, points))), lower, rtol=1e-7)
    np.testing.assert_allclose(np.exp(evaluate(pm.logccdf(dist, points))), 1 - lower, atol=1e-9)
    ours = at_state(lambda s: dist).simulate(1, draws=20_000, random_seed=0)["observed"].values
    theirs = pm.draw(
        nlf.SkewT.dist(nu, skew, 1, 2, size=20_000), random_seed=0, mode="FAST_COMPILE"
    )
    for draws in (ours, theirs):
        np.testing.assert_allclose((draws.reshape(-1, 1) < points).mean(axis=0), lower, atol=0.01)
