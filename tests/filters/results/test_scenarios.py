"""Conditional forecasts, against smoothers that see the conditions as data, and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf

KALMAN = nlf.Kalman()
PAIR = nlf.LinearQuadratic(
    [[0.8, 0.3], [0, 0.5]], [1, 0.5], np.eye(2), [0.2, 0.4], states=["p", "q"], observed=["a", "b"]
)
QUARTERS = pd.period_range("2020Q1", periods=6, freq="Q")
Y = pd.DataFrame({"a": [0.3, -1.2, 0.8], "b": [1.0, 0.4, np.nan]}, QUARTERS[:3])


def assert_moments(paths, mean, cov, error):
    assert_allclose(paths.mean("draw"), mean, atol=error)
    assert_allclose(paths.var("draw"), np.diagonal(cov, axis1=1, axis2=2), atol=2 * error)


def test_the_conditional_distribution_is_the_smoothed_one():
    conditions = pd.DataFrame({"a": [np.nan, 3.0], "b": [-1.0, np.nan]}, QUARTERS[3:5])
    result = KALMAN.forecast(PAIR, Y, 3, conditions=conditions, draws=20_000, random_seed=0)
    longer = pd.concat([Y, conditions]).reindex(QUARTERS)
    expected = KALMAN.smooth(PAIR, longer, draws=0).isel(time=slice(3, None))
    assert_allclose(result["state_mean"], expected["state_mean"], atol=1e-12)
    assert_moments(result["states"], expected["state_mean"], expected["state_cov"], 0.03)
    assert_allclose(result["observed"][:, 1, 0], 3)


def test_a_surprise_leaves_earlier_periods_and_other_shocks_alone():
    conditions = pd.DataFrame({"p": [4.0]}, QUARTERS[4:5])
    result = KALMAN.forecast(PAIR, Y, 3, conditions=conditions, using="w0", random_seed=0)
    free = KALMAN.filter(PAIR, Y.reindex(QUARTERS))["state_mean"][3:]
    assert_allclose(result["state_mean"][0], free[0])
    assert_allclose(result["state_mean"][:, 1], free[:, 1])
    assert_allclose(result["states"][:, 1, 0], 4)
    assert result["states"][:, 1, 1].std() > 0.5


def test_a_pinned_return_moves_the_volatility_as_data_would():
    ssm, y = nlf.models.stochastic_volatility(0, 0.9, 0.4, -0.5), [0.3, -1.2, 0.8]
    exact, conditions = nlf.Quadrature(), {ssm.simulate(1)["observed_state"].item(): [-3, 2.5]}
    result = exact.forecast(ssm, y, 2, conditions=conditions, draws=4000, random_seed=0)
    expected = exact.smooth(ssm, [*y, -3, 2.5], draws=0).isel(time=slice(3, None))
    assert_moments(result["states"], expected["state_mean"], expected["state_cov"], 0.04)


def test_a_pinned_count_and_a_pinned_state_in_a_nonlinear_model():
    ssm = nlf.StateSpace(
        lambda x, w: 0.8 * x + 0.4 * w, lambda x: pm.Poisson.dist(pt.exp(x[0])), pm.Normal.dist()
    )
    exact, options = nlf.Quadrature(), {"draws": 4000, "random_seed": 0}
    result = exact.forecast(ssm, [1, 0], 2, conditions={"y0": [np.nan, 4]}, **options)
    expected = exact.smooth(ssm, [1, 0, np.nan, 4], draws=0).isel(time=slice(2, None))
    assert_moments(result["states"], expected["state_mean"], expected["state_cov"], 0.04)
    result = exact.forecast(ssm, [1, 0], 2, conditions={"x0": [1.0]}, using="w0", **options)
    assert result["observed"][:, 0].mean() == pytest.approx(np.e, abs=0.1)
    with pytest.raises(nlf.ModelError, match="cannot fix a Poisson"):
        exact.forecast(ssm, [1, 0], 2, conditions={"y0": [4]}, using="w0")
    with pytest.raises(nlf.DataError, match="whole number"):
        exact.forecast(ssm, [1, 0], 2, conditions={"y0": [4.5]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"p": [1], "q": [1]}, "using": "w0"}, "2 conditions need as many"),
        ({"conditions": {"p": [1]}, "using": "w1"}, "p at 2020Q4 cannot be met: no shock"),
        ({"conditions": {"r": [1]}}, "Choose from p, q, a, b"),
        ({"conditions": {"p": [1, 1, 1]}}, "3 rows"),
        ({"conditions": Y}, "row for 2020Q1"),
        ({"conditions": {"p": [1]}, "using": "e"}, "using must be"),
        ({"using": "w0"}, "needs conditions"),
    ],
)
def test_conditions_that_cannot_be_met(options, message):
    with pytest.raises(ValueError, match=message):
        KALMAN.forecast(PAIR, Y, 2, **options)


def test_a_state_that_the_data_already_determine():
    ssm = nlf.StateSpace(
        lambda x, w: [w[0], x[0]], lambda x: x[0], pm.Normal.dist([0, 0]), shocks=1
    )
    KALMAN.forecast(ssm, [0.3, 0.8], 1, conditions={"x1": [0.8]})
    with pytest.raises(nlf.ModelError, match="follow from the data"):
        KALMAN.forecast(ssm, [0.3, 0.8], 1, conditions={"x1": [0.7]})
