"""The linear filter's likelihood and its adjoint: the matrices, then the gains, then the data.

A diffuse start has kernels of its own, so that other models are spared compiling its steps.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.recursion import data_back
from pymc_nlfilter.filters.gaussian.linear.kernels import diffuse, low_rank, riccati
from pymc_nlfilter.filters.gaussian.linear.kernels.riccati import LinearBars, Prediction
from pymc_nlfilter.filters.gaussian.linear.kernels.system import (
    LinearRecords,
    LinearSizes,
    Source,
    add_corner,
    compose,
    compose_back,
    fill,
    fill_back,
    lay_out,
    lay_out_system,
    system_at,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import allocating, callee, compact, inline, kernel
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.slots import borrow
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


class _Problem(NamedTuple):
    sizes: LinearSizes
    numbers: Integers
    source: Source
    rows: Floats


@inline
def _pose(
    room: Room, functions: Integers, numbers: Integers, theta: Floats, rows: Floats
) -> _Problem:
    sizes = named(LinearSizes, numbers)
    source = borrow(functions), borrow(theta), take(room, (padded(sizes.most_varying),))
    return _Problem(sizes, borrow(numbers), source, borrow(rows))


@inline
def _count_systems(sizes: LinearSizes, periods: int) -> int:
    """The first, and the later ones."""
    return periods if sizes.varies else 2


@compact
def _is_covariance(cov: Floats, scale: Floats, spare: Floats) -> bool:
    dense.diagonal(cov, len(cov), scale)
    return dense.is_covariance(cov, scale, spare)


@compact
def _load(problem: _Problem, records: LinearRecords, now: Prediction, terms: Floats) -> bool:
    """Write the model's matrices; False if a covariance among them is none."""
    sizes, numbers, source, rows = problem
    records.phase[0] = records.phase[1] = 0
    fill(source, numbers[sizes.cov :], rows[0], records.start_cov)
    fill(source, numbers[sizes.flat_cov :], rows[0], records.start_flat)
    for t in range(len(rows)):
        fill(
            source, numbers[sizes.intercept if t else sizes.mean :], rows[t], records.predicted[t:]
        )
        fill(source, numbers[sizes.offset :], rows[t], records.expected[t:])
        records.source[t], records.constant[t], terms[t] = t, math.nan, math.nan
    for t in range(_count_systems(sizes, len(rows))):
        out = records.later[t * sizes.varies :] if t else records.first
        fill(source, numbers[sizes.later if t else sizes.first :], rows[t * sizes.varies], out)
        compose(
            system_at(sizes, records.first, records.later, t), sizes.read if t else sizes.states
        )
    noise = lay_out_system(within(records.first), sizes, sizes.states, 0).noise
    # The finite part of a diffuse start may be all rounding error.
    is_valid = sizes.flat > 0 or _is_covariance(records.start_cov, now.diagonal, now.square)
    return is_valid and _is_covariance(noise, now.diagonal, now.root)


@compact
def _load_back(problem: _Problem, records: LinearRecords, bars: LinearBars, out: Floats) -> None:
    sizes, numbers, source, rows = problem
    fill_back(source, numbers[sizes.cov :], rows[0], bars.start_cov, out)
    fill_back(source, numbers[sizes.flat_cov :], rows[0], bars.start_flat, out)
    for t in range(len(rows)):
        entry = numbers[sizes.intercept if t else sizes.mean :]
        fill_back(source, entry, rows[t], bars.predicted[t : t + 1], out)
        fill_back(source, numbers[sizes.offset :], rows[t], bars.expected[t : t + 1], out)
        if sizes.rows_vary:
            data_back(bars.expected[t:], rows, t, sizes.series, out)
    for t in range(_count_systems(sizes, len(rows))):
        system = system_at(sizes, records.first, records.later, t)
        bar, inputs = system_at(sizes, bars.first, bars.later, t), sizes.read if t else sizes.states
        # What the means of the periods that share this system add to its slopes.
        end = t + 1 if sizes.varies or not t else len(rows)
        dense.add_product_t(
            bar.design, 1.0, records.predicted[t:], bars.expected[t:end], bar.design
        )
        if t:
            motion_bar, means = bar.motion[:inputs], records.mean[t - 1 :]
            dense.add_product_t(motion_bar, 1.0, means, bars.predicted[t:end], motion_bar)
        compose_back(system, inputs, bar, bars.flipped, bars.wide)
        place, entry = t * sizes.varies, numbers[sizes.later if t else sizes.first :]
        fill_back(source, entry, rows[place], bars.later[place:][:1] if t else bars.first, out)


@compact
def _filter(problem: _Problem, records: LinearRecords, white: Floats, terms: Floats) -> None:
    """Carry the means, up to the first failure."""
    sizes, rows, k = problem.sizes, problem.rows, problem.sizes.series
    for t in range(len(rows)):
        system, held = system_at(sizes, records.first, records.later, t), records.source[t]
        state, series = records.predicted[t : t + 1], records.expected[t : t + 1]
        error, whitener = records.error[t : t + 1], records.whitener[held]
        terms[t] = records.constant[held]
        if not terms[t] > -math.inf:
            return
        if t:
            dense.add_product(state, 1.0, records.mean[t - 1 :], system.motion[: sizes.read], state)
        dense.add_product(series, 1.0, state, system.design, series)
        dense.clear(error)
        for j in range(k):
            error[0, j] = rows[t, j] - series[0, j] if rows[t, k + j] else 0.0
        dense.add_product(state, 1.0, error, records.gain[held], records.mean[t : t + 1])
        dense.clear(white)
        dense.add_matvec(whitener, error, white)
        dense.multiply(1.0, white, whitener, records.score[t : t + 1])
        # An overflow in the state reaches every series, as NaN where it has no weight.
        squares = 0.0 * series[0, 0]
        for j in range(k):
            squares += white[0, j] * white[0, j]
        terms[t] -= 0.5 * squares


