"""What NAIS's engine and kernels agree on: the names of the routines and of the sizes.

The routines are generated for each model (`filters.nais.scheme`). They read and write *tapes*,
which have a row for each period and a spare one.
"""

from typing import Any, NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.jit import routine
from pymc_nlfilter.native.sweeps import run
from pymc_nlfilter.native.vector_math import LANES

# Draws side by side: enough vectors to hide the latency of a recursion.
BATCH = 5 * LANES


class NaisFunctions(NamedTuple):
    """In a kernel, each is the pair of its address and its adjoint's."""

    start: Any  # -> the first placement of the nodes
    place: Any  # a placement -> the nodes, for the Kalman kernel
    fit: Any  # a placement -> the importance density, on the fit's tape
    move: Any  # that density -> the next placement
    finish: Any  # the last density -> what all draws have in common
    draw: Any  # that and noise -> a batch's paths, which start its tape, and their log weights
    # For a Kalman filter too large to unroll: `kernels.kalman`, and the functions that it calls.
    kalman: Any
    initial: Any
    dynamics: Any
    measurement: Any


class NaisSizes(NamedTuple):
    series: int
    latent: int
    linear: int  # the states that a Kalman filter integrates out
    start_width: int
    placement_width: int
    fit_width: int
    draw_width: int
    noise_width: int
    moments_column: int  # where a batch's tape has those of an unrolled Kalman filter
    # For the Kalman kernel.
    is_looped: int = 0
    transition_varies: int = 0
    design_varies: int = 0
    nodes: int = 0
    nodes_column: int = 0
    scores_column: int = 0
    # The filter's settings.
    key: int = 0
    draws: int = 0
    iterations: int = 0
    corrects_bias: int = 0


class NaisProblem(NamedTuple):
    """The arguments that a likelihood's kernels share. `constants` start with the damping."""

    functions: Integers
    sizes: Integers
    constants: Floats
    theta: Floats
    rows: Floats


class Tapes(NamedTuple):
    """What a routine works on, or the cotangents of that."""

    given: Floats
    result: Floats
    work: Floats


@routine
def run_routine(problem: NaisProblem, addresses: Integers, noise: Floats, tapes: Tapes) -> None:
    shared = problem.theta, problem.rows, problem.constants, noise
    run(addresses[0], len(problem.rows), (*shared, tapes.given, tapes.result, tapes.work))


@routine
def run_routine_adjoint(
    problem: NaisProblem,
    addresses: Integers,
    noise: Floats,
    tapes: Tapes,
    bars: Tapes,
    theta_bar: Floats,
) -> None:
    """It adds to the cotangents of what the routine reads, and resets those of what it writes."""
    shared = problem.theta, problem.rows, problem.constants, noise
    values = (*shared, tapes.given, tapes.result, tapes.work)
    run(addresses[1], len(problem.rows), (*values, theta_bar, bars.given, bars.result, bars.work))
