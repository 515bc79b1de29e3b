"""Paths drawn backwards from the workspace of the quadrature filter."""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.quadrature.kernels import grids, layout, pairs
from pymc_nlfilter.filters.quadrature.kernels.grids import StateGrid
from pymc_nlfilter.filters.quadrature.kernels.layout import (
    UNEVEN,
    GridProblem,
    GridScratch,
)
from pymc_nlfilter.kernels.panels import NODES, WEIGHTS
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, kernel
from pymc_nlfilter.native.workspace import allocate, release

_LOG_WEIGHTS = np.log(WEIGHTS)


@inline
def _interpolate(logs: Floats, count: int, shift: float, out: Floats) -> None:
    """Log masses `shift` spacings along, by the cubic through four nodes. At the grid's ends and
    beside a zero, where there is no mass to speak of, they are left as they are."""
    before, after = shift * (shift - 1), (shift + 1) * (shift - 2)
    for i in range(1, count - 2):
        outer = (logs[i + 2] * (shift + 1) - logs[i - 1] * (shift - 2)) * before / 6
        value = outer + (logs[i] * (shift - 1) - logs[i + 1] * shift) * after / 2
        if abs(value) < math.inf:
            out[i] = value


@inline
def _pick(log_weights: Floats, count: int, sums: Floats, uniform: float) -> int:
    top, total = -math.inf, 0.0
    for i in range(count):
        top = max(top, log_weights[i])
    for i in range(count):
        total += math.exp(log_weights[i] - top) if log_weights[i] > top - 40 else 0.0
        sums[i] = total
    chosen = 0
    while chosen < count - 1 and sums[chosen] <= uniform * total:
        chosen += 1
    return chosen


@inline
def _shift(problem: GridProblem, work: GridScratch, grid: StateGrid, fraction: float) -> None:
    """Move an even grid by a fraction of its spacing, which makes the draws continuous without
    adding to their variance."""
    moved = StateGrid(grid.origin + fraction * grid.spacing, grid.spacing, grid.size)
    grids.place(problem, moved, work.sources)
    _interpolate(work.predicted, grid.size, fraction, work.densities)


@inline
def _within_panel(nodes: Floats, logs: Floats, spare: Floats, uniform: float) -> float:
    """A draw from the density that is log-linear between a panel's nodes, given log masses."""
    top, total = -math.inf, 0.0
    for j in range(NODES):
        logs[j] = max(logs[j] - _LOG_WEIGHTS[j], -1e4)
        top = max(top, logs[j])
    for j in range(NODES - 1):
        drop = max(abs(logs[j + 1] - logs[j]), 1e-12)
        height = math.exp(max(logs[j], logs[j + 1]) - top)
        spare[j] = (nodes[j + 1] - nodes[j]) * height * -math.expm1(-drop) / drop
        total += spare[j]
    left, j = uniform * total, 0
    while j < NODES - 2 and left >= spare[j]:
        left, j = left - spare[j], j + 1
    drop = max(abs(logs[j + 1] - logs[j]), 1e-12)
    depth = -math.log1p(min(left / spare[j], 1 - 1e-16) * math.expm1(-drop)) / drop
    return nodes[j] + (nodes[j + 1] - nodes[j]) * (depth if logs[j] > logs[j + 1] else 1 - depth)


@inline
def _draw(
    problem: GridProblem,
    t: int,
    work: GridScratch,
    grid: StateGrid,
    following: float,
    uniforms: Floats,
) -> float:
    """Period t's state given the `following` one, if that is not NaN. `predicted` has the logs of
    the filtered masses."""
    logs = work.densities
    for i in range(grid.size):
        logs[i] = work.predicted[i]
    if grid.spacing > 0:
        _shift(problem, work, grid, uniforms[0])
    if not math.isnan(following):
        pairs.log_kernel(problem, t + 1, work, grid.size, following)
        for i in range(grid.size):
            logs[i] += work.lanes[i]
    chosen = _pick(logs, grid.size, work.weights, uniforms[1])
    if grid.spacing != UNEVEN:
        return work.sources[0, chosen]
    first = chosen - chosen % NODES
    return _within_panel(work.sources[0, first:], logs[first:], work.weights, uniforms[0])


@kernel
def draw_paths(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    uniforms: Floats,
) -> Floats:
    """Paths over the last periods. `uniforms` is (draws, periods, 2)."""
    problem = layout.read(functions, sizes, settings, theta, rows)
    scratch, kept = grids.allocate_scratch(problem), layout.records_in(workspace, problem)
    work = grids.scratch_in(scratch, problem)
    draws, periods, _ = uniforms.shape
    paths = allocate((draws, periods))
    for s in range(periods - 1, -1, -1):
        t = len(rows) - periods + s
        for i in range(grids.restore(problem, work, kept, t)):
            work.predicted[i] = math.log(work.mass[i])
        grid = grids.recorded(kept.grids[t])
        for draw in range(draws):
            check_interrupt(s * draws - draw, 50 * grid.size)
            following = paths[draw, s + 1] if s + 1 < periods else math.nan
            paths[draw, s] = _draw(problem, t, work, grid, following, uniforms[draw, s])
    release(scratch)
    return paths
