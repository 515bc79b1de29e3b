"""A linear model as one step, from the last filtered state to the series and the next.

States are rows here. With s the leading states, which are all that the transition reads,

    x = intercept + [s, shocks] @ motion,    y = offset + x @ design + noise.

So only the covariance of s is carried. The first period is a step of the same kind: its inputs
are the first state itself, and it has no shocks. Products whose result is as narrow as s take the
leading columns of `motion`, so their padding may hold the next states' numbers. Nothing reads it.
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import compact, inline
from pymc_nlfilter.native.simd import load, padded, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import Room, named, take, take_integers, within

# The model's functions, theta, and room for the values of one function.
Source = tuple[Integers, Floats, Floats]


class LinearSizes(NamedTuple):
    """The first of the kernels' integers. The blocks follow."""

    states: int
    read: int
    shocks: int
    series: int
    # As many as the states if the start is diffuse, and otherwise 0.
    flat: int
    is_stationary: int
    # Whether the matrices change with the data. The intercepts always may.
    varies: int
    # Whether the data have cotangents.
    rows_vary: int
    # Where each `Block` is among the integers.
    first: int
    later: int
    intercept: int
    offset: int
    mean: int
    cov: int
    flat_cov: int
    # The lengths of the first and of later `LinearMatrices`, and of a period of `low_rank` or
    # `diffuse`.
    first_size: int = 0
    later_size: int = 0
    extra_size: int = 0
    # The most values that a model function gives.
    most_varying: int = 0


class Block(NamedTuple):
    """Numbers in theta's head, of which a model function replaces `count`. Their places follow."""

    start: int
    size: int
    function: int
    count: int  # type: ignore[assignment]


_PLACES = len(Block._fields)


class LinearMatrices(NamedTuple):
    """The model gives the first three matrices, and `compose` derives the others."""

    motion: Floats
    design: Floats
    noise: Floats
    # `motion @ design`.
    seen: Floats
    # What the shocks and the noise add to Var(s), Cov(y, s), Var(y) and the variances of x.
    state_noise: Floats
    cross_noise: Floats
    series_noise: Floats
    variances: Floats
    # The slopes of s and of y in the inputs, transposed.
    motion_t: Floats
    seen_t: Floats


class LinearRecords(NamedTuple):
    """The workspace. From `predicted` on, each array has an item for each period."""

    # Where the periods of `low_rank` or `diffuse` end, and the rank of the diffuse start.
    phase: Integers
    start_cov: Floats
    # The rows B whose squares are a diffuse start's P_inf, and those that take P_inf to B.
    start_flat: Floats
    start_inverse: Floats
    first: Floats
    later: Floats
    # These start as the two intercepts, and become the predictions of x and y.
    predicted: Floats
    expected: Floats
    error: Floats
    score: Floats
    mean: Floats
    # The period whose covariances hold: this one, or the one in which they converged.
    source: Integers
    # The term if the error were zero.
    constant: Floats
    whitener: Floats
    gain: Floats
    cov: Floats
    extra: Floats


@inline
def lay_out_system(room: Room, sizes: LinearSizes, inputs: int, shocks: int) -> LinearMatrices:
    n, r, k = sizes.states, sizes.read, sizes.series
    return LinearMatrices(
        motion=take(room, (inputs + shocks, padded(n))),
        design=take(room, (n, padded(k))),
        noise=take(room, (k, padded(k))),
        seen=take(room, (inputs + shocks, padded(k))),
        state_noise=take(room, (r, padded(r))),
        cross_noise=take(room, (k, padded(r))),
        series_noise=take(room, (k, padded(k))),
        variances=take(room, (1, padded(n))),
        motion_t=take(room, (r, padded(inputs))),
        seen_t=take(room, (k, padded(inputs))),
    )


@inline
def lay_out(room: Room, sizes: LinearSizes, periods: int) -> LinearRecords:
    n, r, k = sizes.states, sizes.read, sizes.series
    systems = periods if sizes.varies else 1
    return LinearRecords(
        phase=take_integers(room, (padded(2),)),
        start_cov=take(room, (n, padded(n))),
        start_flat=take(room, (sizes.flat, padded(n))),
        start_inverse=take(room, (sizes.flat, padded(n))),
        first=take(room, (1, sizes.first_size)),
        later=take(room, (systems, sizes.later_size)),
        predicted=take(room, (periods, padded(n))),
        expected=take(room, (periods, padded(k))),
        error=take(room, (periods, padded(k))),
        score=take(room, (periods, padded(k))),
        mean=take(room, (periods, padded(r))),
        source=take_integers(room, (padded(periods),)),
        constant=take(room, (padded(periods),)),
        whitener=take(room, (periods, k, padded(k))),
        gain=take(room, (periods, k, padded(r))),
        cov=take(room, (periods, r, padded(r))),
        extra=take(room, (periods, sizes.extra_size)),
    )


