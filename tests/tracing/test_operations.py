"""Traced and compiled graphs, against PyTensor's own evaluation and finite differences."""

import mpmath
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing.calculus import jacobian, pullback
from pymc_nlfilter.tracing.expression import apply, symbols
from pymc_nlfilter.tracing.scalarize import Scalarizer
from tests.support import PLAIN, finite_differences

POINT = np.array([0.3, 0.55, 0.8])
MATRIX = np.array([[2.0, 0.3, -0.1], [0.3, 1.5, 0.2], [-0.1, 0.2, 1.0]])
UNARY = [
    "exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "square", "reciprocal",
    "abs", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh",
    "arctanh", "erf", "erfc", "erfcx", "erfinv", "erfcinv", "gamma", "gammaln", "psi",
    "tri_gamma", "sigmoid", "softplus", "i0", "i1", "deg2rad", "sum", "prod", "mean", "max",
    "min", "var", "std", "cumsum", "cumprod", "logsumexp",
]  # fmt: skip


def spd(x):
    return MATRIX + pt.outer(x, x)


GRAPHS = {
    **{name: getattr(pt, name) for name in UNARY},
    "arccosh": lambda x: pt.arccosh(1 + x),
    "log1mexp": lambda x: pt.log1mexp(-x * 2),
    "powers": lambda x: x**3 + x**-2 + x**0.5 + x**1.7 + 2**x + x ** x[::-1],
    "exponent rules": lambda x: pt.log(3 * pt.exp(x)) / pt.sqrt(pt.exp(x) * 2) + pt.exp(x) ** 1.3,
    "arctan2": lambda x: pt.arctan2(x, x[0] - 1),
    "rounding": lambda x: x * pt.floor(3 * x) + pt.ceil(x) + pt.round(4 * x) + x % 0.25 + x // 0.25,
    "switch": lambda x: pt.switch((x > 0.5) & ~(x >= 0.7) | pt.eq(x, 9), pt.sqrt(x - 0.5), x**2),
    "extremes": lambda x: pt.maximum(x, 0.5) * pt.minimum(x, 0.6) + pt.clip(x, 0.4, 0.7),
    "casts": lambda x: x * (x > 0.5).astype("float64") + (4 * x).astype("int64"),
    "incomplete beta": lambda x: pt.betainc(3 * x[0], 2 + x[1], x),
    "incomplete gamma": lambda x: pt.gammainc(2 * x[0], 3 * x) * pt.gammaincc(x[1], x),
    "logaddexp": lambda x: pt.logaddexp(x, 2 * x[0]),
    "softmax": lambda x: pt.special.softmax(x, axis=0) + pt.special.log_softmax(x, axis=0),
    "indexing": lambda x: x[[2, 0, 0]] * x[::-1] + x[-1] + x[np.array([True, False, True])].sum(),
    "slice and array": lambda x: spd(x)[:, np.array([0, 2])] + spd(x)[1:2, [1, 0]],
    "variable index": lambda x: pt.constant([1.0, 5.0, 9.0])[(2 * x[1]).astype("int64")] * x,
    "set and increment": lambda x: pt.inc_subtensor(pt.set_subtensor(x[0], x[1] ** 2)[1:], x[:2]),
    "stacking": lambda x: pt.concatenate([pt.stack([x[0], 1, x[2] * x[1]]), x[:2], pt.ones(1)]),
    "shapes": lambda x: pt.tile(x, 2).reshape((2, 3)).T.ravel() + pt.repeat(x, 2) / x.shape[0],
    "filling": lambda x: (
        pt.zeros_like(x) + pt.full(3, x[0]) + pt.arange(x.shape[0]) * pt.roll(x, 1)
    ),
    "products": lambda x: MATRIX @ x + x @ spd(x) + pt.dot(x, x) + pt.diag(pt.diag(x) @ MATRIX),
    "einsum": lambda x: pt.einsum("i,ij,j", x, spd(x), x) + pt.tensordot(spd(x), x, 1),
    "batched product": lambda x: pt.stack([spd(x), spd(2 * x)]) @ x,
    "kronecker": lambda x: pt.linalg.kron(spd(x)[:2, :2], pt.tril(spd(x))),
    "cholesky": lambda x: pt.linalg.cholesky(spd(x)),
    "solve": lambda x: pt.linalg.solve(spd(x)[::-1], x) + pt.linalg.inv(spd(x)) @ x,
    "triangular": lambda x: pt.linalg.solve_triangular(pt.tril(spd(x)), x, lower=True),
    "determinant": lambda x: pt.linalg.det(spd(x)[::-1]) + pt.trace(spd(x)) + pt.linalg.norm(x),
}


def trace(graph):
    x, elements = pt.tensor("x", shape=(3,)), symbols("x", 3)
    output = graph(x)
    return x, output, elements, Scalarizer({x: elements})(output).ravel()


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", GRAPHS)
def test_value_and_both_derivatives(name):
    x, output, elements, traced = trace(GRAPHS[name])
    reference = pytensor.function([x], output.ravel(), mode=PLAIN)
    weights = np.cos(np.arange(len(traced)))
    slopes = finite_differences(reference, POINT, 1e-4).T

    def compiled(outputs):
        return ArrayFunction(elements, outputs)(POINT[:, None])[:, 0]

    np.testing.assert_allclose(compiled(traced), reference(POINT), rtol=1e-12)
    close = {"rtol": 1e-8, "atol": 1e-9}
    np.testing.assert_allclose(compiled(jacobian(traced, elements)), slopes.ravel(), **close)
    np.testing.assert_allclose(
        compiled(pullback(traced, weights, elements)), weights @ slopes, **close
    )


def test_an_operation_that_cannot_be_compiled_is_named():
    with pytest.raises(ModelError, match="Eigh"):
        trace(lambda x: pt.linalg.eigh(spd(x))[0])


SPANS = {
    "exp": (-700, 700),
    "expm1": (-3, 3),
    "tanh": (-20, 20),
    "sin": (-1e6, 1e6),
    "cos": (-1e6, 1e6),
    "log": (0, 1e3),
    "log1p": (-1, 5),
}


@pytest.mark.parametrize("name", SPANS)
def test_vector_functions_are_accurate_to_rounding(name):
    (x,), rng = symbols("x", 1), np.random.default_rng(0)
    function = ArrayFunction([x], apply(name, x))
    points = rng.uniform(*SPANS[name], 600) * np.repeat([1, 1e-3, 1e-12], 200)
    with mpmath.workdps(40):
        exact = [float(getattr(mpmath, name)(mpmath.mpf(point))) for point in points]
    np.testing.assert_allclose(function(points[None])[0], exact, rtol=1e-15)
    edges = np.array([0, -1, np.inf, -np.inf, np.nan, 1e-310, 800, -800])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(edges[None])[0], getattr(np, name)(edges), rtol=1e-12)
