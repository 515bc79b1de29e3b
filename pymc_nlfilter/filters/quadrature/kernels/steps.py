"""Carrying masses from one grid to the next, and cotangents back.

A *source* is a node of the last period with its mass a. If its next state is N(m, s^2), it reaches
only the band of nodes where a exp(-z^2 / 2) is above exp(-depth). Along an even grid that kernel
obeys a recurrence of two multiplications, so a band needs no exponential after its first node.
Four sources share a vector. Other transitions, and uneven grids, take the dense route, on which a
model function gives the kernel for every pair.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import allocating, inline, routine
from pymc_nlfilter.native.simd import Lanes, load, splat, store, where_positive
from pymc_nlfilter.native.vector_math import LANES

MOST_NODES = 2**16
# Model functions. TABLE: x -> the slow parts of the next two that are the same in all periods; they
# read them from the rows after x. MOMENTS: x -> (m, s). LOG_KERNEL: (x, next x, w) -> log density.
# For a shock that enters nonlinearly, NEWTON gives the step in w towards the next x, and
# REACH: (x, r) -> the least and the greatest next x for shocks within r.
TABLE, LOG_DENSITY, MOMENTS, LOG_KERNEL, NEWTON, REACH = range(6)
MOST_TABULATED = 2
# Places in `sizes`. With FIXED nodes, `settings` holds them and then their weights. DENSITY_VARIES
# says whether the observation density has parameters, and TABULATED counts the outputs of TABLE.
SERIES, FIXED, NONLINEAR, DENSITY_VARIES, TABULATED = range(5)
ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Sources lighter than this have no say in the next grid's spacing.
LIGHT = 1e-10
_LARGEST_SHOCK = 36.0
# The table reaches this many nodes beyond a grid, so that it serves the following ones too.
_MARGIN = 16
# The band of four sources: its first node and length, z there and its step, and the recurrence's
# first value, first ratio and decay, which is 0 if the recurrence is unsafe.
_BAND = 7
_FIRST, _LENGTH, _Z, _STEP, _VALUE, _RATIO, _DECAY = range(0, _BAND * LANES, LANES)


class Problem(NamedTuple):
    functions: Integers
    sizes: Integers
    settings: Floats
    theta: Floats
    rows: Floats


class Scratch(NamedTuple):
    """Each array has a column for each node."""

    sources: Floats  # rows: x, then what is tabulated; or x, the next x or r, and w
    mass: Floats
    moments: Floats  # m, s
    reach: Floats  # the band's ends
    targets: Floats  # rows: x, then what is tabulated
    table: Floats  # the same rows
    table_grid: Floats  # its spacing and count
    predicted: Floats
    densities: Floats
    lanes: Floats  # four partial sums for each target
    bands: Floats
    probe: Floats  # m and s at one vector of points


@allocating
def scratch() -> Scratch:
    # Pages are not touched until a grid needs them. The odd size spreads rows over cache sets.
    n = MOST_NODES + 17 * LANES
    sources = np.empty((3, n)), np.empty(n), np.empty((2, n)), np.empty((2, n))
    targets = np.empty((3, n)), np.empty((3, n)), np.zeros(2), np.empty(n), np.empty(n)
    bands = np.empty(n * LANES), np.empty(n * _BAND), np.empty((2, LANES))
    return Scratch(*(sources + targets + bands))


@routine
def place(problem: Problem, origin: float, spacing: float, count: int, nodes: Floats) -> None:
    """A grid's nodes. The spare lanes repeat the last, at which the model is known to work."""
    for i in range(0, count, LANES):
        if problem.sizes[FIXED]:
            store(nodes, i, load(problem.settings, i))
        else:
            store(nodes, i, origin + spacing * simd.minimum(simd.ramp() + i, count - 1))


@inline
def tabulate(problem: Problem, nodes: Floats, count: int) -> None:
    """Fill the rows after the nodes."""
    evaluate(problem.functions[TABLE, 0], problem.theta, problem.theta, nodes, nodes[1:], count)


