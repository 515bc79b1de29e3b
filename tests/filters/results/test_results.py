"""Results over a posterior, forecasts and failures, on a model with closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_nlfilter as nlf

FILTERS = pytest.mark.parametrize(
    "filter", [nlf.Quadrature(), nlf.MixtureGaussian(1, nodes=40)], ids=str
)
Y = pd.Series([0.5, np.nan, -1.0, 2.0], pd.period_range("2000Q1", periods=4, freq="Q"))
LEVELS = np.array([-1.0, 0.0, 0.5, 3.0])
POSTERIOR = xr.DataTree.from_dict(
    {"posterior": xr.Dataset({"level": (("chain", "draw"), LEVELS.reshape(2, 2))})}
)
with pm.Model():
    _level = pm.Normal("level")
    SSM = nlf.StateSpace(
        lambda x, w: _level + 0.5 * (x - _level) + w,
        lambda x: pm.Normal.dist(x[0], 2),
        pm.Normal.dist(_level, 1),
    )


def total_moments(results, name):
    means = np.array([result[f"{name}_mean"].values.ravel() for result in results])
    within = np.mean([result[f"{name}_cov"].values.ravel() for result in results], axis=0)
    return means.mean(axis=0), within + means.var(axis=0)


@FILTERS
def test_a_posterior_gives_the_mixture_over_its_draws(filter):
    points = [filter.filter(SSM, Y, {"level": level}) for level in LEVELS]
    mixed = filter.filter(SSM, Y, POSTERIOR)
    assert mixed.sizes == points[0].sizes
    for name in ("state", "predicted_state", "predicted_observed"):
        np.testing.assert_allclose(total_moments([mixed], name), total_moments(points, name))
    means = np.array([point["predicted_observed_mean"].values.ravel() for point in points])
    predictive = stats.norm(means, np.sqrt(points[0]["predicted_observed_cov"].values.ravel()))
    loglik = special.logsumexp(predictive.logpdf(Y), axis=0, b=0.25)
    np.testing.assert_allclose(mixed["loglik"], np.nan_to_num(loglik), atol=1e-8)
    quantiles = stats.norm.ppf(predictive.cdf(Y).mean(axis=0))
    np.testing.assert_allclose(mixed["quantile_residual"][:, 0], quantiles, atol=1e-8)
    mean, variance = total_moments(points, "predicted_observed")
    np.testing.assert_allclose(mixed["residual"][:, 0], (Y - mean) / np.sqrt(variance))

    smoothed = filter.smooth(SSM, Y, POSTERIOR, draws=8000, random_seed=0)
    expected = total_moments(
        [filter.smooth(SSM, Y, {"level": a}, draws=0) for a in LEVELS], "state"
    )
    np.testing.assert_allclose(total_moments([smoothed], "state"), expected)
    paths = smoothed["states"].values[..., 0]
    np.testing.assert_allclose([paths.mean(axis=0), paths.var(axis=0)], expected, atol=0.08)


@FILTERS
def test_forecasts_keep_each_draw_with_its_own_parameters(filter):
    last = [filter.filter(SSM, Y, {"level": level}).isel(time=-1) for level in LEVELS]
    means = LEVELS + 0.25 * (np.array([one["state_mean"].item() for one in last]) - LEVELS)
    variance = last[0]["state_cov"].item() / 16 + 1.25 + means.var()
    forecast = filter.forecast(SSM, Y, 2, POSTERIOR, draws=40_000, random_seed=0).isel(time=1)
    assert forecast["states"].mean() == pytest.approx(means.mean(), abs=0.02)
    assert forecast["states"].var() == pytest.approx(variance, rel=0.02)
    assert forecast["observed"].var() == pytest.approx(variance + 4, rel=0.02)


@FILTERS
def test_a_forecast_uses_the_last_return(filter):
    ssm = nlf.models.stochastic_volatility(0, 0.9, 0.3, -0.8)
    predicted = filter.filter(ssm, [0.5, -3.0, np.nan]).isel(time=-1)
    states = filter.forecast(ssm, [0.5, -3.0], 1, draws=40_000, random_seed=0)["states"]
    assert states.mean() == pytest.approx(predicted["predicted_state_mean"].item(), abs=0.01)


@FILTERS
def test_a_failure_names_its_period(filter):
    y = Y.copy()
    y.iloc[2] = 1e200
    with pytest.warns(UserWarning, match="failed at 2000Q3"):
        result = filter.filter(SSM, y, {"level": 0})
    assert result.attrs["failed_at"] == "2000Q3"
    assert np.isfinite(result["state_mean"][:2]).all()
    assert np.isnan(result["state_mean"][2:]).all()
    assert np.isneginf(result["loglik"][2:]).all()
    with pytest.raises(nlf.ModelError, match="failed at 2000Q3"):
        filter.smooth(SSM, y, {"level": 0})


def test_results_can_be_stored(tmp_path):
    result = nlf.Quadrature().filter(SSM, Y.to_timestamp(), {"level": 0})
    result.to_netcdf(tmp_path / "filtered.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "filtered.nc"), result)
