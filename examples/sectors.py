"""Trend inflation from many sectors, by the two multivariate models of Li and Koopman.

NUTS samples all log variances, and a Kalman filter integrates the trends out. Both tables are CSV
files with dates in the first column and a column for each sector: inflation in percent a year, and
spending shares. Without them, 17 sectors are simulated. The picture goes to sectors.png.
"""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_nlfilter as nlf

KINDS, LOADINGS = ["cycle", "trend"], ["cycle_loadings", "trend_loadings"]
THINNING = 4


def read(inflation_file, shares_file):
    """Inflation in the sectors that have a share, and those shares. By default they are equal."""
    y = pd.read_csv(inflation_file, index_col=0, parse_dates=True)
    if shares_file is None:
        return y, y * 0 + 1
    shares = pd.read_csv(shares_file, index_col=0, parse_dates=True)
    return y[shares.columns], shares.loc[y.index]


def simulate(sectors, periods):
    ssm = nlf.models.mucsv_ec(
        0.15, 0.1, sigma_cycle_correlation=0.1, sigma_trend_correlation=0.1, observed=sectors
    )
    values = ssm.simulate(periods, random_seed=1)["observed"].values[0]
    dates = pd.date_range("1959-04-01", periods=periods, freq="QS")
    y = pd.DataFrame(values, dates, [f"sector_{i}" for i in range(sectors)])
    return y, y * 0 + 1


def equicorrelated(y):
    sigma = pm.HalfNormal("sigma", 0.1, dims=("kind", "sector"))
    link = pm.HalfNormal("sigma_correlation", 0.1, dims="kind")
    return nlf.models.mucsv_ec(
        sigma[0],
        sigma[1],
        sigma_cycle_correlation=link[0],
        sigma_trend_correlation=link[1],
        observed=list(y),
    )


def anchored(name, anchor, size, mean):
    """Loadings of which one is fixed. Fixing a small one would leave the others' sign open."""
    sectors = len(pm.modelcontext(None).coords["sector"])
    free = pm.Normal(f"free_{name}", mean, 1, shape=sectors - 1)
    loadings = pt.concatenate([free[:anchor], [size], free[anchor:]])
    return pm.Deterministic(name, loadings, dims="sector")


def common_components(y):
    sigma = pm.HalfNormal("sigma", 0.1, dims=("kind", "sector"))
    common = pm.HalfNormal("sigma_common", 0.1, dims="kind")
    # All sectors follow the common trend, so a mean of 1 fixes its sign and its scale.
    gaps = pm.ZeroSumNormal("trend_loading_gaps", 0.5, dims="sector")
    trend_loadings = pm.Deterministic("trend_loadings", 1 + gaps, dims="sector")
    # The common cycle is the one that moves the most volatile sector.
    spreads = y.diff().std().to_numpy()
    cycle_loadings = anchored(
        "cycle_loadings", spreads.argmax(), spreads.max() / np.median(spreads), 0
    )
    return nlf.models.mucsv_sw(
        cycle_loadings,
        trend_loadings,
        sigma[0],
        sigma[1],
        sigma_common_cycle=common[0],
        sigma_common_trend=common[1],
        nu=5,
        observed=list(y),
    )


def estimate(build, y, draws, chains):
    with pm.Model(coords={"kind": KINDS, "sector": list(y)}):
        ssm = build(y)
        given = ssm.given(ssm.driver_paths("h", y))
        pm.Potential("inflation", nlf.Kalman().loglik(given, y))
        return given, nlf.sample(draws, tune=draws * 3 // 4, chains=chains, random_seed=1)


def aggregate_trend(given, y, shares, idata):
    """Draws of the sectors' trends, weighted by their shares: (chain, draw, time)."""
    # One path for each posterior draw, in the posterior's order, so that they pair with loadings.
    posterior = xr.Dataset(idata["posterior"].data_vars).thin(draw=THINNING)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    states = nlf.Kalman().smooth(
        given, y, posterior, draws=shape[0] * shape[1], posterior_draws=None, random_seed=1
    )["states"]
    trends = states.sel(state=[f"trend_{sector}" for sector in y]).values
    if "trend_loadings" in posterior:
        loadings = posterior["trend_loadings"].values.reshape(len(trends), 1, -1)
        trends = trends + loadings * states.sel(state=["trend_common"]).values
    return (trends * shares.to_numpy()).sum(axis=-1).reshape(*shape, -1)


def report(idata, trend):
    """Chains that disagree are in different modes, and their shares of the draws mean nothing."""
    posterior = idata["posterior"]
    names = [name for name in posterior.data_vars if name.startswith("sigma") or name in LOADINGS]
    # The fixed loading has no R-hat.
    with np.errstate(invalid="ignore"):
        table = az.summary(idata, names)[["mean", "sd", "ess_bulk", "r_hat"]].astype(float)
    is_sigma = table.index.str.startswith("sigma")
    print(f"Divergences: {int(idata['sample_stats']['diverging'].sum())}")
    print(f"Median effective sample of the sigmas: {table['ess_bulk'][is_sigma].median():.0f}")
    if len(split := table[table["r_hat"] > 1.05]):
        print(f"The chains disagree on {len(split)} of {len(table)} parameters:", split, sep="\n")
    gaps = np.ptp(trend.mean(axis=1), axis=0) / trend.std(axis=(0, 1))
    print(f"On the aggregate trend they differ by at most {gaps.max():.2f} standard deviations.")


def plot(axis, title, inflation, trend):
    dates = inflation.index
    axis.plot(dates, inflation, ".", color="0.55", markersize=3, label="inflation")
    low, high = np.quantile(trend, [0.05, 0.95], axis=(0, 1))
    axis.fill_between(dates, low, high, alpha=0.3, linewidth=0, label="90% band of the trend")
    lines = axis.plot(dates, np.median(trend, axis=1).T, color="C0", linewidth=0.7)
    lines[0].set_label("each chain's median")
    axis.set_title(title, loc="left")
    axis.set_ylabel("percent a year")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inflation", nargs="?", help="the table of inflation")
    parser.add_argument(
        "shares", nargs="?", help="the table of shares; its columns are the sectors"
    )
    parser.add_argument("--chains", type=int, default=4, help="chains of 400 draws, 4 by default")
    parser.add_argument(
        "--quick", action="store_true", help="a few draws, and a tiny simulated table"
    )
    arguments = parser.parse_args()
    size, draws, chains = ((2, 8), 12, 1) if arguments.quick else ((17, 258), 400, arguments.chains)
    y, shares = (
        read(arguments.inflation, arguments.shares) if arguments.inflation else simulate(*size)
    )
    shares = shares.div(shares.sum(axis=1), axis=0)

    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 7), layout="constrained")
    for axis, (title, build) in zip(axes, MODELS.items()):
        print(title)
        given, idata = estimate(build, y, draws, chains)
        trend = aggregate_trend(given, y, shares, idata)
        report(idata, trend)
        plot(axis, title, (y * shares).sum(axis=1, skipna=False), trend)
    axes[0].legend(frameon=False)
    figure.savefig("sectors.png", dpi=130)


MODELS = {"Stochastic equicorrelation": equicorrelated, "Common components": common_components}

if __name__ == "__main__":
    main()
