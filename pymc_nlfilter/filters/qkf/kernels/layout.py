"""The arrays of the quadratic Kalman filter, by name.

The augmented state is z = (s, f, vech f f'), and g = (1, f). Matrices are stored as `kernels.dense`
wants them, so a vector is one padded row. A cotangent has the layout of what it belongs to.
"""

from typing import Any, NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.workspace import Room, take, take_integers

# Numbers in a kernel, and their expressions where the system is written.
Entries = Any


class QkfSizes(NamedTuple):
    size: int  # of z
    first: int  # of f
    second: int  # of s
    shocks: int
    series: int
    dynamics_vary: int
    measurement_varies: int
    rows_vary: int
    is_detailed: int  # whether to record what only the results need


class QkfFunctions(NamedTuple):
    """They have no inputs, and write `QkfDynamics` and `QkfMeasurement` for a row of data."""

    dynamics: Integers
    measurement: Integers


class QkfStart(NamedTuple):
    """The head of theta: the first period's state, which is Gaussian."""

    mean: Entries
    level: Entries  # E g g' less half of `spread`
    spread: Entries  # Var g
    border: Entries  # Var (s, f), without the block of f
    origin: Entries  # what the model's states are measured from


@inline
def lay_out_start(room: Room, sizes: QkfSizes) -> QkfStart:
    g, n = sizes.first + 1, sizes.first + sizes.second
    return QkfStart(
        mean=take(room, (1, padded(sizes.size))),
        level=take(room, (g, padded(g))),
        spread=take(room, (g, padded(g))),
        border=take(room, (n, padded(n))),
        origin=take(room, (1, padded(n))),
    )


class QkfDynamics(NamedTuple):
    """g' = A g + L w, and s' = constant + H z + g' G w + w' W w / 2 for each state in s."""

    intercept: Entries  # of z, apart from L L'
    carry: Entries  # A
    loadings: Entries  # L
    second: Entries  # H
    mixed: Entries  # G, by g, and then by shock and state
    squared: Entries  # W, likewise


@inline
def lay_out_dynamics(room: Room, sizes: QkfSizes) -> QkfDynamics:
    g, k, wide = sizes.first + 1, sizes.shocks, padded(sizes.size)
    return QkfDynamics(
        intercept=take(room, (1, wide)),
        carry=take(room, (g, padded(g))),
        loadings=take(room, (g, padded(k))),
        second=take(room, (sizes.second, wide)),
        mixed=take(room, (g, k * padded(sizes.second))),
        squared=take(room, (k, k * padded(sizes.second))),
    )


class QkfMeasurement(NamedTuple):
    """y = intercept + design z + an error of covariance `noise`."""

    intercept: Entries
    design: Entries
    noise: Entries


@inline
def lay_out_measurement(room: Room, sizes: QkfSizes) -> QkfMeasurement:
    m = sizes.series
    return QkfMeasurement(
        intercept=take(room, (1, padded(m))),
        design=take(room, (m, padded(sizes.size))),
        noise=take(room, (m, padded(m))),
    )


class QkfRecords(NamedTuple):
    """The workspace, time first. From `cov` on they have no periods unless `is_detailed`."""

    predicted_mean: Floats
    predicted_cov: Floats
    cross: Floats  # Cov(z[t], z[t-1])
    solved: Floats  # see `update`
    spectrum: Floats  # see `clipping`
    means: Floats  # z, and z with the estimate of f f' that sets the next period's noise
    cov: Floats
    transition: Floats
    design: Floats
    observed_mean: Floats
    observed_cov: Floats
    observed_noise: Floats


@inline
def lay_out_records(room: Room, sizes: QkfSizes, periods: int) -> QkfRecords:
    size, wide, m = sizes.size, padded(sizes.size), sizes.series
    clipped, kept = 0 if sizes.second else sizes.first, periods if sizes.is_detailed else 0
    return QkfRecords(
        predicted_mean=take(room, (periods, 1, wide)),
        predicted_cov=take(room, (periods, size, wide)),
        cross=take(room, (periods, size, wide)),
        solved=take(room, (periods, m, wide + padded(m + 1))),
        spectrum=take(room, (periods, clipped + 1, padded(clipped))),
        means=take(room, (periods, 2, wide)),
        cov=take(room, (kept, size, wide)),
        transition=take(room, (kept, size, wide)),
        design=take(room, (kept, m, wide)),
        observed_mean=take(room, (kept, 1, padded(m))),
        observed_cov=take(room, (kept, m, padded(m))),
        observed_noise=take(room, (kept, m, padded(m))),
    )


class PredictionScratch(NamedTuple):
    """The first seven last as long as the dynamics do. `products` says what a table is."""

    pairs: Integers
    places: Integers
    transition: Floats  # F, with which E z' = intercept + F z
    flipped: Floats
    noise: Floats  # L L'
    carry_table: Floats
    noise_table: Floats
    level_table: Floats
    carried: Floats  # the intercept plus F times each of the last `means`
    matrix: Floats
    weighted: Floats
    moved: Floats


@inline
def lay_out_prediction(room: Room, sizes: QkfSizes) -> PredictionScratch:
    g, size, wide = sizes.first + 1, sizes.size, padded(sizes.size)
    return PredictionScratch(
        pairs=take_integers(room, (2, wide)),
        places=take_integers(room, (g, g)),
        transition=take(room, (size, wide)),
        flipped=take(room, (size, wide)),
        noise=take(room, (g, padded(g))),
        carry_table=take(room, (2 * g, wide)),
        noise_table=take(room, (2 * g, wide)),
        level_table=take(room, (2 * g, wide)),
        carried=take(room, (2, wide)),
        matrix=take(room, (g, padded(g))),
        weighted=take(room, (g, sizes.shocks * padded(sizes.second))),
        moved=take(room, (g, sizes.shocks * padded(sizes.second))),
    )


class QkfUpdateScratch(NamedTuple):
    expected: Floats  # E y
    loadings: Floats  # Cov(y, z)
    variance: Floats  # Var y
    factor: Floats
    flipped: Floats  # the design, transposed
    stack: Floats
    implied: Floats
    work: Floats


@inline
def lay_out_update(room: Room, sizes: QkfSizes) -> QkfUpdateScratch:
    n, m, wide = sizes.first, sizes.series, padded(sizes.size)
    return QkfUpdateScratch(
        expected=take(room, (1, padded(m))),
        loadings=take(room, (m, wide)),
        variance=take(room, (m, padded(m))),
        factor=take(room, (m, padded(m))),
        flipped=take(room, (sizes.size, padded(m))),
        stack=take(room, (3 * m, wide)),
        implied=take(room, (n, padded(n))),
        work=take(room, (n + 1, padded(n))),
    )
