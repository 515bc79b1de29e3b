"""The likelihood of the mixture filter for one state, with four Gaussians side by side.

A step is one generated function, from a Gaussian's sd and mean to the filtered ones and the log
density. It is a long chain of operations, on which a single filter would leave the processor
waiting. So each lane of a vector runs a filter of its own.

Until the components coincide, the lanes hold those. The remaining periods are then cut into a
*stretch* for each lane. The first lane goes on from the merged Gaussian, and the others start from
guesses, which a filter forgets. Each lane runs on into the next one's stretch until the two
coincide, and only from there do the next lane's terms count. If they never do, the first lane runs
to the end alone. Either way the result is that of one filter, to `COINCIDENT`.

A step's *record* has a row for each input, each output and each intermediate of its adjoint.
Functions 0 and 1 are both the step. The second one's adjoint is slower, but survives a node that
has overflowed.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import weights
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pointer, pull_back
from pymc_nlfilter.native.jit import allocating, inline, kernel, routine
from pymc_nlfilter.native.prefetching import prefetch
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES

# Places in `sizes`.
SERIES, COMPONENTS, HEIGHT = range(3)
# A record's first rows. Cotangents of the outputs have the rows from `_SD` on, less `_SD`.
_LAST_SD, _LAST_MEAN, _SD, _MEAN, _MASS, _TOP = range(6)
# The workspace starts with how many records it has room for, the periods before the merger, and
# the steps after it.
_ROOM, _UNMERGED, _STEPS = range(3)
# The first attempt allows this many periods for forgetting. Room for the worst case would make
# every call on a long series wait for fresh pages.
_USUAL_MEMORY = 1000


@inline
def _vectors(count: int) -> int:
    return (count + LANES - 1) // LANES


@inline
def _stretch(periods: int) -> int:
    """The last lane has no stretch to run on into, so its own is longer."""
    return _vectors(periods - min(periods // 16, 256))


@allocating
def _views(sizes: Integers, workspace: Floats) -> tuple[Floats, Floats]:
    """The numbers of `mixture_weights`, and the records."""
    room = int(workspace[_ROOM])
    numbers = carray(pointer(workspace, LANES), (room * LANES, 4), np.float64)
    start = pointer(workspace, LANES + numbers.size)
    return numbers, carray(start, (room, sizes[HEIGHT], LANES), np.float64)


@inline
def _gather(rows: Floats, period: int, stretch: int, row: Floats) -> None:
    """Each lane's row of data, followed by whether the filter starts here."""
    for lane in range(LANES):
        t = min(period + lane * stretch, len(rows) - 1)
        for j in range(rows.shape[1]):
            row[j, lane] = rows[t, j]
    store(row, rows.shape[1] * LANES, period == 0)


@inline
def _coincide(one: Floats, lane: int, other: Floats, other_lane: int) -> bool:
    gap = abs(one[_SD, lane] - other[_SD, other_lane])
    gap += abs(one[_MEAN, lane] - other[_MEAN, other_lane])
    return gap <= weights.COINCIDENT * one[_SD, lane] < math.inf


