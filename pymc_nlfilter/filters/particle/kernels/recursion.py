"""The particle filter's recursion. What a particle is, and how it moves, is the model's affair.

A particle is `width` numbers. A *move* makes the next one with two model functions, of which the
first period has a pair of its own:

    SEARCH   (particle, plan)                           -> (plan, whether to search on)
    DRAW     (particle, plan, normals, places, heights) -> (particle, log weight)
    DENSITY  place                                      -> each tabulated shock's density there

A *plan* is what a proposal works out before it draws. It starts at zero, and may be empty.

Shocks that are not normal are *tabulated*: drawn from a histogram of their density, on a scale
that runs from -1 to 1. `DRAW` receives each one's place and the histogram's height there, and
corrects its weight for the difference, so the estimate stays unbiased.

A *cloud* has a column for each particle: the particle, its log weight and its weight. The weights
sum to 1, and are 0 in the columns that pad the cloud to whole vectors.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.kernels.resampling import accumulate, locate, systematic
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import kernel, routine
from pymc_nlfilter.native.simd import load, padded, store
from pymc_nlfilter.native.vector_math import LANES

# The functions and the last sizes come in pairs: for the first period, then for the later ones.
SEARCH, DRAW, DENSITY = 0, 2, 4
KEY, PARTICLES, WIDTH, SERIES, PLAN, NORMALS, TABULATED = 0, 1, 2, 3, 4, 6, 8
# How far a tabulated density's integral may be from 1.
MASS_TOLERANCE = 0

# Particles move in blocks that stay in the cache. An odd number of cache lines spreads the rows.
BLOCK = 120
_MOST_SEARCHES = 20
_CELLS = 2048
# The share of a histogram that is spread evenly, so that it misses no part of the density.
_EVEN_SHARE = 1e-4


@kernel
def new_cloud(sizes: Integers) -> Floats:
    return np.zeros((sizes[WIDTH] + 2, padded(sizes[PARTICLES])))


@kernel
def new_ancestors(sizes: Integers) -> Integers:
    return np.zeros(padded(sizes[PARTICLES]) + 1, dtype=np.int64)


@kernel
def tabulate(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats
) -> tuple[Floats, Integers]:
    """Each tabulated shock's cumulative histogram, NaN if it has no density, and its guide."""
    count, capacity = sizes[TABULATED + 1], padded(_CELLS + 1)
    cumulative, guides = np.empty((count, _CELLS + 1)), np.zeros((count, _CELLS + 1), np.int64)
    if count == 0:
        return cumulative, guides
    edges, heights = np.empty((1, capacity)), np.empty((count, capacity))
    for j in range(capacity):
        edges[0, j] = 2 * j / _CELLS - 1
    evaluate(functions[DENSITY, 0], theta, theta, edges, heights, _CELLS + 1)
    for i in range(count):
        masses, mass = heights[i], 0.0
        for j in range(_CELLS + 1):
            masses[j] = masses[j] if masses[j] < math.inf else 0.0
        for j in range(_CELLS):
            masses[j] = (masses[j] + masses[j + 1]) / _CELLS
            mass += masses[j]
        is_density = mass > 0 and abs(mass - 1) <= settings[MASS_TOLERANCE]
        for j in range(_CELLS):
            masses[j] += _EVEN_SHARE * mass / _CELLS if is_density else math.nan
        accumulate(masses, _CELLS, cumulative[i])
        if is_density:
            systematic(cumulative[i], _CELLS, 0.0, guides[i])
    return cumulative, guides


@routine
def _draw_tabulated(
    state: random.State, cumulative: Floats, guides: Integers, points: Floats, start: int
) -> None:
    """Fill the rows of `points` from `start` on with places and then heights."""
    count = len(cumulative)
    random.fill_uniform(state, points, start * BLOCK, (start + count) * BLOCK)
    for i in range(count):
        for p in range(BLOCK):
            uniform = points[start + i, p]
            cell = locate(cumulative[i], guides[i], _CELLS, uniform)
            mass = cumulative[i, cell + 1] - cumulative[i, cell]
            points[start + i, p] = 2 * (cell + (uniform - cumulative[i, cell]) / mass) / _CELLS - 1
            points[start + count + i, p] = mass * (_CELLS / 2)


@routine
def _search(
    address: int,
    theta: Floats,
    row: Floats,
    points: Floats,
    outputs: Floats,
    width: int,
    plan: int,
    length: int,
) -> None:
    """Improve a block's plans until all have settled. No random number enters, so nor does bias."""
    for p in range(0, plan * BLOCK, LANES):
        store(points, width * BLOCK + p, 0.0)
    for _ in range(_MOST_SEARCHES):
        evaluate(address, theta, row, points, outputs, length)
        unsettled = simd.splat(0.0)
        for p in range(0, length, LANES):
            unsettled += load(outputs, plan * BLOCK + p)
            for i in range(plan):
                store(points, (width + i) * BLOCK + p, load(outputs, i * BLOCK + p))
        if simd.total(unsettled) == 0:
            break


