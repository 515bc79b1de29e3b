"""NUTS for a New Keynesian model solved to second order, on US data for 1983-2007.

The model is of An and Schorfheide's type, with the priors in its .mod file. The data are output
growth per head, CPI inflation and the three-month bill rate, from statsmodels' `macrodata` (public
domain; compiled from FRED and the Bureau of Labor Statistics). The CDKF gives a quasi-likelihood,
so a particle filter then checks how far the posterior is from the exact one.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import macrodata

import pymc_nlfilter as nlf

MODEL = Path(__file__).parent / "models" / "nk_small.mod"
STATES = {"z": "Technology growth", "g": "Government spending", "e_R": "Monetary policy shock"}


def us_data():
    """The three series in percent, under the names of the model's `varobs`."""
    table = macrodata.load_pandas().data
    table.index = pd.period_range("1959Q1", periods=len(table), freq="Q")
    series = {
        "ygr_obs": 100 * np.log(table["realgdp"] / table["pop"]).diff(),
        "infl_obs": table["infl"],
        "int_obs": table["tbilrate"],
    }
    return pd.DataFrame(series).loc["1983Q1":"2007Q4"]


def plot_states(paths, dates):
    figure, axes = plt.subplots(len(STATES), sharex=True, figsize=(9, 7), layout="constrained")
    for axis, (state, title) in zip(axes, STATES.items()):
        low, median, high = paths.sel(state=state).quantile([0.05, 0.5, 0.95], "draw")
        axis.fill_between(dates, low, high, alpha=0.25)
        axis.plot(dates, median)
        axis.set_title(f"{title}, {state}")
    figure.suptitle("Posterior medians and 90% bands")
    figure.savefig("dsge_us_states.png", dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--order", type=int, choices=[1, 2, 3], default=2)
    parser.add_argument("--draws", type=int, default=1000, help="in each chain")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a few draws on four years of data")
    options = parser.parse_args()
    data, draws, chains, tune, checked = us_data(), options.draws, options.chains, None, 200
    if options.quick:
        data, draws, chains, tune, checked = data.iloc[:16], 15, 2, 15, 30

    nk, cdkf = nlf.dsge.read_mod(MODEL), nlf.CDKF()
    with pm.Model():
        ssm = nk.state_space(options.order, nk.priors())
        pm.Potential("y", cdkf.loglik(ssm, data))
        # `correct`, below, is the fuller check.
        idata = nlf.sample(draws, chains=chains, tune=tune, check=False, random_seed=options.seed)
        print(az.summary(idata).to_string())
        particle = nlf.Particle(particles=200 if options.quick else 5000)
        check = nlf.correct(idata, particle, posterior_draws=checked, random_seed=options.seed)
    print(f"Particle weights: Pareto k {check.pareto_k:.2f}, effective draws {check.ess:.0f}")

    smoothed = cdkf.smooth(
        ssm, data, at=idata, draws=2 * checked, posterior_draws=checked, random_seed=options.seed
    )
    plot_states(smoothed["states"], data.index.to_timestamp())


if __name__ == "__main__":
    main()
