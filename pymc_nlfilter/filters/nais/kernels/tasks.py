"""Calls to `kernels.kalman`. They go by address, so that small models never compile it."""

from numba import types

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.nais.kernels.contract import NaisFunctions, NaisProblem
from pymc_nlfilter.native.calls import caller
from pymc_nlfilter.native.jit import routine
from pymc_nlfilter.native.workspace import named

# What the kernel does with its `tape`, its `other` array and its `weights`:
#   LIKELIHOOD          adds to a batch's log `weights`
#   LIKELIHOOD_ADJOINT  takes their cotangents, and adds to the tape's in `other`
#   MOMENTS             as LIKELIHOOD, and writes the last two periods' moments to `other`
#   SCORES              writes the scores at the nodes, on the fit's tape
#   SCORES_ADJOINT      turns their cotangents in `other` into those of the nodes
LIKELIHOOD, LIKELIHOOD_ADJOINT, MOMENTS, SCORES, SCORES_ADJOINT = range(5)

_integers, _vector, _matrix = types.int64[::1], types.float64[::1], types.float64[:, ::1]
_PROBLEM = types.int64[:, ::1], _integers, _vector, _matrix
SIGNATURE = types.none(types.int64, *_PROBLEM, _vector, _vector, _vector, _matrix)
_call = caller(SIGNATURE)


@routine
def run_kalman(
    problem: NaisProblem, task: int, tape: Floats, other: Floats, weights: Floats, theta_bar: Floats
) -> None:
    shared = task, problem.functions, problem.sizes, problem.theta, problem.rows
    address = named(NaisFunctions, problem.functions).kalman[0]
    _call(address, (*shared, tape, other, weights, theta_bar))
