"""The forward sweep of the quadrature filter, which chooses a grid for each period.

On an even grid of spacing d, the trapezoid rule errs on a Gaussian of precision k by
2 exp(-2 pi^2 / (d^2 k)). For the whole path it is enough to resolve each state given the one before
and all the data, so k is the kernel's precision plus what the data add. This sweep knows the data
up to each period; the backward sweep checks its choices against the rest.

Spacings are powers of 2^(1/8) and grids pass through 0, so that they rarely move with the
parameters. A grid too coarse for an observation zooms in on the mass, in steps.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.quadrature.kernels import steps
from pymc_nlfilter.filters.quadrature.kernels.steps import (
    FIXED,
    MOST_NODES,
    SERIES,
    Problem,
    Scratch,
)
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.simd import load, splat, store, where_positive
from pymc_nlfilter.native.vector_math import LANES

# A period's record: where its masses are stored, its grid, the log of its normalising constant,
# its predicted variance, and an upper bound on its spacing that the backward sweep may set.
OFFSET, COUNT, ORIGIN, SPACING, LOG_SCALE, VARIANCE, BOUND = range(7)
RECORD = 7
# How a sweep ends.
DONE, IMPOSSIBLE, SHALLOW, FULL, COARSE = range(5)
# The most that truncation may cost in any one period, and in all together, by a generous estimate.
_LOCAL_TRUNCATION, TRUNCATION = 1e-8, 2e-7
# The rules on the even and on the odd nodes may differ by this. The error of both together is at
# most about its square.
IMBALANCE = 1e-5
_FIRST_LOOK = 1024
_MOST_PAIRS = 2**24
_STEPS = 2 ** (np.arange(8) / 8)


@inline
def _rounded(spacing: float) -> float:
    fraction, exponent = math.frexp(spacing)
    step = 7
    while step and _STEPS[step] > 2 * fraction:
        step -= 1
    return math.ldexp(_STEPS[step], exponent - 1)


@inline
def restore(problem: Problem, grid: Floats, masses: Floats, work: Scratch) -> int:
    """Make a recorded period the sources, and return their number."""
    count, offset = int(grid[COUNT]), int(grid[OFFSET])
    steps.lay_out(problem, work, grid[ORIGIN], grid[SPACING], count, work.sources)
    for i in range(0, count, LANES):
        store(work.mass, i, load(masses, offset + i))
    return count


@inline
def shape(masses: Floats, count: int) -> tuple[float, float]:
    """The variance of masses that sum to 1, in squared spacings, and even less odd masses."""
    plain = first = second = splat(0.0)
    for i in range(0, count, LANES):
        mass, position = load(masses, i), simd.ramp() + (i - 0.5 * count)
        plain += mass
        first += mass * position
        second += mass * position * position
    signs = 1 - 2 * (simd.ramp() - 2 * simd.floor(0.5 * simd.ramp()))
    return simd.total(second) - simd.total(first) ** 2, abs(simd.total(plain * signs))


@routine
def _update(problem: Problem, t: int, work: Scratch, count: int) -> tuple[float, float, float]:
    """Turn `predicted` into the filtered masses. Returns the term, the largest log density, and
    the sum over the nodes of the factor by which their masses grew."""
    row, masses, densities = problem.rows[t], work.predicted, work.densities
    if not is_observed(row, problem.sizes[SERIES]):
        for j in range(count):
            densities[j] = 0.0
        return 0.0, 0.0, float(count)
    address = problem.functions[steps.LOG_DENSITY, 0]
    evaluate(address, problem.theta, row, work.targets, densities, count)
    tops = splat(-math.inf)
    for j in range(0, count, LANES):
        store(densities, j, where_positive(load(masses, j), load(densities, j), -math.inf))
        tops = simd.maximum(load(densities, j), tops)
    top = simd.largest(tops)
    sums = factors = splat(0.0)
    for j in range(0, count, LANES):
        factor = simd.exp(load(densities, j) - top)
        store(masses, j, load(masses, j) * factor)
        sums += load(masses, j)
        factors += factor
    inverse = 1 / simd.total(sums)
    for j in range(0, count, LANES):
        store(masses, j, load(masses, j) * inverse)
    return top - math.log(inverse), top, simd.total(factors) * inverse


@routine
def _extent(masses: Floats, count: int, least: float) -> tuple[int, int]:
    first, last = 0, count - 1
    while first < last and not masses[first] > least:
        first += 1
    while last > first and not masses[last] > least:
        last -= 1
    return first, last


@routine
def _zoom(work: Scratch, count: int, least: float, floor: float) -> tuple[int, int]:
    """The nodes between which a finer grid must look: beside the mass, any peak of the density
    that could rise above `floor` between two nodes."""
    first, last = _extent(work.predicted, count, least)
    density = work.densities
    for j in range(1, count - 1):
        rise, fall = density[j] - density[j - 1], density[j] - density[j + 1]
        if rise >= 0 and fall >= 0 and density[j] + rise + fall > floor:
            first, last = min(first, j), max(last, j)
    return first - 1, last + 1


@routine
def _adapt(
    problem: Problem,
    t: int,
    work: Scratch,
    sources: int,
    depth: float,
    limit: float,
    last_variance: float,
    grid: Floats,
) -> tuple[int, float]:
    """Filter period t on a grid that resolves it: d^2 k is within `limit`.

    Returns how that ended, and the filtered variance.
    """
    if t:
        low, high, sd, variance = steps.survey(problem, t, work, sources, depth)
    else:
        mean, sd = problem.theta[0], problem.theta[1]
        radius = sd * math.sqrt(2 * depth)
        low, high, variance = mean - radius, mean + radius, sd * sd
    if not (0 < sd < math.inf and high - low < math.inf and variance < math.inf):
        return IMPOSSIBLE, 0.0
    grid[VARIANCE] = variance = max(variance, sd * sd)
    # A guess: the filtered variance changes slowly, and the smoothed one is not far below it.
    expected = max(last_variance, 1e-2 * sd * sd) if t else variance
    wanted = math.sqrt(min(limit / (1 / (sd * sd) + 1 / expected), 0.3 * expected))
    wanted = min(wanted, grid[BOUND])
    if t + 1 < len(problem.rows):
        # A kernel narrower than this grid would make a comb of the next prediction.
        store(work.targets, 0, 0.5 * (low + high))
        steps.tabulate(problem, work.targets, 1)
        address, row = problem.functions[steps.MOMENTS, 0], problem.rows[t + 1]
        evaluate(address, problem.theta, row, work.targets, work.probe, 1)
        next_sd = work.probe[1, 0]
        wanted = min(wanted, math.sqrt(limit) * next_sd) if next_sd > 0 else wanted
    least = math.exp(-depth)
    spacing = max(wanted, min((high - low) / _FIRST_LOOK, 0.5 * sd))
    for _ in range(40):
        if not spacing > 1e-13 * max(abs(low), abs(high), 1e-137):
            break
        spacing = _rounded(spacing)
        origin = spacing * np.floor(low / spacing)
        nodes = (high - origin) / spacing + 2
        band = nodes if steps.is_dense(problem) else min(nodes, 20 * sd / spacing)
        if not (nodes < MOST_NODES and sources * band < _MOST_PAIRS):
            break
        count = int(nodes)
        steps.predict(problem, t, work, sources, origin, spacing, count)
        term, top, growth = _update(problem, t, work, count)
        if not abs(term) < math.inf:
            return SHALLOW if top == -math.inf else IMPOSSIBLE, 0.0
        if least * growth * min(spacing / sd, 1.0) > _LOCAL_TRUNCATION:
            return SHALLOW, 0.0
        spread, imbalance = shape(work.predicted, count)
        added = max(1 / spread - spacing**2 / variance, 0.0) if spread > 0 else math.inf
        is_resolved = (spacing / sd) ** 2 + added < 1.2 * limit and imbalance < IMBALANCE
        if is_resolved and spacing <= wanted:
            grid[COUNT], grid[ORIGIN], grid[SPACING], grid[LOG_SCALE] = count, origin, spacing, term
            return DONE, spread * spacing**2
        first, last = _zoom(work, count, least, top - 2 * depth)
        low, high = max(low, origin + first * spacing), min(high, origin + last * spacing)
        if not is_resolved:
            wanted = min(wanted, spacing * min(max(0.5 * math.sqrt(max(spread, 0.0)), 0.1), 0.7))
        spacing = max(wanted, min((high - low) / _FIRST_LOOK, 0.5 * spacing))
    return IMPOSSIBLE, 0.0


@inline
def starts_at_a_point(problem: Problem) -> bool:
    return problem.theta[1] <= 1e-9 * abs(problem.theta[0]) + 1e-100


@routine
def sweep(
    problem: Problem,
    work: Scratch,
    depth: float,
    limit: float,
    grids: Floats,
    masses: Floats,
    terms: Floats,
) -> int:
    """Fill the records, masses and terms, and say how that ended."""
    sources, offset, variance = 0, 0, 0.0
    least = 0.0 if problem.sizes[FIXED] else math.exp(-depth)
    for t in range(len(terms)):
        grid, fixed = grids[t], problem.sizes[FIXED]
        terms[t] = -math.inf
        if fixed or (t == 0 and starts_at_a_point(problem)):
            count = max(fixed, 1)
            steps.predict(problem, t, work, sources, problem.theta[0], 0.0, count)
            grid[COUNT], grid[ORIGIN], grid[SPACING] = count, problem.theta[0], 0.0
            grid[LOG_SCALE] = _update(problem, t, work, count)[0]
            first, last, variance = 0, count - 1, math.inf
            if not abs(grid[LOG_SCALE]) < math.inf:
                return IMPOSSIBLE
        else:
            status, variance = _adapt(problem, t, work, sources, depth, limit, variance, grid)
            if status != DONE:
                return status
            first, last = _extent(work.predicted, int(grid[COUNT]), least)
        count = last + 1 - first
        if offset + count + LANES > len(masses):
            return FULL
        for j in range(0, count, LANES):
            mass = where_positive(count - j - simd.ramp(), load(work.predicted, first + j), 0)
            store(masses, offset + j, where_positive(mass - least, mass, 0))
        grid[OFFSET], grid[COUNT] = offset, count
        grid[ORIGIN] += first * grid[SPACING]
        terms[t], offset = grid[LOG_SCALE], offset + simd.padded(count)
        sources = restore(problem, grid, masses, work)
    return DONE
