import dataclasses
import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats

import pymc_nlfilter as nlf
from pymc_nlfilter.compiler import codegen
from tests.filters.particle.support import (
    JointGaussian,
    assert_moments,
    assert_unbiased,
    estimates,
)
from tests.support import check_hostile, sp500, terms

VOLATILITY = nlf.models.stochastic_volatility(-0.2, 0.97, 0.2, -0.6)


def returns(periods=200):
    y = sp500().to_numpy()[:periods].copy()
    y[[0, 40, 41, -1]] = np.nan
    return y


def test_likelihood_is_quadratures():
    truth = terms(nlf.Quadrature(), VOLATILITY, returns()).sum()
    assert_unbiased(estimates(nlf.Particle(), VOLATILITY, returns(), 30), truth, 0.02)


@pytest.mark.parametrize("particles", [1, 2, 7])
def test_likelihood_is_unbiased_with_few_particles(particles):
    ssm = nlf.models.stochastic_volatility(-0.2, 0.8, 0.7, -0.6)
    y = [0.1, np.nan, -2.0, 0.3, 1.5]
    truth = terms(nlf.Quadrature(), ssm, y).sum()
    assert_unbiased(estimates(nlf.Particle(particles), ssm, y, 4000), truth, 0.03)


def test_filter_is_quadratures():
    ours, exact = (
        f.filter(VOLATILITY, returns()) for f in (nlf.Particle(50_000), nlf.Quadrature())
    )
    for name in ("state", "predicted_state", "predicted_observed"):
        moments = [(r[f"{name}_mean"].values, r[f"{name}_cov"].values) for r in (ours, exact)]
        assert_moments(*moments[0], moments[1], 0.06)
    np.testing.assert_allclose(ours["quantile_residual"], exact["quantile_residual"], atol=0.02)
    np.testing.assert_array_equal(
        ours["loglik"], terms(nlf.Particle(50_000), VOLATILITY, returns())
    )


def test_forecast_is_quadratures():
    ours, exact = (
        f.forecast(VOLATILITY, returns()[:-1], 2, draws=5001, random_seed=seed)["states"]
        for seed, f in enumerate([nlf.Particle(), nlf.Quadrature()])
    )
    assert scipy.stats.ks_2samp(ours[:, 0, 0], exact[:, 0, 0]).pvalue > 0.001


def test_periods_without_data_have_no_term_and_later_data_change_no_earlier_one():
    ssm, y = walk(pm.Laplace.dist(0, 0.5**0.5)), np.array([0.3, np.nan, 1.0, 0.2, np.nan])
    values = terms(nlf.Particle(100), ssm, y)
    np.testing.assert_array_equal(values == 0, np.isnan(y))
    np.testing.assert_array_equal(terms(nlf.Particle(100), ssm, y[:3]), values[:3])


def walk(shock_dist, noise=0.5):
    return nlf.StateSpace(
        lambda x, w: x + w,
        lambda x: pm.Normal.dist(x[0], noise),
        pm.Normal.dist(0, 0),
        shock_dist=shock_dist,
    )


DISASTER_SD = np.sqrt(1 - 0.02 * 4.9**2 - 0.98 * 0.1**2)
SHOCKS = {
    "Laplace": (pm.Laplace.dist(0, 0.5**0.5), scipy.stats.laplace(0, 0.5**0.5).pdf),
    "Uniform": (pm.Uniform.dist(-(3**0.5), 3**0.5), scipy.stats.uniform(-(3**0.5), 12**0.5).pdf),
    "disasters": (
        pm.NormalMixture.dist([0.02, 0.98], [-4.9, 0.1], DISASTER_SD),
        lambda w: [0.02, 0.98] @ scipy.stats.norm.pdf(w, [[-4.9], [0.1]], DISASTER_SD),
    ),
}


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
@pytest.mark.parametrize("name", SHOCKS)
def test_shock_dist_against_convolution(name, proposal):
    shock_dist, density = SHOCKS[name]
    y, step = [0.2, np.nan, -3.5, -3.0], 0.004
    grid = step * np.arange(-3000, 3001)
    masses = (grid == 0) * scipy.stats.norm.pdf(y[0], grid, 0.5)
    for value in y[1:]:
        masses = np.convolve(masses, density(grid) / density(grid).sum(), "same")
        masses *= 1 if np.isnan(value) else scipy.stats.norm.pdf(value, grid, 0.5)
    values = estimates(nlf.Particle(5000, proposal=proposal), walk(shock_dist), y, 200)
    assert_unbiased(values, np.log(masses.sum()), 0.01)


def test_discrete_shocks_against_enumeration():
    atoms, chances, y = [-2, 0, 1], [1 / 6, 1 / 2, 1 / 3], [0.2, -1.8, -1.0, -3.2]
    shock_dist = pm.Mixture.dist(chances, [pm.DiracDelta.dist(atom) for atom in atoms])
    truth = sum(
        np.prod(p) * scipy.stats.norm.pdf(y, np.cumsum([0, *w]), 0.5).prod()
        for w, p in (zip(*path) for path in itertools.product(zip(atoms, chances), repeat=3))
    )
    assert_unbiased(estimates(nlf.Particle(), walk(shock_dist), y, 50), np.log(truth), 0.01)


