"""Taylor arithmetic, against series that mpmath finds by differences in high precision."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.filters.taylor.expectations import Request, expand
from pymc_nlfilter.filters.taylor.series import Series
from pymc_nlfilter.tracing.calculus import OPERATIONS, STEPS, betainc
from pymc_nlfilter.tracing.expression import apply, as_exprs, exp, select, sqrt, symbols, total

ORDER = 7
X = symbols("x", 12)
UNARY = {
    **{n: getattr(mp, n) for n in ["sqrt", "exp", "expm1", "log", "log1p", "erf", "erfc", "gamma"]},
    **{n: getattr(mp, n) for n in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "erfinv"]},
    **{f"arc{n}": getattr(mp, f"a{n}") for n in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    "abs": abs,
    "expit": mp.sigmoid,
    "softplus": lambda u: mp.log1p(mp.exp(u)),
    "erfcx": lambda u: mp.exp(u * u) * mp.erfc(u),
    "erfcinv": lambda u: mp.erfinv(1 - u),
    "gammaln": mp.loggamma,
    "psi": mp.digamma,
    "i0e": lambda u: mp.besseli(0, u) * mp.exp(-abs(u)),
    "i1e": lambda u: mp.besseli(1, u) * mp.exp(-abs(u)),
}
BINARY = {
    "add": lambda u, v: u + v,
    "sub": lambda u, v: u - v,
    "mul": lambda u, v: u * v,
    "guarded": lambda u, v: u * v,
    "div": lambda u, v: u / v,
    "pow": lambda u, v: u**v,
    "max": max,
    "min": min,
    "arctan2": mp.atan2,
}
WITH_CONSTANTS = {
    "polygamma": (lambda u: apply("polygamma", 2, u), lambda u: mp.psi(2, u)),
    "exp_of_minus": (lambda u: apply("exp_of_minus", u, exp(u)), lambda u: mp.exp(-u)),
    "gammainc": (
        lambda u: apply("gammainc", 2.5, u),
        lambda u: mp.gammainc(2.5, 0, u, regularized=True),
    ),
    "gammaincc": (
        lambda u: apply("gammaincc", 2.5, u),
        lambda u: mp.gammainc(2.5, u, regularized=True),
    ),
    "incomplete_beta": (
        lambda u: betainc(1.5, 2.25, u),
        lambda u: mp.betainc(1.5, 2.25, 0, u, regularized=True),
    ),
    # The branch that is not taken is undefined.
    "select": (lambda u: select(u < 0, sqrt(-u), u**1.75), lambda u: u**1.75),
}


def coefficients(node, point, order, merge_sums=False):
    """The series' coefficients by monomial, from a plain reading of the tape."""
    variables = X[: len(point)]
    series = Series(dict(zip(variables, variables)), merge_sums)
    slots = {m: s for d in range(order + 1) for m, s in series.part(node, d).items()}
    tape = series.tape.finish(np.array(list(slots.values())))
    values = list(ArrayFunction(variables, tape.leaves)(np.array(point)[:, None])[:, 0])
    for start, end in zip(tape.starts, tape.starts[1:]):
        terms = zip(tape.weights[start:end], tape.factors[start:end])
        values.append(sum(w * values[a] * values[b] for w, (a, b) in terms if values[a]))
    return {monomial: values[tape.places[slot]] for monomial, slot in slots.items()}


def check(ours, theirs, centre=0.4, rtol=1e-10):
    found = coefficients(ours(X[0]), [centre], ORDER)
    with mp.workdps(25):
        expected = [float(c) for c in mp.taylor(theirs, centre, ORDER)]
    assert_allclose([found.get((0,) * d, 0) for d in range(ORDER + 1)], expected, rtol, 1e-14)


def inner(x):
    return 0.125 + x + 0.25 * x * x


def test_every_operation_is_checked_here():
    assert {*UNARY, *BINARY, *WITH_CONSTANTS} == OPERATIONS - STEPS


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(name):
    centre = 1.2 if name == "arccosh" else 0.4
    check(lambda x: apply(name, inner(x)), lambda x: UNARY[name](inner(x)), centre)


@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_arguments(name):
    check(
        lambda x: apply(name, inner(x), 1 + apply("sin", x)),
        lambda x: BINARY[name](inner(x), 1 + mp.sin(x)),
    )


@pytest.mark.parametrize("name", WITH_CONSTANTS)
def test_functions_with_constant_arguments(name):
    ours, theirs = WITH_CONSTANTS[name]
    check(lambda x: ours(inner(x)), lambda x: theirs(inner(x)))


def test_a_bessel_function_at_zero():
    check(lambda x: apply("i0e", x) * exp(abs(x)), lambda x: mp.besseli(0, x), centre=0.0)


def test_mixed_derivatives():
    def f(x, y, z, tanh):
        return tanh(x * y + z) / (2 + x * z * z)

    point = [0.3, -0.7, 0.5]
    found = coefficients(f(*X[:3], lambda u: apply("tanh", u)), point, 4)
    assert len(found) == math.comb(3 + 4, 3)
    for monomial, coefficient in found.items():
        powers = [monomial.count(i) for i in range(3)]
        derivative = mp.diff(lambda *v: f(*v, mp.tanh), point, powers)
        assert coefficient == pytest.approx(derivative / math.prod(map(math.factorial, powers)))


def test_a_deep_expression_does_not_exhaust_the_stack():
    node = X[0]
    for _ in range(400):
        node = node + node * node
    assert coefficients(node, [0.0], 2)[0, 0] == 400


def size(outputs, order):
    request = Request(as_exprs(outputs), as_exprs([]), dict(zip(X, X)), order, truncated=False)
    return expand(request).size


def test_size_follows_the_structure_and_not_the_dimension():
    combination = total((i + 2) * x for i, x in enumerate(X))
    assert size([exp(X[0]) + exp(X[1]) * X[2] + combination], 10) == 9 + 9 + 9
    assert size([apply("tanh", combination)], 10) == 9
    assert size([X[0] * X[1] * X[2] + combination], 10**9) == 4


def test_quadratic_forms_are_expanded_in_the_variables_themselves():
    hessians = np.random.default_rng(0).normal(size=(5, 3, 3))
    assert size([X[:3] @ (hessian @ X[:3]) for hessian in hessians], 4) == 6
