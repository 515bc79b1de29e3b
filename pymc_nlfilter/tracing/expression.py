"""Scalar expressions: the one intermediate form between PyTensor and machine code.

Expressions are interned, so equal ones are the same object: compare them with `is`. They simplify
as they are built, which drops structural zeros and the `log(exp(h / 2))` of a typical density.
Arrays of expressions are NumPy arrays of dtype object, on which `+`, `*`, `@` and indexing work.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

# What an expression depends on. A point is a state, a shock or anything else that varies by lane.
PARAMETER, ROW, POINT = 1, 2, 4

Exprs = NDArray[np.object_]
Instruction = tuple[str, Any, tuple[int, ...]]

# Operations whose results are integers.
WHOLE = frozenset(
    {"lt", "le", "eq", "and", "or", "bit_and", "sign", "floor", "ceil", "trunc", "round"}
)

_KEEP_WHOLE = frozenset({"add", "sub", "mul", "abs", "max", "min", "fmod", "select"})
_RUN = 5
_interned: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()
_interning = threading.Lock()


def _operator(op: str, reflected: bool = False) -> Callable[[Expr, Any], Expr]:
    def method(self: Expr, other: Any) -> Expr:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


class Expr:
    """A constant, a symbol or an operation. Build one with `constant`, `symbols` or `apply`."""

    __slots__ = ("__weakref__", "args", "depends", "is_whole", "op", "value")
    op: str
    value: Any
    args: tuple[Expr, ...]
    depends: int
    is_whole: bool  # whether it is an integer by construction, if it is finite

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__ = _operator("and"), _operator("or")

    def __neg__(self) -> Expr:
        return apply("mul", -1.0, self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("An expression has no truth value: use `select`, or compare with `is`.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (linearize([self])[0],)

    def __repr__(self) -> str:
        return f"<{self.op} {'...' if self.args else self.value}>"

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"


def _is_whole(op: str, value: Any, args: tuple[Expr, ...]) -> bool:
    if op in _KEEP_WHOLE:
        return args[-1].is_whole and args[op == "select"].is_whole
    return op in WHOLE or (op == "constant" and not value % 1 > 0)


def _intern(op: str, value: Any, args: tuple[Expr, ...] = ()) -> Expr:
    key = (op, value.hex() if op == "constant" else value, *map(id, args))
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Expr()
            node.op, node.value, node.args = op, value, args
            node.depends = value[2] if op == "symbol" else 0
            for arg in args:
                node.depends |= arg.depends
            node.is_whole = _is_whole(op, value, args)
    return node


def constant(value: Any) -> Expr:
    """A number as an expression; an expression is returned as it is."""
    return value if isinstance(value, Expr) else _intern("constant", float(value) + 0.0)


def as_exprs(values: Any) -> Exprs:
    """Numbers and expressions, nested in any way, as an array of expressions."""
    return elementwise(constant, values)


def elementwise(function: Callable[..., Any], *arrays: Any) -> Exprs:
    """Apply a function of expressions to broadcast arrays of them."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def symbols(kind: str, count: int, depends: int = POINT, start: int = 0) -> Exprs:
    """A vector of symbols. The same arguments always give the same symbols."""
    each = (_intern("symbol", (kind, start + i, depends)) for i in range(count))
    return np.fromiter(each, dtype=object, count=count)


ZERO, ONE = constant(0.0), constant(1.0)

_NUMPY_NAMES = {"sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power"}
_FOLDS: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    **dict.fromkeys(("max", "frozen_max"), np.maximum),
    "min": np.minimum,
    "round": np.rint,
    "quotient": np.divide,
    "bit_and": lambda a, b: int(a) & int(b) if math.isfinite(a + b) else math.nan,
}


def _fold(op: str, args: Sequence[Expr]) -> Expr | None:
    function = _FOLDS.get(op) or getattr(np, _NUMPY_NAMES.get(op, op), None)
    function = function or getattr(scipy.special, op, None)
    if function is None:
        return None
    with np.errstate(all="ignore"):
        return constant(function(*(arg.value for arg in args)))


