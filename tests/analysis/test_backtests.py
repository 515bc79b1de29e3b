from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_nlfilter as nlf
from pymc_nlfilter.analysis.backtests import statistics
from tests.inference.cases import (
    noisy_ar,
    noisy_ar_cov,
    noisy_ar_data,
    posterior_of_mean,
    unknown_mean,
)

Y = pd.Series(noisy_ar_data(60), pd.period_range("2000Q1", periods=60, freq="Q"))


def next_value(past, mean, variance=0.0):
    """The normal distribution of the next value, given the past and what is known of the mean."""
    cov = noisy_ar_cov(len(past) + 1)
    weights = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    spread = cov[-1, -1] - weights @ cov[-1, :-1] + variance * (1 - weights.sum()) ** 2
    return stats.norm(mean + weights @ (past - mean), spread**0.5)


@pytest.mark.parametrize("window", [None, 15])
def test_each_prediction_is_the_closed_form_from_its_own_past(window):
    result = nlf.backtest(
        "2010", refit_every=2, window=window, levels=[0.05], model=unknown_mean(Y)
    )
    assert result.table.index.equals(Y.index[40:]) and len(result.refits) == 10
    for t in range(40, 60):
        origin = t - t % 2
        first = 0 if window is None else origin - window
        law = next_value(Y.values[first:t], posterior_of_mean(Y.values[first:origin]).mean())
        shortfall = law.mean() - law.std() * stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
        expected = Y.iloc[t], law.logpdf(Y.iloc[t]), law.cdf(Y.iloc[t]), law.ppf(0.05), shortfall
        assert_allclose(result.table.iloc[t - 40], expected, atol=1e-5)


def test_later_data_and_the_executor_change_nothing():
    options = {"refit_every": 2, "levels": [0.05]}
    expected = nlf.backtest(30, model=unknown_mean(Y), **options).table
    changed = nlf.backtest(30, model=unknown_mean(Y.mask(Y.index >= "2012Q2", 9)), **options).table
    pd.testing.assert_frame_equal(changed[:"2012Q1"], expected[:"2012Q1"], check_exact=True)
    with ThreadPoolExecutor(2) as pool:
        spread = nlf.backtest(30, model=unknown_mean(Y), executor=pool, **options).table
    pd.testing.assert_frame_equal(spread, expected, check_exact=True)


def test_leave_future_out_is_the_exact_predictive_and_samples_again_after_a_break():
    y = Y + 12 * (np.arange(60) >= 20)
    result = nlf.backtest(5, method="nuts", levels=[0.05], chains=2, model=unknown_mean(y))
    assert 1 < len(result.refits) < 20 and result.table["pareto_k"].max() <= 0.7
    posteriors = [posterior_of_mean(y.values[:t]) for t in range(5, 60)]
    laws = [next_value(y.values[:t], p.mean(), p.var()) for t, p in zip(range(5, 60), posteriors)]
    assert_allclose(result.table["quantile_0.05"], [law.ppf(0.05) for law in laws], atol=0.15)
    assert_allclose(result.table["pit"], [law.cdf(v) for law, v in zip(laws, y[5:])], atol=0.04)


def test_a_refit_that_fails_loses_no_other():
    with pm.Model(), pytest.warns(UserWarning, match="of the 6 fits had a problem"):
        pm.Potential(
            "y",
            nlf.Kalman().loglik(noisy_ar(pm.Normal("mean")), Y.mask(Y.index == "2009Q3", 1e200)),
        )
        result = nlf.backtest(30, refit_every=5, window=5)
    assert (result.refits["problem"] != "").tolist() == [False, True, True, False, False, False]
    assert np.isfinite(result.table["loglik"][15:]).all()


def test_a_panel_and_the_comparison_of_two_backtests():
    y = pd.DataFrame({"a": Y, "b": 3 + Y[::-1].values})

    def run(shape):
        with pm.Model():
            pm.Potential(
                "y",
                nlf.Kalman().loglik(nlf.Panel(noisy_ar, mean=pm.Normal("m", 0, 2, shape=shape)), y),
            )
            return nlf.backtest(40, refit_every=10, levels=[0.1])

    apart, one = run(2), nlf.backtest(40, refit_every=10, levels=[0.1], model=unknown_mean(y["b"]))
    assert_allclose(
        apart.table[["loglik[b]", "quantile_0.1[b]"]],
        one.table[["loglik", "quantile_0.1"]],
        atol=1e-5,
    )
    assert len(apart.plot().axes) == 2 and "Kupiec, 0.1[b]" in str(apart)
    pooled = run(())
    gain = (apart.table["loglik"] - pooled.table["loglik"]).mean()
    assert apart.compare(pooled).table.loc["log score", "estimate"] == pytest.approx(gain)
    with pytest.raises(nlf.DataError, match="different data"):
        apart.compare(one)


def test_the_tests_have_their_size():
    rng, rejections = np.random.default_rng(0), []
    for _ in range(400):
        pit, noise = rng.random(1500), np.convolve(rng.standard_normal(1501), [1, 0.5], "valid")
        rows = [test(pit < 0.05, 0.05) for test in (statistics.kupiec, statistics.christoffersen)]
        rows += [statistics.du_escanciano(pit, 0.025), statistics.uniformity(pit)]
        rejections.append([row[-1] < 0.05 for row in [*rows, statistics.diebold_mariano(noise)]])
    assert_allclose(np.mean(rejections, axis=0), 0.05, atol=0.03)


def test_the_true_model_passes_and_a_constant_variance_is_rejected():
    y = nlf.models.stochastic_volatility(0, 0.97, 0.3).simulate(3500, random_seed=3)["observed"][0]

    def p_values(filter, build):
        with pm.Model():
            pm.Potential("y", filter.loglik(build(pm.Normal("mu")), y))
            return nlf.backtest(1500, levels=[0.01, 0.05], check=False).summary().table["p"][1:]

    assert (
        p_values(
            nlf.MixtureGaussian(), lambda mu: nlf.models.stochastic_volatility(mu, 0.97, 0.3)
        ).min()
        > 0.01
    )
    constant = p_values(nlf.Kalman(), lambda mu: nlf.LinearQuadratic(0, 0, 0, pm.math.exp(mu)))
    assert (constant[["Christoffersen, 0.05", "uniform PIT"]] < 0.001).all()


def test_what_could_leak_the_future_is_refused():
    with unknown_mean(Y) as model:
        with pytest.raises(nlf.DataError, match="run from 2000Q1"):
            nlf.backtest("1990")
        pm.Normal("other", model["mean"], observed=Y.values)
        with pytest.raises(nlf.ModelError, match="tell of the future"):
            nlf.backtest(40)
