"""The stationary distribution of x[t] = c + A x[t-1] + noise of covariance Q.

Its mean solves m = c + A m and its covariance P = A P A' + Q. It exists if X = A X A' + I has a
positive definite solution (Lyapunov's theorem), a test that needs no eigenvalues. Where it does
not exist the moments are NaN, which filters turn into -inf with a zero gradient.
"""

import functools
import itertools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_nlfilter.compiler.arrays import concatenate, fixed_point
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.ops.compiled import ValueOp
from pymc_nlfilter.ops.tape import TapeOp
from pymc_nlfilter.statespace.traced import Capability
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import (
    PARAMETER,
    ZERO,
    Expr,
    Exprs,
    as_exprs,
    elementwise,
    select,
    symbols,
    total,
)
from pymc_nlfilter.tracing.scalarize import Scalarizer

# A full matrix of more states than this goes to a kernel: unrolled, its solve grows as n^6.
_MOST_STATES_UNROLLED = 4


@dataclass(frozen=True)
class StationaryStart(Capability):
    """At any parameters, the transition leaves `initial_cov` as it is."""


def stationary_moments(
    intercept: Variable, transition: Variable, noise: Variable, scalarize: Scalarizer
) -> tuple[Exprs, Exprs]:
    """The mean and the covariance, from tensors of shapes (n,), (n, n) and (n, n)."""
    c, a, q = map(scalarize, (intercept, transition, noise))
    if _is_lower(a):
        exists, mean, cov = _by_substitution(c, a, q)
    elif _is_lower(a.T):
        exists, mean, cov = _by_substitution(np.flip(c), np.flip(a), np.flip(q))
        mean, cov = np.flip(mean), np.flip(cov)
    elif len(a) <= _MOST_STATES_UNROLLED:
        exists, mean, cov = _by_elimination(c, a, q)
    else:
        n, inputs = len(a), pt.concatenate([intercept, transition.ravel(), noise.ravel()])
        moments = scalarize(_doubling(n)(inputs, np.zeros((n * (n + 3) // 2, 1)))[0])
        exists, mean = moments[0] > -math.inf, moments[:n]
        cov = matrices.from_lower(moments[n:], n, symmetric=True)
    return mean, nan_unless(exists, cov)


def nan_unless(condition: Expr, cov: Exprs) -> Exprs:
    """`cov`, with NaN on its diagonal where `condition` fails."""
    result = cov.copy()
    np.fill_diagonal(result, elementwise(select, condition, np.diagonal(cov), math.nan))
    return result


def _all(conditions: Any) -> Expr:
    return functools.reduce(operator.and_, conditions)


def _is_lower(matrix: Exprs) -> bool:
    return all(entry is ZERO for entry in matrix[np.triu_indices(len(matrix), 1)])


def _by_substitution(c: Exprs, a: Exprs, q: Exprs) -> tuple[Expr, Exprs, Exprs]:
    """For a lower triangular `a`, each entry follows from the ones before it."""
    n = len(a)
    used = [[k for k in range(n) if row[k] is not ZERO] for row in a]
    cov = matrices.zeros(n, n)
    for i, j in zip(*np.tril_indices(n)):
        known = total(a[i, k] * cov[k, m] * a[j, m] for k, m in itertools.product(used[i], used[j]))
        cov[i, j] = cov[j, i] = (q[i, j] + known) / (1 - a[i, i] * a[j, j])
    mean = matrices.solve_triangular(np.eye(n) - a, c)
    return _all(abs(root) < 1 for root in np.diagonal(a)), mean, cov


def _by_elimination(c: Exprs, a: Exprs, q: Exprs) -> tuple[Expr, Exprs, Exprs]:
    """One linear system gives the lower triangles of both X and P."""
    n, (i, j) = len(a), np.tril_indices(len(a))
    straight, crossed = a[np.ix_(i, i)] * a[np.ix_(j, j)], a[np.ix_(i, j)] * a[np.ix_(j, i)]
    system = np.eye(len(i)) - straight - crossed * (1.0 * (i != j))
    sides = as_exprs(np.column_stack([np.eye(n)[i, j], q[i, j]]))
    triangles = matrices.solve(system, sides).T
    certificate, cov = (matrices.from_lower(t, n, symmetric=True) for t in triangles)
    exists = _all(pivot > 0 for pivot in np.diagonal(matrices.cholesky(certificate)))
    return exists, matrices.solve(np.eye(n) - a, c), cov


@functools.cache
def _doubling(n: int) -> ValueOp:
    """An Op from c, A and Q to the mean and the triangle of P, which are -inf if there are none."""
    inputs = symbols("parameter", n + 2 * n * n, PARAMETER)
    tape, failure = Tape(inputs), "There is no stationary start."
    c, a, q = tape.evaluate([inputs[:n], *inputs[n:].reshape(2, n, n)], failure)
    mean, cov = fixed_point(c, [a], failure), fixed_point(q, [a, a], failure)
    tape.finish(concatenate([mean, cov[np.tril_indices(n)]]))
    return TapeOp("The stationary start", tape)