@inline
def system_at(sizes: LinearSizes, first: Floats, later: Floats, t: int) -> LinearMatrices:
    """Period t's system, or its cotangents."""
    buffer = later[t * sizes.varies] if t else first[0]
    inputs, shocks = (sizes.read, sizes.shocks) if t else (sizes.states, 0)
    return lay_out_system(within(buffer), sizes, inputs, shocks)


@compact
def fill(source: Source, entry: Integers, row: Floats, out: Floats) -> None:
    """Write the `Block` at the start of `entry`. If it varies, `out` is one row."""
    (functions, theta, values), block = source, named(Block, entry)
    for i in range(0, block.size, LANES):
        store(out, i, load(theta, block.start + i))
    if block.count:
        evaluate(functions[block.function, 0], theta, row, values, values, 1)
        for i in range(block.count):
            out[0, entry[_PLACES + i]] = values[i]


@compact
def fill_back(source: Source, entry: Integers, row: Floats, bar: Floats, theta_bar: Floats) -> None:
    (functions, theta, values), block = source, named(Block, entry)
    width = min(bar.shape[1], block.size)
    for i in range(len(bar)):
        for j in range(width):
            theta_bar[block.start + i * width + j, 0] += bar[i, j]
    if block.count:
        for i in range(block.count):
            values[i] = bar[0, entry[_PLACES + i]]
        pull_back(functions[block.function, 1], theta, row, values, values, values, theta_bar, 1)


@compact
def add_squares(weights: Floats, matrix: Floats, out: Floats) -> None:
    """Add `weights @ matrix**2` to the vector `out`."""
    for c in range(0, out.shape[1], LANES):
        sums = load(out, c)
        for i in range(len(matrix)):
            entries = load(matrix, i * matrix.shape[1] + c)
            sums += weights[0, i] * entries * entries
        store(out, c, sums)


@compact
def add_corner(source: Floats, out: Floats) -> None:
    """Add `source` to the leading rows and columns of `out`."""
    for i in range(len(source)):
        for c in range(0, source.shape[1], LANES):
            place = i * out.shape[1] + c
            store(out, place, load(out, place) + load(source, i * source.shape[1] + c))


@compact
def compose(system: LinearMatrices, inputs: int) -> None:
    dense.multiply(1.0, system.motion, system.design, system.seen)
    loadings, shocks_seen = system.motion[inputs:], system.seen[inputs:]
    dense.multiply_t(1.0, loadings, loadings, system.state_noise)
    dense.multiply_t(1.0, shocks_seen, loadings, system.cross_noise)
    dense.add_product_t(system.noise, 1.0, shocks_seen, shocks_seen, system.series_noise)
    dense.transpose(system.motion[:inputs], system.motion_t)
    dense.transpose(system.seen[:inputs], system.seen_t)
    dense.clear(system.variances)
    for i in range(len(loadings)):
        for j in range(len(system.design)):
            system.variances[0, j] += loadings[i, j] * loadings[i, j]


@compact
def compose_back(
    system: LinearMatrices, inputs: int, bar: LinearMatrices, tall: Floats, wide: Floats
) -> None:
    """`tall` and `wide` are room for the transposes of `cross_noise` and `design`."""
    loadings, shocks_seen = system.motion[inputs:], system.seen[inputs:]
    loadings_bar, shocks_seen_bar = bar.motion[inputs:], bar.seen[inputs:]
    dense.transpose(bar.cross_noise, tall)
    dense.add_product(loadings_bar, 2.0, loadings, bar.state_noise, loadings_bar)
    dense.add_product(loadings_bar, 1.0, shocks_seen, bar.cross_noise, loadings_bar)
    dense.add_product(shocks_seen_bar, 1.0, loadings, tall, shocks_seen_bar)
    dense.add_product(shocks_seen_bar, 2.0, shocks_seen, bar.series_noise, shocks_seen_bar)
    dense.add(1.0, bar.series_noise, bar.noise)
    dense.transpose(system.design, wide)
    dense.add_product(bar.motion, 1.0, bar.seen, wide, bar.motion)
    dense.add_product_t(bar.design, 1.0, system.motion, bar.seen, bar.design)
