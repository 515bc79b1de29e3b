import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from pymc_nlfilter.compiler.arrays import concatenate
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.ops.tape import TapeOp
from pymc_nlfilter.statespace.unit_roots import orthogonal, split
from pymc_nlfilter.tracing.expression import PARAMETER, symbols
from tests.support import PLAIN, finite_differences

CYCLE = [[0.6, 0.8], [-0.8, 0.6]]


def projectors(n, radius):
    """From a flat matrix to its two projectors on the trends, and the gradient of a sum of them."""
    inputs = symbols("parameter", n * n, PARAMETER)
    tape = Tape(inputs)
    trend = split(tape.evaluate([inputs.reshape(n, n)], "undefined")[0], radius).trend
    tape.finish(concatenate([trend, orthogonal(trend)]))
    a = pt.tensor("a", shape=(n * n,))
    results = TapeOp("split", tape)(a, np.zeros((2 * n * n, 1)))[0]
    total = results @ np.cos(np.arange(2 * n * n))
    return pytensor.function([a], [results.reshape((2, n, n)), total, pt.grad(total, a)], PLAIN)


@pytest.mark.parametrize(
    ("trends", "others"),
    [
        ([], [0.9, -0.5, 0, 0.999]),
        ([1], [0.9999, 0.5 * np.array(CYCLE)]),
        ([[[1, 1], [0, 1]]], [0.9, 0]),
        ([CYCLE, -1], [0.3]),
        ([CYCLE, 1, -1], []),
        ([scipy.linalg.companion([1, -3, 3, -1])], [0.5]),
    ],
)
def test_the_projectors_of_a_matrix_with_known_subspaces(trends, others):
    basis = np.eye(4) + 0.4 * np.random.default_rng(0).standard_normal((4, 4))
    a = basis @ scipy.linalg.block_diag(*trends, *others) @ np.linalg.inv(basis)
    k = sum(len(np.atleast_1d(block)) for block in trends)
    trend, straight = projectors(4, 1 - 1e-6)(a.ravel())[0]
    assert_allclose(trend, basis[:, :k] @ np.linalg.inv(basis)[:k], atol=1e-9)
    assert_allclose(straight, basis[:, :k] @ np.linalg.pinv(basis[:, :k]), atol=1e-9)


def test_the_gradient():
    a = np.diag([1, 1, 0.5, -0.2]) + 0.05 * np.random.default_rng(1).standard_normal((4, 4))
    function = projectors(4, 0.75)
    expected = finite_differences(lambda p: function(p)[1], a.ravel())
    assert_allclose(function(a.ravel())[2], expected, atol=1e-9)


def test_an_explosive_root_is_a_failure():
    assert (projectors(2, 1 - 1e-6)(np.array([1.0, 0, 0, 1.01]))[0] == -np.inf).all()
