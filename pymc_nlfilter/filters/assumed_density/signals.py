"""A function of many states, as a function of a few *signals*: linear combinations of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_nlfilter.compiler.program import STRUCTURAL
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import (
    PARAMETER,
    POINT,
    ROW,
    ZERO,
    Expr,
    Exprs,
    ancestry,
    as_exprs,
    flatten,
    substitute,
    symbols,
)


@dataclass(frozen=True, eq=False)
class Reduction:
    """`shape` is the function in symbols of its own: `inputs`, and a row that holds `data`.

    All that does not vary with the state is taken out, to be computed once a period. Series of one
    family then have the same shape, and share their code.
    """

    shape: tuple[Expr, ...]
    signals: list[Expr]
    coefficients: list[Expr]  # the constants that need a cotangent
    data: list[Expr]  # the others

    @property
    def signal_inputs(self) -> Exprs:
        return symbols("signal", len(self.signals))

    @property
    def inputs(self) -> list[Expr]:
        return [*self.signal_inputs, *symbols("coefficient", len(self.coefficients))]

    @property
    def row(self) -> Exprs:
        return symbols("row", len(self.data), ROW)


def is_fixed(node: Expr) -> bool:
    """Whether it is the same for every state."""
    return node.depends < POINT


def _varying(node: Expr) -> list[Expr]:
    return [arg for arg in node.args if not is_fixed(arg)]


def _is_linear_step(node: Expr) -> bool:
    if node.op in ("mul", "guarded"):
        return len(_varying(node)) == 1
    if node.op in ("div", "select"):
        return is_fixed(node.args[1 if node.op == "div" else 0])
    return node.op in ("symbol", "add", "sub")


def _core(node: Expr) -> Expr:
    """A linear expression without the scales and shifts around it."""
    while len(inner := _varying(node)) == 1:
        node = inner[0]
    return node


def _states_read(outputs: Any, signals: Sequence[Expr] = ()) -> list[Expr]:
    """The states that are read other than through these signals."""
    known = set(signals)
    nodes = ancestry(outputs, lambda node: is_fixed(node) or node in known)
    return [node for node in nodes if not (node.args or is_fixed(node) or node in known)]


def signals_of(outputs: Any) -> list[Expr]:
    """At least one signal, and no more than the states that are read."""
    nodes = [node for node in ancestry(outputs, is_fixed) if not is_fixed(node)]
    linear: set[Expr] = set()
    used = set(flatten(outputs))
    for node in nodes:
        if _is_linear_step(node) and linear.issuperset(_varying(node)):
            linear.add(node)
        else:
            used.update(node.args)
    cores, signals = set(map(_core, used & linear)), list[Expr]()
    for node in nodes:
        if node in cores and _states_read(node, signals):
            signals.append(node)
    return min(signals, _states_read(outputs), key=len) or [ZERO]


def reads_only(outputs: Any, signals: Sequence[Expr]) -> bool:
    return not _states_read(outputs, signals)


def reduce(outputs: Any, signals: list[Expr], rows_vary: bool = False) -> Reduction:
    """The outputs, which must read the state only through these signals."""
    new = {old: s for old, s in zip(signals, symbols("signal", len(signals))) if not is_fixed(old)}
    nodes = ancestry(outputs, lambda node: is_fixed(node) or node in new)
    constants = [node for node in nodes if is_fixed(node) and node not in STRUCTURAL]
    coefficients = [node for node in constants if rows_vary or node.depends & PARAMETER]
    data = [node for node in constants if not (rows_vary or node.depends & PARAMETER)]
    new.update(zip(coefficients, symbols("coefficient", len(coefficients))))
    new.update(zip(data, symbols("row", len(data), ROW)))
    return Reduction(tuple(flatten(substitute(outputs, new))), signals, coefficients, data)


def linear_forms(reductions: Sequence[Reduction], states: Exprs) -> tuple[Exprs, Exprs]:
    """The loadings on the states of all signals in order, and their offsets."""
    signals = as_exprs([signal for each in reductions for signal in each.signals])
    return jacobian(signals, states), substitute(signals, dict.fromkeys(states, ZERO))
