"""Romero's (2012) risk-return models on monthly US excess returns, 1946-2011, beside his Table 7.

The returns are Fama and French's market portfolio less the one-month bill, in logs.

The quasi-likelihood barely tells a high median from a low one with a wide spread of m or v. Along
that ridge a free search reaches spreads at which the series no longer describes the model, so the
medians have floors: 0.2% a month for the mean and 3% for the volatility. There are many local
maxima, so each model starts from several points, among them the fits of the models that it nests.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from arch.data import frenchdata

import pymc_nlfilter as nlf

NAMES = ["a11", "a21", "a12", "a22", "b11", "b22", "rho", "mu_bar", "sigma_bar"]
CORRELATIONS = {"A": [], "B": ["rho_mu"], "C": ["rho_sigma"], "D": ["rho_mu", "rho_sigma"]}
FLOORS = {"mu_bar": 0.002, "sigma_bar": 0.03}
# The estimates in the order of NAMES and CORRELATIONS, and the quasi-likelihood.
TABLE_7 = {
    "A": "0.9436 -0.0778 0.3799 0.7317 0.1684 0.0002 -0.1306 0.0047 0.0434 1366.23",
    "B": "0.9586 -0.0285 0.3054 0.8750 0.1739 0.0024 -0.9000 0.0047 0.0437 -0.6642 1373.35",
    "C": "0.9999 -0.0202 0.2873 0.8576 0.0474 0.0054 -0.8999 0.0046 0.0440 -0.9000 1388.43",
    "D": "0.9927 -0.0135 0.6779 0.8523 0.0615 0.0053 -0.8897 0.0047 0.0436 -0.1902 -0.8942 1395.50",
}


def excess_returns():
    percent = frenchdata.load()
    percent.index = pd.period_range("1926-07", periods=len(percent), freq="M")
    market, bill = (percent["Mkt-RF"] + percent["RF"]) / 100, percent["RF"] / 100
    return (np.log1p(market) - np.log1p(bill))["1946":"2011"]


def published(letter):
    labels = [*NAMES, *CORRELATIONS[letter], "loglik"]
    return pd.Series(map(float, TABLE_7[letter].split()), labels)


def state_space(p):
    return nlf.models.risk_return(
        p["mu_bar"],
        p["sigma_bar"],
        [[p["a11"], p["a12"]], [p["a21"], p["a22"]]],
        [p["b11"] ** 0.5, p["b22"] ** 0.5],
        *(p.get(name, 0) for name in ("rho", "rho_mu", "rho_sigma")),
    )


def build(letter, filter, y):
    """The last correlation is a share of the room that the others leave, so all are possible."""
    with pm.Model() as model:
        p = {name: pm.Flat(name) for name in NAMES[:4]}
        p |= {name: pm.HalfFlat(name) for name in ("b11", "b22")}
        p |= {name: pm.Uniform(name, floor, 0.1) for name, floor in FLOORS.items()}
        rho = p["rho"] = pm.Uniform("rho", -1, 1)
        if letter != "A":
            other = 0
            if letter == "D":
                other = p["rho_mu"] = pm.Uniform("rho_mu", -1, 1)
            room = pt.sqrt((1 - rho**2) * (1 - other**2))
            last = CORRELATIONS[letter][-1]
            p[last] = pm.Deterministic(last, rho * other + room * pm.Uniform("share", -1, 1))
        pm.Potential("returns", filter.loglik(state_space(p), y))
    return model


def start_at(letter, values):
    """The free variables of `build`, where a correlation that `values` lacks is zero."""
    start = {name: float(values[name]) for name in NAMES}
    if letter == "A":
        return start
    rho, other = start["rho"], 0.0
    if letter == "D":
        other = start["rho_mu"] = float(values.get("rho_mu", 0))
    room = np.sqrt((1 - rho**2) * (1 - other**2))
    return start | {"share": (float(values.get(CORRELATIONS[letter][-1], 0)) - rho * other) / room}


def starts_for(letter, fits):
    """Two sets of his estimates, made possible, and the fits of nested models, off their bounds."""
    points = [{**published(name), "rho": -0.5, "rho_mu": -0.3, "rho_sigma": -0.3} for name in "AC"]
    for name, fit in fits.items():
        if name == "A" or letter == "D":
            p = fit.params
            moved = {key: 0.98 * p[key] for key in ["rho", *CORRELATIONS[name]]}
            moved |= {key: p[key] + 1e-4 for key in ["b11", "b22", *FLOORS]}
            points.append(p | moved)
    return [start_at(letter, point) for point in points]


def report(letter, fit, filter, y):
    his = published(letter)
    estimates = pd.Series({**fit.params, "loglik": fit.loglik}, dtype=float)
    columns = {"estimate": estimates, "se": pd.Series(fit.se, dtype=float), "Romero": his}
    print(f"\nModel {letter}, {filter}")
    print(pd.DataFrame(columns).loc[his.index].to_string(float_format="{:.4f}".format, na_rep="-"))
    converged = nlf.Taylor(40).filter(state_space(fit.params), y)["loglik"].sum()
    print(*fit.problems, f"At order 40 these estimates give {converged:.2f}.", sep="\n")
    rho, rho_mu, rho_sigma = (his.get(name, 0) for name in ("rho", "rho_mu", "rho_sigma"))
    lowest = np.linalg.eigvalsh([[1, rho, rho_mu], [rho, 1, rho_sigma], [rho_mu, rho_sigma, 1]])[0]
    if lowest < 0:
        print(f"His correlations are impossible: their matrix has the eigenvalue {lowest:.2f}.")
    else:
        loglik = filter.filter(state_space(his), y)["loglik"].sum()
        print(f"At his estimates the quasi-likelihood is {loglik:.2f}.")


def plot(letter, fit, filter, y):
    run, dates = filter.filter(state_space(fit.params), y), y.index.to_timestamp()
    mean = 100 * run["predicted_observed_mean"].values[:, 0]
    sd = 100 * np.sqrt(run["predicted_observed_cov"].values[:, 0, 0])
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    top.plot(dates, 100 * y, color="0.4", linewidth=0.5, label="Excess return")
    top.fill_between(dates, mean - 2 * sd, mean + 2 * sd, alpha=0.3, label="Prediction ± 2 sd")
    top.set(title=f"Risk-return model {letter}", ylabel="Percent a month")
    top.legend(loc="lower left", ncols=2, frameon=False)
    bottom.plot(dates, mean)
    bottom.set(ylabel="Expected return, percent")
    figure.savefig("risk_return.png", dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--order", type=int, default=10)
    parser.add_argument("--moments", choices=["truncated", "polynomial"], default="truncated")
    parser.add_argument("--restarts", type=int, default=0, help="random starts for each model")
    parser.add_argument("--quick", action="store_true", help="a few steps on model C")
    arguments = parser.parse_args()
    y, filter = excess_returns(), nlf.Taylor(arguments.order, moments=arguments.moments)
    effort = {"max_iterations": 15} if arguments.quick else {"restarts": arguments.restarts}
    constant = -len(y) / 2 * (np.log(2 * np.pi * y.var(ddof=0)) + 1)
    print(f"{len(y)} months. A constant mean and variance have the log-likelihood {constant:.2f}.")

    fits = {}
    for letter in "C" if arguments.quick else "ABCD":
        model = build(letter, filter, y)
        # The report prints each fit's problems.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fits[letter] = nlf.fit_qml(start=starts_for(letter, fits), model=model, **effort)
        report(letter, fits[letter], filter, y)
    plot(letter, fits[letter], filter, y)


if __name__ == "__main__":
    main()