def test_dependent_shocks_against_their_sums_density():
    ssm = nlf.StateSpace(
        lambda x, w: x + (w[0] + w[1]) / 2**0.5,
        lambda x: pm.Normal.dist(x[0], 0.5),
        pm.Normal.dist(0, 0),
        shocks=2,
        shock_dist=pm.MvStudentT.dist(4, mu=np.zeros(2), scale=np.eye(2) / 2),
    )
    second = scipy.stats.t(4, 0, 0.5**0.5).expect(scipy.stats.norm(3, 0.5).pdf)
    truth = np.log(second) + scipy.stats.norm.logpdf(0, 0, 0.5)
    assert_unbiased(estimates(nlf.Particle(), ssm, [0.0, 3.0], 100), truth, 0.01)


def precise_system(noise, periods=25, scale=1.0):
    """Four states with two shocks and a singular start, seen through three correlated series."""
    rng = np.random.default_rng(0)
    transition, loadings = 0.35 * rng.standard_normal((4, 4)), scale * rng.standard_normal((4, 2))
    design, obs_cov = rng.standard_normal((3, 4)), (scale * noise) ** 2 * (np.eye(3) + 0.5)
    start = loadings @ loadings.T
    ssm = nlf.StateSpace(
        lambda x, w: transition @ x + loadings @ w,
        lambda x: pm.MvNormal.dist(design @ x, obs_cov),
        pm.MvNormal.dist(np.zeros(4), start),
        shocks=2,
    )
    y = ssm.simulate(periods, random_seed=1)["observed"].values[0]
    y[3, 0] = y[10, 1] = y[-1] = np.nan
    dynamics = [(np.zeros(4), transition, start)] * periods
    return ssm, y, JointGaussian(dynamics, [(np.zeros(3), design, obs_cov)] * periods, y)


@pytest.mark.parametrize("noise", [0.3, 1e-4])
def test_guide_handles_precise_measurements_of_a_singular_system(noise):
    ssm, y, exact = precise_system(noise)
    assert_unbiased(estimates(nlf.Particle(2000), ssm, y, 100), exact.loglik(), 0.03)
    result = nlf.Particle(100_000).filter(ssm, y)
    assert_moments(result["state_mean"], result["state_cov"], exact.moments(0), 0.1)
    predicted = result["predicted_observed_mean"], result["predicted_observed_cov"]
    assert_moments(*predicted, exact.moments(-1, observed=True), 0.1)
    np.testing.assert_allclose(result["quantile_residual"], exact.quantile_residuals(), atol=0.1)


def test_bootstrap_says_when_it_collapses():
    ssm, y, _ = precise_system(1e-4)
    with pytest.warns(nlf.ApproximationWarning, match='proposal="guided"'):
        nlf.Particle(1000, proposal="bootstrap").filter(ssm, y)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    (ssm, y, _), (scaled, _, _) = precise_system(0.1), precise_system(0.1, scale=scale)
    shift = np.isfinite(y).sum(axis=1) * np.log(scale)
    expected = terms(nlf.Particle(500), ssm, y) - shift
    np.testing.assert_allclose(terms(nlf.Particle(500), scaled, scale * y), expected, atol=1e-7)


def test_guide_on_a_pruned_dsge_model():
    model = nlf.dsge.read_mod(Path(__file__).parents[3] / "examples/models/nk_small.mod")
    small_errors = {f"stderr_{name}_obs": 0.003 for name in ("ygr", "infl", "int")}
    linear, pruned = (model.state_space(order=order, params=small_errors) for order in (1, 2))
    y = linear.simulate(50, random_seed=0)["observed"].values[0]
    truth = terms(nlf.Kalman(), linear, y).sum()
    assert_unbiased(estimates(nlf.Particle(1000), linear, y, 50), truth, 0.03)
    y = pruned.simulate(50, random_seed=0)["observed"].values[0]
    assert estimates(nlf.Particle(1000), pruned, y, 20).std() < 0.3

    # With the file's own errors and few periods, the bootstrap can check the guide.
    noisy = model.state_space(order=2)
    guided = estimates(nlf.Particle(), noisy, y[:3], 20)
    blind = estimates(nlf.Particle(100_000, proposal="bootstrap"), noisy, y[:3], 30)
    assert_unbiased(blind, guided.mean(), 0.03, guided.std() / np.sqrt(20))


def test_guide_keeps_both_modes_of_a_squared_state():
    ssm = nlf.StateSpace(
        lambda x, w: 0.5 * x + w, lambda x: pm.Normal.dist(x[0] ** 2, 0.3), pm.Normal.dist(0.2, 1)
    )
    y = [2.0, 0.1, np.nan, 3.0, 1.0]
    truth = terms(nlf.Quadrature(), ssm, y).sum()
    assert_unbiased(estimates(nlf.Particle(1000), ssm, y, 400), truth, 0.02)


