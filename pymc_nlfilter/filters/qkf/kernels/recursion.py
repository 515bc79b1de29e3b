"""The quadratic Kalman filter: a Kalman filter on z = (s, f, vech f f'), whose noise depends on z.

The transition F and the design B are never formed. They are model functions that map a column to
a column, so F P F' is two calls with a transpose between them. The noise is H + H', where H comes
from two functions that turn a column of a *table* into a column of H: one serves all columns, the
other adds a *border* to those of `s`. `filters.qkf.system` writes the functions.

`theta` starts with the first period's mean, first table and border. Covariances are padded with
zeros on both axes. The adjoint carries twice the cotangent of each covariance, because for
symmetric P and D the gradient of D * F P F' in F is twice that of its last product alone.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.qkf.kernels import steps
from pymc_nlfilter.kernels import squares
from pymc_nlfilter.native.calls import evaluate, pointer, pull_back
from pymc_nlfilter.native.jit import allocating, inline, kernel
from pymc_nlfilter.native.prefetching import prefetch
from pymc_nlfilter.native.simd import load, padded, store
from pymc_nlfilter.native.vector_math import LANES

# Places in `sizes`: the lengths of z, f, s and y, the tables' heights, and whether to record the
# moments that only the results need.
SIZE, FIRST, SECOND, SERIES, FIRST_TABLE, SECOND_TABLE, IS_DETAILED = range(7)
# The functions: F, F', the next mean with the tables, the noise, the border, B, and E y with the
# covariance of its noise.
_PROPAGATE, _TRANSPOSED, _ADVANCE, _NOISE, _BORDER, _MEASURE, _OBSERVE = range(7)
# The records, each (periods, rows, columns). MEANS has the predicted z, and then the filtered z
# followed by the covariance of f. CROSS is Cov(z[t-1], z[t]), and LOADINGS is Cov(z, y).
MEANS, PREDICTED, CROSS, _LOADINGS, SOLVED, _SPECTRUM, FILTERED, EXPECTED, VARIANCE = range(9)


def layout(sizes: Integers, periods: int) -> Integers:
    """For each record its start and its shape, and then the end of the workspace."""
    n, m, wide = sizes[FIRST], sizes[SERIES], padded(sizes[SIZE])
    clipped, kept = 0 if sizes[SECOND] else n, periods if sizes[IS_DETAILED] else 1
    shapes = (
        (periods, 2, wide + padded(n * n)),
        (periods, wide, wide),
        (periods, wide, wide),
        (periods, wide, padded(m)),
        (periods, m, wide + padded(m + 1)),
        (periods, clipped + 1, padded(clipped)),
        (kept, wide, wide),
        (kept, 1, padded(m + m * m)),
        (kept, m, padded(m)),
    )
    table = np.zeros((len(shapes) + 1, 4), np.int64)
    for i, (count, height, width) in enumerate(shapes):
        table[i, 1], table[i, 2], table[i, 3] = count, height, width
        table[i + 1, 0] = table[i, 0] + count * height * width
    return table


_layout = allocating(layout)


def record(workspace: Floats, table: Integers, which: int) -> Floats:
    shape = table[which, 1], table[which, 2], table[which, 3]
    return workspace[table[which, 0] : table[which + 1, 0]].reshape(shape)


@allocating
def _ahead(sizes: Integers) -> tuple[Floats, Floats, Floats, Floats]:
    """Room for the results of `_ADVANCE`, views of its two tables, and room for the border."""
    wide, narrow = padded(sizes[SIZE]), padded(sizes[SECOND])
    middle = wide * (1 + sizes[FIRST_TABLE])
    ahead = np.zeros(middle + sizes[SECOND_TABLE] * narrow)
    first = carray(pointer(ahead, wide), (sizes[FIRST_TABLE], wide), np.float64)
    second = carray(pointer(ahead, middle), (sizes[SECOND_TABLE], narrow), np.float64)
    return ahead, first, second, np.zeros((sizes[SIZE], narrow))


@inline
def _begin(theta: Floats, ahead: Floats, table: Floats, border: Floats) -> None:
    start = table.shape[1] + table.size
    for i in range(0, start, LANES):
        store(ahead, i, load(theta, i))
    for i in range(0, border.size, LANES):
        store(border, i, load(theta, start + i))


@inline
def _filter(problem: Any, records: Any, outlook: Any, scratch: Any, terms: Floats) -> None:
    functions, sizes, theta, rows = problem
    means, predicted, cross, loadings, solved, spectra, filtered, expected, variances = records
    ahead, table, second_table, border = outlook
    moved, noise, measured, factor, matrix, work = scratch
    size, n, r, m = sizes[SIZE], sizes[FIRST], sizes[SECOND], sizes[SERIES]
    wide, narrow, step = len(moved), border.shape[1], sizes[IS_DETAILED]
    _begin(theta, ahead, table, border)
    for t in range(len(rows)):
        row, mean, state, cov = rows[t], means[t, 0], means[t, 1], predicted[t]
        if t:
            evaluate(functions[_PROPAGATE, 0], theta, row, filtered[(t - 1) * step], moved, size)
            squares.transpose(moved, cross[t])
            evaluate(functions[_PROPAGATE, 0], theta, row, cross[t], moved, size)
            evaluate(functions[_ADVANCE, 0], theta, row, means[t - 1, 1], ahead, 1)
            if r:
                evaluate(functions[_BORDER, 0], theta, row, second_table, border, r)
        prefetch(cross, t + 1)
        evaluate(functions[_NOISE, 0], theta, row, table, noise, size)
        for j in range(0, narrow, LANES):
            for i in range(size):
                store(noise, i * wide + j, load(noise, i * wide + j) + load(border, i * narrow + j))
        squares.symmetric_sum(moved, noise, cov)
        magnitude = 0.0
        for i in range(wide):
            mean[i] = ahead[i]
            magnitude += abs(ahead[i]) + abs(cov[i, i])

        outcome, variance = expected[t * step, 0], variances[t * step]
        evaluate(functions[_OBSERVE, 0], theta, row, mean, outcome, 1)
        evaluate(functions[_MEASURE, 0], theta, row, cov, measured, size)
        squares.transpose(measured, loadings[t])
        evaluate(functions[_MEASURE, 0], theta, row, loadings[t], variance, m)
        for k in range(m):
            for j in range(m):
                variance[k, j] += outcome[m + k * m + j]
        prefetch(predicted, t + 1)
        terms[t] = steps.whiten(row, outcome, measured, variance, factor, solved[t])
        # An overflow must end the filter even where nothing is observed.
        if not (magnitude < math.inf and terms[t] > -math.inf):
            terms[t] = -math.inf
            return
        prefetch(loadings, t + 1)
        prefetch(solved, t + 1)
        posterior = filtered[t * step]
        steps.update(mean, cov, factor, solved[t], state, posterior)
        if r:
            for i in range(n):
                for j in range(n):
                    state[size + i * n + j] = posterior[r + i, r + j]
        else:
            steps.correct(state, n, matrix, work, spectra[t])


@allocating
def _record(workspace: Floats, entry: Integers) -> Floats:
    return carray(pointer(workspace, entry[0]), (entry[1], entry[2], entry[3]), np.float64)


@allocating
def _records(workspace: Floats, table: Integers) -> tuple[Floats, ...]:
    return (
        _record(workspace, table[MEANS]),
        _record(workspace, table[PREDICTED]),
        _record(workspace, table[CROSS]),
        _record(workspace, table[_LOADINGS]),
        _record(workspace, table[SOLVED]),
        _record(workspace, table[_SPECTRUM]),
        _record(workspace, table[FILTERED]),
        _record(workspace, table[EXPECTED]),
        _record(workspace, table[VARIANCE]),
    )


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    table, terms = _layout(sizes, len(rows)), np.empty(len(rows))
    workspace = np.empty(table[-1, 0])
    n, m, wide = sizes[FIRST], sizes[SERIES], padded(sizes[SIZE])
    scratch = (
        np.zeros((wide, wide)),
        np.zeros((wide, wide)),
        np.zeros((padded(m), wide)),
        np.zeros((m, m)),
        np.zeros((n, n)),
        np.zeros((n, n)),
    )
    problem = functions, sizes, theta, rows
    _filter(problem, _records(workspace, table), _ahead(sizes), scratch, terms)
    return terms, workspace


@inline
def _unobserve(problem: Any, t: int, records: Any, bars: Any, scratch: Any) -> None:
    """Take the cotangents of period t from its filtered moments to its predicted ones."""
    functions, sizes, theta, rows, terms_bar, theta_bar = problem
    means, predicted, _, loadings, solved, spectra = records[:6]
    state_bar, doubled, ahead_bar = bars
    square, _, tall, measured_bar, variance_bar, outcome_bar, matrix, work = scratch
    size, n, r, m, row = sizes[SIZE], sizes[FIRST], sizes[SECOND], sizes[SERIES], rows[t]
    if r:
        for i in range(n):
            for j in range(n):
                doubled[r + i, r + j] += state_bar[size + i * n + j] + state_bar[size + j * n + i]
    else:
        steps.correct_adjoint(means[t, 1], n, matrix, work, spectra[t], state_bar)
    for i in range(size, len(doubled)):
        state_bar[i] = 0.0
    steps.update_adjoint(
        solved[t], terms_bar[t], state_bar, doubled, outcome_bar, measured_bar, variance_bar
    )
    for k in range(m):
        for j in range(m):
            outcome_bar[m + k * m + j] = variance_bar[k, j]
    pull_back(functions[_OBSERVE, 1], theta, row, means[t, 0], outcome_bar, ahead_bar, theta_bar, 1)
    for i in range(size):
        ahead_bar[i] += state_bar[i]
    pull_back(functions[_MEASURE, 1], theta, row, loadings[t], variance_bar, tall, theta_bar, m)
    squares.add_transpose(tall, measured_bar)
    pull_back(
        functions[_MEASURE, 1], theta, row, predicted[t], measured_bar, square, theta_bar, size
    )
    squares.symmetric_sum(doubled, square, doubled)


@inline
def _unfilter(
    problem: Any, records: Any, outlook: Any, outlook_bar: Any, bars: Any, scratch: Any
) -> None:
    functions, sizes, theta, rows, _, theta_bar = problem
    means, cross, size, r = records[MEANS], records[CROSS], sizes[SIZE], sizes[SECOND]
    ahead, table, second_table, border = outlook
    ahead_bar, table_bar, second_bar, border_bar = outlook_bar
    state_bar, doubled, square, turned = bars[0], bars[1], scratch[0], scratch[1]
    wide, narrow = len(doubled), border.shape[1]
    for t in range(len(rows) - 1, -1, -1):
        row = rows[t]
        prefetch(cross, t)
        _unobserve(problem, t, records, bars, scratch)
        prefetch(records[PREDICTED], t - 1)
        if t:
            evaluate(functions[_ADVANCE, 0], theta, row, means[t - 1, 1], ahead, 1)
        else:
            _begin(theta, ahead, table, border)
        pull_back(functions[_NOISE, 1], theta, row, table, doubled, table_bar, theta_bar, size)
        for j in range(0, narrow, LANES):
            for i in range(size):
                store(border_bar, i * narrow + j, load(doubled, i * wide + j))
        if not t:
            break
        if r:
            address = functions[_BORDER, 1]
            pull_back(address, theta, row, second_table, border_bar, second_bar, theta_bar, r)
        address = functions[_ADVANCE, 1]
        pull_back(address, theta, row, means[t - 1, 1], ahead_bar, state_bar, theta_bar, 1)
        prefetch(records[_LOADINGS], t - 1)
        prefetch(records[SOLVED], t - 1)
        pull_back(functions[_PROPAGATE, 1], theta, row, cross[t], doubled, square, theta_bar, size)
        squares.transpose(square, turned)
        evaluate(functions[_TRANSPOSED, 0], theta, row, turned, doubled, size)
    start = wide + table.size
    for i in range(start):
        theta_bar[i, 0] += ahead_bar[i]
    for i in range(size):
        for j in range(narrow):
            theta_bar[start + i * narrow + j, 0] += border_bar[i, j]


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
    n, m, wide = sizes[FIRST], sizes[SERIES], padded(sizes[SIZE])
    outlook_bar = _ahead(sizes)
    bars = np.zeros(wide + n * n), np.zeros((wide, wide)), outlook_bar[0]
    scratch = (
        np.zeros((wide, wide)),
        np.zeros((wide, wide)),
        np.zeros((wide, padded(m))),
        np.zeros((padded(m), wide)),
        np.zeros((m, padded(m))),
        np.zeros(m + m * m),
        np.zeros((n, padded(n))),
        np.zeros((n + 1, padded(n))),
    )
    problem = functions, sizes, theta, rows, terms_bar, theta_bar
    records = _records(workspace, _layout(sizes, len(rows)))
    _unfilter(problem, records, _ahead(sizes), outlook_bar, bars, scratch)


@kernel
def matrices(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """F and B in every period, for the smoother."""
    size, wide = sizes[SIZE], padded(sizes[SIZE])
    identity = np.zeros((size, wide))
    for i in range(size):
        identity[i, i] = 1.0
    transition = np.empty((len(rows), size, wide))
    design = np.empty((len(rows), sizes[SERIES], wide))
    for t in range(len(rows)):
        evaluate(functions[_PROPAGATE, 0], theta, rows[t], identity, transition[t], size)
        evaluate(functions[_MEASURE, 0], theta, rows[t], identity, design[t], size)
    return transition, design
