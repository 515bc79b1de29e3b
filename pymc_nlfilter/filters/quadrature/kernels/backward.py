"""The backward sweep: the forward sweep's adjoint, which is also the smoother's recursion.

For the total of the terms it gives the smoothed masses too, and these show whether the grids were
deep and fine enough for all the data.
"""

import math

from numba import types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.quadrature.kernels import (
    bands,
    even,
    grids,
    layout,
    pairs,
    prediction,
    uneven,
)
from pymc_nlfilter.filters.quadrature.kernels.layout import (
    COUNT,
    DEPTH,
    LIMIT,
    SPACING,
    UNEVEN,
    GridProblem,
    GridScratch,
)
from pymc_nlfilter.native.calls import caller, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, kernel
from pymc_nlfilter.native.simd import store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import release

# The most that truncation may cost in all periods together, by a generous estimate.
TRUNCATION = 2e-7
_vector, _matrix = types.float64[::1], types.float64[:, ::1]
_given = types.int64[:, ::1], types.int64[::1], _vector, _vector, _matrix, _vector
BACKWARD = types.UniTuple(types.float64, 2)(*_given, _vector, _matrix, _matrix)
call_backward = caller(BACKWARD)


@inline
def _predict_adjoint(
    problem: GridProblem, t: int, work: GridScratch, record: Floats, sources: int, theta_bar: Floats
) -> None:
    """From the cotangents in `predicted`, write the sources' `mass_bar`, and that of the first
    one's position as `points_bar[0, 0]`."""
    grid = grids.recorded(record)
    if prediction.is_dense(problem):
        if grid.spacing != UNEVEN:
            prediction.set_weights(problem, grid, work.weights)
        pairs.gather(problem, t, work, sources, grid.size, theta_bar)
        return
    if grid.spacing == UNEVEN:
        bands.gather_from_panels(work, sources, grid.size)
    else:
        bands.gather(work, sources, grid)
    address, row, points = problem.functions.moments[1], problem.rows[t], work.sources
    pull_back(
        address, problem.theta, row, points, work.moments, work.points_bar, theta_bar, sources
    )


@inline
def _check_even(
    work: GridScratch, record: Floats, state: Floats, sd: float, pull: float
) -> tuple[float, float]:
    """What the spacing cost, and what truncation did: of the kernels, and of the grid's ends."""
    smoothed, spacing = work.densities, record[SPACING]
    if not spacing:
        return 0.0, 0.0
    edges = smoothed[0] + smoothed[int(record[COUNT]) - 1]
    lost = math.exp(-state[DEPTH]) * pull * min(spacing / sd, 1.0) + edges
    return even.aliasing(record, smoothed, sd, state[LIMIT]), lost


@inline
def _sweep(
    problem: GridProblem,
    work: GridScratch,
    workspace: Floats,
    bars: tuple[Floats, Floats],
    smoothed: Floats,
) -> tuple[float, float]:
    kept, (terms_bar, theta_bar) = layout.records_in(workspace, problem), bars
    depth, is_total = kept.state[DEPTH], len(terms_bar) == 0
    checks = is_total and not problem.sizes.fixed and len(smoothed) == 0
    error = lost = position_bar = 0.0
    count = grids.restore(problem, work, kept, len(kept.grids) - 1)
    for j in range(0, count, LANES):
        store(work.mass_bar, j, 1 if is_total else 0)
    for t in range(len(kept.grids) - 1, -1, -1):
        check_interrupt(t, 1000 + count * count)
        record, term_bar = kept.grids[t], 1.0 if is_total else terms_bar[t]
        grids.lay_out_again(problem, work, kept, t, work.targets)
        pull = grids.update_adjoint(problem, t, work, record, term_bar, theta_bar)
        if len(smoothed):
            smoothed[t, 0], smoothed[t, 1] = grids.moments(work.targets[0], work.densities, count)
        sources, sd = grids.restore(problem, work, kept, t - 1) if t else 0, math.inf
        if not (problem.sizes.fixed or (t == 0 and len(problem.start))):
            sd = prediction.survey(problem, t, work, sources, depth).sd
        if record[SPACING] == UNEVEN:
            own_error, pull = uneven.revise(problem, t, work, workspace, sd, theta_bar)
            error, lost = error + own_error, lost + math.exp(-depth) * pull
        elif checks:
            own_error, own_loss = _check_even(work, record, kept.state, sd, pull)
            error, lost = error + own_error, lost + own_loss
        if checks and not lost < TRUNCATION:
            break
        if t:
            _predict_adjoint(problem, t, work, record, sources, theta_bar)
            position_bar, count = work.points_bar[0, 0], sources
        elif grids.starts_at_a_point(problem):
            theta_bar[0, 0] += position_bar + work.points_bar[0, 0]
        else:
            prediction.initial_adjoint(problem, work, count, theta_bar)
    return error, lost


@kernel
def backward(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
    smoothed: Floats,
) -> tuple[float, float]:
    """Add the gradient to `theta_bar`, and fill `smoothed`, if it has rows, with the moments.

    Without `terms_bar` all cotangents are 1. With neither, it checks the grids: it returns what
    their coarseness and their truncation cost, stops early if the latter is too much, and tightens
    the bounds.
    """
    problem = layout.read(functions, sizes, settings, theta, rows)
    scratch = grids.allocate_scratch(problem)
    work = grids.scratch_in(scratch, problem)
    costs = _sweep(problem, work, workspace, (terms_bar, theta_bar), smoothed)
    release(scratch)
    return costs