def apply(op: str, *operands: Any) -> Expr:
    """The simplified operation `op` on expressions or numbers. `calculus` lists the operations."""
    args = tuple(map(constant, operands))
    result = _SIMPLIFY[op](*args) if op in _SIMPLIFY else None
    if result is None and not args[-1].depends and all(arg.is_constant for arg in args):
        result = _fold(op, args)
    if result is not None:
        return result
    if op in ("add", "mul") and args[0].depends > args[1].depends:
        return apply(op, args[1], args[0])
    return _intern(op, None, args)


def select(condition: Any, then: Any, otherwise: Any) -> Expr:
    """`then` where `condition` is not zero. The other branch may be NaN, as may its gradient."""
    return apply("select", condition, then, otherwise)


def exp(x: Any) -> Expr:
    return apply("exp", x)


def log(x: Any) -> Expr:
    return apply("log", x)


def sqrt(x: Any) -> Expr:
    return apply("sqrt", x)


def total(terms: Iterable[Any]) -> Expr:
    """A sum of runs, in which each product fuses with its addition. The runs are added in pairs,
    for a short chain of dependent operations."""
    level = [term for term in map(constant, terms) if term is not ZERO] or [ZERO]
    level.sort(key=lambda term: term.depends)
    level = [sum(level[i + 1 : i + _RUN], level[i]) for i in range(0, len(level), _RUN)]
    while len(level) > 1:
        pairs = [a + b for a, b in zip(level[::2], level[1::2])]
        level = pairs + level[2 * len(pairs) :]
    return level[0]


def _exp_factor(x: Expr) -> tuple[Expr, Expr] | None:
    """(c, a) such that x is c exp(a), if a varies more than c does."""
    if x.op == "exp":
        return ONE, x.args[0]
    if x.op == "mul" and x.args[1].op == "exp" and x.args[0].depends < x.args[1].depends:
        return x.args[0], x.args[1].args[0]
    return None


def _add(a: Expr, b: Expr) -> Expr | None:
    return b if a is ZERO else a if b is ZERO else None


def _sub(a: Expr, b: Expr) -> Expr | None:
    return a if b is ZERO else -b if a is ZERO else ZERO if a is b and a.depends else None


def _mul(a: Expr, b: Expr) -> Expr | None:
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if a is ZERO or b is ZERO:
        return ZERO
    if b.op == "mul" and a.depends < b.depends:
        factor, rest = b.args
        # Gather the factors that can be computed once.
        if not a.depends | factor.depends or (a.depends | factor.depends) < POINT <= rest.depends:
            return (a * factor) * rest
    return None


def _div(a: Expr, b: Expr) -> Expr | None:
    if b is ONE or (a is ZERO and b is not ZERO):
        return a
    if b.depends and (parts := _exp_factor(b)):
        return (a / parts[0]) * exp(-parts[1])
    if a is ONE and b.op == "div":
        return b.args[1] / b.args[0]
    # Exact quotients are kept for data and integers, which may be rounded or compared afterwards.
    if b.depends < POINT <= a.depends:
        return apply("quotient", a, b) if a.is_whole else (ONE / b) * a
    return None


