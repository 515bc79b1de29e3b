"""The transition and the observation, each split into constant matrices and a remainder.

Constant matrices are computed once for each likelihood and multiplied by vectorised kernels.
Only the remainder becomes generated code, and only the variables that it reads reach the rule.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.filters.gaussian.rules import Transform
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.calculus import degree
from pymc_nlfilter.tracing.expression import (
    ONE,
    PARAMETER,
    ZERO,
    Expr,
    Exprs,
    ancestry,
    apply,
    as_exprs,
    substitute,
    symbols_in,
)
from pymc_nlfilter.tracing.matrices import symmetric

_Terms = dict[Expr, Expr]


@dataclass(frozen=True, eq=False)
class Stage:
    """Output i is `intercept[i]`, plus each variable times `coefficients[i][variable]`, plus the
    transform's output if i is among `nonlinear`, plus noise.

    The noise has the constant covariance `noise`, or the mean of `transform.averaged` at the
    places `averaged`. `transform` is None if everything is constant.
    """

    intercept: Exprs
    coefficients: list[_Terms]
    noise: Exprs | None
    transform: Transform | None
    nonlinear: list[int]
    averaged: list[tuple[int, int]]

    @property
    def variables(self) -> list[Expr]:
        return list(self.transform.variables) if self.transform else []

    @property
    def reads(self) -> set[Expr]:
        return set(self.variables).union(*self.coefficients)

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear Gaussian step, though perhaps one that varies with the data."""
        return not self.transform or (
            degree(self.transform.outputs, self.variables) <= 1
            and degree(self.transform.averaged, self.variables) == 0
        )

    def slopes(self, variables: list[Expr]) -> Exprs:
        """The coefficients, (variables, outputs)."""
        return as_matrix(self.coefficients, variables)


def as_matrix(coefficients: list[_Terms], variables: list[Expr]) -> Exprs:
    rows = [[terms.get(v, ZERO) for terms in coefficients] for v in variables]
    return np.array(rows, dtype=object).reshape(len(variables), len(coefficients))


def _is_combination(node: Expr) -> bool:
    scales = node.op == "mul" and node.args[0].depends <= PARAMETER
    return node.depends > PARAMETER and (scales or node.op in ("add", "sub"))


def linear_terms(outputs: Exprs, is_term: Callable[[Expr], bool]) -> list[tuple[_Terms, Expr]]:
    """Each output as constant multiples of some terms, and what is left."""
    parts: dict[Expr, tuple[_Terms, Expr]] = {}
    for node in ancestry(outputs, lambda node: not _is_combination(node)):
        if not _is_combination(node):
            parts[node] = ({node: ONE}, ZERO) if is_term(node) else ({}, node)
            continue
        (left, left_rest), (right, right_rest) = (parts[arg] for arg in node.args)
        if node.op == "mul":
            terms = {v: left_rest * coefficient for v, coefficient in right.items()}
        else:
            terms = left | {v: apply(node.op, left.get(v, ZERO), c) for v, c in right.items()}
        parts[node] = terms, apply(node.op, left_rest, right_rest)
    return [parts[output] for output in outputs]


def split(
    model: TracedModel, outputs: Exprs, noise: Exprs | None, *, whole: bool, leading: bool
) -> Stage:
    """With `whole`, a nonlinear function keeps its linear terms, except for additive shocks.
    With `leading`, the variables include every state before the last that is read."""
    averaged = []
    if noise is not None and any(entry.depends > PARAMETER for entry in noise.flat):
        averaged = [
            (i, j) for i in range(len(noise)) for j in range(i + 1) if noise[i, j] is not ZERO
        ]
    means = as_exprs([noise[place] for place in averaged] if noise is not None else [])
    parts = linear_terms(outputs, {*model.x, *model.w}.__contains__)
    read = symbols_in([[rest for _, rest in parts], means])
    if whole and not read.isdisjoint([*model.x, *model.w]):
        parts = linear_terms(outputs, (set(model.w) - read).__contains__)
        read = symbols_in([[rest for _, rest in parts], means])
    nonlinear = [i for i, (_, rest) in enumerate(parts) if rest.depends > PARAMETER]
    states = [i for i, state in enumerate(model.x) if state in read]
    shocks = [shock for shock in model.w if shock in read]
    if leading and states:
        states = list(range(states[-1] + 1))
    variables, rests = as_exprs([*model.x[states], *shocks]), [parts[i][1] for i in nonlinear]
    dimension = (model.n_essential or len(model.states)) + len(shocks)
    transform = Transform(variables, len(shocks), as_exprs(rests), means, dimension)
    return Stage(
        intercept=as_exprs([ZERO if rest.depends > PARAMETER else rest for _, rest in parts]),
        coefficients=[terms for terms, _ in parts],
        noise=None if averaged or noise is None else symmetric(noise),
        transform=transform if nonlinear or averaged else None,
        nonlinear=nonlinear,
        averaged=averaged,
    )


def standard_transition(model: TracedModel) -> Exprs:
    """The transition in shocks of mean 0 and variance 1, whatever those of `shock_dist`."""
    shocks = model.shock_dist
    if shocks is None or shocks.mean is None or shocks.cov is None:
        return model.transition
    if all(moment.is_constant for moment in [*shocks.mean, *shocks.cov.flat]):
        return model.transition
    actual = shocks.mean + matrices.matmul(matrices.cholesky(shocks.cov, singular=True), model.w)
    return substitute(model.transition, dict(zip(model.w, actual)))


def order_of(model: TracedModel, moving: set[Expr], seen: set[Expr]) -> tuple[list[int], int]:
    """The states that the transition reads, then those that only the observation reads, then the
    rest; and how many of them a likelihood needs."""
    ranks = [0 if x in moving else 1 if x in seen else 2 for x in model.x]
    return np.argsort(ranks, kind="stable").tolist(), max(1, len(ranks) - ranks.count(2))
