"""The multivariate local level, z[t] = carry z[t-1] + drift + N(0, Q) and y[t] = z[t] + N(0, H).

Function 0 gives each period's Q and H, as lower triangles, its drift, and y less its intercept. Its
points are the columns of the rows that it reads, so a vector holds several periods. `theta` starts
with the first signal's mean and covariance. With a `carry` of 0 there is no such start.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.kernels.likelihood import add_to_row_bar
from pymc_nlfilter.kernels.linalg import ZERO_PIVOT
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, kernel, routine
from pymc_nlfilter.native.simd import load, padded, ramp, store, where_positive
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    allocate_zeros,
    measuring,
    named,
    release,
    take,
    used,
    within,
)

# Periods whose matrices are computed together: few enough to stay in the cache.
_BLOCK = 16
_LOG_TAU = math.log(math.tau)
# A product of pivots within this factor of 1 can take another without overflow.
_SAFE_PRODUCT = 1e50


class LevelSizes(NamedTuple):
    """The columns that function 0 reads follow these."""

    series: int
    carry: int
    n_read: int
    rows_vary: int


_N_SIZES = len(LevelSizes._fields)


class LevelRecords(NamedTuple):
    """F is the predicted covariance of the series seen, P the signal's, and v the error."""

    precision: Floats  # G, the inverse of F
    gain: Floats  # K = P G
    score: Floats  # g = G v


class _Work(NamedTuple):
    """In the adjoint, `mean`, `cov`, `total`, `error` and `values` hold their own cotangents.

    Going forward, `product` passes the updated covariance on to the next period.
    """

    points: Floats
    points_bar: Floats
    values: Floats
    mean: Floats
    error: Floats
    scale: Floats
    line: Floats
    cov: Floats
    total: Floats
    product: Floats


@inline
def lay_out(room: Room, sizes: LevelSizes, periods: int) -> LevelRecords:
    k, width = sizes.series, padded(sizes.series)
    squares = periods, k, width
    return LevelRecords(take(room, squares), take(room, squares), take(room, (periods, 1, width)))


@inline
def _lay_out_work(room: Room, sizes: LevelSizes) -> _Work:
    k = sizes.series
    points, row, square = (sizes.n_read, _BLOCK), (1, padded(k)), (k, padded(k))
    return _Work(
        take(room, points),
        take(room, points),
        take(room, (k * (k + 3), _BLOCK)),
        take(room, row),
        take(room, row),
        take(room, row),
        take(room, row),
        take(room, square),
        take(room, square),
        take(room, square),
    )


@routine
def _gather(rows: Floats, columns: Integers, start: int, points: Floats) -> None:
    """Spare lanes repeat the last period, which is harmless."""
    for lane in range(_BLOCK):
        t = min(start + lane, len(rows) - 1)
        for i in range(len(points)):
            points[i, lane] = rows[t, columns[i]]


@routine
def _predict(work: _Work, lane: int, is_moved: bool, carry: float) -> None:
    """The signal's moments, the series' covariance `total`, and their `error`."""
    values, cov, total, last, k = work.values, work.cov, work.total, work.product, len(work.cov)
    triangle, entry = k * (k + 1) // 2, 0
    for i in range(k):
        for j in range(i + 1):
            own = carry * last[i, j] + values[entry, lane] if is_moved else last[i, j]
            cov[i, j] = cov[j, i] = own
            total[i, j] = total[j, i] = own + values[triangle + entry, lane]
            entry += 1
        if is_moved:
            work.mean[0, i] = carry * work.mean[0, i] + values[2 * triangle + i, lane]
        work.error[0, i] = values[2 * triangle + k + i, lane] - work.mean[0, i]


@routine
def _predict_adjoint(work: _Work, lane: int, is_moved: bool) -> None:
    """It also makes `cov` symmetric, of which `_update_adjoint` leaves only that part right."""
    values, cov, k = work.values, work.cov, len(work.cov)
    triangle, entry = k * (k + 1) // 2, 0
    for i in range(k):
        for j in range(i + 1):
            count, own = 1.0 if i == j else 2.0, 0.5 * (cov[i, j] + cov[j, i])
            cov[i, j] = cov[j, i] = own
            values[entry, lane] = count * own if is_moved else 0.0
            values[triangle + entry, lane] = count * work.total[i, j]
            entry += 1
        values[2 * triangle + i, lane] = work.mean[0, i] if is_moved else 0.0
        values[2 * triangle + k + i, lane] = work.error[0, i]


@inline
def _sweep(matrix: Floats, j: int, line: Floats) -> None:
    """Gauss-Jordan elimination on pivot j. All pivots in turn leave the negated inverse."""
    (k, width), inverse = matrix.shape, 1 / matrix[j, j]
    for c in range(0, width, LANES):
        store(line, c, load(matrix, j * width + c))
    for c in range(0, width, LANES):
        beside = (ramp() + (c - j)) * (ramp() + (c - j))
        kept = where_positive(beside, 1.0, 0.0)
        ratios = where_positive(beside, load(line, c), -1.0) * inverse
        for i in range(k):
            store(matrix, i * width + c, load(matrix, i * width + c) * kept - line[0, i] * ratios)
        store(matrix, j * width + c, ratios)


