"""Several filter terms in one model, against as many models of one term."""

import numpy as np
import pytensor
import pytensor.tensor as pt

import pymc_nlfilter as nlf
from tests.benchmarks.harness import Result, race
from tests.support import sp500

POINT = np.array([-0.2, 0.97, 0.15])


def value_and_gradient(filter, count):
    """Each term has data of its own, so that PyTensor cannot merge them."""
    p, y = pt.tensor("p", shape=(3,)), sp500().to_numpy()[:3000]
    ssm = nlf.models.stochastic_volatility(*p)
    total = sum(filter.loglik(ssm, np.roll(y, i)).sum() for i in range(count))
    function = pytensor.function([p], [total, pt.grad(total, p)], trust_input=True)
    return lambda: function(POINT)


def run():
    for filter in (nlf.MixtureGaussian(), nlf.Quadrature()):
        one = value_and_gradient(filter, 1)
        for count in (2, 23):
            seconds, single = race(value_and_gradient(filter, count), one)
            name = f"{count} terms of {type(filter).__name__}, 3,000 returns each"
            yield Result(name, f"{count} times one term", seconds, count * single, "the same code")
