"""`Inversion`, against closed forms."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_nlfilter as nlf
from tests.filters.checks import check_data_gradient, check_resuming
from tests.support import check_gradient, check_hostile, objective, terms

INVERSION = nlf.Inversion()
POINT = np.array([0.7, 0.4, 0.3, 0.2, 6.0])
Y = np.exp(0.5 * np.random.default_rng(0).normal(size=(12, 2)))


def volatile(p, is_heavy=False):
    """A log variance, a return that it scales, and that return's lag, seen through a mixture."""

    def transition(x, w):
        h = p[0] * x[0] + p[1] * w[1]
        return [h, p[2] * pt.sin(x[2]) + pt.exp(h / 2) * w[0], x[1]]

    return nlf.StateSpace(
        transition,
        lambda x: pt.stack([pt.exp(x[1] + p[3] * x[0]), pt.exp(x[0])]),
        pm.Normal.dist(pt.stack([p[3], 0.1, -p[2]]), 1),
        shocks=2,
        shock_dist=pm.StudentT.dist(p[4], sigma=pt.sqrt(1 - 2 / p[4])) if is_heavy else None,
    )


@pytest.mark.parametrize(
    ("is_heavy", "law"), [(False, stats.norm), (True, stats.t(6, 0, (2 / 3) ** 0.5))]
)
def test_is_the_density_of_the_data_by_a_change_of_variables(is_heavy, law):
    h = np.r_[0.2, np.log(Y[1:, 1])]
    r = np.r_[0.1, np.log(Y[1:, 0]) - 0.2 * h[1:]]
    lag, sd = np.r_[-0.3, r[:-1]], np.exp(h[1:] / 2)
    expected = law.logpdf((h[1:] - 0.7 * h[:-1]) / 0.4) + law.logpdf(
        (r[1:] - 0.3 * np.sin(lag[:-1])) / sd
    )
    expected = np.r_[0, expected - np.log(0.4 * sd * Y[1:].prod(axis=1))]
    ssm = volatile(POINT, is_heavy)
    assert_allclose(terms(INVERSION, ssm, Y), expected, atol=1e-11)
    for result in (INVERSION.filter(ssm, Y), INVERSION.smooth(ssm, Y, draws=2)):
        assert_allclose(result["state_mean"], np.c_[h, r, lag], atol=1e-12)
        assert not result["state_cov"].any()
    assert_allclose(result["states"][1], np.c_[h, r, lag], atol=1e-12)
    check_gradient(INVERSION, lambda p: volatile(p, is_heavy), POINT, Y)


def test_predictions_and_forecasts_start_from_the_solved_state():
    expected = np.exp(0.7 * np.log(Y[1:, 1]) + 0.08)
    result = INVERSION.filter(volatile(POINT), Y)
    assert_allclose(result["predicted_observed_mean"][2:, 1], expected[:-1])
    assert_allclose(result["predicted_observed_cov"][2:, 1, 1], expected[:-1] ** 2 * np.expm1(0.16))
    future = INVERSION.forecast(volatile(POINT), Y, 1, draws=20_000, random_seed=0)
    assert future["observed"][:, 0, 1].mean() == pytest.approx(expected[-1], rel=0.01)


@pytest.mark.hostile
def test_hostile_draws():
    check_hostile(INVERSION, volatile, POINT, Y)


def single(shape):
    return nlf.StateSpace(lambda x, w: shape(w), lambda x: x[0], pm.Normal.dist(0, 1))


def test_data_that_no_shock_can_give_are_impossible():
    """The parabola's lowest value is -2.5."""
    y = [0.0, -2.4, -2.6, 0.0]
    found = terms(INVERSION, single(lambda w: w + 0.1 * w * w), y)
    assert_allclose(found, [0, stats.norm.logpdf(-4) - np.log(0.2), -np.inf, -np.inf])
    value, gradient = objective(INVERSION, lambda p: single(lambda w: w + p * w * w), 1, y)([0.1])
    assert value == -np.inf
    assert not gradient.any()
    with pytest.warns(UserWarning, match="failed at label 2"):
        INVERSION.filter(single(lambda w: w + 0.1 * w * w), y)


def test_a_root_is_found_although_the_slope_at_no_shock_is_zero():
    found = terms(INVERSION, single(lambda w: w**3), [0.0, -8.0])
    assert found[1] == pytest.approx(stats.norm.logpdf(2) - np.log(12))


def test_a_second_likely_root_is_reported():
    def run(curvature):
        INVERSION.filter(single(lambda w: w + curvature * w * w), [0.0, 2.0])

    with warnings.catch_warnings(action="error", category=nlf.ApproximationWarning):
        run(0.1)
    # The roots are 1 and -2, and the slopes there are equally steep.
    with pytest.warns(nlf.ApproximationWarning, match=f"add about {np.log1p(np.exp(-1.5)):.2g} "):
        run(1.0)


def test_a_shock_without_variance_does_not_count():
    ssm = nlf.LinearQuadratic(
        [[0.5, 0.2], [1, 0]], np.diag([0.25, 0]), [[1, 0]], 0.0, initial=pm.Normal.dist([0, 0], 1)
    )
    y = np.array([0.0, 0.4, -0.3, 0.8])
    expected = stats.norm.logpdf(y[1:], 0.5 * y[:-1] + 0.2 * np.r_[0, y[:-2]], 0.5)
    assert_allclose(terms(INVERSION, ssm, y)[1:], expected)


@pytest.mark.parametrize(
    ("transition", "observation", "reason"),
    [
        (lambda x, w: x + w, lambda x: pm.Normal.dist(x, 1), "has noise"),
        (lambda x, w: x + w[0], lambda x: x, "as many shocks as series, not 1 and 2"),
        (lambda x, w: [w[0] + w[1], x[0]], lambda x: x, "y1 has no shock of its own"),
    ],
)
def test_other_models_are_refused_with_the_reason(transition, observation, reason):
    ssm = nlf.StateSpace(transition, observation, pm.Normal.dist([0, 0], 1))
    with pytest.raises(nlf.UnsupportedModelError, match=reason):
        INVERSION.loglik(ssm, Y)


def test_gaps_are_refused_but_for_a_first_period_that_is_not_used():
    y = Y.copy()
    y[0] = np.nan
    assert_allclose(terms(INVERSION, volatile(POINT), y), terms(INVERSION, volatile(POINT), Y))
    y[4, 1] = np.nan
    with pytest.raises(nlf.DataError, match=r"missing.*4.*without gaps"):
        INVERSION.loglik(volatile(POINT), y)


def test_gradient_in_the_data():
    check_data_gradient(lambda p: INVERSION.loglik(volatile(POINT), Y * p).sum(), [1.1, 0.9])


def test_resuming_equals_filtering_everything():
    check_resuming(INVERSION, volatile(POINT), Y)


def test_quantiles_are_exact_or_warn():
    with warnings.catch_warnings(action="error", category=nlf.ApproximationWarning):
        linear = INVERSION.filter(single(lambda w: 2 * w), [0.0, 0.5], levels=[0.05])
    assert linear["predicted_quantile"][1].item() == pytest.approx(2 * stats.norm.ppf(0.05))
    with pytest.warns(nlf.ApproximationWarning, match="not linear in normal shocks"):
        INVERSION.filter(single(lambda w: w + w**3), [0.0, 0.5], levels=[0.05])