@routine
def _filter_components(problem: Any, views: Any, row: Floats, terms: Floats) -> int:
    """The number of periods before the merger; -1 after a failure or for lack of room."""
    (address, sizes, first_weights, theta, rows), (numbers, records) = problem, views
    count, width = sizes[COMPONENTS], _vectors(sizes[COMPONENTS])
    for t in range(min(len(rows), len(records) // width)):
        _gather(rows, t, 0, row)
        has_merged = True
        for vector in range(width):
            record = records[t * width + vector]
            for lane in range(0 if t else LANES):
                c = min(vector * LANES + lane, count - 1)
                record[_LAST_SD, lane], record[_LAST_MEAN, lane] = theta[2 * c], theta[2 * c + 1]
            for i in range(2 if t else 0):
                store(record, i * LANES, load(records[(t - 1) * width + vector], (_SD + i) * LANES))
            evaluate(address, theta, row, record, record[_SD:], LANES)
            for lane in range(min(LANES, count - vector * LANES)):
                own = numbers[t * count + vector * LANES + lane]
                own[weights.TOP], own[weights.MASS] = record[_TOP, lane], record[_MASS, lane]
                has_merged &= _coincide(records[t * width], 0, record, lane)
        term = weights.reweigh(numbers, t * count, count, first_weights)
        if not (term > -math.inf and abs(records[t * width, _SD, 0]) < math.inf):
            terms[t] = -math.inf
            break
        terms[t] = term if is_observed(rows[t], sizes[SERIES]) else 0.0
        if has_merged or t + 1 == len(rows):
            return t + 1
    return -1


@routine
def _filter_stretches(problem: Any, start: int, records: Floats, row: Floats) -> int:
    """From period `start` and the first record's inputs. Returns the steps; -1 for lack of room."""
    address, _, _, theta, rows = problem
    periods = len(rows) - start
    stretch = _stretch(periods)
    for step in range(len(records)):
        record, last = records[step], records[max(step - 1, 0)]
        # A lane that has reached the end repeats its last step, which is known to be harmless.
        remaining = periods - step - stretch * simd.ramp()
        for i in range(2 if step else 0):
            onward, again = load(last, (_SD + i) * LANES), load(last, i * LANES)
            store(record, i * LANES, simd.where_positive(remaining, onward, again))
        _gather(rows, start + step, stretch, row)
        prefetch(records, step + 1)
        evaluate(address, theta, row, record, record[_SD:], LANES)
        is_done = step >= stretch and (LANES - 1) * stretch + step + 1 >= periods
        for lane in range(LANES - 1 if is_done else 0):
            has_ended = lane * stretch + step + 1 >= periods
            is_done &= has_ended or _coincide(record, lane, records[step - stretch], lane + 1)
        if is_done or step + 1 == periods:
            return step + 1
    return -1


@inline
def _period(step: int, lane: int, steps: int, periods: int) -> int:
    """The period after the merger whose term this lane gives in this step; -1 if there is none."""
    stretch = _stretch(periods)
    t = lane * stretch + step
    return t if t < periods and (lane == 0 or step >= steps - stretch) else -1


@routine
def _collect(records: Floats, rows: Floats, series: int, spare: Floats, terms: Floats) -> None:
    for step in range(len(records)):
        record = records[step]
        term = load(record, _TOP * LANES) + simd.log(load(record, _MASS * LANES))
        store(spare, 0, term + 0.0 * load(record, _SD * LANES))
        for lane in range(LANES):
            t = _period(step, lane, len(records), len(rows))
            if t >= 0:
                counts = is_observed(rows[t], series) or not spare[0, lane] > -math.inf
                terms[t] = spare[0, lane] if counts else 0.0


@routine
def _filter(problem: Any, views: Any, row: Floats, terms: Floats, workspace: Floats) -> bool:
    """False if it needs more room."""
    (_, sizes, _, theta, rows), records = problem, views[1]
    start, width, sd, mean = 0, _vectors(sizes[COMPONENTS]), theta[0], theta[1]
    if sizes[COMPONENTS] > 1:
        start = _filter_components(problem, views, row, terms)
        if start < 0:
            return False
        sd, mean = records[(start - 1) * width, _SD, 0], records[(start - 1) * width, _MEAN, 0]
    workspace[_UNMERGED], rest = start, records[start * width :]
    if start == len(rows) or len(rest) == 0:
        return start == len(rows)
    # Guesses differ from each other, so that coinciding shows forgetting, derivatives included.
    offsets = 0.25 * (sd if sd > 0 else 1.0) * simd.ramp()
    store(rest, _LAST_SD * LANES, sd + offsets)
    store(rest, _LAST_MEAN * LANES, mean + offsets)
    steps = _filter_stretches(problem, start, rest, row)
    workspace[_STEPS] = steps
    _collect(rest[: max(steps, 0)], rows[start:], sizes[SERIES], row, terms[start:])
    return steps > 0


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    problem, width = (functions[0, 0], sizes, settings, theta, rows), _vectors(sizes[COMPONENTS])
    terms, row = np.empty(len(rows)), np.empty((rows.shape[1] + 1, LANES))
    most = len(rows) * width
    room = min(most, _vectors(len(rows)) + _USUAL_MEMORY * (1 + width))
    while True:
        workspace = np.empty(LANES + room * LANES * (4 + sizes[HEIGHT]))
        workspace[_ROOM], workspace[_UNMERGED], workspace[_STEPS] = room, 0, 0
        if _filter(problem, _views(sizes, workspace), row, terms, workspace) or room == most:
            return terms, workspace
        room = most


@routine
def _reverse_stretches(problem: Any, start: int, records: Floats, bars: Any) -> None:
    """Leave the cotangents of the lanes' first Gaussians in `given`."""
    (address, _, theta, rows, terms_bar), (row, outputs, given, theta_bar) = problem, bars
    periods = len(rows) - start
    for step in range(len(records) - 1, -1, -1):
        record = records[step]
        for i in range(2):
            store(outputs, i * LANES, load(given, i * LANES))
        for lane in range(LANES):
            t = _period(step, lane, len(records), periods)
            bar = terms_bar[start + t] / record[_MASS, lane] if t >= 0 else 0.0
            outputs[_MASS - _SD, lane] = bar
        _gather(rows, start + step, _stretch(periods), row)
        prefetch(records, step - 1)
        pull_back(address, theta, row, record, outputs, given, theta_bar, LANES)


@routine
def _reverse_components(
    problem: Any, views: Any, unmerged: int, bars: Any, given: Floats, later: Floats
) -> None:
    """From the merged Gaussian's cotangent in `bars`, write those of the first ones to `given`."""
    (address, sizes, theta, rows, terms_bar), (numbers, records) = problem, views
    (row, outputs, merged, theta_bar), count = bars, sizes[COMPONENTS]
    for t in range(unmerged - 1, -1, -1):
        _gather(rows, t, 0, row)
        for vector in range(len(given)):
            own = given[vector]
            store(outputs, (_MASS - _SD) * LANES, 0.0)
            for lane in range(min(LANES, count - vector * LANES)):
                c = vector * LANES + lane
                entry = numbers[t * count + c]
                weight, mass = entry[weights.POSTERIOR], entry[weights.MASS]
                later[c] = weights.log_density_bar(later[c], weight, terms_bar, t, unmerged)
                outputs[_MASS - _SD, lane] = later[c] / mass if mass else 0.0
                for i in range(2 if t + 1 == unmerged else 0):
                    own[i, lane] = weight * merged[i, 0]
            for i in range(2):
                store(outputs, i * LANES, load(own, i * LANES))
            record = records[t * len(given) + vector]
            pull_back(address, theta, row, record, outputs, own, theta_bar, LANES)


@allocating
def _gradient(problem: Any, workspace: Floats) -> Floats:
    _, sizes, theta, rows, _ = problem
    start, steps = int(workspace[_UNMERGED]), int(workspace[_STEPS])
    count, width, views = sizes[COMPONENTS], _vectors(sizes[COMPONENTS]), _views(sizes, workspace)
    merged, gradient = np.zeros((2, LANES)), np.zeros((len(theta), LANES))
    bars = np.empty((rows.shape[1] + 1, LANES)), np.zeros((4, LANES)), merged, gradient
    _reverse_stretches(problem, start, views[1][start * width :][:steps], bars)
    for lane in range(1, LANES):
        # A lane that gave no term may have failed.
        if (lane - 1) * _stretch(len(rows) - start) + steps >= len(rows) - start:
            for i in range(len(theta)):
                gradient[i, lane] = 0.0
    given = np.zeros((width, 2, LANES))
    _reverse_components(problem, views, start, bars, given, np.zeros(count))
    for c in range(count):
        for i in range(2):
            gradient[2 * c + i, 0] += given[c // LANES, i, c % LANES] if start else merged[i, 0]
    return gradient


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
    for function in range(2):
        problem = functions[function, 1], sizes, theta, rows, terms_bar
        gradient, is_finite = _gradient(problem, workspace), True
        for i in range(0, gradient.size, LANES):
            is_finite &= abs(simd.total(load(gradient, i))) < math.inf
        if is_finite:
            break
    for i in range(0, gradient.size, LANES):
        store(theta_bar, i, load(theta_bar, i) + load(gradient, i))