@routine
def _normalise(cloud: Floats, top: float) -> tuple[float, float]:
    """The log of the weights' sum and their effective number. `top` is the largest log weight."""
    capacity = cloud.shape[1]
    logs, weights = (len(cloud) - 2) * capacity, (len(cloud) - 1) * capacity
    sums = squares = simd.splat(0.0)
    for p in range(0, capacity, LANES):
        weight = simd.exp(load(cloud, logs + p) - top)
        store(cloud, weights + p, weight)
        sums, squares = sums + weight, squares + weight * weight
    mass = simd.total(sums)
    log_mass, scale = top + math.log(mass), 1 / mass
    for p in range(0, capacity, LANES):
        store(cloud, logs + p, load(cloud, logs + p) - log_mass)
        store(cloud, weights + p, load(cloud, weights + p) * scale)
    return log_mass, mass * mass / simd.total(squares)


@kernel
def resample(sizes: Integers, t: int, cloud: Floats, ess: float, ancestors: Integers) -> bool:
    """Choose `ancestors` for period t, if fewer than half of the cloud's particles count."""
    count = sizes[PARTICLES]
    if 2 * ess >= count:
        return False
    state, cumulative = random.new_state(), np.empty(count + 1)
    random.start(state, sizes[KEY], 2 * t + 1)
    offset = simd.total(simd.where_positive(simd.ramp(), 0.0, random.uniform(state)))
    accumulate(cloud[-1], count, cumulative)
    systematic(cumulative, count, offset, ancestors)
    return True


@kernel
def advance(
    functions: Integers,
    sizes: Integers,
    theta: Floats,
    histograms: tuple[Floats, Integers],
    t: int,
    row: Floats,
    last: Floats,
    ancestors: Integers,
    is_resampled: bool,
    cloud: Floats,
) -> tuple[float, float]:
    """Fill period t's `cloud`; return the log of its mean weight, and its effective size.

    The random numbers depend on the key and the period alone, so a period can be run again. A
    particle whose weight is undefined is impossible. If all are, the results are NaN.
    """
    count, width, capacity = sizes[PARTICLES], sizes[WIDTH], cloud.shape[1]
    move = min(t, 1)
    plan, tabulated = sizes[PLAN + move], sizes[TABULATED + move]
    noise_end = width + plan + sizes[NORMALS + move]
    points = np.zeros((noise_end + 2 * tabulated, BLOCK))
    outputs, state = np.empty((max(width, plan) + 1, BLOCK)), random.new_state()
    random.start(state, sizes[KEY], 2 * t)
    even, top = simd.splat(-math.log(count)), simd.splat(-math.inf)
    for begin in range(0, capacity, BLOCK):
        length = min(BLOCK, capacity - begin)
        for i in range(width if t else 0):
            if is_resampled:
                for p in range(length):
                    points[i, np.uintp(p)] = last[i, np.uintp(ancestors[np.uintp(begin + p)])]
            else:
                for p in range(0, length, LANES):
                    store(points, i * BLOCK + p, load(last, i * capacity + begin + p))
        if plan:
            _search(functions[SEARCH + move, 0], theta, row, points, outputs, width, plan, length)
        random.fill_normal(state, points, (width + plan) * BLOCK, noise_end * BLOCK)
        if tabulated:
            _draw_tabulated(state, histograms[0], histograms[1], points, noise_end)
        evaluate(functions[DRAW + move, 0], theta, row, points, outputs, length)
        for i in range(width):
            for p in range(0, length, LANES):
                store(cloud, i * capacity + begin + p, load(outputs, i * BLOCK + p))
        for p in range(0, length, LANES):
            place = width * capacity + begin + p
            before = load(last, place) if t and not is_resampled else even
            before = simd.where_positive(count - begin - p - simd.ramp(), before, -math.inf)
            log_weight = simd.maximum(before + load(outputs, width * BLOCK + p), -math.inf)
            store(cloud, place, log_weight)
            top = simd.maximum(top, log_weight)
    return _normalise(cloud, simd.largest(top))


@kernel
def defer_unobserved(terms: Floats, rows: Floats, n_series: int) -> None:
    """Move the term of a period without data, which is only noise, to the next one with data."""
    carried = 0.0
    for t in range(len(terms)):
        carried += terms[t]
        if is_observed(rows[t], n_series) or not math.isfinite(carried):
            terms[t], carried = carried, 0.0
        else:
            terms[t] = 0.0


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """The terms. Only two clouds exist at a time, and there is no workspace."""
    terms, histograms = np.zeros(len(rows)), tabulate(functions, sizes, settings, theta)
    last, cloud, ancestors = new_cloud(sizes), new_cloud(sizes), new_ancestors(sizes)
    ess = float(sizes[PARTICLES])
    for t in range(len(rows)):
        is_resampled = resample(sizes, t, last, ess, ancestors)
        terms[t], ess = advance(
            functions, sizes, theta, histograms, t, rows[t], last, ancestors, is_resampled, cloud
        )
        if not math.isfinite(terms[t]):
            break
        last, cloud = cloud, last
    defer_unobserved(terms, rows, sizes[SERIES])
    return terms, np.empty(0)
