"""Two routes to one posterior: `ucsv` on US inflation, with its drivers sampled and by NAIS.

Gaps between the two are given in Monte Carlo standard errors, so they should be within about 3.
"""

import argparse
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import macrodata

import pymc_nlfilter as nlf

SIGMAS = ["sigma_cycle", "sigma_trend"]


def sampled(ssm, y):
    return nlf.Kalman(), ssm.given(ssm.driver_paths("h", y))


def integrated(ssm, y):
    return nlf.NAIS(), ssm


def posterior(route, y, draws, chains):
    """Means and sds, with their errors, of the sigmas and of the states at three dates."""
    started = time.process_time()
    with pm.Model():
        sigmas = [pm.LogNormal(name, np.log(0.3), 1) for name in SIGMAS]
        filter, ssm = route(nlf.models.ucsv(*sigmas), y)
        pm.Potential("inflation", filter.loglik(ssm, y))
        idata = nlf.sample(draws, chains=chains, cores=1, random_seed=1, progressbar=False)
    divergences = int(idata["sample_stats"]["diverging"].sum())
    print(f"{route.__name__}: {time.process_time() - started:.0f} s, {divergences} divergences")
    states = filter.smooth(ssm, y, idata, draws=draws * chains, posterior_draws=None, random_seed=1)
    values = {name: idata["posterior"][name].values for name in SIGMAS}
    for state in ssm.states:
        for t in (len(y) // 3, 2 * len(y) // 3, len(y) - 1):
            path = states["states"].sel(state=state).values
            values[f"{state}[{t}]"] = path[:, t].reshape(chains, draws)
    rows = {
        name: [x.mean(), float(az.mcse(x)), x.std(), float(az.mcse(x, method="sd"))]
        for name, x in values.items()
    }
    return pd.DataFrame(rows, ["mean", "mean_error", "sd", "sd_error"]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run on the last 5 years")
    quick = parser.parse_args().quick
    y = macrodata.load_pandas().data["infl"].to_numpy()[-20 if quick else 1 :]
    draws, chains = (20, 1) if quick else (500, 2)
    ours, theirs = (posterior(route, y, draws, chains) for route in (sampled, integrated))
    table = pd.concat({"sampled": ours, "NAIS": theirs}, axis=1)
    for moment in ("mean", "sd"):
        error = np.hypot(ours[f"{moment}_error"], theirs[f"{moment}_error"])
        table["gap", moment] = (ours[moment] - theirs[moment]) / error
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
