"""Romero's (2012, section 6.3) growth model at second order, with the Taylor filter.

The transition is quadratic, so Romero's rule gives its mean and variance exactly at order 4. From
one noisy series of output, the script filters technology and capital, estimates four parameters,
and draws the quasi log-likelihood along each of all seven. It is nearly flat in the discount
factor and the depreciation rate, and only bounds risk aversion from above.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_nlfilter as nlf

MODEL = Path(__file__).parent / "models" / "growth.mod"
RANGES = {
    "alpha": (0.05, 0.6),
    "rho": (0.75, 0.99),
    "stderr_e_a": (0.13, 0.3),
    "stderr_gdp": (0.23, 0.39),
    "beta": (0.85, 0.99),
    "delta": (0.03, 0.4),
    "eta": (0.5, 8),
}


def plot_states(economy, filtered):
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    for axis, (state, title) in zip(axes, {"la": "Log technology", "lk": "Log capital"}.items()):
        mean = filtered["state_mean"].sel(state=state)
        band = 1.96 * np.sqrt(filtered["state_cov"].sel(state=state, state_aux=state))
        axis.fill_between(mean["time"], mean - band, mean + band, alpha=0.25, label="95% band")
        axis.plot(mean["time"], mean, linewidth=1, label="filtered")
        axis.plot(mean["time"], economy["states"].sel(state=state), "k", lw=0.7, label="true")
        axis.set_title(title)
    axes[1].set_xlabel("Period")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig("romero_growth_states.png", dpi=150)


def plot_slices(growth, taylor, output, points):
    """The quasi log-likelihood along each parameter, with the others at their true values."""
    truth = {name: growth.params[name] for name in RANGES}
    with pm.Model() as model:
        params = {name: pm.Flat(name, initval=truth[name]) for name in RANGES}
        pm.Potential("output", taylor.loglik(growth.state_space(2, params), output))
    loglik = model.compile_logp()
    figure, axes = plt.subplots(2, 4, sharey=True, figsize=(10, 5), layout="constrained")
    for axis, (name, ends) in zip(axes.flat, RANGES.items()):
        grid = np.linspace(*ends, points)
        axis.plot(grid, [loglik(truth | {name: value}) - loglik(truth) for value in grid])
        axis.axvline(truth[name], color="k", linewidth=0.7)
        axis.set_xlabel(name)
    axes[-1, -1].remove()
    figure.supylabel("Quasi log-likelihood, less that at the truth")
    figure.savefig("romero_growth_likelihood.png", dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--periods", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="coarse slices of the likelihood")
    options = parser.parse_args()

    growth = nlf.dsge.read_mod(MODEL)
    taylor = nlf.Taylor(order=4, moments="truncated")
    ssm = growth.state_space(order=2)
    economy = ssm.simulate(options.periods, random_seed=options.seed).isel(draw=0)
    output = economy["observed"]
    plot_states(economy, taylor.filter(ssm, output))

    with pm.Model():
        pm.Potential("output", taylor.loglik(growth.state_space(2, growth.priors()), output))
        fit = nlf.fit_qml()
    print(fit.summary())
    print("True values:", {name: growth.params[name] for name in fit.params})
    plot_slices(growth, taylor, output, points=5 if options.quick else 41)


if __name__ == "__main__":
    main()
