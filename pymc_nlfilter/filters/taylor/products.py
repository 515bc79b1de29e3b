"""A tape of sums of products: arithmetic that may be too long to be worth compiling.

Its inputs, the *leaves*, are expressions, which generated code evaluates. Every other value is a
sum of terms `weight * left * right`, so one loop in `filters.taylor.kernels.rule` runs any tape.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.tracing.expression import ONE, ZERO, Expr, Exprs, apply, as_exprs, total

# A value is known by its place on the tape.
Slot = int
Term = tuple[float, Slot, Slot]
NOTHING, UNIT = 0, 1
_flattened = itertools.chain.from_iterable


@dataclass(frozen=True)
class Recording:
    """A finished tape. Its values are the leaves, the copies, and then the sums.

    Sum i has the terms from `starts[i]` to `starts[i + 1]`. `places` maps a slot to its value.
    """

    leaves: list[Expr]
    copies: Integers  # where they are found
    starts: Integers
    factors: Integers
    weights: Floats
    places: Integers


class ProductTape:
    """Records values. A product is zero if its left factor is, even where the right one is NaN."""

    def __init__(self) -> None:
        self.n_terms = 0
        self._values: list[Expr | list[Term]] = [ZERO, ONE]
        self._leaves = {ZERO: NOTHING, ONE: UNIT}

    def leaf(self, expression: Expr) -> Slot:
        if expression not in self._leaves:
            self._leaves[expression] = len(self._values)
            self._values.append(expression)
        return self._leaves[expression]

    def sum(self, terms: Iterable[Term]) -> Slot:
        kept = [term for term in terms if term[1] != NOTHING and term[2] != NOTHING]
        if not kept:
            return NOTHING
        weight, left, right = kept[0]
        if len(kept) == 1 and weight == 1 and UNIT in (left, right):
            return right if left == UNIT else left
        self.n_terms += len(kept)
        self._values.append(kept)
        return len(self._values) - 1

    def expressions(self) -> Exprs:
        """The value in each slot, for a tape that is short enough to compile."""
        values: list[Expr] = []
        is_defined: list[bool] = []
        for value in self._values:
            if isinstance(value, Expr):
                values.append(value)
                is_defined.append(not value.args)
                continue
            values.append(
                total(
                    apply("mul" if is_defined[b] else "guarded", weight * values[a], values[b])
                    for weight, a, b in value
                )
            )
            is_defined.append(all(is_defined[slot] for term in value for slot in term[1:]))
        return as_exprs(values)

    def _needed(self, wanted: Integers) -> list[Slot]:
        is_needed = np.zeros(len(self._values), dtype=bool)
        is_needed[wanted] = is_needed[NOTHING] = True
        flags = is_needed.tolist()
        for slot in reversed(range(len(flags))):
            if flags[slot] and not isinstance(value := self._values[slot], Expr):
                for _, left, right in value:
                    flags[left] = flags[right] = True
        return np.flatnonzero(flags).tolist()

    def finish(self, wanted: Integers, sources: Mapping[Expr, int] | None = None) -> Recording:
        """Keep what the slots in `wanted` need. The leaves among `sources` need no code, because
        they can be copied from the places that it gives."""
        leaves: dict[Slot, Expr] = {}
        copies: dict[Slot, int] = {}
        sums: dict[Slot, list[Term]] = {}
        for slot in self._needed(wanted):
            if not isinstance(value := self._values[slot], Expr):
                sums[slot] = value
            elif sources and value in sources:
                copies[slot] = sources[value]
            else:
                leaves[slot] = value
        order = [*leaves, *copies, *sums]
        places = np.zeros(len(self._values), dtype=np.int64)
        places[order] = np.arange(len(order))
        terms = np.fromiter(_flattened(_flattened(sums.values())), float).reshape(-1, 3)
        return Recording(
            leaves=list(leaves.values()),
            copies=np.array(list(copies.values()), dtype=np.int64),
            starts=np.cumsum([0, *map(len, sums.values())], dtype=np.int64),
            factors=places[terms[:, 1:].astype(np.int64)],
            weights=terms[:, 0],
            places=places,
        )