def _pow(base: Expr, power: Expr) -> Expr | None:
    if base.is_constant and power.is_constant:
        return None
    if power is ZERO or power is ONE:
        return ONE if power is ZERO else base
    if power.is_constant and abs(power.value) <= 64 and (2 * power.value).is_integer():
        if power.value < 0:
            return (ONE / base) ** -power.value
        if power.value == 0.5:
            return sqrt(base)
        if power.value.is_integer():
            half = base ** (power.value // 2)
            return half * half * base ** (power.value % 2)
    return exp(power * base.args[0]) if base.op == "exp" else None


def _log(x: Expr) -> Expr | None:
    if parts := _exp_factor(x):
        return log(parts[0]) + parts[1]
    return 0.5 * log(x.args[0]) if x.op == "sqrt" else None


def _sqrt(x: Expr) -> Expr | None:
    parts = _exp_factor(x)
    return sqrt(parts[0]) * exp(0.5 * parts[1]) if parts else None


def _of_sign(op: str) -> Callable[[Expr, Expr], Expr | None]:
    def simplify(a: Expr, b: Expr) -> Expr | None:
        parts = _exp_factor(b) if a is ZERO else None
        return apply(op, ZERO, parts[0]) if parts else None

    return simplify


def _abs(x: Expr) -> Expr | None:
    parts = _exp_factor(x)
    return abs(parts[0]) * exp(parts[1]) if parts else None


def _sign(x: Expr) -> Expr | None:
    parts = _exp_factor(x)
    return apply("sign", parts[0]) if parts else None


def _select(condition: Expr, then: Expr, otherwise: Expr) -> Expr | None:
    if condition.is_constant:
        return otherwise if condition is ZERO else then
    return then if then is otherwise else None


def _and(a: Expr, b: Expr) -> Expr | None:
    if a is ZERO or b is ZERO:
        return ZERO
    truths = ("lt", "le", "eq", "and", "or")
    return b if a is ONE and b.op in truths else a if b is ONE and a.op in truths else None


def _guarded(cotangent: Expr, partial: Expr) -> Expr | None:
    """`guarded` is a product that is 0 if its first factor is, whatever the second."""
    if partial.op == "symbol":
        # A kept result may have overflowed, and a branch not taken may have an undefined factor.
        harmless = partial.value[0] != "kept" and cotangent.op != "select"
    else:
        harmless = partial.is_constant and math.isfinite(partial.value)
    return cotangent * partial if harmless or cotangent.is_constant else None


def _guarded_both(a: Expr, b: Expr) -> Expr | None:
    """`guarded_both` is a product that is 0 if either factor is."""
    return a * b if any(x.is_constant and math.isfinite(x.value) for x in (a, b)) else None


_SIMPLIFY: dict[str, Callable[..., Expr | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "log": _log,
    "sqrt": _sqrt,
    "abs": _abs,
    "sign": _sign,
    "lt": _of_sign("lt"),
    "le": _of_sign("le"),
    "select": _select,
    "and": _and,
    "guarded": _guarded,
    "guarded_both": _guarded_both,
}


def flatten(expressions: Any) -> list[Expr]:
    """Expressions, numbers, and arrays and sequences of them, as one list in C order."""
    if isinstance(expressions, np.ndarray):
        return [constant(item) for item in expressions.flat]
    if isinstance(expressions, list | tuple):
        return [item for part in expressions for item in flatten(part)]
    return [constant(expressions)]


def ancestry(outputs: Any, stop: Callable[[Expr], bool] = lambda node: False) -> list[Expr]:
    """The outputs and all they are built from, each after its arguments, not going past `stop`."""
    done: dict[Any, None] = {}
    path: list[tuple[Any, Iterator[Expr]]] = [(None, iter(flatten(outputs)))]
    while path:
        for node in path[-1][1]:
            if node not in done:
                if node.args and not stop(node):
                    path.append((node, iter(node.args)))
                    break
                done[node] = None
        else:
            done[path.pop()[0]] = None
    return list(done)[:-1]


def symbols_in(outputs: Any) -> set[Expr]:
    return {node for node in ancestry(outputs) if node.op == "symbol"}


def depends_on(outputs: Any, variables: Any) -> bool:
    return not symbols_in(outputs).isdisjoint(flatten(variables))


def substitute(outputs: Any, replacements: Mapping[Expr, Any], simplifies: bool = True) -> Exprs:
    """An array of expressions with some nodes replaced."""
    outputs = as_exprs(outputs)
    new = {old: constant(value) for old, value in replacements.items()}
    for node in ancestry(outputs, new.__contains__):
        if node not in new:
            args = tuple(map(new.__getitem__, node.args))
            if args == node.args:
                new[node] = node
            else:
                new[node] = apply(node.op, *args) if simplifies else _intern(node.op, None, args)
    return elementwise(new.__getitem__, outputs)


def linearize(outputs: Any) -> tuple[tuple[Instruction, ...], tuple[int, ...]]:
    """Plain data: instructions that refer to earlier ones, and the places of the outputs."""
    place = {node: i for i, node in enumerate(ancestry(outputs))}
    instructions = tuple((n.op, n.value, tuple(place[arg] for arg in n.args)) for n in place)
    return instructions, tuple(place[output] for output in flatten(outputs))


def rebuild(instructions: Sequence[Instruction]) -> list[Expr]:
    """The expression for each of the instructions that `linearize` wrote."""
    nodes: list[Expr] = []
    for op, value, args in instructions:
        nodes.append(_intern(op, value, tuple(nodes[i] for i in args)))
    return nodes


def _unpickle(instructions: Sequence[Instruction]) -> Expr:
    return rebuild(instructions)[-1]
