"""Derivatives of scalar expressions, as expressions."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.tracing.expression import (
    ONE,
    PARAMETER,
    WHOLE,
    ZERO,
    Expr,
    Exprs,
    ancestry,
    apply,
    as_exprs,
    constant,
    elementwise,
    exp,
    flatten,
    log,
    select,
    sqrt,
    total,
)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


def log_beta(a: Expr, b: Expr) -> Expr:
    return apply("gammaln", a) + apply("gammaln", b) - apply("gammaln", a + b)


def betainc(a: Any, b: Any, x: Any) -> Expr:
    """The regularised incomplete beta function."""
    return apply("incomplete_beta", a, b, x, log_beta(constant(a), constant(b)))


def _beta_partials(out: Expr, a: Expr, b: Expr, x: Expr, norm: Expr) -> tuple[Any, ...]:
    """`norm` is log B(a, b), passed so that it is computed once. The slopes allow for it."""

    def slope(da: float, db: float) -> Expr:
        d_norm = da * apply("psi", a) + db * apply("psi", b) - (da + db) * apply("psi", a + b)
        return apply("incomplete_beta_slope", a, b, x, norm, da, db, d_norm)

    density = exp((a - 1) * log(x) + (b - 1) * apply("log1p", -x) - norm)
    return (slope(1, 1), 0, density, 0) if a is b else (slope(1, 0), slope(0, 1), density, 0)


def _gamma_partials(out: Expr, a: Expr, x: Expr) -> tuple[Expr, Expr]:
    density = exp((a - 1) * log(x) - x - apply("gammaln", a))
    return apply("incomplete_gamma_slope", a, x, apply("psi", a + 1)), density


def _bessel_ratio(first_order: Expr, x: Expr) -> Expr:
    """I1(x) / x, scaled by exp(-|x|). Near zero a series keeps every derivative exact."""
    series = ZERO
    for k in range(15, -1, -1):
        series = series * (x * x) + 0.5 / (4**k * math.factorial(k) * math.factorial(k + 1))
    return select(abs(x) < 2, series * exp(-abs(x)), first_order / x)


# For each operation, its partial derivatives in terms of its result and its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda out, a, b: (1, 1),
    "sub": lambda out, a, b: (1, -1),
    "mul": lambda out, a, b: (b, a),
    "guarded": lambda out, a, b: (b, a),
    "div": lambda out, a, b: (1 / b, -out / b),
    "pow": lambda out, a, b: (b * a ** (b - 1), apply("guarded_both", out, log(a))),
    "max": lambda out, a, b: (a >= b, a < b),
    "min": lambda out, a, b: (a <= b, a > b),
    "arctan2": lambda out, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "abs": lambda out, x: (apply("sign", x),),
    "sqrt": lambda out, x: (0.5 / out,),
    "exp": lambda out, x: (out,),
    "exp_of_minus": lambda out, x, exp_of_x: (-out, 0),
    "expm1": lambda out, x: (exp(x),),
    "log": lambda out, x: (1 / x,),
    "log1p": lambda out, x: (1 / (1 + x),),
    "expit": lambda out, x: (out * apply("expit", -x),),
    "softplus": lambda out, x: (apply("expit", x),),
    "sin": lambda out, x: (apply("cos", x),),
    "cos": lambda out, x: (-apply("sin", x),),
    "tan": lambda out, x: (1 + out * out,),
    "sinh": lambda out, x: (apply("cosh", x),),
    "cosh": lambda out, x: (apply("sinh", x),),
    "tanh": lambda out, x: (1 - out * out,),
    "arcsin": lambda out, x: (1 / sqrt(1 - x * x),),
    "arccos": lambda out, x: (-1 / sqrt(1 - x * x),),
    "arctan": lambda out, x: (1 / (1 + x * x),),
    "arcsinh": lambda out, x: (1 / sqrt(x * x + 1),),
    "arccosh": lambda out, x: (1 / sqrt(x * x - 1),),
    "arctanh": lambda out, x: (1 / (1 - x * x),),
    "erf": lambda out, x: (_TWO_OVER_ROOT_PI * exp(-(x * x)),),
    "erfc": lambda out, x: (-_TWO_OVER_ROOT_PI * exp(-(x * x)),),
    "erfcx": lambda out, x: (2 * x * out - _TWO_OVER_ROOT_PI,),
    "erfinv": lambda out, x: (exp(out * out) / _TWO_OVER_ROOT_PI,),
    "erfcinv": lambda out, x: (-exp(out * out) / _TWO_OVER_ROOT_PI,),
    "gamma": lambda out, x: (out * apply("psi", x),),
    "gammaln": lambda out, x: (apply("psi", x),),
    "psi": lambda out, x: (apply("polygamma", 1, x),),
    "polygamma": lambda out, n, x: (0, apply("polygamma", n + 1, x)),
    "i0e": lambda out, x: (apply("i1e", x) - apply("sign", x) * out,),
    "i1e": lambda out, x: (apply("i0e", x) - _bessel_ratio(out, x) - apply("sign", x) * out,),
    "gammainc": _gamma_partials,
    "gammaincc": lambda out, a, x: tuple(-partial for partial in _gamma_partials(out, a, x)),
    "incomplete_beta": _beta_partials,
}
# Piecewise constant, so their derivative is zero wherever it exists. `frozen_max` is a maximum that
# serves only as a shift that cancels, and so counts as a constant too.
STEPS = WHOLE | {"frozen_max"}
OPERATIONS = frozenset(_PARTIALS) | WHOLE | {"select"}
# Variants of those, for exactness.
_PARTIALS |= {
    "guarded_both": _PARTIALS["mul"],
    "quotient": _PARTIALS["div"],
    "fmod": lambda out, a, b: (1, apply("round", (out - a) / b)),
    "log2": lambda out, x: (1 / math.log(2) / x,),
    "log10": lambda out, x: (1 / math.log(10) / x,),
}
_PRODUCTS = ("mul", "guarded", "guarded_both")
# How many leading arguments spoil the result whenever they are not finite, if not all of them do.
_ALWAYS_USED = {"select": 0, "guarded": 1, "guarded_both": 0} | dict.fromkeys(STEPS, 0)
_BRANCHES = STEPS | {"select", "max", "min"}
# They can have a finite value with an infinite slope, as a root has at zero.
_STEEP = frozenset(
    {"sqrt", "pow", "arcsin", "arccos", "arccosh", "guarded_both"}
    | {"gammainc", "gammaincc", "incomplete_beta"}
)


def _is_data(node: Expr) -> bool:
    return node.op == "symbol" and node.value[0].startswith("row")


def _pinned(nodes: list[Expr], by_any_symbol: bool = False) -> set[Expr]:
    """Those that data or a branch can hold at exactly zero, so that their slopes are zero too.

    Under a root, the chain rule then multiplies infinity by zero, and the product must be zero.
    """
    found: set[Expr] = set()
    for node in nodes:
        is_input = _is_data(node) or (by_any_symbol and node.op == "symbol")
        if is_input or node.op in _BRANCHES or not found.isdisjoint(node.args):
            found.add(node)
    return found


def _branches(node: Expr) -> tuple[Expr, ...]:
    """The alternatives of a `select`, unless it masks a missing value or checks a parameter."""
    if node.op != "select":
        return ()
    condition, *branches = node.args
    is_check = any(branch.is_constant and not math.isfinite(branch.value) for branch in branches)
    return () if is_check or _is_data(condition) else node.args[1:]


def partials(node: Expr) -> list[Expr]:
    """The derivatives of an operation other than `select` with respect to its arguments."""
    if node.op in STEPS:
        return [ZERO] * len(node.args)
    if node.op not in _PARTIALS:
        raise ModelError(
            "This filter needs second derivatives of an incomplete beta or gamma function in its "
            "shape, which are not available. Keep the shape free of the state, or use "
            "Quadrature, MixtureGaussian or Particle."
        )
    return flatten(_PARTIALS[node.op](node, *node.args))


def jacobian(outputs: Any, variables: Any) -> Exprs:
    """Derivatives by forward accumulation, of shape `outputs.shape + (len(variables),)`."""
    outputs, variables = as_exprs(outputs), flatten(variables)
    tangents: dict[Expr, dict[int, Expr]] = {v: {i: ONE} for i, v in enumerate(variables)}
    order = ancestry(outputs, tangents.__contains__)
    pinned, after_root = _pinned(order), set[Expr]()
    for node in order:
        if (node.op in _STEEP and node in pinned) or not after_root.isdisjoint(node.args):
            after_root.add(node)
        incoming = [tangents.get(arg, {}) for arg in node.args]
        if node in tangents or not any(incoming):
            continue
        slopes = [] if node.op == "select" else partials(node)
        tangent, product = {}, "guarded_both" if node in after_root else "mul"
        for i in sorted(set().union(*incoming)):
            parts = [arg.get(i, ZERO) for arg in incoming]
            if node.op == "select":
                tangent[i] = select(node.args[0], parts[1], parts[2])
            else:
                tangent[i] = total(apply(product, *pair) for pair in zip(slopes, parts))
        tangents[node] = {i: value for i, value in tangent.items() if value is not ZERO}
    rows = [[tangents.get(o, {}).get(i, ZERO) for i in range(len(variables))] for o in outputs.flat]
    return np.array(rows, dtype=object).reshape(*outputs.shape, len(variables))


def pullback(outputs: Any, cotangents: Any, variables: Any, wary: bool = False) -> list[Expr]:
    """The gradient of `cotangents @ outputs`, by reverse accumulation.

    A zero cotangent contributes zero even through an infinite slope, so neither the unused branch
    of a `select` nor a point of no weight can turn the gradient into NaN. Nor can the
    root of what data or a branch hold at zero, or, if `wary`, of what any input holds there.
    """
    variables = flatten(variables)
    leaves, active = set(variables), set(variables)
    order = ancestry(outputs, leaves.__contains__)
    for node in order:
        if node.op not in STEPS and not active.isdisjoint(node.args):
            active.add(node)
    received: dict[Expr, list[Expr]] = defaultdict(list)
    for output, cotangent in zip(flatten(outputs), flatten(cotangents)):
        received[output].append(cotangent)
    pinned, under_root = _pinned(order, wary), set[Expr]()
    in_branch = set(ancestry([_branches(node) for node in order], leaves.__contains__))

    def share(node: Expr, bar: Expr, slope: Expr) -> Expr:
        # What the prologue computed for a branch that is not taken may be undefined.
        is_doubtful = node in in_branch and slope.op == "symbol" and slope.depends == PARAMETER
        needs_both = is_doubtful or (node in under_root and node in pinned)
        return apply("guarded_both" if needs_both else "guarded", bar, slope)

    for node in reversed(order):
        if node in leaves or node not in active or node not in received:
            continue
        bar = total(received[node])
        if node.op == "select":
            shares = [ZERO, select(node.args[0], bar, 0), select(node.args[0], 0, bar)]
        else:
            shares = [share(node, bar, slope) for slope in partials(node)]
        if node in under_root or (node.op in _STEEP and node in pinned):
            under_root.update(node.args)
        for arg, part in zip(node.args, shares):
            received[arg].append(part)
    return [total(received[variable]) for variable in variables]


def wary_pullback(outputs: Any, cotangents: Any, variables: Any) -> list[Expr]:
    return pullback(outputs, cotangents, variables, wary=True)


def always_used(outputs: Any) -> set[Expr]:
    """The outputs, and the nodes without whose being finite one of them would not be."""
    found, stack = set(), flatten(outputs)
    while stack:
        if (node := stack.pop()) not in found:
            found.add(node)
            stack.extend(node.args[: _ALWAYS_USED.get(node.op)])
    return found


def lean_pullback(outputs: Any, cotangents: Any, variables: Any) -> Exprs:
    """`pullback`, less its guards against a slope that is not finite where an output would then
    not be finite either. A guard triples the cost of a product."""
    sure = always_used(outputs)
    divisors = {node.args[1] for node in sure if node.op == "div"}
    gradient = as_exprs(pullback(outputs, cotangents, variables))
    lean: dict[Expr, Expr] = {}
    for node in ancestry(gradient):
        is_sure = [arg in sure for arg in node.args]
        if node.op == "div":
            is_sure[1] = node.args[1] in divisors
        if not node.args or (node.op in ("add", "sub", "mul", "div") and all(is_sure)):
            sure.add(node)
        args = [lean[arg] for arg in node.args]
        op = "mul" if node.op == "guarded" and is_sure[1] else node.op
        lean[node] = apply(op, *args) if args else node
    return elementwise(lean.__getitem__, gradient)


def unguarded_pullback(outputs: Any, cotangents: Any, variables: Any) -> list[Expr]:
    """`pullback` at half the cost, but NaN where zero meets an infinite slope."""
    gradient = pullback(outputs, cotangents, variables)
    new: dict[Expr, Expr] = {}
    for node in ancestry(gradient):
        op = "mul" if node.op in _PRODUCTS else node.op
        new[node] = apply(op, *(new[arg] for arg in node.args)) if node.args else node
    return [new[node] for node in gradient]


def degree(outputs: Any, variables: Any) -> float:
    """The outputs' highest degree as polynomials in `variables`; infinite if they are none."""
    degrees: dict[Expr, float] = dict.fromkeys(flatten(variables), 1)
    for node in ancestry(outputs):
        if node in degrees:
            continue
        parts = [degrees[arg] for arg in node.args]
        if not any(parts):
            degrees[node] = 0
        elif node.op in _PRODUCTS:
            degrees[node] = sum(parts)
        else:
            keeps_degree = (
                node.op in ("add", "sub")
                or (node.op == "div" and not parts[1])
                or (node.op == "select" and not parts[0])
            )
            degrees[node] = max(parts) if keeps_degree else math.inf
    return max((degrees[output] for output in flatten(outputs)), default=0)
