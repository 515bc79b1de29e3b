"""What holds for every filter, on a model that all of them take."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_nlfilter as nlf
from tests.support import evaluate, objective, terms

# Each filter, and how close it comes on a linear Gaussian model.
TOLERANCES = {
    nlf.Quadrature(): 1e-7,
    nlf.MixtureGaussian(): 1e-7,
    nlf.MixtureGaussian(1, nodes=40, adaptive=False): 1e-7,
    nlf.AssumedDensity(): 1e-9,
    nlf.Kalman(): 1e-9,
    nlf.EKF(): 1e-9,
    nlf.UKF(): 1e-9,
    nlf.CDKF(): 1e-9,
    nlf.Taylor(): 1e-9,
    nlf.QKF(): 1e-9,
    nlf.NAIS(): 1e-3,
    nlf.Particle(): 0.2,
}
pytestmark = pytest.mark.parametrize("filter", TOLERANCES, ids=str)
POINT = np.array([0.8, 0.5, 1.5])
Y = np.random.default_rng(0).normal(size=(60, 2)) * 2
Y[:2] = Y[10:35] = Y[-2:] = Y[4, 0] = Y[40, 1] = np.nan
Y[6] = 0


def linear(p, unit=1.0):
    return nlf.StateSpace(
        lambda x, w: p[0] * x + unit * p[1] * w,
        lambda x: pm.Normal.dist([x[0], 0.5 * x[0] + unit], unit * p[2]),
        pm.Normal.dist(0, unit * 0.7),
    )


def exact(y):
    t, seen = np.arange(len(y)), ~np.isnan(y.ravel())
    loadings = np.tril(0.8 ** np.abs(t[:, None] - t)) * np.where(t, 0.5, 0.7)
    design = np.kron(loadings, [[1], [0.5]])[seen]
    cov = design @ design.T + 1.5**2 * np.eye(seen.sum())
    return stats.multivariate_normal(cov=cov).logpdf((y - [0, 1]).ravel()[seen])


def value_and_gradient(filter, build, y):
    return objective(filter, build, 3, y, gradient=not isinstance(filter, nlf.Particle))(POINT)


def test_gaps_and_zeros(filter):
    value, gradient = value_and_gradient(filter, linear, Y)
    assert value == pytest.approx(exact(Y), abs=TOLERANCES[filter])
    assert np.isfinite(gradient).all()
    if not isinstance(filter, nlf.NAIS):
        whole, later_gaps = terms(filter, linear(POINT), Y), Y.copy()
        later_gaps[38:] = np.nan
        assert not whole[np.isnan(Y).all(axis=1)].any()
        np.testing.assert_allclose(
            terms(filter, linear(POINT), later_gaps)[:38], whole[:38], rtol=1e-9
        )


def test_an_outlier_of_20_sds(filter):
    y = Y.copy()
    y[45, 0] = 20 * 1.7
    value, gradient = value_and_gradient(filter, linear, y)
    assert np.isfinite([value, *gradient]).all()
    # The outlier moves the state beyond the last node or particle of these two.
    if getattr(filter, "adaptive", True) and not isinstance(filter, nlf.Particle):
        assert value == pytest.approx(exact(y), abs=TOLERANCES[filter])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_shift_the_likelihood_by_the_jacobian(filter, unit):
    value, gradient = value_and_gradient(filter, linear, Y)
    scaled = value_and_gradient(filter, lambda p: linear(p, unit), unit * Y)
    assert scaled[0] + np.isfinite(Y).sum() * np.log(unit) == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(scaled[1], gradient, atol=1e-6)


def test_results_have_the_same_form(filter):
    ssm, order = (
        linear(POINT),
        ["draw", "time", "state", "state_aux", "observed_state", "observed_state_aux"],
    )
    results = {
        "state_mean state_cov predicted_state_mean predicted_state_cov predicted_observed_mean "
        "predicted_observed_cov residual loglik": filter.filter(ssm, Y),
        "state_mean state_cov states": filter.smooth(ssm, Y, draws=3, random_seed=1),
        "states observed": filter.forecast(ssm, Y, 2, draws=3, random_seed=1),
    }
    for names, result in results.items():
        for name in names.split():
            assert list(result[name].dims) == sorted(result[name].dims, key=order.index)
            assert name == "residual" or np.isfinite(result[name]).all()
    assert filter.smooth(ssm, Y, draws=0).sizes["draw"] == 0
    assert filter.smooth(ssm, Y, draws=3, random_seed=1).equals(
        results["state_mean state_cov states"]
    )


def test_one_period(filter):
    assert terms(filter, linear(POINT), Y[2:3]).sum() == pytest.approx(
        exact(Y[2:3]), abs=TOLERANCES[filter]
    )
    assert np.isfinite(filter.smooth(linear(POINT), Y[2:3], draws=2)["states"]).all()


def test_a_term_survives_pickling(filter):
    term = filter.loglik(linear(pt.constant(POINT)), Y)
    np.testing.assert_array_equal(evaluate(pickle.loads(cloudpickle.dumps(term))), evaluate(term))


def test_the_workspace_owns_its_memory(filter):
    """Otherwise another thread could overwrite it before the gradient is taken."""
    _, data, engine = filter._bind(linear(POINT), Y, None)
    _, workspace = engine.likelihood.value(np.empty(0), data.rows)
    assert workspace.base is not None or workspace.flags.owndata
