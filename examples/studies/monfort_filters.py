"""Sections 4.3 and 4.4 of Monfort, Renne and Roussellet (2014): QKF against EKF and UKF.

In their benchmark, x is an autoregression with persistence `phi` and y has variance 1. The share
`noise` of that is measurement error (their theta1). Of the rest, the share `linear` (theta2) comes
from x and the remainder from its square.
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.signal

import pymc_nlfilter as nlf

FILTERS = {
    "QKF": nlf.QKF(),
    "EKF 1": nlf.EKF(order=1),
    "EKF 2": nlf.EKF(order=2),
    "UKF": nlf.UKF(alpha=1, beta=2, kappa=2),
}
PANELS = {"a": (0.9, 0.05, 0.0), "b": (0.6, 0.2, 0.0), "c": (0.6, 0.2, 0.25)}
# Table 8: the root mean squared errors of A, B, C, phi and sd, for the filters in their order.
PUBLISHED = {
    "a": [
        [0.365, 0.276, 0.038, 0.108, 0.098],
        [0.409, 0.320, 0.105, 0.148, 0.112],
        [0.532, 0.427, 0.037, 0.155, 0.150],
        [0.498, 0.429, 0.042, 0.146, 0.190],
    ],
    "b": [
        [0.257, 0.415, 0.181, 0.191, 0.327],
        [0.577, 0.635, 3.656, 0.287, 0.314],
        [0.331, 0.621, 0.198, 0.235, 0.374],
        [0.375, 0.601, 0.224, 0.225, 0.395],
    ],
    "c": [
        [0.212, 0.312, 0.152, 0.166, 0.305],
        [0.474, 0.343, 2.042, 0.254, 0.282],
        [0.250, 0.288, 0.162, 0.209, 0.356],
        [0.301, 0.275, 0.182, 0.193, 0.383],
    ],
}


def parameters(phi, noise, linear):
    """Equation 9, as y = A + B x + C x^2 + sd * error."""
    signal = (1 - noise) * (1 - phi**2)
    B, C = np.sqrt(linear * signal), np.sqrt((1 - linear) * signal * (1 - phi**2) / 2)
    return {"A": 0.0, "B": B, "C": C, "phi": phi, "sd": np.sqrt(noise)}


def benchmark(A, B, C, phi, sd):
    """It starts from x = 0, one period before the sample."""
    return nlf.LinearQuadratic(
        phi, 1.0, B, sd**2, quadratic=C, obs_intercept=A, initial=pm.Normal.dist(0, 1)
    )


def simulate(shocks, errors, A, B, C, phi, sd):
    x = scipy.signal.lfilter([1], [1, -phi], shocks)
    return x, A + B * x + C * x**2 + sd * errors


def filtering_errors(cases, periods, seed):
    """Root mean squared errors. Those of x and its square are over their standard deviations."""
    shocks, errors = np.random.default_rng(seed).standard_normal((2, periods))
    ssm = benchmark(*(pt.scalar(name) for name in ("A", "B", "C", "phi", "sd")))
    rows = []
    for case, (name, filter) in itertools.product(cases, FILTERS.items()):
        at = parameters(*case)
        x, y = simulate(shocks, errors, **at)
        run = filter.filter(ssm, y, at)
        mean = run["state_mean"].values[:, 0]
        square = mean**2 + run["state_cov"].values[:, 0, 0]
        error = (y - at["B"] * mean - at["C"] * square) / at["sd"]
        gaps = (mean - x) / x.std(), (square - x**2) / (x**2).std(), error - errors
        rows.append([*case, name, *(np.sqrt(np.mean(gap**2)) for gap in gaps)])
    return pd.DataFrame(rows, columns=["phi", "noise", "linear", "filter", "x", "square", "error"])


def plot(table, column, path):
    shape = table["phi"].nunique(), table["linear"].nunique()
    figure, axes = plt.subplots(
        *shape, figsize=(11, 9), sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for axis, ((phi, linear), panel) in zip(axes.flat, table.groupby(["phi", "linear"])):
        for (name, line), style in zip(panel.groupby("filter", sort=False), ("-", ":", "--", "-.")):
            axis.plot(line["noise"], line[column], style, label=name)
        axis.set_title(f"phi {phi}, linear share {linear}", fontsize="medium")
    axes[0, 0].legend()
    figure.supxlabel("Share of measurement error in the variance of y")
    figure.supylabel(f"Root mean squared error of the filtered {column}")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def estimation_errors(panels, samples, restarts, seed):
    """Bias, standard deviation and root mean squared error of QML on samples of 200 periods."""
    rng, tables = np.random.default_rng(seed), {}
    for panel in panels:
        truth = pd.Series(parameters(*PANELS[panel]))
        _, data = simulate(*rng.standard_normal((2, samples, 200)), **truth)
        for (name, filter), published in zip(FILTERS.items(), PUBLISHED[panel]):
            with pm.Model():
                free = pm.Flat("A"), pm.Flat("B"), pm.Flat("C"), pm.Uniform("phi", -1, 1)
                pm.Potential(
                    "y", filter.loglik(benchmark(*free, pm.Flat("sd", initval=0.5)), data[0])
                )
                start = {"A": 0.2, "B": 0.3, "C": 0.2, "phi": 0.5, "sd": 0.5}
                fits = nlf.fit_many(
                    list(data), start=start, restarts=restarts, cov="opg", check=False
                )
            # The signs of B and sd leave the likelihood unchanged.
            gaps = fits[truth.index].assign(B=fits["B"].abs(), sd=fits["sd"].abs()) - truth
            rows = {"bias": gaps.mean(), "sd": gaps.std(), "rmse": np.sqrt((gaps**2).mean())}
            table = pd.DataFrame(rows).assign(**{"published rmse": published}).T
            tables[panel, name] = table.assign(converged=fits["converged"].mean())
    return pd.concat(tables)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=1_000_000, help="for filtering; 0 skips it")
    parser.add_argument("--samples", type=int, default=1000, help="for estimation; 0 skips it")
    parser.add_argument("--restarts", type=int, default=4, help="further starts for each fit")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a reduced run")
    options = parser.parse_args()
    grid = [0.3, 0.6, 0.9, 0.95], np.arange(20, 81, 5) / 100, [0.0, 0.25, 0.5, 0.75]
    panels = list(PANELS)
    if options.quick:
        options.periods, options.samples, options.restarts = 2000, 2, 0
        grid, panels = ([0.9], [0.2, 0.8], [0.25]), ["c"]
    if options.periods:
        table = filtering_errors(list(itertools.product(*grid)), options.periods, options.seed)
        print(table.query("phi == 0.9 and noise == 0.2").round(3).to_string(index=False))
        by_filter = table.pivot(index=["phi", "noise", "linear"], columns="filter", values="square")
        wins = (by_filter.idxmin(axis=1) == "QKF").sum()
        print(f"QKF has the least error in the square in {wins} of {len(by_filter)} cases.\n")
        for column in ("x", "square", "error"):
            plot(table, column, f"monfort_{column}.png")
    if options.samples:
        table = estimation_errors(panels, options.samples, options.restarts, options.seed)
        print(table.round(3).to_string())


if __name__ == "__main__":
    main()
