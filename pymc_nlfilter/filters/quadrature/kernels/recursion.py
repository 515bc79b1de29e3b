"""The quadrature filter: both sweeps, again and again until the backward one finds no fault.

A run that is too shallow goes deeper. One that is too coarse goes finer and, if even grids do not
serve, to panels. A run that would be too large gives -inf. The workspace's state says how the last
run ended, and what error it measured.
"""

import math

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.quadrature.kernels import grids, layout
from pymc_nlfilter.filters.quadrature.kernels.backward import TRUNCATION, call_backward
from pymc_nlfilter.filters.quadrature.kernels.forward import sweep
from pymc_nlfilter.filters.quadrature.kernels.layout import (
    BOUND,
    COARSE,
    DEPTH,
    DONE,
    ERROR,
    FULL,
    LIMIT,
    MAY_YIELD,
    OFFSET,
    ROUGH,
    ROUGHNESS,
    SHALLOW,
    STATUS,
    TOO_LARGE,
    GridProblem,
    GridRecords,
)
from pymc_nlfilter.native.jit import allocating, callee, inline, kernel
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import allocate, measuring, release, take, used

# The first depth is this plus the log of the series' length, and the greatest is near that at which
# doubles underflow.
_BASE_DEPTH, _GREATEST_DEPTH = 22.0, 600.0
# What the coarseness of all periods together may cost: as planned, and as found afterwards.
_PLANNED_ERROR, _TOLERATED_ERROR = 3e-8, 2e-7
MASSES_A_PERIOD, _MOST_MASSES, _MOST_ATTEMPTS = 120, 2**27, 24
# After so many attempts even grids give way to panels, which in turn get no finer than this.
_MOST_EVEN_ATTEMPTS, _LEAST_ROUGHNESS = 8, 1e-8


@inline
def _first_roughness(periods: int) -> float:
    return math.sqrt(_PLANNED_ERROR / max(periods, 100))


@inline
def _plan(problem: GridProblem, kept: GridRecords) -> None:
    periods, state = len(problem.rows), kept.state
    state[DEPTH] = _BASE_DEPTH + math.log(max(periods, 3000))
    # A filter that is resumed cannot go back for deeper tails, so it keeps them from the start.
    state[DEPTH] *= 2 if problem.sizes.is_resumable else 1
    state[LIMIT] = 2 * math.pi**2 / math.log(2 * max(periods, 1000) / _PLANNED_ERROR)
    state[ROUGHNESS] = _first_roughness(periods) if problem.sizes.is_periodic else 0.0
    state[MAY_YIELD] = 1.0 if problem.sizes.panel_scratch and not state[ROUGHNESS] else 0.0
    for t in range(periods):
        kept.grids[t, BOUND] = math.inf


@inline
def _replan(problem: GridProblem, state: Floats, status: int, attempt: int) -> bool:
    """Change the plan after a run that failed. False if nothing is left to try."""
    if status == SHALLOW and state[DEPTH] < _GREATEST_DEPTH:
        state[DEPTH] = min(2 * state[DEPTH], _GREATEST_DEPTH)
        return True
    if state[ROUGHNESS] and status == TOO_LARGE and state[MAY_YIELD]:
        # Even grids reach twenty times as far, as heavy tails after a vague start need.
        state[ROUGHNESS] = state[MAY_YIELD] = 0.0
        return True
    if state[ROUGHNESS]:
        state[ROUGHNESS] *= 0.1
        return status == COARSE and state[ROUGHNESS] > _LEAST_ROUGHNESS
    has_stalled = status == COARSE and attempt >= _MOST_EVEN_ATTEMPTS
    if state[MAY_YIELD] and (status in (ROUGH, TOO_LARGE) or has_stalled):
        state[ROUGHNESS] = _first_roughness(len(problem.rows))
        return True
    return status == COARSE


@allocating
def _allocate_workspace(problem: GridProblem, masses: int) -> Floats:
    room = measuring()
    layout.lay_out_records(room, len(problem.theta), len(problem.rows), masses)
    return allocate(used(room))


@allocating
def _enlarged(problem: GridProblem, workspace: Floats, masses: int) -> Floats:
    """A workspace with the same plan."""
    larger = _allocate_workspace(problem, masses)
    for i in range(len(workspace) - len(layout.records_in(workspace, problem).masses)):
        larger[i] = workspace[i]
    return larger


@inline
def _sweep_back(
    problem: GridProblem, workspace: Floats, terms_bar: Floats, theta_bar: Floats
) -> tuple[float, float]:
    given = (*problem.given, problem.theta, problem.rows, workspace, terms_bar, theta_bar)
    return call_backward(problem.functions.backward[0], (*given, take(measuring(), (0, 2))))


@allocating
def _run(problem: GridProblem, workspace: Floats, terms: Floats) -> int:
    """Both sweeps. Returns how they ended."""
    scratch, kept = grids.allocate_scratch(problem), layout.records_in(workspace, problem)
    status = sweep(problem, grids.scratch_in(scratch, problem), workspace, terms)
    release(scratch)
    if status != DONE or problem.sizes.fixed:
        return status
    for i in range(0, kept.gradient.size, LANES):
        store(kept.gradient, i, 0.0)
    error, lost = _sweep_back(problem, workspace, take(measuring(), (0,)), kept.gradient)
    # Finer panels would not mend those that could not be split.
    is_fine = error < _TOLERATED_ERROR + kept.state[ERROR]
    kept.state[ERROR] += error
    return SHALLOW if not lost < TRUNCATION else DONE if is_fine else COARSE


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    problem, terms = layout.read(functions, sizes, settings, theta, rows), allocate(len(rows))
    masses = max(MASSES_A_PERIOD, problem.sizes.fixed + LANES) * len(rows) + len(settings) + 4096
    workspace, most = _allocate_workspace(problem, masses), max(_MOST_MASSES, masses)
    _plan(problem, layout.records_in(workspace, problem))
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        status, kept = _run(problem, workspace, terms), layout.records_in(workspace, problem)
        kept.state[STATUS] = status
        if status == DONE or attempt == _MOST_ATTEMPTS:
            break
        if status == FULL and masses < most:
            masses = min(8 * masses, most)
            workspace = _enlarged(problem, workspace, masses)
        elif not _replan(problem, kept.state, status, attempt):
            break
    # A run that is only coarse has a value, and the error that goes with it.
    if status != DONE and status != COARSE:
        terms[-1] = -math.inf
        return terms, workspace
    spare = len(kept.masses) - int(kept.grids[-1, OFFSET]) - grids.stored_size(kept.grids[-1])
    return terms, workspace[: len(workspace) - spare]


@callee
def adjoint(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    problem = layout.read(functions, sizes, settings, theta, rows)
    is_total, gradient = not problem.sizes.fixed, layout.records_in(workspace, problem).gradient
    for t in range(len(rows)):
        is_total &= terms_bar[t] == terms_bar[0]
    if is_total:
        for i in range(0, gradient.size, LANES):
            store(theta_bar, i, load(theta_bar, i) + terms_bar[0] * load(gradient, i))
    else:
        _sweep_back(problem, workspace, terms_bar, theta_bar)
