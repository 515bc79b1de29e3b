"""Counts with a level and a season, beside Kalman's filter on the same states with normal data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, compiled, race

# The level's and the season's standard deviations, and an intercept.
POINT = np.array([0.05, 0.02, 2.0])


def seasonal(n, family):
    def build(p):
        def transition(x, w):
            return pt.concatenate([[x[0] + p[0] * w[0]], [p[1] * w[1] - x[1:].sum()], x[1:-1]])

        start = pm.Normal.dist(np.zeros(n), 0.3)
        return nlf.StateSpace(transition, lambda x: family(p[2] + x[0] + x[1]), start, shocks=2)

    return build


def run():
    for n in (12, 30):
        counts = seasonal(n, lambda signal: pm.Poisson.dist(pt.exp(signal)))
        normal = seasonal(n, lambda signal: pm.Normal.dist(signal, 0.3))
        y = counts(pt.constant(POINT)).simulate(240, random_seed=1)["observed"].values[0]
        ours, compile_seconds = compiled(nlf.AssumedDensity(), counts, POINT, y)
        kalman, _ = compiled(nlf.Kalman(), normal, POINT, np.log1p(y))
        seconds = race(lambda f=ours: f(POINT), lambda f=kalman: f(POINT))
        name = f"AssumedDensity, Poisson, {n} states, 240 periods"
        yield Result(name, "Kalman on normal data", *seconds, "another model", compile_seconds)
