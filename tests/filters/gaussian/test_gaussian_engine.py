"""What the Gaussian engines offer beside the likelihood of fixed data, and their short cuts."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_nlfilter as nlf
from pymc_nlfilter.filters.gaussian.features import factor_out
from pymc_nlfilter.statespace.data.observations import read_inputs
from pymc_nlfilter.statespace.data.rows import lay_out
from pymc_nlfilter.statespace.parameters import parameter_values
from tests.filters.gaussian import references
from tests.support import check_gradient, finite_differences, terms

Y, INPUTS = np.random.default_rng(0).normal(size=(2, 12, 2))
Y[3], Y[7, 0] = np.nan, np.nan


def curved():
    """The transition reads only the second state, so the kernels reorder them."""
    return nlf.StateSpace(
        lambda x, w, u, y_prev, seen_prev: pt.sin(x[1] * u) + 0.2 * y_prev + 0.5 * w,
        lambda x, u: pm.Normal.dist(x + 0.1 * u * x**2, 0.7),
        pm.Normal.dist([0.1, 0.2], 1),
    )


def linear(initial, root=0.6, design=((1, 0.5), (0, 1))):
    options = {"obs_intercept": lambda u: 0.3 * u**2, "initial": initial}
    return nlf.LinearQuadratic([[0, 0.4], [0, root]], 0.5, design, 0.7, **options)


CASES = {
    "curved": (nlf.CDKF(), curved),
    "stationary": (nlf.Kalman(), lambda: linear(None)),
    "diffuse": (nlf.Kalman(), lambda: linear("diffuse", 1.0, lambda u: np.eye(2) + u[0])),
}


@pytest.mark.parametrize(
    ("filter", "rule"),
    [(nlf.EKF(), references.extended(1)), (nlf.CDKF(), references.central_differences(3**0.5))],
    ids=["EKF", "CDKF"],
)
def test_a_rule_that_reads_all_states_when_the_transition_skips_the_first(filter, rule):
    def move(x, w):
        return np.array([0.3, 0.8]) * x[1] + 0.5 * w

    def observe(x):
        return x + np.array([0.2, -0.1]) * x**2

    ssm = nlf.StateSpace(move, lambda x: pm.Normal.dist(observe(x), 1), pm.Normal.dist([0, 1], 1))
    start = np.arange(2.0), np.eye(2)
    expected = references.run_filter(rule, move, 2, observe, lambda x: np.eye(2), *start, Y)
    assert_allclose(terms(filter, ssm, Y), expected[0], atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_resuming_equals_filtering_everything(name):
    filter, build = CASES[name]
    model, data, engine = filter._bind(build(), Y, read_inputs(INPUTS))
    (parameters,), rows = parameter_values(model.leaves, None), data.rows
    whole = engine.filter(parameters, rows)
    rest = engine.resume(parameters, rows[4:], engine.filter(parameters, rows[:4]).last)
    for field in ("loglik", "state_mean", "predicted_state_cov", "predicted_observed_cov"):
        assert_allclose(getattr(rest, field), getattr(whole, field)[4:], atol=1e-12)
    assert_allclose(rest.last, whole.last, atol=1e-12)
    drawn = engine.states_of(parameters, rest.last, 5, np.random.default_rng(0))
    assert_allclose(drawn, engine.last_states(parameters, rows, 5, np.random.default_rng(0)))


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_reaches_the_data_and_the_inputs(name):
    filter, build = CASES[name]
    model = build()._traced(2, 2)
    likelihood = filter._engine(replace(model, row=replace(model.row, varies=True))).likelihood
    (parameters,), weights = parameter_values(model.leaves, None), np.cos(np.arange(len(Y)))

    def rows_at(p):
        return lay_out(Y - p[0] * INPUTS, p[1] * INPUTS)

    def total(p):
        return likelihood.value(parameters, rows_at(p))[0] @ weights

    point = np.array([0.4, 0.8])
    rows = rows_at(point)
    bars = likelihood.gradient(parameters, rows, likelihood.value(parameters, rows)[1], weights)
    found = [bars[len(parameters) :] @ (rows_at(point + step) - rows).ravel() for step in np.eye(2)]
    assert_allclose(found, finite_differences(total, point), rtol=1e-7)


def polynomial(x, w, scale, m):
    """Three states and a copy are quadratic in the states and shocks, and the next three cubic."""
    z, rng = m.concatenate([x[:3], w]), np.random.default_rng(1)
    pairs = [z[i] * z[j] for i in range(5) for j in range(i + 1)]
    triples = m.stack([z[i] * pair for i, pair in enumerate(pairs[:5]) for pair in pairs[i::2]])
    squares = m.stack([*pairs, m.exp(0.1 * w[0] * x[3]), m.cos(x[4])])
    second = 0.02 * scale * m.dot(rng.normal(size=(4, 17)), squares)
    third = 0.01 * scale * m.dot(rng.normal(size=(5, 34)), triples)
    return 0.6 * x + 0.3 * w[np.arange(10) % 2] + m.concatenate([second[:3], third, second[2:]])


def test_a_polynomial_in_blocks_gives_the_textbook_filter():
    def build(p):
        return nlf.StateSpace(
            lambda x, w: polynomial(x, w, p[0], pt),
            lambda x: pm.Normal.dist(x[:2] + x[5:7] + x[8:], 0.5),
            pm.Normal.dist(np.full(10, 0.1), p[1]),
            shocks=2,
        )

    filter, ssm = nlf.CDKF(), build([1.0, 0.5])
    parts = factor_out(filter._transition(ssm._traced(2, 0)).transform)
    assert len(parts.blocks) > 2
    assert parts.shocked
    expected = references.run_filter(
        references.central_differences(filter.h),
        lambda x, w: polynomial(x, w, 1.0, np),
        2,
        lambda x: x[:2] + x[5:7] + x[8:],
        lambda x: 0.25 * np.eye(2),
        np.full(10, 0.1),
        0.25 * np.eye(10),
        Y,
    )
    assert_allclose(terms(filter, ssm, Y), expected[0], atol=1e-10)
    check_gradient(filter, build, [1.0, 0.5], Y)
