"""Where a function of one variable does something that nodes could step over.

A *landmark* is an expression that changes sign at such a place. Whether it ever does, among the
states that have any mass, is for the kernels to measure.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import ONE, POINT, ZERO, Expr, ancestry, apply

_NEVER_NEGATIVE = frozenset(
    {"exp", "sqrt", "expit", "softplus", "cosh", "abs", "erfc", "lt", "le", "eq", "and", "or"}
)
_PERIODIC = frozenset({"sin", "cos", "tan"})
_SIGMOIDS = frozenset({"expit", "tanh", "erf", "erfc", "arctan"})
_RISING, _LOGARITHMS = frozenset({"exp", "softplus"}), frozenset({"log", "log1p", "softplus"})


class Landmarks(NamedTuple):
    """`breaks` mark jumps and kinks. `peaks` mark the tops of exponentials, which a sum can hide
    until one stands on them. `zeros` are those of squares and sigmoids, which show from afar."""

    breaks: list[Expr]
    peaks: list[Expr]
    zeros: list[Expr]

    def shifts(self, x: Expr) -> list[Expr]:
        """Newton's step towards each break. There, its derivatives are those of the place."""
        slopes = jacobian(self.breaks, [x]).ravel()
        return [ZERO if slope is ZERO else -g / slope for g, slope in zip(self.breaks, slopes)]


def _varying(outputs: Any) -> list[Expr]:
    return [node for node in ancestry(outputs) if node.depends >= POINT]


def _signed_factors(node: Expr) -> list[Expr]:
    """The factors of an expression that may change sign from point to point."""
    if node.depends < POINT or node.op in _NEVER_NEGATIVE:
        return []
    if node.op not in ("mul", "div"):
        return [node]
    left, right = node.args
    return [] if left is right else [*_signed_factors(left), *_signed_factors(right)]


def _breaks(node: Expr) -> list[Expr]:
    match node.op:
        case "lt" | "le" | "max" | "min":
            is_limitless = any(arg.is_constant and math.isinf(arg.value) for arg in node.args)
            return [] if is_limitless else _signed_factors(node.args[0] - node.args[1])
        case "abs" | "sign":
            return _signed_factors(node.args[0])
        case "floor" | "ceil" | "trunc":
            return [apply("sin", math.pi * node.args[0])]
        case "round":
            return [apply("cos", math.pi * node.args[0])]
    return []


def _peaks(outputs: Any, x: Expr) -> list[Expr]:
    slopes = jacobian([node.args[0] for node in _varying(outputs) if node.op in _RISING], [x])
    return [slope for slope in slopes.flat if _signed_factors(slope)]


def _zeros(node: Expr) -> list[Expr]:
    if node.op in _SIGMOIDS:
        return _signed_factors(node.args[0])
    left, right = map(_signed_factors, node.args) if node.op == "mul" else ([], [])
    return [factor for factor in left if factor in right]


def landmarks(log_density: Expr, x: Expr, others: Any = ()) -> Landmarks:
    """Those of a log density and of other expressions, in which `x` is all that varies by point."""
    nodes = _varying([log_density, others])
    # In a log density, an exponential outside any logarithm is no term of a mixture.
    mixtures = [node for node in _varying(log_density) if node.op in _LOGARITHMS]
    kinds = map(_breaks, nodes), [_peaks([mixtures, others], x)], map(_zeros, nodes)
    return Landmarks(*(list(dict.fromkeys(itertools.chain(*found))) for found in kinds))


def aligned(several: Sequence[Landmarks]) -> list[Landmarks]:
    """The same, padded to equal lengths with landmarks that mark nothing."""
    lengths = [max(map(len, kind)) for kind in zip(*several)]
    return [
        Landmarks(*([*kind, *[ONE] * (length - len(kind))] for kind, length in zip(one, lengths)))
        for one in several
    ]


def is_periodic(outputs: Any) -> bool:
    return any(node.op in _PERIODIC for node in _varying(outputs))


def folds(outputs: Any) -> bool:
    """Whether points far apart may give the same outputs, as a square or a sine does."""
    return is_periodic(outputs) or any(
        all(map(_signed_factors, node.args))
        for node in _varying(outputs)
        if node.op in ("mul", "abs", "cosh")
    )
