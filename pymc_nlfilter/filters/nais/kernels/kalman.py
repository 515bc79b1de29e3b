"""NAIS's Kalman filter and its derivatives, in loops: for models too large to unroll.

A vector of paths at a time goes forwards through the filter, and backwards through the smoother
(Durbin and Koopman, 2012, chapter 4). With u, D, r and N as there, the log-likelihood has the
derivatives (uu' - D) / 2 in the observation's covariance and (rr' - N) / 2 in the states'. The
scores' own adjoint is a Hessian times a direction, which the same code gives when run on jets.

The three model functions map the drivers and a direction to three jets each: an intercept, a matrix
and a covariance. The start counts as dynamics whose transition is zero. The measurement's intercept
has y subtracted, and an unseen series reads 0 = 0 + N(0, 1).
"""

import math

import numpy as np
from numba import int64

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.nais.kernels.importance import (
    KALMAN,
    LIKELIHOOD,
    LIKELIHOOD_ADJOINT,
    SCORES,
    SCORES_ADJOINT,
)
from pymc_nlfilter.filters.nais.kernels.jets import (
    Jet,
    Space,
    add,
    add_product,
    add_symmetric,
    assign,
    clear,
    end_of,
    flip,
    invert,
    jet,
    multiply,
    place,
)
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline, kernel, routine
from pymc_nlfilter.native.vector_math import LANES

# Rows of `functions`.
INITIAL, DYNAMICS, MEASUREMENT = range(KALMAN + 1, KALMAN + 4)
# Entries of `sizes`. The last two are followed by their tape's width, its lanes, the column of the
# drivers and that of their scores.
STATES, SERIES, DRIVERS, TRANSITION_VARIES, DESIGN_VARIES, FIT_TAPE, DRAW_TAPE = *range(6), 9
# The pool has this many slots of one size, and then a record for each period.
_SYSTEM, _BARS, _COTANGENTS, _SCRATCH, _SMOOTHER, _N_SLOTS = 0, 3, 6, 9, 14, 16
_RECORD_SLOTS = 4

System = tuple[Jet, Jet, Jet]


@inline
def _slot(sizes: Integers, slot: int) -> int:
    """Where a slot starts. It holds a matrix and a vector of either size, as jets."""
    side = max(sizes[STATES], sizes[SERIES])
    return slot * 2 * side * (side + 1)


@inline
def _system(start: int, rows: int, n: int) -> System:
    intercept = jet(start, 1, rows)
    matrix = jet(end_of(intercept), rows, n)
    return intercept, matrix, jet(end_of(matrix), rows, rows)


@inline
def _record(sizes: Integers, t: int) -> tuple[Jet, Jet, Jet, Jet, Jet, Jet, Jet]:
    """The predicted and the filtered mean and covariance, F^-1, the gain K' and -F^-1 v."""
    n, k = sizes[STATES], sizes[SERIES]
    predicted_mean = jet(_slot(sizes, _N_SLOTS + _RECORD_SLOTS * t), 1, n)
    predicted_cov = jet(end_of(predicted_mean), n, n)
    mean = jet(end_of(predicted_cov), 1, n)
    cov = jet(end_of(mean), n, n)
    precision = jet(end_of(cov), k, k)
    gain = jet(end_of(precision), k, n)
    return predicted_mean, predicted_cov, mean, cov, precision, gain, jet(end_of(gain), 1, k)


@routine
def _predict(space: Space, sizes: Integers, t: int) -> None:
    n = sizes[STATES]
    intercept, transition, noise = _system(_slot(sizes, _SYSTEM), n, n)
    mean, cov = _record(sizes, t)[:2]
    assign(space, mean, intercept)
    assign(space, cov, noise)
    if t:
        last_mean, last_cov = _record(sizes, t - 1)[2:4]
        moved = jet(_slot(sizes, _SCRATCH), n, n)
        add_product(space, mean, 1.0, last_mean, flip(transition))
        multiply(space, moved, transition, last_cov)
        add_symmetric(space, cov, 1.0, transition, flip(moved))


@routine
def _update(space: Space, sizes: Integers, t: int) -> simd.Lanes:
    """Returns log det F + v' F^-1 v."""
    pool, n, k = space[0], sizes[STATES], sizes[SERIES]
    excess, design, noise = _system(_slot(sizes, _SYSTEM), k, n)
    predicted_mean, predicted_cov, mean, cov, precision, gain, scaled = _record(sizes, t)
    cross = jet(_slot(sizes, _SCRATCH), k, n)
    add_product(space, excess, 1.0, predicted_mean, flip(design))
    multiply(space, cross, design, predicted_cov)
    assign(space, precision, noise)
    add_symmetric(space, precision, 1.0, design, flip(cross))
    misfit = invert(space, precision, noise)
    multiply(space, gain, precision, cross)
    multiply(space, scaled, excess, precision)
    assign(space, mean, predicted_mean)
    add_product(space, mean, -1.0, scaled, cross)
    assign(space, cov, predicted_cov)
    add_symmetric(space, cov, -1.0, flip(cross), gain)
    for i in range(k):
        misfit += simd.load(pool, place(excess, 0, i)) * simd.load(pool, place(scaled, 0, i))
    return misfit


