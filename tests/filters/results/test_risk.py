"""Predictive quantiles and shortfalls, against closed forms and brute-force integrals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import pymc_nlfilter as nlf

LEVELS, EXACT, KALMAN = [0.01, 0.3, 0.95], nlf.Quadrature(), nlf.Kalman()
GRID, STEP = np.linspace(-7, 7, 701, retstep=True)


def figures(result, time=-1, series=0):
    return [result[f"predicted_{name}"][time, :, series] for name in ("quantile", "shortfall")]


def by_integration(law, masses):
    """Of the mixture of a frozen distribution, whose parameters are arrays, at `LEVELS`."""
    quantiles, shortfalls = [], []
    for level in LEVELS:
        q = optimize.brentq(lambda y, p=level: masses @ law.cdf(y) - p, -500, 500, xtol=1e-12)
        tail, ends = (law.cdf, (-np.inf, q)) if level < 0.5 else (law.sf, (np.inf, q))
        excess = integrate.quad(lambda y, f=tail: masses @ f(y), *ends, epsabs=1e-11, limit=200)[0]
        quantiles.append(q)
        shortfalls.append(q - excess / min(level, 1 - level))
    return quantiles, shortfalls


def predicted_masses(law, y):
    masses, moves = (
        STEP * stats.norm.pdf(GRID, 0, 0.6),
        STEP * stats.norm.pdf(GRID[:, None], 0.8 * GRID, 0.4),
    )
    for value in y:
        masses = moves @ (masses * (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(value))
    return masses / masses.sum()


def model_of(observation):
    return nlf.StateSpace(lambda x, w: 0.8 * x + 0.4 * w, observation, pm.Normal.dist(0, 0.6))


SCALE = np.exp(GRID / 2)
FAMILIES = {
    "normal": (
        lambda x: pm.Normal.dist(0.1 * x[0], pt.exp(x[0] / 2)),
        stats.norm(0.1 * GRID, SCALE),
    ),
    "t": (lambda x: pm.StudentT.dist(3, sigma=pt.exp(x[0] / 2)), stats.t(3, 0, SCALE)),
    "laplace": (lambda x: pm.Laplace.dist(x[0], 0.5), stats.laplace(GRID, 0.5)),
    "gamma": (lambda x: pm.Gamma.dist(3, pt.exp(-x[0] / 2)), stats.gamma(3, scale=SCALE)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_quadrature_is_the_integral(family):
    observation, law = FAMILIES[family]
    result = EXACT.filter(model_of(observation), [0.3, 2.5, 0.8], levels=LEVELS)
    expected = by_integration(law, predicted_masses(law, [0.3, 2.5]))
    assert_allclose(figures(result), expected, atol=1e-6 if family != "laplace" else 1e-4)


def test_counts():
    law, ssm = (
        stats.poisson(np.exp(2 + GRID)),
        model_of(lambda x: pm.Poisson.dist(pt.exp(2 + x[0]))),
    )
    counts = np.arange(2000)
    pmf = law.pmf(counts[:, None]) @ predicted_masses(law, [9, 14])
    quantiles = np.searchsorted(np.cumsum(pmf), LEVELS)
    beyond = [
        np.minimum(counts - q, 0) / p if p < 0.5 else np.maximum(counts - q, 0) / (1 - p)
        for q, p in zip(quantiles, LEVELS)
    ]
    result = EXACT.filter(ssm, [9, 14, 3], levels=LEVELS)
    assert_allclose(figures(result), [quantiles, quantiles + np.array(beyond) @ pmf], atol=1e-6)


def test_skewness_against_the_density_and_a_tail_without_a_mean():
    ssm = nlf.models.stochastic_volatility(0, 0.5, 1e-4, nu=5, skew=-2)
    quantile, shortfall = (a.item() for a in figures(EXACT.filter(ssm, [0.3], levels=0.05)))
    draws = ssm.simulate(1, draws=400_000, random_seed=0)["observed"].values.ravel()
    assert (draws < quantile).mean() == pytest.approx(0.05, abs=0.001)
    assert draws[draws < quantile].mean() == pytest.approx(shortfall, abs=0.03)
    cauchy = model_of(lambda x: pm.StudentT.dist(1, mu=1e-9 * x[0], sigma=1))
    quantile, shortfall = figures(EXACT.filter(cauchy, [0.3], levels=0.05))
    assert (quantile.item(), shortfall.item()) == (pytest.approx(stats.cauchy.ppf(0.05)), -np.inf)


def test_a_posterior_gives_the_quantiles_of_its_mixture():
    with pm.Model():
        ssm = nlf.LinearQuadratic(0.0, 1, [1, 2], pm.HalfNormal("v"), obs_intercept=[0, 1])
    variances = np.linspace(0.1, 30, 40)
    at = xr.Dataset({"v": (("chain", "draw"), variances[None])})
    result = KALMAN.filter(ssm, [[0.3, np.nan]], at=at, levels=LEVELS)
    expected = by_integration(stats.norm(1, np.sqrt(4 + variances)), np.full(40, 1 / 40))
    assert_allclose(figures(result, series=1), expected, atol=1e-7)


def test_forecasts_are_exact_where_they_can_be_and_carry_their_error_elsewhere():
    ssm, options = nlf.LinearQuadratic(0.5, 1, 1, 0.0), {"levels": [0.05], "random_seed": 0}
    z, tail = stats.norm.ppf(0.05), stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    result = KALMAN.forecast(ssm, [0.3, 2], 2, moments=True, draws=10, **options)
    assert_allclose(np.ravel(figures(result)), 0.5 + 1.25**0.5 * np.array([z, -tail]))
    assert_allclose(result["predicted_observed_cov"].values.ravel(), [1, 1.25])
    assert not result["predicted_quantile_se"].any()
    sums = KALMAN.forecast(ssm, [0.3, 2], 2, cumulative=True, draws=4000, **options)
    for name, exact in (("quantile", z), ("shortfall", -tail)):
        error = sums[f"predicted_{name}_se"][1].item()
        assert 0.03 < error < 0.12
        assert sums[f"predicted_{name}"][1].item() == pytest.approx(
            1.5 + 3.25**0.5 * exact, abs=3 * error
        )


def test_tomorrow_s_figure_is_the_same_from_filter_and_forecast():
    ssm, y = nlf.models.stochastic_volatility(0, 0.9, 0.3, -0.6), [0.3, -2.2, 0.8]
    ahead = EXACT.forecast(ssm, y[:2], 2, levels=LEVELS, draws=50)
    assert_allclose(figures(ahead, 0), figures(EXACT.filter(ssm, y, levels=LEVELS)), atol=1e-6)
    assert ahead["predicted_quantile_se"][1].all()
    with pytest.raises(ValueError, match="levels must be"):
        EXACT.filter(ssm, y, levels=[5])


def test_the_mixture_s_quantiles_know_nothing_of_later_data():
    """The measurement turns from vague to precise, which takes a finer rule."""
    ssm, mixture = model_of(lambda x, u: pm.Normal.dist(x[0], u[0])), nlf.MixtureGaussian()
    y, noise = np.sin(np.arange(30.0)), np.where(np.arange(30) < 10, 1.0, 0.1)
    whole, early = (mixture.filter(ssm, y[:n], inputs=noise[:n], levels=LEVELS) for n in (30, 10))
    assert_allclose(whole["predicted_quantile"][:10], early["predicted_quantile"], rtol=1e-12)
    exact = KALMAN.filter(ssm, y, inputs=noise, levels=LEVELS)
    assert_allclose(whole["predicted_quantile"], exact["predicted_quantile"], atol=1e-5)
