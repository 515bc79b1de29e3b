"""The package's own compilation of a PyMC model, against PyMC's."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.inference.optimisation.objective import Objective
from tests.inference import cases
from tests.inference.cases import noisy_ar, noisy_ar_data

Y, KALMAN = noisy_ar_data(20), nlf.Kalman()


def assert_agrees_with_pymc(model, is_compiled, spread=0.5):
    objective = Objective(model, uses_priors=True)
    assert (objective.circuit is not None) == is_compiled
    space, logp = objective.space, model.logp(jacobian=False)
    outputs = [logp, model.dlogp(jacobian=False), model.logp() - logp]
    theirs = model.compile_fn(outputs, inputs=space.inputs, mode="FAST_COMPILE")
    for move in np.random.default_rng(0).normal(0, spread, (2, len(space.home))):
        point = objective(space.home + move)
        ours = point.value, point.gradient, objective.log_jacobian(point.position)
        for got, expected in zip(ours, theirs(space.point(point.position))):
            assert_allclose(got, expected, rtol=1e-9, atol=1e-9)


def test_priors_transforms_and_other_observations():
    with pm.Model() as model:
        scale = pm.Gamma("scale", 2, pm.Data("rate", 1.5))
        shares = pm.Dirichlet("shares", [1, 2, 3])
        effects = pm.ZeroSumNormal("effects", scale, shape=3)
        limit = pm.InverseGamma("limit", 3, 2)
        sd = pm.Uniform("sd", 0.1, 1 + limit)
        mean = pm.TruncatedNormal("mean", effects @ shares, 2, lower=-1)
        pm.Potential("y", KALMAN.loglik(noisy_ar(mean, pm.Beta("phi", 2, 2), sd), Y))
        pm.StudentT("other", 2 + limit, mu=effects[[0, 2, 2, 1]], observed=Y[:4])
        pm.Potential("penalty", -pt.abs(effects))
    assert_agrees_with_pymc(model, is_compiled=True)


def test_weighted_terms_of_several_filters():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        first, second = (KALMAN.loglik(noisy_ar(mean, phi), Y) for phi in (0.2, 0.8))
        pm.Potential("y", 0.5 * first[4:].sum() - second.mean() + 3)
        pm.Potential("again", first)
        KALMAN.observe("z", noisy_ar(mean**2), [0.3, np.nan, 1.0])
    assert_agrees_with_pymc(model, is_compiled=True)


def test_a_dsge_solution_feeds_the_filter():
    dsge = nlf.dsge.read_mod(Path(__file__).parents[3] / "examples/models/nk_small.mod")
    y = dsge.state_space().simulate(20, random_seed=0)["observed"][0]
    with pm.Model() as model:
        pm.Potential("y", KALMAN.loglik(dsge.state_space(params=dsge.priors()), y))
    assert_agrees_with_pymc(model, is_compiled=True, spread=0.02)


def gaussian_process(mean):
    x = np.linspace(0, 1, 200)
    cov = pt.exp(-pt.abs(pt.as_tensor(x)[:, None] - x) * (1 + mean**2))
    pm.MvNormal("path", np.zeros(200), cov, observed=np.sin(x))


@pytest.mark.parametrize(
    ("wrap", "add"),
    [
        (lambda terms: pt.maximum(terms, -3), None),
        (lambda terms: pt.clip(terms, -50, 50), None),
        (lambda terms: terms, gaussian_process),
        (lambda terms: terms, lambda mean: pm.Potential("sorted", pt.sort(mean * Y)[0])),
    ],
    ids=["floor", "clip", "large", "no scalar form"],
)
def test_what_is_left_to_pytensor(wrap, add):
    with cases.unknown_mean(Y, wrap=wrap) as model:
        if add:
            add(model["mean"])
    assert_agrees_with_pymc(model, is_compiled=False)


def test_logarithms_stay_finite_where_pytensor_keeps_them_so():
    with cases.unknown_mean(Y) as model:
        pm.Beta("share", 2, 3)
        pm.NormalMixture("either", [0.5, 0.5], [-1, 1], 1)
        objective = Objective(model, uses_priors=True)
    near, far = (objective(np.array([0, x, x])) for x in (50.0, 60.0))
    # (1 - share)^2 falls as exp(-2x), and the nearer component is all that counts.
    assert far.value - near.value == pytest.approx(-2 * 10 - (59**2 - 49**2) / 2)
    assert_allclose(far.gradient[1:], [-2, -59])
    assert objective.circuit is not None