@inline
def _smoother(sizes: Integers) -> tuple[Jet, Jet]:
    """r and N."""
    n = sizes[STATES]
    return jet(_slot(sizes, _SMOOTHER), 1, n), jet(_slot(sizes, _SMOOTHER + 1), n, n)


@routine
def _covariance_slope(space: Space, out: Jet, vector: Jet, matrix: Jet) -> None:
    clear(space, out)
    add_symmetric(space, out, 0.5, flip(vector), vector)
    add(space, out, -0.5, matrix)


@routine
def _matrix_slope(
    space: Space, out: Jet, vector: Jet, weights: Jet, moments: tuple[Jet, Jet, Jet], spare: Jet
) -> None:
    """vector' (mean + r cov) - weights cov, for `moments` (mean, cov, r)."""
    mean, cov, r = moments
    assign(space, spare, mean)
    add_product(space, spare, 1.0, r, cov)
    multiply(space, out, flip(vector), spare)
    add_product(space, out, -1.0, weights, cov)


@routine
def _undo_update(space: Space, sizes: Integers, t: int) -> None:
    n, k = sizes[STATES], sizes[SERIES]
    design = _system(_slot(sizes, _SYSTEM), k, n)[1]
    u, design_bar, noise_bar = _system(_slot(sizes, _BARS), k, n)
    mean, cov, _, _, precision, gain, scaled = _record(sizes, t)
    r, big_n = _smoother(sizes)
    weighted, half = jet(_slot(sizes, _SCRATCH), k, n), jet(_slot(sizes, _SCRATCH + 1), k, n)
    big_d, change = jet(_slot(sizes, _SCRATCH + 2), k, k), jet(_slot(sizes, _SCRATCH + 3), n, n)
    clear(space, u)
    add(space, u, -1.0, scaled)
    add_product(space, u, -1.0, r, flip(gain))
    multiply(space, weighted, gain, big_n)
    assign(space, big_d, precision)
    add_symmetric(space, big_d, 1.0, weighted, flip(gain))
    _covariance_slope(space, noise_bar, u, big_d)
    # With Y = D Z / 2 - K'N, the update adds Z'Y and its transpose to N.
    clear(space, half)
    add(space, half, -1.0, weighted)
    add_product(space, flip(half), 0.5, flip(design), big_d)
    multiply(space, change, flip(design), half)
    add(space, big_n, 1.0, change)
    add(space, big_n, 1.0, flip(change))
    add_product(space, r, 1.0, u, design)
    if sizes[DESIGN_VARIES]:
        add(space, weighted, 2.0, half)
        spare = jet(_slot(sizes, _SCRATCH + 4), 1, n)
        _matrix_slope(space, design_bar, u, weighted, (mean, cov, r), spare)
    else:
        clear(space, design_bar)


@routine
def _undo_prediction(space: Space, sizes: Integers, t: int) -> None:
    n = sizes[STATES]
    transition = _system(_slot(sizes, _SYSTEM), n, n)[1]
    intercept_bar, transition_bar, noise_bar = _system(_slot(sizes, _BARS), n, n)
    r, big_n = _smoother(sizes)
    moved = jet(_slot(sizes, _SCRATCH), n, n)
    assign(space, intercept_bar, r)
    _covariance_slope(space, noise_bar, r, big_n)
    multiply(space, r, intercept_bar, transition)
    multiply(space, moved, flip(transition), big_n)
    clear(space, big_n)
    add_symmetric(space, big_n, 1.0, flip(transition), flip(moved))
    if t and sizes[TRANSITION_VARIES]:
        mean, cov = _record(sizes, t - 1)[2:4]
        spare = jet(_slot(sizes, _SCRATCH + 4), 1, n)
        _matrix_slope(space, transition_bar, intercept_bar, flip(moved), (mean, cov, r), spare)
    else:
        clear(space, transition_bar)


