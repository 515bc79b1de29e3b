"""A model's equations, expanded around the steady state without forming their derivative tensors.

The arguments of the nonlinear operations in the equations are the *factors*. To third order, the
change in any expression is linear in the changes in the variables, and in products of two or three
changes in factors. There are about as many such products as nonlinear operations, so a few hundred
expressions stand in for the tensors, and one more derivative of them is cheap.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Integers
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import (
    ONE,
    ZERO,
    Expr,
    Exprs,
    ancestry,
    apply,
    as_exprs,
    substitute,
    symbols,
    total,
)

# A variable's position, or a sorted tuple of the positions of factors.
_Term = int | tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Coefficients at the point of expansion, with one row for each equation or each factor.

    `pairs` holds two factors a row. `triples` holds a factor and a row of `pairs`. The `TABLES`
    are expressions, or arrays on a tape that hold their values.
    """

    TABLES = ("by_variable", "by_pair", "by_triple", "factor_by_variable", "factor_by_pair")

    values: Exprs
    by_variable: Any
    by_pair: Any
    by_triple: Any
    factor_by_variable: Any
    factor_by_pair: Any
    pairs: Integers
    triples: Integers


@functools.cache
def _local_series(
    op: str, arguments: tuple[Expr, ...], moving: tuple[Expr, ...], order: int
) -> tuple[list[tuple[int, ...]], Exprs]:
    """The monomials in the `moving` arguments of one operation, and their Taylor coefficients."""
    monomials, coefficients = [], []
    derivatives = as_exprs(apply(op, *arguments))
    for degree in range(1, order + 1):
        derivatives = jacobian(derivatives, moving)
        for monomial in itertools.combinations_with_replacement(range(len(moving)), degree):
            if derivatives[monomial] is not ZERO:
                repeats = math.prod(map(math.factorial, Counter(monomial).values()))
                monomials.append(monomial)
                coefficients.append(derivatives[monomial] / repeats)
    return monomials, as_exprs(coefficients)


def expand(equations: Exprs, variables: Any, point: Mapping[Expr, Expr], order: int) -> Expansion:
    """Expand in the symbols `variables`, around the expressions that `point` gives for symbols."""
    values = dict(point)
    changes: dict[Expr, dict[_Term, Expr]] = {v: {i: ONE} for i, v in enumerate(variables)}
    factors: dict[Expr, int] = {}
    for node in ancestry(equations):
        if not node.args:
            values.setdefault(node, node)
            continue
        values[node] = apply(node.op, *(values[arg] for arg in node.args))
        distinct = [arg for arg in dict.fromkeys(node.args) if not arg.is_constant]
        moving = [arg for arg in distinct if changes.get(arg)]
        if not moving:
            continue
        stand_in = dict(zip(distinct, symbols("argument", len(distinct))))
        arguments = tuple(stand_in.get(arg, arg) for arg in node.args)
        monomials, series = _local_series(node.op, arguments, (*map(stand_in.get, moving),), order)
        terms: dict[_Term, list[Expr]] = defaultdict(list)
        series = substitute(series, {stand_in[arg]: values[arg] for arg in distinct})
        for monomial, coefficient in zip(monomials, series):
            if len(monomial) == 1:
                for term, weight in changes[moving[monomial[0]]].items():
                    terms[term].append(coefficient * weight)
            else:
                positions = (factors.setdefault(moving[i], len(factors)) for i in monomial)
                terms[tuple(sorted(positions))].append(coefficient)
        changes[node] = {term: total(parts) for term, parts in terms.items()}

    def table(nodes: Any, columns: Any) -> Exprs:
        rows = [[changes.get(node, {}).get(term, ZERO) for term in columns] for node in nodes]
        return np.array(rows, dtype=object).reshape(len(nodes), len(columns))

    products = {term for node in equations for term in changes.get(node, ()) if type(term) is tuple}
    triples = sorted(term for term in products if len(term) == 3)
    pairs = sorted({term[-2:] for term in products})
    place = {pair: i for i, pair in enumerate(pairs)}
    return Expansion(
        values=as_exprs([values[equation] for equation in equations]),
        by_variable=table(equations, range(len(variables))),
        by_pair=table(equations, pairs),
        by_triple=table(equations, triples),
        factor_by_variable=table(factors, range(len(variables))),
        factor_by_pair=table(factors, pairs if order > 2 else ()),
        pairs=np.array(pairs, dtype=np.int64).reshape(-1, 2),
        triples=np.array([(t[0], place[t[1:]]) for t in triples], dtype=np.int64).reshape(-1, 2),
    )
