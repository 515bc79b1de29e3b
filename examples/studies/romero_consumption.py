"""Romero's (2012) stochastic volatility in consumption growth, beside his Table 4.

Give `--data` a CSV file with dates in its first column and monthly log growth, as a fraction, in
`--column`. He uses real nondurables and services per head, 1959 to March 2012. Without a file the
script takes quarterly growth of all real consumption per head from statsmodels, which his table
does not describe. A Gaussian filter sees little more of rho and sigma than their product.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import macrodata

import pymc_nlfilter as nlf

NAMES = ["phi", "sigma", "sigma_bar", "rho", "mu_c"]
PUBLISHED = {
    "Taylor 3": [0.9623, 0.0221, 0.0035, 0.8923, 0.0012, 2696.67],
    "Taylor 5": [0.9626, 0.0266, 0.0035, 0.7436, 0.0012, 2696.71],
    "Taylor 11": [0.9626, 0.0336, 0.0035, 0.5867, 0.0012, 2696.71],
}


def load(path, column, end):
    if path:
        return pd.read_csv(path, index_col=0, parse_dates=True)[column][:end]
    table = macrodata.load_pandas().data
    return np.log(table["realcons"] / table["pop"]).diff().dropna()


def build(filter, y):
    """His s is half the log variance h."""
    with pm.Model() as model:
        phi, rho = pm.Uniform("phi", -1, 1, initval=0.96), pm.Uniform("rho", -1, 1)
        sigma = pm.HalfFlat("sigma", initval=0.03)
        sigma_bar = pm.HalfFlat("sigma_bar", initval=y.std())
        mu_c = pm.Flat("mu_c", initval=y.mean())
        pm.Deterministic("rho * sigma", rho * sigma)
        ssm = nlf.models.stochastic_volatility(
            2 * pm.math.log(sigma_bar), phi, 2 * sigma, rho, mean=mu_c, leverage="same"
        )
        pm.Potential("growth", filter.loglik(ssm, y))
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", metavar="FILE")
    parser.add_argument("--column", default="growth_per_capita")
    parser.add_argument("--end", default="2012-03", help="the last month of the file to use")
    parser.add_argument("--quick", action="store_true", help="one filter")
    arguments = parser.parse_args()
    y = load(arguments.data, arguments.column, arguments.end)
    constant = -len(y) / 2 * (np.log(2 * np.pi * y.var(ddof=0)) + 1)
    print(f"{len(y)} periods, mean {y.mean():.4f}, standard deviation {y.std():.4f}.")
    print(f"A constant mean and variance have the log-likelihood {constant:.2f}.")

    filters = {f"Taylor {order}": nlf.Taylor(order, moments="truncated") for order in (11, 5, 3)}
    # This one learns from the size of a surprise too, and so tells rho from sigma.
    filters["Mixture"] = nlf.MixtureGaussian(components=1)
    for name, filter in list(filters.items())[: 1 if arguments.quick else None]:
        # Each fit's problems are printed below.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = nlf.fit_qml(start=[{"rho": 0.5}, {"rho": -0.5}], model=build(filter, y))
        table = fit.summary().table.loc[[*NAMES, "rho * sigma"], ["estimate", "se"]]
        table.loc["loglik", "estimate"] = fit.loglik
        if arguments.data and name in PUBLISHED:
            his = pd.Series(PUBLISHED[name], [*NAMES, "loglik"])
            table["Romero"] = pd.Series({**his, "rho * sigma": his["rho"] * his["sigma"]})
        print(f"\n{filter}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}")
        print(*fit.problems, sep="\n")


if __name__ == "__main__":
    main()
