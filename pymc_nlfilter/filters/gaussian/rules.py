"""What a Gaussian filter is asked, a `Transform`, and what it answers, a `Rule`.

`filters.gaussian.kernels.rule` defines the three results: the mean, the slope and the residual
covariance. A rule that has them as expressions needs only `closed_form`. One that needs loops
brings two kernels, as `filters.gaussian.kernels.sigma_points` and
`filters.gaussian.kernels.second_order` do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.filters.gaussian.kernels import rule
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import ZERO, Exprs, as_exprs, substitute, symbols
from pymc_nlfilter.tracing.matrices import symmetric


def pad(matrix: Any) -> Exprs:
    """A matrix or a vector of expressions as `kernels.dense` stores it."""
    rows = as_exprs(np.atleast_2d(matrix))
    result = np.full((len(rows), padded(rows.shape[1])), ZERO)
    result[:, : rows.shape[1]] = rows
    return result


@dataclass(frozen=True, eq=False)
class Transform:
    """The nonlinear part of a transition or an observation, as a function of a Gaussian.

    Attributes:
        variables: The states that it reads, in the model's order, and then the shocks.
        n_shocks: How many are shocks, which are standard normal and independent of the states.
        outputs: Expressions whose mean, slope and residual covariance are wanted.
        averaged: Expressions of which only the mean is wanted: the observation's covariance.
        dimension: The number of all the model's states, plus `n_shocks`.
    """

    variables: Exprs
    n_shocks: int
    outputs: Exprs
    averaged: Exprs
    dimension: int

    @property
    def expressions(self) -> Exprs:
        return np.concatenate([self.outputs, self.averaged])

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of variables, of outputs and of means."""
        return len(self.variables), len(self.outputs), len(self.expressions)

    @property
    def given(self) -> Exprs:
        """Symbols for the kernel's `GIVEN`, padding included."""
        q = len(self.variables)
        return symbols("given", (q + 1) * padded(q)).reshape(q + 1, padded(q))

    @property
    def mean(self) -> Exprs:
        """The variables' mean, for `closed_form`."""
        n = len(self.variables) - self.n_shocks
        return as_exprs([*self.given[-1, :n], *[0] * self.n_shocks])

    @property
    def cov(self) -> Exprs:
        """The variables' covariance, for `closed_form`. It may be singular."""
        cov, n = as_exprs(np.eye(len(self.variables))), len(self.variables) - self.n_shocks
        cov[:n, :n] = symmetric(self.given[:n, :n])
        return cov

    def at_mean(self, expressions: Any) -> Exprs:
        return substitute(expressions, dict(zip(self.variables, self.mean)))


@dataclass(frozen=True, eq=False)
class Rule:
    """Two kernels with the signatures of `filters.gaussian.kernels.rule`, and what they work with.

    Attributes:
        functions: The model functions that the kernels call.
        slots: The contents of the slots from `OWN_SLOTS` on. A `native.slots.Matrix` is room to
            work in, an array of floats is a constant matrix, and one of integers is `listed`.
            An array of expressions in the parameters is a matrix whose cotangent counts.
        may_be_indefinite: Whether the residual can fail to be a covariance. If so, a negative
            predicted variance gives -inf.
    """

    forward: Any
    adjoint: Any
    functions: Sequence[Function]
    slots: Sequence[Any] = ()
    may_be_indefinite: bool = False


def closed_form(
    transform: Transform, mean: Any, slope: Any, residual: Any, *, may_be_indefinite: bool = False
) -> Rule:
    """The rule whose results are expressions in `transform.mean` and `transform.cov`.

    `mean` covers `transform.expressions`, `slope` is (outputs, variables), and the lower triangle
    of `residual`, (outputs, outputs), is read.
    """
    results = [pad(mean), pad(slope), pad(symmetric(as_exprs(residual)))]
    function = Function(transform.given, results, vectorized=False)
    return Rule(rule.forward, rule.adjoint, [function], (), may_be_indefinite)


def linearization(transform: Transform) -> Rule:
    """The tangent at the mean, which is exact for a linear function."""
    slope = transform.at_mean(jacobian(transform.outputs, transform.variables))
    residual = np.zeros((len(slope), len(slope)))
    return closed_form(transform, transform.at_mean(transform.expressions), slope, residual)
