"""Why does Andreasen's (2010) CDKF lead his EKF by 17%, in Table 5, and ours by far less?

Each row changes one thing that the paper leaves open, and gives the lead: how much smaller the
CDKF's summed root mean squared error of the states is than the other filter's, in percent.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_nlfilter as nlf

FILE = Path(__file__).parents[1] / "models" / "andreasen_nk.mod"
PUBLISHED = {2: 1 - 0.0472 / 0.0566, 3: 1 - 0.0491 / 0.0579}


def unpruned(model, order, start):
    """The decision rule as it stands, with the states and then the observed variables as states."""
    solution, lagged = model.solve(order), list(model.predetermined)
    names = list(dict.fromkeys([*lagged, *model.observed]))
    rule, steady = solution.decision_rule()[names], solution.steady_state[names].to_numpy()
    shock_sds, noise = (
        solution.params[[f"stderr_{name}" for name in group]].to_numpy()
        for group in (model.shocks, model.observed)
    )

    def transition(x, w):
        factors = {f"{name}(-1)": x[i] - steady[i] for i, name in enumerate(lagged)}
        factors |= {name: shock_sds[i] * w[i] for i, name in enumerate(model.shocks)}
        factors |= {"steady_state": 1.0, "risk": 1.0}
        terms = [pt.prod([factors[name] for name in term.split("*")]) for term in rule.index]
        return pt.stack(terms) @ rule.to_numpy()

    observed = [names.index(name) for name in model.observed]
    return nlf.StateSpace(
        transition,
        lambda x: pm.Normal.dist(x[observed], noise),
        pm.MvNormal.dist(start["mean"].sel(state=names).values, start["cov"](names)),
        states=names,
        shocks=list(model.shocks),
    )


def first_prediction(ssm, y):
    """Where a pruned model stands before its first observation."""
    first = nlf.CDKF().filter(ssm, y).isel(time=0)
    cov = first["predicted_state_cov"].to_pandas()
    return {
        "mean": first["predicted_state_mean"],
        "cov": lambda names: cov.loc[names, names].values,
    }


def errors(filter, ssm, economies, states, units=lambda values: values):
    """Each economy's root mean squared errors, added up over the states."""
    sums = []
    for _, economy in economies.groupby("draw"):
        economy = economy.squeeze("draw")
        estimate = filter.filter(ssm, economy["observed"].values)["state_mean"].sel(state=states)
        gaps = units(estimate.values) - units(economy["states"].sel(state=states).values)
        sums.append(np.sqrt(np.mean(gaps**2, axis=0)).sum())
    return np.array(sums)


def leads(model, order, options):
    states = list(model.predetermined)
    known = pm.Normal.dist(model.solve().steady_state[states].to_numpy(), 1e-3)
    pruned, stationary = model.state_space(order, initial=known), model.state_space(order)
    data, later = (
        ssm.simulate(options.periods, draws=options.economies, random_seed=options.seed)
        for ssm in (pruned, stationary)
    )
    whole = unpruned(model, order, first_prediction(pruned, data["observed"].values[0]))

    def both(ssm, economies, names, **units):
        return [errors(f, ssm, economies, names, **units) for f in (nlf.CDKF(), nlf.EKF())]

    cdkf, ekf = both(pruned, data, states)
    linear = errors(nlf.Kalman(), model.state_space(1, initial=known), data, states)
    pairs = {
        "as here": (cdkf, ekf),
        "states in levels": both(pruned, data, states, units=np.exp),
        "all variables": both(pruned, data, list(model.variables)),
        "the two shock processes alone": both(pruned, data, ["la", "le"]),
        "stationary start": both(stationary, later, states),
        "unpruned rule in the filters": both(whole, data, states),
        "EKF without higher terms": (cdkf, linear),
    }
    rows = {}
    for name, (ours, other) in pairs.items():
        ratio = ours.mean() / other.mean()
        error = (ours - ratio * other).std(ddof=1) / other.mean() / np.sqrt(len(ours))
        rows[name] = ours.mean(), other.mean(), 100 * (1 - ratio), 100 * error
    return pd.DataFrame(rows, index=["CDKF", "EKF", "lead, %", "se"]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--orders", nargs="+", type=int, choices=[2, 3], default=[2, 3])
    parser.add_argument("--economies", type=int, default=20)
    parser.add_argument("--periods", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two short economies at order 2")
    options = parser.parse_args()
    if options.quick:
        vars(options).update(orders=[2], economies=2, periods=20)
    model = nlf.dsge.read_mod(FILE)
    for order in options.orders:
        print(f"\nOrder {order}; the paper's lead is {PUBLISHED[order]:.0%}")
        print(leads(model, order, options).round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