@inline
def lay_out(
    problem: Problem, work: Scratch, origin: float, spacing: float, count: int, nodes: Floats
) -> None:
    """`place` and `tabulate`, by way of the table."""
    place(problem, origin, spacing, count, nodes)
    if not problem.sizes[TABULATED]:
        return
    table, grid, width = work.table, work.table_grid, nodes.shape[1]
    distance = (origin - table[0, 0]) / spacing if spacing == grid[0] else math.nan
    start = np.floor(distance + 0.5)
    if not (0 <= start <= grid[1] - count and abs(distance - start) < 1e-12):
        start, grid[0], grid[1] = _MARGIN, spacing, count + 2 * _MARGIN
        for i in range(0, count + 2 * _MARGIN + LANES, LANES):
            store(table, i, origin + spacing * (simd.ramp() + (i - _MARGIN)))
        tabulate(problem, table, count + 2 * _MARGIN + LANES)
    for row in range(1, 1 + problem.sizes[TABULATED]):
        for i in range(0, count, LANES):
            store(nodes, row * width + i, load(table, row * width + int(start) + i))


@inline
def _radius(masses: Lanes, depth: float) -> float:
    """How many sds the heaviest of four sources reaches. Its binary exponent stands for its log."""
    exponent = (np.float64(simd.largest(masses)).view(np.int64) >> 52) - 1022
    return math.sqrt(max(2 * (depth + exponent * math.log(2)), 0.0))


