import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.support import check_gradient, terms

Y = pd.DataFrame({"r": [0.3, np.nan, -2.0], "m": [-0.4, 0.2, np.nan], "n": [2, 0, 5]})


def realised(p):
    """Returns, a realised measure of their variance, and a count of trades."""
    return nlf.StateSpace(
        lambda x, w: p[0] * x + 0.4 * w,
        lambda x: [
            pm.StudentT.dist(p[1], sigma=pt.exp(x[0] / 2)),
            pm.Normal.dist(x[0], p[2]),
            pm.Poisson.dist(pt.exp(1 + x[0])),
        ],
        pm.Normal.dist(0, 0.7),
        observed=["r", "m", "n"],
    )


def test_the_likelihood_is_the_integral_of_the_product():
    x, step = np.linspace(-7, 7, 1401, retstep=True)
    masses, moves = (
        step * stats.norm.pdf(x, 0, 0.7),
        step * stats.norm.pdf(x[:, None], 0.8 * x, 0.4),
    )
    for r, m, n in Y.to_numpy():
        each = stats.t.pdf(r, 5, 0, np.exp(x / 2)), stats.norm.pdf(m, x, 0.6)
        masses = moves @ (masses * np.nanprod(each, axis=0) * stats.poisson.pmf(n, np.exp(1 + x)))
    found = terms(nlf.Quadrature(), realised([0.8, 5, 0.6]), Y).sum()
    assert found == pytest.approx(np.log(masses.sum()), abs=1e-6)
    check_gradient(nlf.MixtureGaussian(components=1), realised, [0.8, 5, 0.6], Y)


def test_simulated_series_have_standard_normal_quantile_residuals():
    ssm = realised([0.8, 5, 0.6])
    y = ssm.simulate(1500, random_seed=0)["observed"].values[0]
    assert (y[:, 2] % 1 == 0).all()
    for residuals in nlf.Quadrature().filter(ssm, y, random_seed=0)["quantile_residual"].values.T:
        assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_each_series_has_its_own_support():
    with pytest.raises(nlf.DataError, match=r"2.5 in column 'n'.*Poisson"):
        nlf.Quadrature().loglik(realised([0.8, 5, 0.6]), Y.assign(n=2.5))


def test_a_list_of_normals_is_linear_and_gaussian():
    listed = nlf.StateSpace(
        lambda x, w: 0.5 * x + w,
        lambda x: [pm.Normal.dist([x[0], 2 * x[0]], [1, 2]), 3 * x[0]],
        pm.Normal.dist(),
    )
    whole = nlf.LinearQuadratic(0.5, 1, [[1], [2], [3]], [1, 4, 0], initial=pm.Normal.dist())
    np.testing.assert_allclose(terms(nlf.Kalman(), listed, Y), terms(nlf.Kalman(), whole, Y))