@routine
def _invert(work: _Work, row: Floats, precision: Floats) -> float:
    """The log determinant of `total` where `row` has data; NaN unless that is positive definite."""
    total, k = work.total, len(work.total)
    for j in range(k):
        work.scale[0, j] = abs(total[j, j])
        for i in range(0 if row[k + j] else k):
            total[i, j] = total[j, i] = work.error[0, j] = 0.0
    logarithm, product = 0.0, 1.0
    for j in range(k):
        if row[k + j]:
            if not total[j, j] > ZERO_PIVOT * work.scale[0, j]:
                return np.nan
            product *= total[j, j]
            if not 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
                logarithm, product = logarithm + math.log(product), 1.0
            _sweep(total, j, work.line)
    for c in range(0, total.size, LANES):
        store(precision, c, 0.0 - load(total, c))
    return logarithm + math.log(product)


@routine
def _update(work: _Work, row: Floats, precision: Floats, gain: Floats, score: Floats) -> float:
    """The period's term."""
    k, deviance = len(work.cov), _invert(work, row, precision)
    dense.multiply(1.0, work.error, precision, score)
    dense.multiply(1.0, work.cov, precision, gain)
    dense.add_product(work.mean, 1.0, score, work.cov, work.mean)
    dense.add_product(work.cov, -1.0, gain, work.cov, work.product)
    for i in range(k):
        deviance += row[k + i] * _LOG_TAU + work.error[0, i] * score[0, i]
    return -0.5 * deviance


@routine
def _update_adjoint(
    work: _Work, weight: float, precision: Floats, gain: Floats, score: Floats
) -> None:
    """From the cotangents r and S of the updated moments to those of the predicted ones."""
    r, s, pulled, (k, width) = work.mean, work.cov, work.line, work.cov.shape
    dense.multiply(1.0, r, gain, pulled)
    dense.multiply(1.0, s, gain, work.product)
    dense.multiply_t(1.0, gain, work.product, work.total)
    for i in range(k):
        g, m, own = score[0, i], pulled[0, i], r[0, i]
        for c in range(0, width, LANES):
            at, gs = i * width + c, load(score, c)
            total = load(work.total, at) + 0.5 * (
                weight * (g * gs - load(precision, at)) - m * gs - g * load(pulled, c)
            )
            store(work.total, at, total)
            store(s, at, load(s, at) + total + own * gs - 2.0 * load(work.product, at))
    for i in range(k):
        work.error[0, i] = pulled[0, i] - weight * score[0, i]
        r[0, i] -= work.error[0, i]


@kernel
def forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    sizes, periods, kept, spare = named(LevelSizes, numbers), len(rows), measuring(), measuring()
    lay_out(kept, sizes, periods)
    _lay_out_work(spare, sizes)
    terms, workspace, scratch = allocate(periods), allocate(used(kept)), allocate_zeros(used(spare))
    records, work = (
        lay_out(within(workspace), sizes, periods),
        _lay_out_work(within(scratch), sizes),
    )
    k = sizes.series
    for i in range(k * sizes.carry):
        work.mean[0, i] = theta[i]
        for j in range(k):
            work.product[i, j] = theta[k + i * k + j]
    for t in range(periods):
        check_interrupt(t, k**3)
        if t % _BLOCK == 0:
            _gather(rows, numbers[_N_SIZES:], t, work.points)
            evaluate(functions[0, 0], theta, rows[t], work.points, work.values, _BLOCK)
        _predict(work, t % _BLOCK, t > 0 or not sizes.carry, float(sizes.carry))
        terms[t] = _update(work, rows[t], records.precision[t], records.gain[t], records.score[t])
    release(scratch)
    return terms, workspace


@kernel
def adjoint(
    functions: Integers,
    numbers: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    sizes, periods, spare = named(LevelSizes, numbers), len(rows), measuring()
    _lay_out_work(spare, sizes)
    scratch, columns, k = allocate_zeros(used(spare)), numbers[_N_SIZES:], sizes.series
    records, work = (
        lay_out(within(workspace), sizes, periods),
        _lay_out_work(within(scratch), sizes),
    )
    for t in range(periods - 1, -1, -1):
        check_interrupt(t, k**3)
        if not sizes.carry:
            dense.clear(work.mean)
            dense.clear(work.cov)
        _update_adjoint(work, terms_bar[t], records.precision[t], records.gain[t], records.score[t])
        _predict_adjoint(work, t % _BLOCK, t > 0 or not sizes.carry)
        if t % _BLOCK == 0:
            _gather(rows, columns, t, work.points)
            bars = work.points_bar
            pull_back(
                functions[0, 1], theta, rows[t], work.points, work.values, bars, theta_bar, _BLOCK
            )
            for lane in range(min(_BLOCK, periods - t) * sizes.rows_vary):
                for i in range(sizes.n_read):
                    add_to_row_bar(theta_bar, rows, t + lane, columns[i], bars[i, lane])
    for i in range(k * sizes.carry):
        theta_bar[i, 0] += work.mean[0, i]
        for j in range(k):
            theta_bar[k + i * k + j, 0] += work.cov[i, j]
    release(scratch)