@routine
def _write_cotangents(space: Space, sizes: Integers, rows: int, weight: simd.Lanes) -> None:
    """The model function's cotangents. The derivative of slope . outputs along the direction is
    that of the slope times the outputs, plus the slope times that of the outputs."""
    pool, _, order = space
    shift = _slot(sizes, _COTANGENTS) - _slot(sizes, _BARS)
    for bar in _system(_slot(sizes, _BARS), rows, sizes[STATES]):
        size = bar[1] * bar[2]
        for element in range(bar[0], bar[0] + size):
            last = weight * simd.load(pool, (element + (order - 1) * size) * LANES)
            first = weight * simd.load(pool, element * LANES) if order == 2 else simd.splat(0.0)
            counts = simd.absolute(weight)
            simd.store(pool, (element + shift) * LANES, simd.where_positive(counts, last, 0.0))
            at = (element + shift + size) * LANES
            simd.store(pool, at, simd.where_positive(counts, first, 0.0))


@inline
def _half_step(step: int) -> tuple[int, int, int]:
    """Steps alternate between prediction and update: the period, the model function, and the period
    of the drivers that it reads."""
    t = step // 2
    if step % 2:
        return t, int64(MEASUREMENT), t
    return t, int64(DYNAMICS if t else INITIAL), max(t - 1, 0)


@routine
def _run_filter(
    space: Space, functions: Integers, sizes: Integers, theta: Floats, rows: Floats, points: Floats
) -> simd.Lanes:
    """The log-likelihood of the paths in `points`, (periods, 2 drivers, LANES)."""
    k, misfit = sizes[SERIES], simd.splat(0.0)
    for step in range(2 * len(rows)):
        t, function, source = _half_step(step)
        evaluate(functions[function, 0], theta, rows[t], points[source], space[0], LANES)
        if function == MEASUREMENT:
            misfit += _update(space, sizes, t)
            for series in range(k):
                misfit += rows[t, k + series] * math.log(2 * math.pi)
        else:
            _predict(space, sizes, t)
    return -0.5 * misfit


@kernel
def step(
    task: Integers,
    functions: Integers,
    sizes: Integers,
    theta: Floats,
    rows: Floats,
    tape: Floats,
    tape_bar: Floats,
    log_weights: Floats,
    theta_bar: Floats,
) -> None:
    """One of the tasks of `filters.nais.kernels.importance`, on every vector of a tape's lanes."""
    job, periods, d = task[0], len(rows), sizes[DRIVERS]
    layout = sizes[FIT_TAPE if job >= SCORES else DRAW_TAPE :]
    width, lanes, drivers, scores = layout[0], layout[1], layout[2], layout[3]
    pool = np.empty((_slot(sizes, _N_SLOTS + _RECORD_SLOTS * periods), LANES))
    used = np.empty(sizes[STATES] + sizes[SERIES], dtype=np.int64)
    space = pool, used, np.int64(2 if job == SCORES_ADJOINT else 1)
    points, points_bar = np.zeros((periods, 2 * d, LANES)), np.empty((2 * d, LANES))
    cotangents = pool[_slot(sizes, _COTANGENTS) :]
    target, column = (tape, scores) if job == SCORES else (tape_bar, drivers)
    if job == SCORES:
        theta_bar = np.zeros((len(theta), LANES))
    for lane in range(0, lanes, LANES):
        for t in range(periods):
            for i in range(d):
                at, point = t * width + i * lanes + lane, (2 * d * t + i) * LANES
                simd.store(points, point, simd.load(tape, at + drivers))
                if job == SCORES:
                    simd.store(tape, at + scores, 0.0)
                elif job == SCORES_ADJOINT:
                    simd.store(points, point + d * LANES, simd.load(tape_bar, at + scores))
                    simd.store(tape_bar, at + scores, 0.0)
        loglik = _run_filter(space, functions, sizes, theta, rows, points)
        if job == LIKELIHOOD:
            simd.store(log_weights, lane, simd.load(log_weights, lane) + loglik)
            continue
        weight = simd.load(log_weights, lane) if job == LIKELIHOOD_ADJOINT else simd.splat(1.0)
        # A path that has overflowed contributes nothing.
        weight = simd.where_positive(math.inf - simd.absolute(loglik), weight, 0.0)
        for part in _smoother(sizes):
            clear(space, part)
        for half in range(2 * periods - 1, -1, -1):
            t, function, source = _half_step(half)
            evaluate(functions[function, 0], theta, rows[t], points[source], pool, LANES)
            if function == MEASUREMENT:
                _undo_update(space, sizes, t)
            else:
                _undo_prediction(space, sizes, t)
            count = sizes[SERIES if function == MEASUREMENT else STATES]
            _write_cotangents(space, sizes, count, weight)
            address = functions[function, 1]
            pull_back(
                address, theta, rows[t], points[source], cotangents, points_bar, theta_bar, LANES
            )
            for i in range(d):
                at = source * width + column + i * lanes + lane
                simd.store(target, at, simd.load(target, at) + simd.load(points_bar, i * LANES))
