"""How often the automatic check is right. It prints a line for each fit, and a Markdown table.

Each model has one state, so `Quadrature` gives its exact fit. Where the state's law is linear, the
model is also written as the sum of two states. Its likelihood is the same, but `Quadrature` refuses
it, so the check has to make do with a simulated referee.
"""

import itertools
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from tests.support import sp500

FILTERS = (
    nlf.MixtureGaussian(),
    nlf.MixtureGaussian(components=1, adaptive=False),
    nlf.AssumedDensity(),
    nlf.CDKF(),
)
VERDICTS = ["held", "failed", "could not be checked"]
DISTANCES = ["within 0.25", "0.25 to 0.5", "0.5 to 1", "over 1"]


class Family(NamedTuple):
    """A state h with persistence phi and shocks of size sd, seen through `observe(level + h)`."""

    observe: Callable
    level: float
    phi: float = 0.9
    sd: float = 0.3
    start: float = 1.0
    bend: Callable | None = None

    def state_space(self, level, phi, sd, states=1):
        share, bend = states**-0.5, self.bend or (lambda x: x)
        return nlf.StateSpace(
            lambda x, w: phi * bend(x) + share * sd * w,
            lambda x: self.observe(level + x.sum()),
            pm.Normal.dist(np.zeros(states), share * self.start),
        )

    def simulate(self, periods, seed):
        ssm = self._replace(start=min(self.start, 1.0)).state_space(self.level, self.phi, self.sd)
        return ssm.simulate(periods, random_seed=seed)["observed"].values.ravel().copy()

    def model(self, filter, y, states=1):
        with pm.Model() as model:
            level, phi = pm.Normal("level", self.level, 1), pm.Beta("phi", 5, 1.5)
            ssm = self.state_space(level, phi, pm.Gamma("sd", 2, 4), states)
            pm.Potential("y", filter.loglik(ssm, y))
        return model


def counts(h):
    return pm.Poisson.dist(pt.exp(h))


def pairs():
    """By name, a family and its data."""
    volatility = Family(lambda h: pm.Normal.dist(0, pt.exp(h / 2)), 0.0, 0.95)
    heavy = Family(lambda h: pm.StudentT.dist(3, mu=h, sigma=0.3), 0.0)
    large, growth = Family(counts, 4.7), Family(lambda h: pm.Normal.dist(pt.exp(h), 0.5), 0.5)
    simulated = {
        "calm volatility": volatility,
        "small counts": Family(counts, 0.5),
        "large counts": large,
        "counts, vague start": Family(counts, 2.5, start=30.0),
        "volatility, vague start": volatility._replace(start=10.0),
        "binary": Family(lambda h: pm.Bernoulli.dist(logit_p=h), 0.0, sd=0.7),
        "durations": Family(lambda h: pm.Exponential.dist(pt.exp(-h)), 0.0),
        "heavy tails": heavy,
        "exponential mean": growth,
        "precise measurement": Family(lambda h: pm.Normal.dist(pt.exp(h), 0.02), 0.5),
        "shares": Family(lambda h: pm.Binomial.dist(200, logit_p=h), -1.0),
        "overdispersed counts": Family(lambda h: pm.NegativeBinomial.dist(pt.exp(h), 5), 2.0),
        "squares": Family(lambda h: pm.Normal.dist(h**2, 0.5), 1.5),
        "two regimes": Family(heavy.observe, 0.0, bend=lambda x: 1.3 * pt.tanh(2 * x)),
        "waves": Family(growth.observe, 0.0, bend=lambda x: pt.sin(2 * x)),
    }
    for seed, (name, family) in enumerate(simulated.items()):
        yield name, family, family.simulate(150, seed)
    period = np.arange(150)
    yield "the crash of 1987", volatility, sp500("1987", "1987").to_numpy()
    yield "a return of 25 sds", volatility, volatility.simulate(150, 20) + 25 * (period == 70)
    collapse = np.where(period < 90, 0.05, 5.0)
    yield "a currency's collapse", volatility, volatility.simulate(150, 21) * collapse
    yield "a break in counts", large, large.simulate(150, 23) * np.where(period < 75, 1, 8)
    yield "outliers in a level", heavy, heavy.simulate(150, 22) + 8 * (period % 40 == 20)
    gaps = np.where((period > 30) & (period < 110), np.nan, 1)
    yield "a long gap in counts", large, large.simulate(150, 24) * gaps


def summarise(method, model, check=True):
    """The estimates, their errors, and the verdict."""
    if method == "sample":
        draws = nlf.sample(400, check=check, random_seed=1, progressbar=False, model=model)
        table = pd.DataFrame(
            {v.name: draws["posterior"][v.name].values.ravel() for v in model.free_RVs}
        )
        return table.mean(), table.std(), draws["posterior"].attrs["check"]
    fit = getattr(nlf, f"fit_{method}")(check=check, model=model)
    return pd.Series(fit.params), pd.Series(fit.se), fit.check.verdict


def study():
    methods = itertools.cycle(["map", "qml", "map", "qml", "sample"])
    for (name, family, y), method in zip(pairs(), methods):
        exact, exact_se, _ = summarise(method, family.model(nlf.Quadrature(), y), check=False)
        for states, filter in itertools.product((1,) if family.bend else (1, 2), FILTERS):
            # A posterior under the mixture on two states would take most of the study's time.
            if method == "sample" and states == 2 and isinstance(filter, nlf.MixtureGaussian):
                continue
            try:
                estimate, se, verdict = summarise(method, family.model(filter, y, states))
            except nlf.ModelError as error:
                print(f"{name}, {states}, {filter}: no fit. {str(error)[:80]}", flush=True)
                continue
            distance = ((estimate - exact).abs() / np.fmin(se, exact_se)).max()
            print(f"{name}, {states}, {filter}, {method}: {distance:.2f}, {verdict}", flush=True)
            yield name, states, distance, verdict


def main():
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    fits = pd.DataFrame(study(), columns=["data", "states", "distance", "verdict"])
    fits["band"] = pd.cut(
        fits["distance"].fillna(np.inf), [-1, 0.25, 0.5, 1, np.inf], labels=DISTANCES
    )
    print(
        f"\n{len(fits)} fits of {len(fits.groupby(['data', 'states']))} pairs of model and data.\n"
    )
    print(
        f"| Referee | Sds from the exact fit | {' | '.join(VERDICTS)} |\n|---|---|---:|---:|---:|"
    )
    for (states, band), group in fits.groupby(["states", "band"], observed=False):
        cells = " | ".join(str((group["verdict"] == verdict).sum()) for verdict in VERDICTS)
        print(f"| {'exact' if states == 1 else 'simulated'} | {band} | {cells} |")


if __name__ == "__main__":
    main()
