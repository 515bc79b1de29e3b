"""The quadrature filter: exact integration over one state.

The adjoint of the forward sweep is the smoother's backward recursion. So one backward sweep gives
the gradient of the total and the smoothed masses, and these show whether the grids were deep and
fine enough for all the data. If not, both sweeps run again. Past the limits, the value is -inf.

`theta` starts with the initial mean and sd. The workspace holds the depth, the gradient of the
total, a record for each period, and then the filtered masses.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.quadrature.kernels import forward as ahead
from pymc_nlfilter.filters.quadrature.kernels import steps
from pymc_nlfilter.filters.quadrature.kernels.forward import BOUND, COUNT, ORIGIN, RECORD, SPACING
from pymc_nlfilter.filters.quadrature.kernels.steps import FIXED, Problem, Scratch
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline, kernel, routine
from pymc_nlfilter.native.simd import load, splat, store, where_positive
from pymc_nlfilter.native.vector_math import LANES

# Masses below exp(-depth) are dropped. The first depth is this plus the log of the series' length,
# and the greatest is near that at which doubles underflow.
_BASE_DEPTH, _GREATEST_DEPTH = 22.0, 600.0
# What the spacing of all periods together may cost: as planned, and as found afterwards.
_PLANNED_ERROR, _TOLERATED_ERROR = 3e-8, 2e-7
_MOST_MASSES, _MOST_ATTEMPTS = 2**27, 24


@kernel
def parts(workspace: Floats, n_theta: int, periods: int) -> tuple[Floats, Floats, Floats]:
    """The gradient of the total, the records and the masses."""
    middle = 1 + n_theta * LANES
    end = middle + periods * RECORD
    gradient = workspace[1:middle].reshape((n_theta, LANES))
    return gradient, workspace[middle:end].reshape((periods, RECORD)), workspace[end:]


@inline
def _revise(
    problem: Problem, t: int, work: Scratch, grid: Floats, count: int, term_bar: float, bars: tuple
) -> float:
    """Pull the filtered masses' cotangents back through the update, into `predicted`.

    `densities` receives the smoothed masses. Returns the sum of the predicted cotangents.
    """
    mass_bar, points_bar, theta_bar = bars
    row, addresses = problem.rows[t], problem.functions[steps.LOG_DENSITY]
    observed, shift = is_observed(row, problem.sizes[steps.SERIES]), 0.0
    if observed:
        evaluate(addresses[0], problem.theta, row, work.targets, work.densities, count)
        mean = splat(0.0)
        for j in range(0, count, LANES):
            mean += load(work.mass, j) * load(mass_bar, j)
        shift = term_bar - simd.total(mean)
    sums = splat(0.0)
    for j in range(0, count, LANES):
        mass, bar = load(work.mass, j), load(mass_bar, j) + shift
        growth = simd.exp(load(work.densities, j) - grid[ahead.LOG_SCALE]) if observed else splat(1)
        store(work.predicted, j, where_positive(mass, bar * growth, 0))
        store(work.densities, j, mass * bar)
        sums += load(work.predicted, j)
    points_bar[0, 0] = 0.0
    # The nodes are constants, unless the filter starts at a point.
    if observed and (t == 0 or problem.sizes[steps.DENSITY_VARIES]):
        smoothed = work.densities
        pull_back(
            addresses[1], problem.theta, row, work.targets, smoothed, points_bar, theta_bar, count
        )
    return simd.total(sums)


@inline
def _aliasing(grid: Floats, sd: float, spread: float, imbalance: float, limit: float) -> float:
    """The error that a period's spacing caused. Where it is large, tighten the period's bound."""
    spacing = grid[SPACING]
    added = max(1 / spread - spacing**2 / grid[ahead.VARIANCE], 0.0) if spread > 0 else math.inf
    coarseness = (spacing / sd) ** 2 + added
    if imbalance > 3 * ahead.IMBALANCE:
        grid[BOUND] = spacing * max(min(0.7, math.sqrt(limit / coarseness)), 0.1)
        return 1.0
    if coarseness > limit:
        grid[BOUND] = spacing * max(0.95 * math.sqrt(limit / coarseness), 0.1)
    return 2 * math.exp(-2 * math.pi**2 / coarseness)


@routine
def _sweep_back(
    problem: Problem,
    work: Scratch,
    state: tuple[float, Floats, Floats],
    terms_bar: Floats,
    bars: tuple[Floats, Floats, Floats],
    limit: float,
    smoothed: Floats,
) -> int:
    """Add the gradient to `bars[2]`, and fill `smoothed`, if it has rows, with means and variances.

    Without `terms_bar` all cotangents are 1, and the result says whether the grids sufficed.
    """
    (depth, grids, masses), (mass_bar, points_bar, theta_bar) = state, bars
    is_plain, error, position_bar = len(terms_bar) == 0, 0.0, 0.0
    checks, lost = is_plain and not problem.sizes[FIXED], 0.0
    least, count = math.exp(-depth), ahead.restore(problem, grids[-1], masses, work)
    for j in range(0, count, LANES):
        store(mass_bar, j, 1 if is_plain else 0)
    for t in range(len(grids) - 1, -1, -1):
        grid, sd = grids[t], problem.theta[1]
        origin, spacing = grid[ORIGIN], grid[SPACING]
        steps.lay_out(problem, work, origin, spacing, count, work.targets)
        pull = _revise(problem, t, work, grid, count, 1.0 if is_plain else terms_bar[t], bars)
        weights = work.densities
        if len(smoothed):
            smoothed[t, 0], smoothed[t, 1] = moments(work.targets[0], weights, count)
        spread, imbalance = ahead.shape(weights, count)
        edges, sources = weights[0] + weights[count - 1], 0
        if t:
            sources = ahead.restore(problem, grids[t - 1], masses, work)
            if not problem.sizes[FIXED]:
                sd = steps.survey(problem, t, work, sources, depth)[2]
            if steps.is_dense(problem):
                steps.gather_dense(problem, t, work, sources, spacing, count, bars)
            else:
                steps.gather_banded(work, sources, origin, spacing, count, mass_bar)
                address, row = problem.functions[steps.MOMENTS, 1], problem.rows[t]
                points, cotangents = work.sources, work.moments
                pull_back(
                    address, problem.theta, row, points, cotangents, points_bar, theta_bar, sources
                )
            position_bar = points_bar[0, 0]
        elif ahead.starts_at_a_point(problem):
            theta_bar[0, 0] += position_bar + points_bar[0, 0]
            break
        else:
            for j in range(count):
                z = (work.targets[0, j] - problem.theta[0]) / sd
                theta_bar[0, 0] += weights[j] * z / sd
                theta_bar[1, 0] += weights[j] * (z * z - 1) / sd
        if checks:
            lost += least * pull * min(spacing / sd, 1.0) + edges
            if not lost < ahead.TRUNCATION:
                return ahead.SHALLOW
            error += _aliasing(grid, sd, spread, imbalance, limit)
        count = sources
    return ahead.DONE if error < _TOLERATED_ERROR else ahead.COARSE


@routine
def moments(nodes: Floats, masses: Floats, count: int) -> tuple[float, float]:
    total = first = second = 0.0
    for j in range(count):
        total += masses[j]
        first += masses[j] * nodes[j]
    for j in range(count):
        second += masses[j] * (nodes[j] - first / total) ** 2
    return first / total, second / total


@kernel
def backward(
    problem: Problem,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
    limit: float,
    smoothed: Floats,
) -> int:
    _, grids, masses = parts(workspace, len(problem.theta), len(problem.rows))
    work = steps.scratch()
    bars = np.empty(work.mass.shape), np.empty(work.sources.shape), theta_bar
    return _sweep_back(
        problem, work, (workspace[0], grids, masses), terms_bar, bars, limit, smoothed
    )


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    problem, periods = Problem(functions, sizes, settings, theta, rows), len(rows)
    limit = 2 * math.pi**2 / math.log(2 * max(periods, 1000) / _PLANNED_ERROR)
    terms, bounds = np.empty(periods), np.empty(periods)
    for t in range(periods):
        bounds[t] = math.inf
    depth = _BASE_DEPTH + math.log(max(periods, 3000))
    room = max(120, sizes[FIXED] + LANES) * periods + 4096
    header, most = 1 + len(theta) * LANES + periods * RECORD, max(_MOST_MASSES, room)
    workspace, status = np.empty(header + room), ahead.DONE
    for _ in range(_MOST_ATTEMPTS):
        gradient, grids, masses = parts(workspace, len(theta), periods)
        workspace[0] = depth
        for t in range(periods):
            grids[t, BOUND] = bounds[t]
        status = ahead.sweep(problem, steps.scratch(), depth, limit, grids, masses, terms)
        if status == ahead.DONE and not sizes[FIXED]:
            for i in range(0, gradient.size, LANES):
                store(gradient, i, 0.0)
            status = backward(problem, workspace, np.empty(0), gradient, limit, np.empty((0, 2)))
            terms[-1] = terms[-1] if status == ahead.DONE else -math.inf
        if status == ahead.COARSE:
            for t in range(periods):
                bounds[t] = grids[t, BOUND]
        elif status == ahead.SHALLOW and depth < _GREATEST_DEPTH:
            depth = min(2 * depth, _GREATEST_DEPTH)
        elif status == ahead.FULL and room < most:
            room = min(8 * room, most)
            workspace = np.empty(header + room)
        else:
            break
    if status == ahead.DONE:
        last = parts(workspace, len(theta), periods)[1][-1]
        workspace = workspace[: header + int(last[ahead.OFFSET] + last[COUNT]) + LANES]
    return terms, workspace


@kernel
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
    is_uniform = not sizes[FIXED]
    for t in range(len(rows)):
        is_uniform &= terms_bar[t] == terms_bar[0]
    if is_uniform:
        for i in range(len(theta) * LANES):
            theta_bar[i // LANES, i % LANES] += terms_bar[0] * workspace[1 + i]
    else:
        problem = Problem(functions, sizes, settings, theta, rows)
        backward(problem, workspace, terms_bar, theta_bar, math.inf, np.empty((0, 2)))
