"""The likelihood of the mixture filter for one state, with several Gaussians side by side.

A step is a long chain of operations, on which a single filter would leave the processor waiting. So
each lane of a vector runs a filter of its own (`lanes`). Until the components coincide, the lanes
hold those; afterwards they hold `stretches` of the series. `theta` starts with each component's sd
and mean.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import lanes, steps, stretches, weights
from pymc_nlfilter.filters.mixture.kernels.lanes import (
    LAST_MEAN,
    LAST_SD,
    MASS,
    MEAN,
    SD,
    TOP,
    WIDTH,
    FusedFunctions,
    FusedProblem,
    FusedScratch,
    FusedSizes,
)
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import allocating, callee, inline, kernel, routine
from pymc_nlfilter.native.simd import load
from pymc_nlfilter.native.slots import borrow
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    measuring,
    named,
    release,
    take,
    take_integers,
    used,
    within,
)

# The workspace's counts: the records that it has room for, the periods before the merger, and the
# steps after it.
_CAPACITY, _UNMERGED, _STEPS = range(3)
# The first attempt allows this many periods for forgetting. Room for the worst case would make
# every call on a long series wait for fresh pages.
_USUAL_MEMORY = 1000
# The components' stride. A Python integer would have the step compiled once more for its value.
_SAME_PERIOD = np.int64(0)


class FusedRecords(NamedTuple):
    """The workspace. `numbers` are those of `weights`."""

    counts: Integers
    numbers: Floats
    records: Floats


@inline
def lay_out_records(room: Room, sizes: FusedSizes, capacity: int) -> FusedRecords:
    return FusedRecords(
        counts=take_integers(room, (WIDTH,)),
        numbers=take(room, (capacity * WIDTH if sizes.components > 1 else 0, weights.NUMBERS)),
        records=take(room, (capacity, sizes.height, WIDTH)),
    )


@inline
def _read(
    step: Integers,
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
) -> FusedProblem:
    of_line = borrow(functions[lanes.N_FUNCTIONS :]), borrow(sizes[lanes.N_SIZES :])
    arrays = borrow(settings), borrow(theta), borrow(rows)
    return FusedProblem(named(FusedSizes, sizes), step, *of_line, *arrays)


@allocating
def _allocate_scratch(problem: FusedProblem) -> Floats:
    room = measuring()
    lanes.lay_out_scratch(room, problem)
    return allocate(used(room))


@inline
def _start(problem: FusedProblem, vector: int, record: Floats) -> None:
    """Spare lanes repeat the last component."""
    first = take(within(problem.theta), (problem.sizes.components, 2))
    for lane in range(WIDTH):
        c = min(vector * WIDTH + lane, len(first) - 1)
        record[LAST_SD, lane], record[LAST_MEAN, lane] = first[c, 0], first[c, 1]


@inline
def _start_adjoint(components: int, gaussians_bar: Floats, gradient: Floats) -> None:
    for c in range(components):
        for i in range(2):
            gradient[2 * c + i, 0] += gaussians_bar[c // WIDTH, i, c % WIDTH]


@inline
def _step_components(problem: FusedProblem, t: int, kept: FusedRecords, work: FusedScratch) -> bool:
    """Filter each component through period t, and say whether they then coincide."""
    count, records, has_merged = problem.sizes.components, kept.records, True
    width = lanes.vectors(count)
    for vector in range(width):
        record = records[t * width + vector]
        if t:
            lanes.copy_gaussians(records[(t - 1) * width + vector], SD, record, LAST_SD)
        else:
            _start(problem, vector, record)
        lanes.step(problem, t, _SAME_PERIOD, record, work)
        for lane in range(min(WIDTH, count - vector * WIDTH)):
            own = kept.numbers[t * count + vector * WIDTH + lane]
            own[weights.TOP], own[weights.MASS] = record[TOP, lane], record[MASS, lane]
            has_merged &= lanes.coincide(records[t * width], 0, record, lane)
    return has_merged


@inline
def _step_components_adjoint(
    problem: FusedProblem, t: int, kept: FusedRecords, work: FusedScratch, terms_bar: Floats
) -> None:
    count, later, width = problem.sizes.components, work.log_densities_bar, len(work.gaussians_bar)
    for vector in range(width):
        lanes.fill(work.bar, MASS, 0.0)
        for c in range(vector * WIDTH, min((vector + 1) * WIDTH, count)):
            own = kept.numbers[t * count + c]
            weight, mass = own[weights.POSTERIOR], own[weights.MASS]
            later[c] = weights.log_density_bar(
                later[c], weight, terms_bar, t, kept.counts[_UNMERGED]
            )
            work.bar[MASS, c % WIDTH] = later[c] / mass if mass else 0.0
        record = kept.records[t * width + vector]
        lanes.step_adjoint(problem, t, _SAME_PERIOD, record, work, work.gaussians_bar[vector])


@routine
def _until_merged(
    problem: FusedProblem, kept: FusedRecords, work: FusedScratch, terms: Floats
) -> int:
    """The number of periods before the merger; -1 after a failure or for lack of room."""
    count, width = problem.sizes.components, lanes.vectors(problem.sizes.components)
    for t in range(min(len(terms), len(kept.records) // width)):
        check_interrupt(t, lanes.EFFORT * width)
        has_merged = _step_components(problem, t, kept, work)
        term = weights.reweigh(kept.numbers, t * count, count, problem.first_weights)
        if not (term > -math.inf and abs(kept.records[t * width, SD, 0]) < math.inf):
            terms[t] = -math.inf
            break
        terms[t] = term if is_observed(problem.rows[t], problem.sizes.series) else 0.0
        if has_merged or t + 1 == len(terms):
            return t + 1
    return -1


@inline
def _unmerge(count: int, kept: FusedRecords, merged_bar: tuple[float, float], bar: Floats) -> None:
    """Share the merged Gaussian's cotangent among the components, by their weights."""
    first = (kept.counts[_UNMERGED] - 1) * count
    for c in range(count):
        weight = kept.numbers[first + c, weights.POSTERIOR] if count > 1 else 1.0
        for i in range(2):
            bar[c // WIDTH, i, c % WIDTH] = weight * merged_bar[i]


@routine
def _filter(problem: FusedProblem, kept: FusedRecords, work: FusedScratch, terms: Floats) -> bool:
    """False if it needs more room."""
    start, gaussian = 0, (problem.theta[0], problem.theta[1])
    width = lanes.vectors(problem.sizes.components)
    if problem.sizes.components > 1:
        start = _until_merged(problem, kept, work, terms)
        if start < 0:
            return False
        merged = kept.records[(start - 1) * width]
        gaussian = merged[SD, 0], merged[MEAN, 0]
    kept.counts[_UNMERGED], kept.counts[_STEPS] = start, 0
    if start < len(terms):
        rest = kept.records[start * width :]
        kept.counts[_STEPS] = stretches.run(problem, start, gaussian, rest, work, terms)
    return kept.counts[_STEPS] >= 0


@routine
def _filter_adjoint(
    problem: FusedProblem, kept: FusedRecords, work: FusedScratch, terms_bar: Floats
) -> bool:
    """Write the gradient in `work`, and say whether it is finite."""
    steps.clear(work.bar)
    steps.clear(work.gradient)
    steps.clear(work.gaussians_bar)
    steps.clear(work.log_densities_bar)
    start, count, is_finite = kept.counts[_UNMERGED], problem.sizes.components, True
    rest = kept.records[start * lanes.vectors(count) :][: kept.counts[_STEPS]]
    merged_bar = stretches.run_adjoint(problem, start, rest, work, terms_bar)
    _unmerge(count, kept, merged_bar, work.gaussians_bar)
    for t in range(start - 1, -1, -1):
        check_interrupt(t, lanes.EFFORT * lanes.vectors(count))
        _step_components_adjoint(problem, t, kept, work, terms_bar)
    _start_adjoint(count, work.gaussians_bar, work.gradient)
    for i in range(0, work.gradient.size, LANES):
        is_finite &= abs(simd.total(load(work.gradient, i))) < math.inf
    return is_finite


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    problem = _read(named(FusedFunctions, functions).step, functions, sizes, settings, theta, rows)
    terms, scratch = allocate(len(rows)), _allocate_scratch(problem)
    work = lanes.lay_out_scratch(within(scratch), problem)
    width = lanes.vectors(problem.sizes.components)
    most = len(rows) * width
    capacity = min(most, lanes.vectors(len(rows)) + _USUAL_MEMORY * (1 + width))
    while True:
        room = measuring()
        lay_out_records(room, problem.sizes, capacity)
        workspace = allocate(used(room))
        kept = lay_out_records(within(workspace), problem.sizes, capacity)
        kept.counts[_CAPACITY] = capacity
        if _filter(problem, kept, work, terms) or capacity == most:
            release(scratch)
            return terms, workspace
        capacity = most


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
    numbers = named(FusedSizes, sizes)
    capacity = take_integers(within(workspace), (WIDTH,))[_CAPACITY]
    kept = lay_out_records(within(workspace), numbers, capacity)
    for step in named(FusedFunctions, functions):
        problem = _read(step, functions, sizes, settings, theta, rows)
        scratch = _allocate_scratch(problem)
        work = lanes.lay_out_scratch(within(scratch), problem)
        if _filter_adjoint(problem, kept, work, terms_bar):
            break
    steps.add(work.gradient, theta_bar)
    release(scratch)
