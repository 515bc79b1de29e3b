"""What the NAIS tests and benchmark share."""

import functools

import numpy as np
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from pymc_nlfilter.statespace.model import bind


@functools.cache
def inflation():
    """US quarterly inflation, 1959-2009. The first row is a placeholder."""
    from statsmodels.datasets import macrodata

    return macrodata.load_pandas().data["infl"].to_numpy()[1:]


class Bound:
    """`build(p)` traced once, for many points, seeds and settings."""

    def __init__(self, build, size, y):
        self.model, data = bind(build(pt.tensor("p", shape=(size,))), y, None)
        self.rows = data.rows

    def loglik(self, filter, point):
        return filter._engine(self.model).likelihood.value(point, self.rows)[0].sum()

    def over_seeds(self, point, seeds, **settings):
        filters = [nlf.NAIS(random_seed=seed, **settings) for seed in range(seeds)]
        return np.array([self.loglik(filter, point) for filter in filters])