def test_guide_for_large_counts():
    ssm = nlf.StateSpace(
        lambda x, w: 0.9 * x + 0.5 * w,
        lambda x: pm.Poisson.dist(pt.exp(7 + x[0])),
        pm.Normal.dist(0, 1),
    )
    y = ssm.simulate(20, random_seed=2)["observed"].values[0]
    guided, blind = (
        estimates(nlf.Particle(2000, proposal=p), ssm, y, 100) for p in ("guided", "bootstrap")
    )
    assert guided.std() < blind.std() / 4
    grid, step = np.linspace(-6, 6, 3001, retstep=True)
    moves = step * scipy.stats.norm.pdf(grid[:, None], 0.9 * grid, 0.5)
    masses = step * scipy.stats.norm.pdf(grid)
    for count in y:
        masses = moves @ (masses * scipy.stats.poisson.pmf(count, np.exp(7 + grid)))
    assert_unbiased(guided, np.log(masses.sum()), 0.01)


def test_another_seed_compiles_nothing():
    first = terms(nlf.Particle(100), VOLATILITY, returns())
    np.testing.assert_array_equal(terms(nlf.Particle(100), VOLATILITY, returns()), first)
    compiled, other = (
        len(codegen._addresses),
        dataclasses.replace(nlf.Particle(100), random_seed=2**70),
    )
    assert terms(other, VOLATILITY, returns()).sum() != first.sum()
    assert len(codegen._addresses) == compiled


def test_it_is_not_for_sampling():
    with pm.Model() as model:
        ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.2)
        pm.Potential("y", nlf.Particle(100).loglik(ssm, [0.3, -1.0]))
        for attempt in (model.dlogp, pm.sample, nlf.fit_map):
            with pytest.raises(nlf.ModelError, match="no gradient"):
                attempt()


def test_memory_does_not_grow_with_the_periods():
    def peak(periods):
        tracemalloc.start()
        # So many that the clouds never come from the pool, which tracemalloc does not see.
        estimates(nlf.Particle(2_500_000), VOLATILITY, returns()[:periods], 1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    assert 2_500_000 * 8 < peak(20) < 1.1 * peak(2)


def test_refusals():
    with pytest.raises(nlf.UnsupportedModelError, match=r"640.0 GB.*at most particles=62_500_000"):
        nlf.Particle(10**10).loglik(VOLATILITY, [0.3])
    with pytest.raises(ValueError, match=r"cannot smooth.*GB"):
        nlf.Particle(10**7).smooth(VOLATILITY, sp500())
    with pytest.raises(ValueError, match="fewer draws"):
        nlf.Particle().smooth(VOLATILITY, sp500(), draws=10**6)
    start = pm.Normal.dist(0, 1)
    with pytest.raises(nlf.UnsupportedModelError, match="no noise"):
        exact = nlf.StateSpace(lambda x, w: x + w, lambda x: x, start)
        nlf.Particle(proposal="nais").loglik(exact, [0.3])
    cauchy = nlf.StateSpace(lambda x, w: x + w, lambda x: pm.Cauchy.dist(x[0], 1), start)
    with pytest.raises(nlf.UnsupportedModelError, match='proposal="bootstrap"'):
        nlf.Particle(proposal="guided").loglik(cauchy, [0.3])
    for bad in (
        {"particles": 0},
        {"random_seed": None},
        {"random_seed": -1},
        {"proposal": "best"},
        {"tempered": "yes"},
    ):
        with pytest.raises(ValueError, match=next(iter(bad))):
            nlf.Particle(**bad)


def test_impossible_data_fail_from_their_period_on():
    ssm = nlf.StateSpace(
        lambda x, w: x + 0.1 * w, lambda x: pm.Uniform.dist(x[0], x[0] + 1), pm.Normal.dist(0, 0.1)
    )
    y = [0.5, 0.4, 50.0, 0.5]
    np.testing.assert_array_equal(np.isneginf(terms(nlf.Particle(), ssm, y)), [0, 0, 1, 1])
    with pytest.warns(UserWarning, match="failed at label 2"):
        assert np.isfinite(nlf.Particle().filter(ssm, y)["state_mean"][:2]).all()
    with pytest.raises(nlf.ModelError, match="failed at label 2"):
        nlf.Particle().smooth(ssm, y)


def heavy_tailed(p):
    return nlf.StateSpace(
        lambda x, w: p[0] * x + p[1] * w,
        lambda x: pm.Normal.dist(x[0] + p[2] * x[0] ** 2, p[3]),
        pm.Normal.dist(0, p[1]),
        shock_dist=pm.StudentT.dist(p[4], sigma=pt.sqrt(1 - 2 / p[4])),
    )


@pytest.mark.hostile
@pytest.mark.parametrize(
    ("build", "point"),
    [
        (
            lambda p: nlf.models.stochastic_volatility(*(p[i] for i in range(4))),
            [0, 0.9, 0.2, -0.5],
        ),
        (lambda p: nlf.models.ucsv(p[0], p[1], phi_cycle=p[2], mu_trend=p[3]), [0.4, 0.3, 0.9, -1]),
        (heavy_tailed, [0.9, 0.5, 0.1, 0.2, 5]),
    ],
)
def test_hostile(build, point):
    check_hostile(nlf.Particle(131), build, point, returns(50), gradient=False)
