import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.support import check_gradient, terms

X = np.c_[np.ones(30), np.cos(np.arange(30.0))]
B = np.array([0.4, -2.0])
Y = np.where(np.arange(30) % 7 == 3, np.nan, np.sin(np.arange(30.0) ** 2) + X @ B)
FILTER = nlf.MixtureGaussian(components=1)


def volatility(leverage, mean=0):
    return nlf.models.stochastic_volatility(0, 0.9, 0.3, -0.7, mean=mean, leverage=leverage)


@pytest.mark.parametrize("leverage", ["next", "same"])
def test_a_regression_is_the_model_of_its_residuals(leverage):
    ssm, plain = volatility(leverage, lambda u: u @ B), volatility(leverage)
    assert_allclose(terms(FILTER, ssm, Y, inputs=X), terms(FILTER, plain, Y - X @ B), atol=1e-9)
    options = {"draws": 5, "random_seed": 0}
    with_mean = FILTER.forecast(ssm, Y[:20], 10, inputs=X, **options)["observed"]
    without = FILTER.forecast(plain, (Y - X @ B)[:20], 10, **options)["observed"]
    assert_allclose(with_mean, without + (X @ B)[20:, None], atol=1e-8)
    drawn = ssm.simulate(30, inputs=X, **options)["observed"]
    assert_allclose(drawn, plain.simulate(30, **options)["observed"] + (X @ B)[:, None], atol=1e-8)


def test_the_gradient_in_the_coefficients():
    check_gradient(FILTER, lambda b: volatility("next", lambda u: u @ b), B, Y, inputs=X)
