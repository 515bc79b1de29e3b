"""One Gaussian's filter, on a *stretch* of the series in each lane.

The first lane goes on from the true Gaussian, and the others start from guesses, which a filter
forgets. Each lane runs on into the next one's stretch until the two coincide, and only from there
do the next lane's terms count. If they never do, the first lane runs to the end alone. Either way
the result is that of one filter, to `weights.COINCIDENT`.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.mixture.kernels import lanes
from pymc_nlfilter.filters.mixture.kernels.lanes import (
    LAST_MEAN,
    LAST_SD,
    MASS,
    SD,
    TOP,
    WIDTH,
    FusedProblem,
    FusedScratch,
)
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.prefetching import prefetch
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES


@inline
def _length(periods: int) -> int:
    """Of a stretch. The last lane has none to run on into, so its own is longer."""
    return lanes.vectors(periods - min(periods // 16, 256))


@inline
def _counted(step: int, lane: int, steps: int, periods: int) -> int:
    """The period whose term this lane gives in this step; -1 if there is none."""
    stretch = _length(periods)
    t = lane * stretch + step
    return t if t < periods and (lane == 0 or step >= steps - stretch) else -1


@inline
def _guess(sd: float, mean: float, record: Floats) -> None:
    """Guesses differ from each other, so that coinciding shows forgetting, derivatives included."""
    for lane in range(WIDTH):
        offset = lane / WIDTH * (sd if sd > 0 else 1.0)
        record[LAST_SD, lane], record[LAST_MEAN, lane] = sd + offset, mean + offset


@inline
def _go_on(last: Floats, step: int, periods: int, record: Floats) -> None:
    """A lane that has reached the end repeats its last step, which is known to be harmless."""
    for i in range(0, 2 * WIDTH, LANES):
        remaining = periods - step - _length(periods) * (simd.ramp() + i % WIDTH)
        onward, again = load(last, SD * WIDTH + i), load(last, LAST_SD * WIDTH + i)
        store(record, LAST_SD * WIDTH + i, simd.where_positive(remaining, onward, again))


@inline
def _have_joined(records: Floats, step: int, periods: int) -> bool:
    """Whether the last lane has ended, and each other one has ended or met the next."""
    stretch = _length(periods)
    joined = step >= stretch and (WIDTH - 1) * stretch + step + 1 >= periods
    for lane in range(WIDTH - 1 if joined else 0):
        has_ended = lane * stretch + step + 1 >= periods
        joined &= has_ended or lanes.coincide(
            records[step], lane, records[step - stretch], lane + 1
        )
    return joined


@inline
def _collect(records: Floats, rows: Floats, series: int, spare: Floats, terms: Floats) -> None:
    for step in range(len(records)):
        record = records[step]
        for i in range(0, WIDTH, LANES):
            term = load(record, TOP * WIDTH + i) + simd.log(load(record, MASS * WIDTH + i))
            # An sd that is not finite makes the term NaN.
            store(spare, i, term + 0.0 * load(record, SD * WIDTH + i))
        for lane in range(WIDTH):
            t = _counted(step, lane, len(records), len(rows))
            if t >= 0:
                counts = is_observed(rows[t], series) or not spare[0, lane] > -math.inf
                terms[t] = spare[0, lane] if counts else 0.0


@inline
def _mend_idle_lanes(records: Floats, periods: int) -> None:
    """A lane that gave no term may have failed, and must not make the gradient NaN."""
    steps, last = len(records), records[-1]
    for lane in range(1, WIDTH):
        is_idle = (lane - 1) * _length(periods) + steps >= periods
        has_failed = not abs(last[LAST_SD, lane]) + abs(last[LAST_MEAN, lane]) < math.inf
        for step in range(steps if is_idle and has_failed else 0):
            for i in range(records.shape[1]):
                records[step, i, lane] = records[step, i, 0]


@routine
def run(
    problem: FusedProblem,
    start: int,
    gaussian: tuple[float, float],
    records: Floats,
    work: FusedScratch,
    terms: Floats,
) -> int:
    """Write the terms from period `start` on. Returns the steps; -1 for lack of room."""
    periods = len(terms) - start
    for step in range(len(records)):
        check_interrupt(step, lanes.EFFORT)
        if step:
            _go_on(records[step - 1], step, periods, records[step])
        else:
            _guess(gaussian[0], gaussian[1], records[0])
        prefetch(records, step + 1)
        lanes.step(problem, start + step, _length(periods), records[step], work)
        if _have_joined(records, step, periods) or step + 1 == periods:
            rows, series = problem.rows[start:], problem.sizes.series
            _collect(records[: step + 1], rows, series, work.row, terms[start:])
            _mend_idle_lanes(records[: step + 1], periods)
            return step + 1
    return -1


@routine
def run_adjoint(
    problem: FusedProblem, start: int, records: Floats, work: FusedScratch, terms_bar: Floats
) -> tuple[float, float]:
    """Returns the cotangent of the first Gaussian."""
    periods, bar = len(terms_bar) - start, work.bar[:SD]
    for step in range(len(records) - 1, -1, -1):
        check_interrupt(step, lanes.EFFORT)
        record = records[step]
        for lane in range(WIDTH):
            t = _counted(step, lane, len(records), periods)
            work.bar[MASS, lane] = terms_bar[start + t] / record[MASS, lane] if t >= 0 else 0.0
        prefetch(records, step - 1)
        lanes.step_adjoint(problem, start + step, _length(periods), record, work, bar)
    return bar[LAST_SD, 0], bar[LAST_MEAN, 0]
