"""Table 1 of Romero (2012): how well each Gaussian filter tracks a log volatility.

The model is in his form, with the states (s, eta) and an observation without noise. In some
samples a filter runs away, which the paper does not mention. Mostly its likelihood is then -inf;
sometimes it stays finite while s is far off. The table counts those samples, and gives the mean
squared error of s in the others, and in the samples that every filter survives.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_nlfilter as nlf

PHI, SIGMA, SIGMA_BAR, RHO = 0.98, 0.1414, 1.0, -0.5
# An error of 10 in s is a volatility that is wrong by a factor of 22,000.
LOST = 10.0
PUBLISHED = {
    "EKF": (0.3795, 0.1343),
    "UKF": (0.3067, 0.1103),
    "Taylor 2": (0.3043, 0.0944),
    "Taylor 4": (0.3037, 0.0888),
    "Taylor 6": (0.3105, 0.0912),
    "Taylor 8": (0.3123, 0.0918),
    "Taylor 10": (0.3127, 0.0919),
    "closed form": (0.3127, 0.0920),
}


def volatility_model(phi, sigma, sigma_bar, rho):
    """y = sigma_bar exp(s) eta, where eta is correlated with the same period's shock to s."""
    sd, shared = sigma / pt.sqrt(1 - phi**2), rho * sigma
    return nlf.StateSpace(
        lambda x, w: [phi * x[0] + sigma * w[0], rho * w[0] + pt.sqrt(1 - rho**2) * w[1]],
        lambda x: sigma_bar * pt.exp(x[0]) * x[1],
        pm.MvNormal.dist(np.zeros(2), pt.stacklists([[sd**2, shared], [shared, 1.0]])),
        states=["s", "eta"],
    )


def closed_form(returns):
    """The filtered s, (samples, periods), from the exact moments of his appendix G."""
    shared, filtered = RHO * SIGMA, np.empty_like(returns)
    mean, variance = np.zeros(len(returns)), SIGMA**2 / (1 - PHI**2)
    for t, y in enumerate(returns.T):
        # Both moments are in units of the level.
        spread = np.exp(variance) * (1 + 4 * shared**2) - shared**2
        cross = shared * (1 + variance)
        with np.errstate(over="ignore", invalid="ignore"):
            error = y / SIGMA_BAR * np.exp(-mean - variance / 2) - shared
            filtered[:, t] = mean + cross / spread * error
        mean, variance = PHI * filtered[:, t], PHI**2 * (variance - cross**2 / spread) + SIGMA**2
    return filtered


def filtered_by(filter, ssm, returns):
    """The filtered s, (samples, periods); NaN from a period in which the likelihood is zero."""
    filtered = np.empty_like(returns)
    for i, y in enumerate(returns):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* failed at ")
            run = filter.filter(ssm, y)
        is_alive = np.isfinite(run["loglik"].values.cumsum())
        filtered[i] = np.where(is_alive, run["state_mean"].values[:, 0], np.nan)
    return filtered


def tracks(filtered, truth):
    return (abs(filtered - truth) < LOST).all(axis=1)


def summarise(filtered, truth, is_common):
    errors, is_tracked = filtered - truth, tracks(filtered, truth)
    mse, common = ((errors[rows] ** 2).mean(axis=1) for rows in (is_tracked, is_common))
    return {
        "ran away, %": 100 * (1 - is_tracked.mean()),
        "to -inf, %": 100 * (~np.isfinite(errors)).any(axis=1).mean(),
        "mse": mse.mean(),
        "sd": mse.std(ddof=1),
        "mse where all survive": common.mean(),
        "its se": common.std(ddof=1) / np.sqrt(len(common)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--samples", type=int, default=250)
    parser.add_argument("--periods", type=int, default=1000)
    parser.add_argument("--moments", choices=["truncated", "polynomial"], default="truncated")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="eight samples and two orders")
    arguments = parser.parse_args()
    samples, orders = (8, (2, 4)) if arguments.quick else (arguments.samples, (2, 4, 6, 8, 10))

    ssm = volatility_model(PHI, SIGMA, SIGMA_BAR, RHO)
    paths = ssm.simulate(arguments.periods, draws=samples, random_seed=arguments.seed)
    truth, returns = paths["states"].sel(state="s").values, paths["observed"].values[..., 0]
    filters = {"EKF": nlf.EKF(), "UKF": nlf.UKF(alpha=1, beta=0, kappa=2)}
    filters |= {f"Taylor {order}": nlf.Taylor(order, moments=arguments.moments) for order in orders}
    estimates = {name: filtered_by(filter, ssm, returns) for name, filter in filters.items()}
    estimates["closed form"] = closed_form(returns)

    is_common = np.all([tracks(s, truth) for s in estimates.values()], axis=0)
    table = pd.DataFrame({name: summarise(s, truth, is_common) for name, s in estimates.items()}).T
    published = pd.DataFrame(PUBLISHED, index=["paper's mse", "paper's sd"]).T
    print(f"{samples} samples of {arguments.periods} periods; {arguments.moments} moments")
    print(table.join(published).to_string(float_format="{:.4g}".format))
    print(f"Every filter survives {is_common.mean():.0%} of the samples.")
    print(f"Guessing s = 0 throughout has a mean squared error of {(truth**2).mean():.3f}.")


if __name__ == "__main__":
    main()
