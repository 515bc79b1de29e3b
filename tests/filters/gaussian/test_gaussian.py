"""The Gaussian filters on nonlinear models, against textbook versions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from tests.filters.gaussian import references
from tests.support import check_gradient, check_hostile, terms

RULES = {
    nlf.CDKF(): references.central_differences(np.sqrt(3)),
    nlf.CDKF(h=1.3): references.central_differences(1.3),
    nlf.UKF(alpha=0.8, beta=1.5, kappa=1): references.unscented(0.8, 1.5, 1),
    nlf.EKF(): references.extended(1),
    nlf.EKF(order=2): references.extended(2),
}
FILTERS = [nlf.CDKF(), nlf.UKF(), nlf.EKF(), nlf.EKF(order=2)]
POINT = np.array([0.7, 0.4, 0.3, 0.5, 0.6])


class Tangled:
    """States 0 and 4 enter linearly and nothing reads state 2. No shock is additive."""

    n_shocks = 3

    def __init__(self, p, m=pt):
        self.p, self.m = p, m
        self.mean = p[2] * np.array([1.0, -1.0, 0.5, 0.3, 0.0])
        self.cov = p[1] * (0.3 * np.eye(5) + 0.1 * np.outer([1, 2, -1, 1, 1], [1, 2, -1, 1, 1]))

    def transition(self, x, w):
        p, m = self.p, self.m
        return m.stack(
            [
                p[0] * x[0] + 0.2 * x[4] + p[1] * w[0] + 0.1,
                p[0] * m.sin(x[1]) + 0.2 * x[0] + p[1] * m.exp(0.3 * x[3]) * w[1],
                m.cos(x[1] + w[2]) + x[4],
                0.5 * x[3] + p[2] * m.sin(x[1] * x[3] + w[2]) + 0.1 * w[0] * w[0],
                p[3] * x[4] - 0.3 * x[1] + 0.4 * w[1] + 0.2 * w[2],
            ]
        )

    def observe(self, x):
        p, m = self.p, self.m
        return m.stack([x[0] + p[3] * x[1] * x[3], m.exp(p[2] * x[3]) - x[4], p[0] * x[1] + p[2]])

    def noise(self, x):
        sd = self.m.stack([self.p[4] * self.m.exp(0.2 * x[1]), self.p[4], 0.5])
        return sd[:, None] * sd * (0.7 * np.eye(3) + 0.3)

    def ssm(self):
        return nlf.StateSpace(
            self.transition,
            lambda x: pm.MvNormal.dist(self.observe(x), self.noise(x)),
            pm.MvNormal.dist(self.mean, self.cov),
            shocks=self.n_shocks,
        )

    def reference(self, rule, y):
        functions = self.transition, self.n_shocks, self.observe, self.noise
        return references.run_filter(rule, *functions, self.mean, self.cov, y)


class Singular(Tangled):
    """A known start, a state that repeats others, one that is fixed, and a noise-free series."""

    n_shocks = 2

    def __init__(self, p, m=pt):
        super().__init__(p, m)
        self.cov = np.zeros((5, 5))

    def transition(self, x, w):
        p, m = self.p, self.m
        first = p[0] * m.sin(x[0]) + p[1] * w[0] + 0.1 * x[1] * x[2] + 0.05 * w[1] * w[1]
        second = 0.5 * x[2] + 0.2 * m.cos(x[3] * x[4]) + p[4] * w[1] * m.exp(0.1 * w[0])
        return m.stack([first, p[3] * first, second, p[0] * x[3] + 0.1, first - p[2] * second])

    def observe(self, x):
        p, m = self.p, self.m
        return m.stack([x[0] + p[3] * x[2], m.exp(p[2] * x[4]) + x[3] * x[1], x[1] * x[2]])

    def noise(self, x):
        return self.p[4] * np.diag([0.0, 1.0, 0.5])


class Polynomial(Tangled):
    """Dense coefficients on shared monomials, as a perturbation solution has."""

    pairs = np.triu_indices(6)
    weights = 0.03 * np.random.default_rng(0).normal(size=(5, 21))

    def transition(self, x, w):
        z = self.m.concatenate([x[:3], w])
        curved = self.m.dot(self.p[3] * self.weights, z[self.pairs[0]] * z[self.pairs[1]])
        return self.p[0] * x + self.p[1] * z[1:] * np.array([0, 0, 1, 1, 1]) + curved + self.p[2]


def gappy(periods=12):
    y = np.random.default_rng(1).normal(0.4, 0.6, size=(periods, 3))
    y[[0, 4], 0] = y[2, 1:] = y[6:8] = y[-1, 2] = np.nan
    return y


@pytest.mark.parametrize("kind", [Tangled, Singular, Polynomial])
@pytest.mark.parametrize("filter", RULES, ids=str)
def test_agrees_with_the_textbook(filter, kind):
    y, ssm = gappy(), kind(POINT).ssm()
    expected, filtered, smoothed = kind(POINT, np).reference(RULES[filter], y)
    assert_allclose(terms(filter, ssm, y), expected, rtol=0, atol=1e-10)
    run = filter.filter(ssm, y)
    assert_allclose(run["loglik"], expected, rtol=0, atol=1e-10)
    for result, (mean, cov) in [(run, filtered), (filter.smooth(ssm, y, draws=0), smoothed)]:
        assert_allclose(result["state_mean"], mean, rtol=0, atol=1e-9)
        assert_allclose(result["state_cov"], cov, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [Tangled, Singular, Polynomial])
@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_gradient(filter, kind):
    check_gradient(filter, lambda p: kind(p).ssm(), POINT, gappy())


@pytest.mark.hostile
@pytest.mark.parametrize("kind", [Tangled, Singular])
@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_hostile_draws(filter, kind):
    check_hostile(filter, lambda p: kind(p).ssm(), POINT, gappy(), examples=200)
