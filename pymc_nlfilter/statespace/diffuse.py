"""The exact diffuse start: no prior at all in the directions of the unit roots."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from scipy.sparse.csgraph import connected_components

from pymc_nlfilter.compiler.arrays import concatenate, fixed_point
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.ops.tape import TapeOp
from pymc_nlfilter.statespace.functions import Tracer
from pymc_nlfilter.statespace.traced import Capability
from pymc_nlfilter.statespace.unit_roots import orthogonal, split
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import PARAMETER, ZERO, Exprs, symbols
from pymc_nlfilter.tracing.operations import numbers

# How far from 0 the log modulus of a computed unit root may be, and that of a product of them.
_SCATTER, _ON_CIRCLE = 1e-3, 1e-10


@dataclass(frozen=True, eq=False)
class DiffuseStart(Capability):
    """The first state has the covariance `initial_cov + kappa * cov`, as kappa grows without bound.

    `cov`, Durbin and Koopman's P_inf, holds expressions in the parameters. It is positive
    semidefinite, of any rank, and of order 1: a variance below 1e-12 in it is rounding error.
    """

    cov: Exprs


def diffuse_moments(
    intercept: Variable, transition: Variable, noise: Variable, tracer: Tracer
) -> tuple[Exprs, Exprs, DiffuseStart]:
    """The start of x[t] = c + A x[t-1] + noise that is stationary apart from A's unit roots.

    The diffuse covariance is the orthogonal projector on their directions, so a state that is
    wholly diffuse has a 1 in it, and zeros in the mean and the finite covariance.
    """
    is_trend = _evident_trends(tracer.scalarize(transition))
    n, rest = len(is_trend), np.flatnonzero(~is_trend)
    mean, cov, flat = matrices.zeros(n), matrices.zeros(n, n), matrices.identity(n)
    if len(rest):
        block = np.ix_(rest, rest)
        parts = [intercept[rest], transition[block].ravel(), noise[block].ravel()]
        mean[rest], cov[block], flat[block] = _split_start(pt.concatenate(parts), len(rest), tracer)
    return mean, cov, DiffuseStart(flat)


def _evident_trends(transition: Exprs) -> Any:
    """The states that have only unit roots at any parameters, and that move no other states."""
    reads = transition != ZERO
    count, groups = connected_components(reads, connection="strong")
    is_trend = np.zeros(len(reads), dtype=bool)
    for members in (groups == group for group in range(count)):
        block = numbers(transition[np.ix_(members, members)], "float64")
        if block is not None:
            # Rounding scatters a repeated root, but leaves the product of its copies.
            logs = np.log(np.maximum(np.abs(np.linalg.eigvals(block)), _SCATTER))
            is_trend[members] = np.abs(logs).max() < _SCATTER and abs(logs.sum()) < _ON_CIRCLE
    while (feeding := is_trend & reads[~is_trend].any(axis=0)).any():
        is_trend &= ~feeding
    return is_trend


def _split_start(inputs: Variable, n: int, tracer: Tracer) -> tuple[Exprs, Exprs, Exprs]:
    """The three moments, from c, A and Q in one vector."""
    entries = tracer.scalarize(inputs)
    if any(entry.depends > PARAMETER for entry in entries):
        raise ModelError(
            'With initial="diffuse", only the dynamics of states that have nothing but unit roots '
            "may change with the data: the others need a stationary distribution. Move the change "
            "to obs_intercept or design, or give initial= a distribution."
        )
    split_op = _splitting(n)
    if (known := numbers(entries[n : n + n * n], "float64")) is not None:
        split_op.explain(np.concatenate([np.zeros(n), known, np.zeros(n * n)]))
    # The graph may still name the data, though these entries have been seen not to read them.
    inputs = clone_replace(inputs, {v: pt.ones(v.type.shape) for v in tracer.data.values()})
    moments = tracer.scalarize(split_op(inputs, np.zeros((n * (n + 2), 1)))[0])
    lower = np.split(moments[n:], 2)
    cov, flat = (matrices.from_lower(part, n, symmetric=True) for part in lower)
    return moments[:n], cov, flat


@functools.cache
def _splitting(n: int) -> TapeOp:
    """An Op from c, A and Q to the mean, and the triangles of the two covariances."""
    inputs = symbols("parameter", n + 2 * n * n, PARAMETER)
    tape, failure = Tape(inputs), "The diffuse start is undefined at these parameters."
    c, a, q = tape.evaluate([inputs[:n], *inputs[n:].reshape(2, n, n)], failure)
    flat = orthogonal(split(a).trend)
    # The unit roots' directions stay among themselves, so what is orthogonal to them is stationary.
    rest = tape.constant(np.eye(n)) - flat
    stable, lower = rest @ a @ rest, np.tril_indices(n)
    mean = fixed_point(rest @ c, [stable], failure)
    cov = fixed_point(rest @ q @ rest, [stable, stable], failure)
    tape.finish(concatenate([mean, cov[lower], flat[lower]]))
    return TapeOp("The diffuse start", tape)
