"""PyTensor's scalar operations, and its booleans and integers, as expressions in doubles.

An integer that a double cannot hold exactly becomes NaN where its last digits would matter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_nlfilter.tracing.calculus import OPERATIONS, betainc
from pymc_nlfilter.tracing.expression import POINT, Expr, apply, constant, exp, log, select, total

_LARGEST_EXACT = 2.0**53


class UnsupportedOperation(Exception):
    """An operation has no scalar form."""


def is_standard(op: Any) -> bool:
    """Whether a class's name says what it does. A user's own may share a name, or inherit one."""
    return type(op).__module__.partition(".")[0] in ("pytensor", "pymc")


def chain(op: str) -> Callable[..., Expr]:
    return lambda *args: functools.reduce(functools.partial(apply, op), args)


def _not(x: Expr) -> Expr:
    return apply("eq", x, 0)


def _modulo(a: Expr, b: Expr) -> Expr:
    rest = apply("fmod", a, b)
    return rest + select(apply("sign", rest) * apply("sign", b) < 0, b, 0)


def _switch(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """To `calculus`, a bare symbol of the data is a mask for what is missing, and no branch."""
    if condition.op == "symbol":
        return select(_not(condition), otherwise, then)
    return select(condition, then, otherwise)


def _is_state(x: Expr) -> bool:
    """States get quick forms. Data and integers get those that are exact at a base's powers."""
    return bool(x.depends & POINT) and not x.is_whole


def _power(base: Expr, power: Expr) -> Expr:
    is_exponential = base.is_constant and base.value > 0 and _is_state(power)
    return exp(math.log(base.value) * power) if is_exponential else base**power


def _logarithm(base: int) -> Callable[[Expr], Expr]:
    return lambda x: log(x) / math.log(base) if _is_state(x) else apply(f"log{base}", x)


_ON_REALS: dict[str, Callable[..., Expr]] = {
    **{op: functools.partial(apply, op) for op in OPERATIONS},
    "add": lambda *args: total(args),
    "mul": lambda *args: chain("mul")(*sorted(args, key=lambda arg: arg.depends)),
    "and": chain("and"),
    "or": chain("or"),
    "xor": lambda a, b: _not(apply("eq", _not(a), _not(b))),
    "invert": _not,
    **dict.fromkeys(("maximum", "scalarmaximum"), chain("max")),
    **dict.fromkeys(("minimum", "scalarminimum"), chain("min")),
    "truediv": lambda a, b: a / b,
    "intdiv": lambda a, b: apply("round", (a - _modulo(a, b)) / b),
    "mod": _modulo,
    "neg": lambda x: -x,
    "sqr": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "identity": lambda x: x,
    "second": lambda _, x: x,
    "switch": _switch,
    "pow": _power,
    "clip": lambda x, low, high: select(x < low, low, select(x > high, high, x)),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "neq": lambda a, b: _not(apply("eq", a, b)),
    "isnan": lambda x: _not(apply("eq", x, x)),
    "isinf": lambda x: apply("eq", abs(x), math.inf),
    "roundhalftoeven": lambda x: apply("round", x),
    "roundhalfawayfromzero": lambda x: apply("sign", x) * apply("floor", abs(x) + 0.5),
    "exp2": lambda x: _power(constant(2), x),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "deg2rad": lambda x: math.pi / 180 * x,
    "rad2deg": lambda x: 180 / math.pi * x,
    "sigmoid": lambda x: apply("expit", x),
    "log1mexp": lambda x: select(
        x < -math.log(2), apply("log1p", -exp(x)), log(-apply("expm1", x))
    ),
    "trigamma": lambda x: apply("polygamma", 1, x),
    "betainc": betainc,
    "i0": lambda x: apply("i0e", x) * exp(abs(x)),
    "i1": lambda x: apply("i1e", x) * exp(abs(x)),
}


def _within(bound: float, x: Expr) -> Expr:
    return select(abs(x) <= bound, x, math.nan)


def _bitwise(combine: Callable[[Expr, Expr, Expr], Expr]) -> Callable[..., Expr]:
    """`combine` takes two integers and the bits that they share."""

    def pair(a: Expr, b: Expr) -> Expr:
        are_exact = (abs(a) <= _LARGEST_EXACT) & (abs(b) <= _LARGEST_EXACT)
        return select(are_exact, combine(a, b, apply("bit_and", a, b)), math.nan)

    return lambda *args: functools.reduce(pair, args)


_ON_INTEGERS: dict[str, Callable[..., Expr]] = {
    "and": _bitwise(lambda a, b, shared: shared),
    "or": _bitwise(lambda a, b, shared: a + b - shared),
    "xor": _bitwise(lambda a, b, shared: a + b - 2 * shared),
    "invert": lambda x: -1 - x,
    "pow": lambda a, b: apply("trunc", a**b),
    "mod": lambda a, b: _modulo(_within(_LARGEST_EXACT, a), b),
}
# Their result is one of their arguments, or lies between those.
_STAY_IN_RANGE = frozenset(
    {"switch", "second", "identity", "maximum", "minimum", "scalarmaximum", "scalarminimum"}
    | {"and", "or", "xor", "mod", "sign", "floor", "ceil", "trunc"}
)
_TESTS = frozenset({"lt", "le", "gt", "ge", "eq", "neq", "isnan", "isinf", "invert"})


def stored_as(dtype: str, x: Expr) -> Expr:
    """What a variable of this type holds when it is given `x`, a whole number if the type is."""
    kind = np.dtype(dtype).kind
    if kind == "b":
        return _not(_not(x))
    if kind == "f":
        return x
    if dtype == "int64":
        return _within(2.0**63, x)
    lowest, span = np.iinfo(dtype).min, 2.0 ** np.iinfo(dtype).bits
    return _within(_LARGEST_EXACT, x) - span * apply("floor", (x - lowest) / span)


def cast(given: str, dtype: str, x: Expr) -> Expr:
    if np.can_cast(given, dtype) or np.dtype(dtype).kind == "f":
        return x
    whole = apply("trunc", x) if np.dtype(given).kind == "f" and dtype != "bool" else x
    # No double in range wraps around, and one out of range has no defined integer.
    return whole if dtype == "int64" else stored_as(dtype, whole)


def has_scalar_form(op: Any) -> bool:
    return is_standard(op) and type(op).__name__.lower() in {"cast", *_ON_REALS}


def scalar_function(op: Any, given: str, dtype: str) -> Callable[..., Expr]:
    """The operation whose first argument is of the type `given`, and whose result is of `dtype`."""
    name, kind = type(op).__name__.lower(), np.dtype(dtype).kind
    if not has_scalar_form(op):
        raise UnsupportedOperation(type(op).__name__)
    if name == "cast":
        return functools.partial(cast, given, dtype)
    function = _ON_INTEGERS.get(name, _ON_REALS[name]) if kind in "iu" else _ON_REALS[name]
    if name in _STAY_IN_RANGE or (kind == "b" and name in _TESTS):
        return function
    return lambda *args: stored_as(dtype, function(*args))
