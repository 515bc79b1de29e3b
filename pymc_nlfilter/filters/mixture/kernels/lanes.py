"""One step of several one-state filters, one in each lane of a vector, and its adjoint.

The step is a generated function, from a Gaussian's sd and mean to the filtered ones and the
observation's density. Its *record* has a row for each input, each output and each intermediate of
its adjoint. With adaptive nodes, the step also says whether its nodes resolved the density. In the
lanes where they did not, `line` does the update again.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import line, weights
from pymc_nlfilter.native import machine, simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import Room, take

# The lanes: as many as a register holds.
WIDTH = max(LANES, machine.register_width())
# A record's first rows, of which the last three are adaptive. Cotangents have the same rows.
LAST_SD, LAST_MEAN, SD, MEAN, MASS, TOP, _PREDICTED_SD, _PREDICTED_MEAN, _IS_SMOOTH = range(9)
# Operations in a step, roughly.
EFFORT = 2000


class FusedSizes(NamedTuple):
    """`height` counts a record's rows. Plain nodes need no `line_scratch`. `LineSizes` follow."""

    series: int
    components: int
    height: int
    line_scratch: int


class FusedFunctions(NamedTuple):
    """Both are the step. The second's adjoint is slower, but survives a node that has overflowed.
    `LineFunctions` follow them."""

    step: Integers
    guarded_step: Integers


N_SIZES, N_FUNCTIONS = len(FusedSizes._fields), len(FusedFunctions._fields)


class FusedProblem(NamedTuple):
    """`step` holds the addresses of the one in use."""

    sizes: FusedSizes
    step: Integers
    line_functions: Integers
    line_sizes: Integers
    first_weights: Floats
    theta: Floats
    rows: Floats


class FusedScratch(NamedTuple):
    """`row` has each lane's data, and `bar` a record's cotangents. The last two are the components'
    cotangents."""

    line: Floats
    numbers: Floats
    row: Floats
    bar: Floats
    gradient: Floats
    gaussians_bar: Floats
    log_densities_bar: Floats


@inline
def vectors(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@inline
def lay_out_scratch(room: Room, problem: FusedProblem) -> FusedScratch:
    sizes, n_theta = problem.sizes, len(problem.theta)
    return FusedScratch(
        line=take(room, (sizes.line_scratch,)),
        numbers=take(room, (line.NUMBERS,)),
        row=take(room, (problem.rows.shape[1] + 1, WIDTH)),
        bar=take(room, (_IS_SMOOTH + 1, WIDTH)),
        gradient=take(room, (n_theta, LANES)),
        gaussians_bar=take(room, (vectors(sizes.components), 2, WIDTH)),
        log_densities_bar=take(room, (sizes.components,)),
    )


@inline
def copy_gaussians(source: Floats, first: int, target: Floats, to: int) -> None:
    """The two rows from `first` on."""
    for i in range(0, 2 * WIDTH, LANES):
        store(target, to * WIDTH + i, load(source, first * WIDTH + i))


@inline
def fill(record: Floats, row: int, value: float) -> None:
    for i in range(0, WIDTH, LANES):
        store(record, row * WIDTH + i, value)


@inline
def coincide(one: Floats, lane: int, other: Floats, other_lane: int) -> bool:
    gap = abs(one[SD, lane] - other[SD, other_lane])
    gap += abs(one[MEAN, lane] - other[MEAN, other_lane])
    return gap <= weights.COINCIDENT * one[SD, lane] < math.inf


@inline
def _period(rows: Floats, first: int, stride: int, lane: int) -> int:
    return min(first + lane * stride, len(rows) - 1)


@inline
def _gather(rows: Floats, first: int, stride: int, row: Floats) -> None:
    """Each lane's row of data, followed by whether the filter starts here."""
    for lane in range(WIDTH):
        t = _period(rows, first, stride, lane)
        for j in range(rows.shape[1]):
            row[j, lane] = rows[t, j]
    fill(row, rows.shape[1], first == 0)


@inline
def _predicted(record: Floats, lane: int) -> line.Gaussian:
    return record[_PREDICTED_SD, lane], record[_PREDICTED_MEAN, lane]


@inline
def _for_line(problem: FusedProblem, t: int, work: FusedScratch) -> line.Given:
    model = problem.line_functions, problem.line_sizes, problem.theta, problem.rows[t]
    return (*model, work.numbers, work.line)


@inline
def _is_rough(problem: FusedProblem, record: Floats) -> bool:
    least = simd.splat(1.0)
    for i in range(0, WIDTH if problem.sizes.line_scratch else 0, LANES):
        least = simd.minimum(load(record, _IS_SMOOTH * WIDTH + i), least)
    return simd.smallest(least) == 0


@inline
def _redo(given: line.Given, record: Floats, lane: int) -> None:
    record[TOP, lane], record[MASS, lane], posterior = line.update(given, _predicted(record, lane))
    record[SD, lane], record[MEAN, lane] = posterior


@inline
def _redo_adjoint(given: line.Given, record: Floats, lane: int, work: FusedScratch) -> None:
    """Move a lane's cotangents from the step's own update to its prediction."""
    bar = work.bar
    log_bar, gaussian_bar = bar[MASS, lane], (bar[SD, lane], bar[MEAN, lane])
    if record[MASS, lane] and abs(log_bar) + abs(gaussian_bar[0]) + abs(gaussian_bar[1]):
        line.update(given, _predicted(record, lane))
        gaussian_bar = line.update_adjoint(given, log_bar, gaussian_bar, work.gradient)
    bar[_PREDICTED_SD, lane], bar[_PREDICTED_MEAN, lane] = gaussian_bar
    bar[SD, lane] = bar[MEAN, lane] = bar[MASS, lane] = 0.0


@inline
def step(
    problem: FusedProblem, first: int, stride: int, record: Floats, work: FusedScratch
) -> None:
    """Fill a record from its inputs. Lane i is at period `first + i stride`."""
    _gather(problem.rows, first, stride, work.row)
    evaluate(problem.step[0], problem.theta, work.row, record, record[SD:], WIDTH)
    for lane in range(WIDTH if _is_rough(problem, record) else 0):
        if not record[_IS_SMOOTH, lane]:
            t = _period(problem.rows, first, stride, lane)
            _redo(_for_line(problem, t, work), record, lane)


@inline
def step_adjoint(
    problem: FusedProblem, first: int, stride: int, record: Floats, work: FusedScratch, bar: Floats
) -> None:
    """Turn `bar` from the filtered Gaussians' cotangents into the last ones'. Those of the masses
    are in `work.bar`."""
    copy_gaussians(bar, 0, work.bar, SD)
    is_rough = _is_rough(problem, record)
    for lane in range(WIDTH if is_rough else 0):
        if not record[_IS_SMOOTH, lane]:
            t = _period(problem.rows, first, stride, lane)
            _redo_adjoint(_for_line(problem, t, work), record, lane, work)
    _gather(problem.rows, first, stride, work.row)
    address, outputs_bar = problem.step[1], work.bar[SD:]
    pull_back(address, problem.theta, work.row, record, outputs_bar, bar, work.gradient, WIDTH)
    if is_rough:
        fill(work.bar, _PREDICTED_SD, 0.0)
        fill(work.bar, _PREDICTED_MEAN, 0.0)