@compact
def _filter_back(
    sizes: LinearSizes, records: LinearRecords, terms_bar: Floats, bars: LinearBars
) -> None:
    for t in range(len(terms_bar) - 1, -1, -1):
        system, score = system_at(sizes, records.first, records.later, t), records.score[t : t + 1]
        mean_bar, state_bar = bars.mean[t : t + 1], bars.predicted[t : t + 1]
        series_bar, mixed = bars.expected[t : t + 1], bars.mixed[t : t + 1]
        dense.add_matvec(records.gain[records.source[t]], mean_bar, mixed)
        dense.add(-1.0, mixed, series_bar)
        dense.add(0.5 * terms_bar[t], score, series_bar)
        dense.copy(series_bar, mixed)
        dense.add(0.5 * terms_bar[t], score, series_bar)
        add_corner(mean_bar, state_bar)
        dense.add_matvec(system.design, series_bar, state_bar)
        if t:
            dense.add_matvec(system.motion[: sizes.read], state_bar, bars.mean[t - 1 : t])


@inline
def _measure_shared(room: Room, sizes: LinearSizes) -> None:
    """Count the scratch that `_pose`, `low_rank` and `diffuse` may take."""
    take(room, (padded(sizes.most_varying) + sizes.extra_size + sizes.flat * padded(sizes.flat),))
    diffuse.lay_out_scratch(room, sizes, sizes.flat)


@allocating
def _forward_buffers(sizes: LinearSizes, periods: int) -> tuple[Floats, Floats, Floats]:
    """The terms, the workspace and scratch."""
    kept, room = measuring(), measuring()
    lay_out(kept, sizes, periods)
    _measure_shared(room, sizes)
    riccati.lay_out_prediction(room, sizes)
    return allocate(periods), allocate(used(kept)), allocate_zeros(used(room))


@allocating
def _backward_buffer(sizes: LinearSizes, periods: int) -> Floats:
    room = measuring()
    _measure_shared(room, sizes)
    riccati.lay_out_bars(room, sizes, periods)
    return allocate_zeros(used(room))


@kernel
def forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    sizes = named(LinearSizes, numbers)
    terms, workspace, spare = _forward_buffers(sizes, len(rows))
    room, records = within(spare), lay_out(within(workspace), sizes, len(rows))
    problem = _pose(room, functions, numbers, theta, rows)
    now = riccati.lay_out_prediction(room, sizes)
    if _load(problem, records, now, terms):
        begin = low_rank.run(sizes, records, problem.rows, now) if sizes.is_stationary else 0
        records.phase[0] = begin
        riccati.run(sizes, records, problem.rows, now, begin)
        _filter(problem, records, now.scale, terms)
    release(spare)
    return terms, workspace


@callee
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
    sizes = named(LinearSizes, numbers)
    spare = _backward_buffer(sizes, len(rows))
    room, records = within(spare), lay_out(within(workspace), sizes, len(rows))
    bars = riccati.lay_out_bars(room, sizes, len(rows))
    _filter_back(sizes, records, terms_bar, bars)
    riccati.run_back(sizes, records, terms_bar, bars, records.phase[0])
    if records.phase[0]:
        low_rank.run_back(sizes, records, terms_bar, bars, low_rank.lay_out(room, sizes))
    _load_back(_pose(room, functions, numbers, theta, rows), records, bars, theta_bar)
    release(spare)


@kernel
def diffuse_forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    sizes = named(LinearSizes, numbers)
    terms, workspace, spare = _forward_buffers(sizes, len(rows))
    room, records = within(spare), lay_out(within(workspace), sizes, len(rows))
    problem = _pose(room, functions, numbers, theta, rows)
    now = riccati.lay_out_prediction(room, sizes)
    if _load(problem, records, now, terms):
        records.phase[1] = rank = diffuse.factor(records, now.square, take(room, now.square.shape))
        scratch = diffuse.lay_out_scratch(room, sizes, rank)
        begin = diffuse.run(sizes, records, problem.rows, now, scratch)
        records.phase[0] = begin
        riccati.run(sizes, records, problem.rows, now, begin)
        _filter(problem, records, now.scale, terms)
    release(spare)
    return terms, workspace


@callee
def diffuse_adjoint(
    functions: Integers,
    numbers: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    sizes = named(LinearSizes, numbers)
    spare = _backward_buffer(sizes, len(rows))
    room, records = within(spare), lay_out(within(workspace), sizes, len(rows))
    bars = riccati.lay_out_bars(room, sizes, len(rows))
    _filter_back(sizes, records, terms_bar, bars)
    riccati.run_back(sizes, records, terms_bar, bars, records.phase[0])
    rank = records.phase[1]
    if rank:
        diffuse.run_back(
            sizes, records, terms_bar, bars, diffuse.lay_out_scratch(room, sizes, rank)
        )
    _load_back(_pose(room, functions, numbers, theta, rows), records, bars, theta_bar)
    release(spare)
