"""The Ops in vectorised graphs, as Pathfinder makes them, on each back end."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_nlfilter as nlf
from pymc_nlfilter.ops.compiled import ValueOp
from tests.support import PLAIN, finite_differences

Y = np.array([0.3, -0.1, 0.8, 1.5, -0.7, 0.2])
# Quadrature's workspace has another length at each of them.
POINTS = np.array([[0.9, 0.3], [0.999, 0.05], [0.5, 2.0]])
ONE, MANY = pt.tensor(shape=(2,)), pt.matrix(shape=(None, 2))


def loglik(y=Y):
    return nlf.Quadrature().loglik(nlf.models.stochastic_volatility(0, ONE[0], ONE[1]), y)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "CVM", "NUMBA", "JAX"])
def test_a_batch_of_parameters(mode):
    value = loglik().sum()
    outputs = [value, pt.grad(value, ONE)]
    values, gradients = vectorize_graph(outputs, {ONE: MANY})
    batched = pytensor.function([MANY], [values, gradients, pt.grad(values.sum(), MANY)], mode=mode)
    single = pytensor.function([ONE], outputs, mode=PLAIN)
    right_values, right_gradients = zip(*map(single, POINTS))
    for got, right in zip(batched(POINTS), (right_values, right_gradients, right_gradients)):
        np.testing.assert_allclose(got, right, rtol=1e-12)


def test_second_derivatives_of_a_batch_and_a_batch_of_cotangents():
    terms = loglik()
    values = vectorize_graph(terms.sum(), {ONE: MANY})
    second = pt.grad(pt.grad(values.sum(), MANY)[:, 1].sum(), MANY)
    slope = pytensor.function([ONE], pt.grad(terms.sum(), ONE)[1], mode=PLAIN)
    got = pytensor.function([MANY], second, mode=PLAIN)(POINTS[::2])
    np.testing.assert_allclose(got, [finite_differences(slope, p) for p in POINTS[::2]], rtol=1e-4)

    scores = pytensor.gradient.jacobian(terms, ONE, vectorize=True)
    right = finite_differences(pytensor.function([ONE], terms, mode=PLAIN), POINTS[0]).T
    np.testing.assert_allclose(scores.eval({ONE: POINTS[0]}, mode=PLAIN), right, atol=1e-5)


def test_a_shape_needs_no_filtering():
    y = pytensor.shared(Y)
    terms = loglik(y)
    function = pytensor.function(
        [ONE], terms.shape, mode=pytensor.compile.Mode("py", "fast_run"), on_unused_input="ignore"
    )
    assert not any(isinstance(node.op, ValueOp) for node in function.maker.fgraph.apply_nodes)
    y.set_value(Y[:4])
    assert function(POINTS[0]) == [4]
