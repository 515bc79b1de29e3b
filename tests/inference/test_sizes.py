"""Every inference function on a model with 100 scalar parameters, whose posterior is normal."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.inference.cases import noisy_ar, noisy_ar_cov, noisy_ar_data, posterior_of_mean

COUNT, Y = 100, noisy_ar_data(300)
DESIGN = np.eye(COUNT)[np.arange(len(Y)) % COUNT]
NAMES = [f"x{i}" for i in range(COUNT)]


def exact(prior_sd=2.0):
    weighted = np.linalg.solve(noisy_ar_cov(len(Y)), DESIGN)
    cov = np.linalg.inv(DESIGN.T @ weighted + np.eye(COUNT) / prior_sd**2)
    return cov @ weighted.T @ Y, cov


@pytest.fixture(scope="module")
def model():
    """A mean for each season. Their sum makes PyTensor build one addition of 100 operands."""
    with pm.Model() as model:
        effects = [pm.Normal(name, 0, 2) for name in NAMES]
        pm.Deterministic("total", sum(effects))
        ssm = noisy_ar(lambda u: u @ pt.stack(effects))
        pm.Potential("y", nlf.Kalman().loglik(ssm, Y, inputs=DESIGN))
    return model


def test_point_estimates_and_their_correction(model):
    mode, (mean, cov) = nlf.fit_map(model=model), exact()
    assert_allclose([mode.params[name] for name in NAMES], mean, atol=1e-5)
    assert_allclose(mode.cov, cov, atol=1e-7)
    assert mode.se["total"] == pytest.approx(np.sqrt(cov.sum()))
    draws = mode.to_idata(draws=50, random_seed=0)
    assert nlf.correct(draws, nlf.Kalman(), model=model).ess == pytest.approx(50)
    maximum = nlf.fit_qml(model=model)
    assert_allclose([maximum.params[name] for name in NAMES], exact(np.inf)[0], atol=1e-4)


def test_refits(model):
    many = nlf.fit_many([Y], method="map", model=model)
    compared = nlf.compare_filters([nlf.Kalman()], method="map", model=model).table
    for table in (many, compared):
        assert_allclose(table[NAMES].iloc[0], exact()[0], atol=1e-5)


def test_a_model_that_is_left_to_pytensor():
    with pm.Model():
        mean = sum(pm.Normal(name) for name in NAMES[:36]) / 3
        pm.Potential("y", pt.maximum(nlf.Kalman().loglik(noisy_ar(mean), Y[:20]), -1e6))
        mode = nlf.fit_map()
    assert sum(mode.params.values()) / 3 == pytest.approx(posterior_of_mean(Y[:20]).mean())


def test_sample(model):
    posterior, (mean, cov) = nlf.sample(50, random_seed=0, model=model)["posterior"], exact()
    draws = np.array([posterior[name].values.ravel() for name in NAMES])
    errors = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert_allclose([errors.mean(), errors.std()], [0, 1], atol=0.04)