@routine
def survey(
    problem: Problem, t: int, work: Scratch, count: int, depth: float
) -> tuple[float, float, float, float]:
    """Find where the sources go in period t. Returns the ends of all their bands, the narrowest
    kernel's sd and the predicted variance, which is NaN if the transition is undefined."""
    functions, theta, row = problem.functions, problem.theta, problem.rows[t]
    width, is_nonlinear = work.moments.shape[1], problem.sizes[NONLINEAR]
    evaluate(functions[MOMENTS, 0], theta, row, work.sources, work.moments, count)
    if is_nonlinear:
        for i in range(0, count, LANES):
            store(work.sources, width + i, _radius(load(work.mass, i), depth))
        evaluate(functions[REACH, 0], theta, row, work.sources, work.reach, count)
    low, high, narrowest = splat(math.inf), splat(-math.inf), splat(math.inf)
    first = second = splat(0.0)
    centre = work.moments[0, count // 2] if work.mass[count // 2] > 0 else 0.0
    for i in range(0, count, LANES):
        mass = load(work.mass, i)
        mean = where_positive(mass, load(work.moments, i), centre)
        sd = where_positive(mass, load(work.moments, width + i), 1)
        radius = sd * _radius(mass, depth)
        ends = mean - radius, mean + radius
        if is_nonlinear:
            ends = load(work.reach, i), load(work.reach, width + i)
        ends = where_positive(mass, ends[0], math.inf), where_positive(mass, ends[1], -math.inf)
        store(work.reach, i, ends[0])
        store(work.reach, width + i, ends[1])
        low, high = simd.minimum(ends[0], low), simd.maximum(ends[1], high)
        narrowest = simd.minimum(where_positive(mass - LIGHT, sd, math.inf), narrowest)
        first += mass * (mean - centre)
        second += mass * ((mean - centre) * (mean - centre) + sd * sd)
    variance = simd.total(second) - simd.total(first) ** 2
    return simd.smallest(low), simd.largest(high), simd.smallest(narrowest), variance


@routine
def _plan_bands(work: Scratch, sources: int, origin: float, spacing: float, count: int) -> None:
    """Fill `bands`. Doing so apart from the bands' own loops, whose lengths the processor cannot
    predict, lets it overlap these long chains of operations."""
    width, bands, inverse = work.reach.shape[1], work.bands, 1 / spacing
    for i in range(0, sources, LANES):
        mass, at = load(work.mass, i), i * _BAND
        low, high = simd.smallest(load(work.reach, i)), simd.largest(load(work.reach, width + i))
        first = simd.floor(simd.minimum(simd.maximum((low - origin) * inverse + 1, 0), count))
        end = simd.floor(simd.minimum(simd.maximum((high - origin) * inverse + 1, 0), count))
        precision = where_positive(mass, 1 / load(work.moments, width + i), inverse)
        z = where_positive(mass, (origin + first * spacing - load(work.moments, i)) * precision, 0)
        store(bands, at + _FIRST, first)
        store(bands, at + _LENGTH, end - first)
        store(bands, at + _Z, z)
        store(bands, at + _STEP, spacing * precision)
    last_step = decay = splat(0.0)
    for at in range(0, sources * _BAND, LANES * _BAND):
        z, step = load(bands, at + _Z), load(bands, at + _STEP)
        if simd.total(simd.absolute(step - last_step)):
            last_step, decay = step, simd.exp(-step * step)
        store(bands, at + _VALUE, simd.exp(-0.5 * z * z))
        store(bands, at + _RATIO, simd.exp(-step * (z + 0.5 * step)))
        # Far or coarse, the recurrence would underflow; long, it would gather rounding error.
        risk = simd.maximum(simd.absolute(z), simd.maximum(5 * step, 0.25 * bands[at + _LENGTH]))
        store(bands, at + _DECAY, where_positive(25 - simd.largest(risk), decay, 0))


@inline
def _recurrence(bands: Floats, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The kernel at a band's first two nodes, the factors that take each two nodes on, and theirs.

    Two chains keep the multipliers busy while each waits for its last product.
    """
    value, ratio, decay = (
        load(bands, at + _VALUE),
        load(bands, at + _RATIO),
        load(bands, at + _DECAY),
    )
    double, square = ratio * ratio * decay, decay * decay
    return value, value * ratio, double, double * square, square * square


@routine
def spread_banded(work: Scratch, sources: int, origin: float, spacing: float, count: int) -> None:
    """Write the predicted masses."""
    _plan_bands(work, sources, origin, spacing, count)
    lanes, bands = work.lanes, work.bands
    for j in range(count + LANES):
        store(lanes, j * LANES, 0)
    for i in range(0, sources, LANES):
        at = np.uint32(i * _BAND)
        first, length, step = (
            int(bands[at + _FIRST]),
            int(bands[at + _LENGTH]),
            load(bands, at + _STEP),
        )
        weight = load(work.mass, i) * step * (1 / ROOT_TWO_PI)
        if bands[at + _DECAY]:
            even, odd, even_ratio, odd_ratio, decay = _recurrence(bands, at)
            j, end = first * LANES, (first + length) * LANES
            while j < end:
                store(lanes, j, load(lanes, j) + weight * even)
                store(lanes, j + LANES, load(lanes, j + LANES) + weight * odd)
                even, odd, j = even * even_ratio, odd * odd_ratio, j + 2 * LANES
                even_ratio, odd_ratio = even_ratio * decay, odd_ratio * decay
        else:
            for j in range(length):
                there, slot = load(bands, at + _Z) + j * step, (first + j) * LANES
                store(lanes, slot, load(lanes, slot) + weight * simd.exp(-0.5 * there * there))
    store(lanes, count * LANES, 0)
    for j in range(0, count, LANES):
        a, b = load(lanes, j * LANES), load(lanes, (j + 1) * LANES)
        c, d = load(lanes, (j + 2) * LANES), load(lanes, (j + 3) * LANES)
        store(work.predicted, j, simd.totals(a, b, c, d))


@routine
def gather_banded(
    work: Scratch, sources: int, origin: float, spacing: float, count: int, mass_bar: Floats
) -> None:
    """From the cotangents in `predicted`, write `mass_bar`, and those of m and s over them."""
    _plan_bands(work, sources, origin, spacing, count)
    bar, bands, width = work.predicted, work.bands, work.moments.shape[1]
    bar[count] = 0.0
    for i in range(0, sources, LANES):
        at = np.uint32(i * _BAND)
        first, length = int(bands[at + _FIRST]), int(bands[at + _LENGTH])
        z, step = load(bands, at + _Z), load(bands, at + _STEP)
        plain = linear = square = splat(0.0)
        if bands[at + _DECAY]:
            even, odd, even_ratio, odd_ratio, decay = _recurrence(bands, at)
            # Repeated running sums give the moments about the band's end by additions alone.
            j, end = first, first + length
            while j < end:
                halfway = plain + bar[np.uint32(j)] * even
                plain = halfway + bar[np.uint32(j + 1)] * odd
                square += linear + halfway
                linear += halfway + plain
                square += linear
                even, odd, j = even * even_ratio, odd * odd_ratio, j + 2
                even_ratio, odd_ratio = even_ratio * decay, odd_ratio * decay
            z += (j - first) * step
            square = z * (z * plain - 2 * step * linear) + step * step * (2 * square - linear)
            linear = z * plain - step * linear
        else:
            for j in range(length):
                there = z + j * step
                value = bar[first + j] * simd.exp(-0.5 * there * there)
                plain += value
                linear += value * there
                square += where_positive(simd.absolute(value), value * there * there, 0)
        mass = load(work.mass, i)
        scale = where_positive(mass, step * (1 / ROOT_TWO_PI), 0)
        store(mass_bar, i, scale * plain)
        scale *= mass * step * (1 / spacing)
        store(work.moments, i, linear * scale)
        store(work.moments, width + i, (square - plain) * scale)


@routine
def log_kernel(problem: Problem, t: int, work: Scratch, sources: int, target: float) -> None:
    """Write the log density of `target` from each source to `lanes`.

    A nonlinear shock is solved for by Newton's method from 0, in steps of at most 1.
    """
    functions, theta, row = problem.functions, problem.theta, problem.rows[t]
    points, out, width = work.sources, work.lanes, work.sources.shape[1]
    for i in range(0, sources, LANES):
        store(points, width + i, target)
        store(points, 2 * width + i, 0)
    change = 1.0 if problem.sizes[NONLINEAR] else 0.0
    for _ in range(100):
        if change < 1e-9:
            break
        evaluate(functions[NEWTON, 0], theta, row, points, out, sources)
        changes = splat(0.0)
        for i in range(0, sources, LANES):
            old = load(points, 2 * width + i)
            step = simd.maximum(simd.minimum(load(out, i), 1), -1)
            is_open = load(work.mass, i) * (_LARGEST_SHOCK - simd.absolute(old))
            step = where_positive(is_open, step, 0)
            store(points, 2 * width + i, old + step)
            changes = simd.maximum(simd.absolute(step), changes)
        change = simd.largest(changes)
    evaluate(functions[LOG_KERNEL, 0], theta, row, points, out, sources)
    for i in range(0, sources, LANES):
        shock = simd.absolute(load(points, 2 * width + i))
        value = load(out, i) if change < 1e-9 else splat(math.nan)
        reaches = load(work.mass, i) * (_LARGEST_SHOCK - shock)
        store(out, i, where_positive(reaches, value, -math.inf))


@inline
def weight(problem: Problem, spacing: float, j: int) -> float:
    """The quadrature weight of node j."""
    return problem.settings[len(problem.settings) // 2 + j] if problem.sizes[FIXED] else spacing


@inline
def is_dense(problem: Problem) -> bool:
    return problem.sizes[FIXED] + problem.sizes[NONLINEAR] > 0


@routine
def predict(
    problem: Problem, t: int, work: Scratch, sources: int, origin: float, spacing: float, count: int
) -> None:
    """Write period t's `targets` and `predicted` masses, with zeros in the spare lanes."""
    lay_out(problem, work, origin, spacing, count, work.targets)
    if t and not is_dense(problem):
        spread_banded(work, sources, origin, spacing, count)
        return
    mean, sd = problem.theta[0], problem.theta[1]
    store(work.predicted, simd.padded(count) - LANES, 0)
    for j in range(count):
        if t:
            log_kernel(problem, t, work, sources, work.targets[0, j])
            sums = splat(0.0)
            for i in range(0, sources, LANES):
                sums += load(work.mass, i) * simd.exp(load(work.lanes, i))
            density = simd.total(sums)
        else:
            density = math.exp(-0.5 * ((work.targets[0, j] - mean) / sd) ** 2) / (sd * ROOT_TWO_PI)
        work.predicted[j] = density * weight(problem, spacing, j) if count > 1 else 1.0


@routine
def gather_dense(
    problem: Problem,
    t: int,
    work: Scratch,
    sources: int,
    spacing: float,
    count: int,
    bars: tuple[Floats, Floats, Floats],
) -> None:
    """From the cotangents in `predicted`, write those of the masses and add to those of theta.

    `points_bar[0, 0]` receives the cotangent of the position of the first source.
    """
    mass_bar, points_bar, theta_bar = bars
    address, position_bar = problem.functions[LOG_KERNEL, 1], 0.0
    for i in range(0, sources, LANES):
        store(mass_bar, i, 0)
    for j in range(count):
        log_kernel(problem, t, work, sources, work.targets[0, j])
        bar = work.predicted[j] * weight(problem, spacing, j)
        for i in range(0, sources, LANES):
            share = bar * simd.exp(load(work.lanes, i))
            store(mass_bar, i, load(mass_bar, i) + share)
            store(work.lanes, i, load(work.mass, i) * share)
        row = problem.rows[t]
        pull_back(
            address, problem.theta, row, work.sources, work.lanes, points_bar, theta_bar, sources
        )
        position_bar += points_bar[0, 0]
    points_bar[0, 0] = position_bar
