"""The auxiliary, tempered and NAIS-guided filters, and how collapse is reported."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_nlfilter as nlf
from pymc_nlfilter.statespace.data.observations import read_inputs
from tests.filters.particle.support import assert_moments, assert_unbiased, estimates, inflation
from tests.filters.particle.test_particle import (
    SHOCKS,
    VOLATILITY,
    heavy_tailed,
    precise_system,
    returns,
    walk,
)
from tests.support import check_hostile, terms

PROPOSALS = "bootstrap", "guided", "auxiliary", "nais"
VARIANTS = pytest.mark.parametrize(
    ("proposal", "tempered"), list(itertools.product(PROPOSALS, [False, True]))
)
LEVERAGE = nlf.models.stochastic_volatility(-0.2, 0.8, 0.7, -0.6)
LINEAR = nlf.LinearQuadratic([[0.9, 0.2], [0, 0.5]], np.eye(2), [[1, 0.5]], [[2.0]])


@VARIANTS
@pytest.mark.parametrize(("ssm", "exact"), [(LINEAR, nlf.Kalman()), (LEVERAGE, nlf.Quadrature())])
def test_few_particles_are_unbiased(proposal, tempered, ssm, exact):
    y = [0.1, np.nan, -2.5, 0.3, 1.5]
    filter = nlf.Particle(20, proposal=proposal, tempered=tempered)
    assert_unbiased(estimates(filter, ssm, y, 1000), terms(exact, ssm, y).sum(), 0.04)


@pytest.mark.parametrize("options", [{"proposal": "auxiliary"}, {"tempered": True}])
def test_tabulated_shocks_are_unbiased(options):
    shock_dist, density = SHOCKS["disasters"]
    grid, step = np.linspace(-12, 12, 4801, retstep=True)
    truth = (
        scipy.stats.norm.pdf(0.2, 0, 0.1) * density(grid) @ scipy.stats.norm.pdf(-3.5, grid, 0.1)
    )
    filter = nlf.Particle(300, **{"proposal": "bootstrap", **options})
    values = estimates(filter, walk(shock_dist, 0.1), [0.2, -3.5], 500)
    assert_unbiased(values, np.log(truth * step), 0.05)


def test_the_auxiliary_filter_is_fully_adapted_on_a_linear_model():
    ssm, y, exact = precise_system(0.3)
    guided, auxiliary = (
        estimates(nlf.Particle(500, proposal=p), ssm, y, 200) for p in PROPOSALS[1:3]
    )
    assert_unbiased(auxiliary, exact.loglik(), 0.03)
    assert auxiliary.std() < guided.std()
    result = nlf.Particle(20_000, proposal="auxiliary").filter(ssm, y)
    assert_moments(result["state_mean"], result["state_cov"], exact.moments(0), 0.1)


def test_tempering_survives_an_outlier_that_the_bootstrap_does_not():
    ssm = nlf.LinearQuadratic(0.5, 1.0, 1.0, 0.01)
    y = [0.3, -0.5, 7.0, 3.0, 1.0]
    exact, blind = nlf.Kalman().filter(ssm, y), nlf.Particle(2000, proposal="bootstrap")
    assert estimates(blind, ssm, y, 5).max() < exact["loglik"].sum() - 100
    tempered = nlf.Particle(2000, proposal="bootstrap", tempered=True)
    assert_unbiased(estimates(tempered, ssm, y, 40), exact["loglik"].values.sum(), 0.03)
    for method in ("filter", "smooth"):
        ours, theirs = (getattr(f, method)(ssm, y) for f in (tempered, nlf.Kalman()))
        expected = theirs["state_mean"].values, theirs["state_cov"].values
        assert_moments(ours["state_mean"], ours["state_cov"], expected, 0.3)


def test_nais_proposal_on_long_samples():
    ssm, y = nlf.models.stochastic_volatility(-0.2, 0.97, 0.2, -0.6), returns(1000)
    values = estimates(nlf.Particle(200, proposal="nais"), ssm, y, 30)
    assert_unbiased(values, terms(nlf.Quadrature(), ssm, y).sum(), 0.03)
    values = estimates(nlf.Particle(2000), nlf.models.ucsv(0.45, 0.35), inflation(), 30)
    assert_unbiased(values, -421.182, 0.03, 0.006)


def test_the_nais_proposals_terms_are_those_of_their_periods():
    ssm, y = nlf.models.stochastic_volatility(-0.2, 0.9, 0.2), returns(60)
    ours, exact = (terms(f, ssm, y) for f in (nlf.Particle(proposal="nais"), nlf.Quadrature()))
    np.testing.assert_allclose(ours, exact, atol=0.05)
    np.testing.assert_array_equal(ours == 0, np.isnan(y))


@pytest.mark.parametrize("split", [20, 41])
def test_resuming_is_filtering_everything(split):
    _, data, engine = nlf.Particle(500)._bind(VOLATILITY, returns(60), None)
    whole, none = engine.filter(np.empty(0), data.rows), np.empty(0)
    rest = engine.resume(none, data.rows[split:], engine.filter(none, data.rows[:split]).last)
    for name in ("loglik", "state_mean", "predicted_state_cov", "tails"):
        np.testing.assert_allclose(getattr(rest, name), getattr(whole, name)[split:], rtol=1e-9)
    states = engine.states_of(none, rest.last, 5000, np.random.default_rng(0))
    assert states.mean() == pytest.approx(whole.state_mean[-1, 0], abs=0.03)


@pytest.mark.parametrize("filter", [nlf.Particle(20_000), nlf.NAIS(draws=5000)], ids=str)
def test_clouds_have_the_predicted_moments(filter):
    _, data, engine = filter._bind(VOLATILITY, returns(45), None)
    clouds, exact = (
        engine.clouds(np.empty(0), data.rows, None),
        nlf.Quadrature().filter(VOLATILITY, returns(45)),
    )
    points = np.array(np.split(clouds.points[0], clouds.ends[1:-1]))
    expected = exact["predicted_state_mean"].values, exact["predicted_state_cov"].values
    assert_moments(points.mean(axis=1)[:, None], points.var(axis=1)[:, None, None], expected, 0.1)
    assert clouds.weights.sum() == pytest.approx(45)


def test_a_referee_learns_of_collapse_without_a_warning():
    ssm = nlf.StateSpace(
        lambda x, w: [0.5 * x[0] + w[0], x[1], x[2]],
        lambda x, u: pm.Normal.dist(x[0] + x[1] + x[2] * u[0], 2),
        pm.Normal.dist(0, [1, 3, 3]),
        shocks=1,
    )
    inputs = np.sin(np.arange(400.0) ** 2)
    y = ssm.simulate(400, inputs=inputs, random_seed=0)["observed"].values[0]
    model, data, _ = nlf.Kalman()._bind(ssm, y, read_inputs(inputs))
    exact = terms(nlf.Kalman(), ssm, y, inputs=inputs).sum()
    with pytest.warns(nlf.ApproximationWarning, match="collapsed.*nlf.Kalman"):
        nlf.Particle(1000).filter(ssm, y, inputs=inputs)
    with warnings.catch_warnings(action="error"):
        assert "collapsed" in nlf.Particle(300)._engine(model).diagnose([], data.rows)
        engine = nlf.Particle(1000, proposal="nais")._engine(model)
        assert engine.diagnose([], data.rows) is None
        assert engine.likelihood.value([], data.rows)[0].sum() == pytest.approx(exact, abs=0.05)


@pytest.mark.hostile
@pytest.mark.parametrize("options", [{"proposal": "auxiliary"}, {"tempered": True}])
def test_hostile(options):
    point, filter = [0.9, 0.5, 0.1, 0.2, 5], nlf.Particle(131, **options)
    check_hostile(filter, heavy_tailed, point, returns(50)[:6], examples=60, gradient=False)
