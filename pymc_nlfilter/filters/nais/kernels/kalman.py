"""NAIS's Kalman filter and its derivatives, in loops: for models too large to unroll.

A vector of paths at a time goes forwards through the filter, and backwards through the smoother,
which gives the scores. Their own adjoint is a Hessian times a direction, which the same code gives
when it runs on jets.

The three model functions map the drivers and a direction to the jets of an equation. The start
counts as dynamics whose transition is zero. The measurement's intercept has y subtracted, and an
unseen series reads 0 = 0 + N(0, 1).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.nais.kernels.contract import BATCH, NaisFunctions, NaisProblem, NaisSizes
from pymc_nlfilter.filters.nais.kernels.jets import JetSpace, add_to, clear, place
from pymc_nlfilter.filters.nais.kernels.kalman_steps import (
    JetEquation,
    JetRecord,
    JetScratch,
    predict,
    predict_adjoint,
    take_equation,
    take_record,
    take_scratch,
    update,
    update_adjoint,
)
from pymc_nlfilter.filters.nais.kernels.tasks import (
    LIKELIHOOD_ADJOINT,
    MOMENTS,
    SCORES,
    SCORES_ADJOINT,
)
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import callee, inline, routine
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


class _Half(NamedTuple):
    """The jets of a prediction or an update: its equation, the slopes in that, and the cotangents
    for the model function."""

    equation: JetEquation
    bars: JetEquation
    cotangents: JetEquation


class _Pool(NamedTuple):
    """The places of all jets. A record for each period follows them."""

    dynamics: _Half
    measurement: _Half
    scratch: JetScratch
    first_record: int
    record_size: int


class _Bench(NamedTuple):
    """For one vector of paths. `points` holds each period's drivers, and then a direction."""

    space: JetSpace
    points: Floats
    points_bar: Floats
    scores: Floats
    spare_theta_bar: Floats


class _ModelCall(NamedTuple):
    """A model function on the data of period t, and the drivers of the period `source`."""

    function: Integers
    t: int
    source: int


@inline
def _moving(functions: NaisFunctions, t: int) -> _ModelCall:
    return _ModelCall(functions.dynamics if t else functions.initial, t, max(t - 1, 0))


@inline
def _take_half(room: Room, rows: int, n: int) -> _Half:
    equation, bars = take_equation(room, rows, n), take_equation(room, rows, n)
    return _Half(equation, bars, take_equation(room, rows, n))


@routine
def _pool(sizes: NaisSizes) -> _Pool:
    n, k, room = sizes.linear, sizes.series, measuring()
    dynamics, measurement = _take_half(room, n, n), _take_half(room, k, n)
    scratch = take_scratch(room, n, k)
    first_record = used(room)
    take_record(room, n, k)
    return _Pool(dynamics, measurement, scratch, first_record, used(room) - first_record)


@routine
def _record(sizes: NaisSizes, first: int, size: int, t: int) -> JetRecord:
    room = measuring()
    take(room, (first + max(t, 0) * size,))
    return take_record(room, sizes.linear, sizes.series)


@inline
def _lay_out(room: Room, sizes: NaisSizes, periods: int, n_theta: int, order: int) -> _Bench:
    jets = _pool(sizes)
    pool = take(room, (jets.first_record + periods * jets.record_size, LANES))
    points = take(room, (periods, 2 * sizes.latent, LANES))
    points_bar = take(room, (2 * sizes.latent, LANES))
    scores = take(room, (periods, sizes.latent, LANES))
    spare_theta_bar = take(room, (n_theta, LANES))
    space = JetSpace(pool, take_integers(room, (sizes.linear + sizes.series,)), order)
    return _Bench(space, points, points_bar, scores, spare_theta_bar)


@routine
def _evaluate(problem: NaisProblem, call: _ModelCall, bench: _Bench, equation: JetEquation) -> None:
    points, outputs = bench.points[call.source], bench.space.pool[equation.intercept.start :]
    evaluate(call.function[0], problem.theta, problem.rows[call.t], points, outputs, LANES)


@routine
def _write_cotangents(
    space: JetSpace, bars: JetEquation, cotangents: JetEquation, weight: simd.Lanes
) -> None:
    """The derivative of slope . outputs along the direction is that of the slope times the
    outputs, plus the slope times that of the outputs."""
    pool, _, order = space
    shift, counts = cotangents.intercept.start - bars.intercept.start, simd.absolute(weight)
    for bar in bars:
        size = bar.rows * bar.columns
        for element in range(bar.start, bar.start + size):
            last = weight * simd.load(pool, (element + (order - 1) * size) * LANES)
            first = weight * simd.load(pool, element * LANES) if order == 2 else simd.splat(0.0)
            at = (element + shift) * LANES
            simd.store(pool, at, simd.where_positive(counts, last, 0.0))
            simd.store(pool, at + size * LANES, simd.where_positive(counts, first, 0.0))


@routine
def _evaluate_adjoint(
    problem: NaisProblem,
    call: _ModelCall,
    bench: _Bench,
    cotangents: JetEquation,
    theta_bar: Floats,
) -> None:
    """It adds to the scores of the drivers that the function has read."""
    points, outputs_bar = bench.points[call.source], bench.space.pool[cotangents.intercept.start :]
    row, points_bar, scores = problem.rows[call.t], bench.points_bar, bench.scores[call.source]
    address = call.function[1]
    pull_back(address, problem.theta, row, points, outputs_bar, points_bar, theta_bar, LANES)
    for i in range(len(scores)):
        add_to(scores, i * LANES, simd.load(points_bar, i * LANES))


@routine
def _filter(problem: NaisProblem, bench: _Bench) -> simd.Lanes:
    """The log-likelihood of the bench's paths."""
    functions, sizes = named(NaisFunctions, problem.functions), named(NaisSizes, problem.sizes)
    jets, space, misfit = _pool(sizes), bench.space, simd.splat(0.0)
    dynamics, measurement = jets.dynamics.equation, jets.measurement.equation
    for t in range(len(problem.rows)):
        check_interrupt(t, (sizes.linear + sizes.series) ** 3)
        last = _record(sizes, jets.first_record, jets.record_size, t - 1).filtered
        record = _record(sizes, jets.first_record, jets.record_size, t)
        _evaluate(problem, _moving(functions, t), bench, dynamics)
        predict(space, dynamics, last, t > 0, record.predicted, jets.scratch)
        _evaluate(problem, _ModelCall(functions.measurement, t, t), bench, measurement)
        misfit += update(space, measurement, record, jets.scratch)
        for series in range(sizes.series):
            misfit += problem.rows[t, sizes.series + series] * math.log(2 * math.pi)
    return -0.5 * misfit


@routine
def _filter_adjoint(
    problem: NaisProblem, bench: _Bench, weight: simd.Lanes, theta_bar: Floats
) -> None:
    """Add the slopes of weight * log-likelihood to the bench's scores and to `theta_bar`."""
    functions, sizes = named(NaisFunctions, problem.functions), named(NaisSizes, problem.sizes)
    jets, space = _pool(sizes), bench.space
    clear(space, jets.scratch.r)
    clear(space, jets.scratch.big_n)
    for t in range(len(problem.rows) - 1, -1, -1):
        (equation, bars, cotangents), call = (
            jets.measurement,
            _ModelCall(functions.measurement, t, t),
        )
        record = _record(sizes, jets.first_record, jets.record_size, t)
        _evaluate(problem, call, bench, equation)
        update_adjoint(space, equation.matrix, record, sizes.design_varies > 0, bars, jets.scratch)
        _write_cotangents(space, bars, cotangents, weight)
        _evaluate_adjoint(problem, call, bench, cotangents, theta_bar)

        (equation, bars, cotangents), call = jets.dynamics, _moving(functions, t)
        last = _record(sizes, jets.first_record, jets.record_size, t - 1).filtered
        _evaluate(problem, call, bench, equation)
        needs_matrix = t > 0 and sizes.transition_varies > 0
        predict_adjoint(space, equation.matrix, last, needs_matrix, bars, jets.scratch)
        _write_cotangents(space, bars, cotangents, weight)
        _evaluate_adjoint(problem, call, bench, cotangents, theta_bar)


class _Columns(NamedTuple):
    """Where one vector of lanes has a variable for each driver, on a tape."""

    tape: Floats
    first: int
    width: int
    lanes: int


@inline
def _at(columns: _Columns, t: int, driver: int) -> int:
    return columns.first + t * columns.width + driver * columns.lanes


@routine
def _load_points(bench: _Bench, drivers: _Columns, directions: _Columns) -> None:
    """Directions are cotangents, which are reset once read. Without jets there are none."""
    periods, d = bench.scores.shape[:2]
    for t in range(periods):
        for i in range(d):
            direction = simd.splat(0.0)
            if bench.space.order == 2:
                direction = simd.load(directions.tape, _at(directions, t, i))
                simd.store(directions.tape, _at(directions, t, i), 0.0)
            simd.store(bench.points[t], i * LANES, simd.load(drivers.tape, _at(drivers, t, i)))
            simd.store(bench.points[t], (d + i) * LANES, direction)
            simd.store(bench.scores[t], i * LANES, 0.0)


@routine
def _store_scores(scores: Floats, target: _Columns, adds: bool) -> None:
    for t in range(len(scores)):
        for i in range(scores.shape[1]):
            at, score = _at(target, t, i), simd.load(scores[t], i * LANES)
            simd.store(target.tape, at, score + simd.load(target.tape, at) if adds else score)


@routine
def _store_moments(sizes: NaisSizes, periods: int, pool: Floats, moments: Floats) -> None:
    """For the last two periods: the filtered mean, and the covariance's lower triangle."""
    jets, at = _pool(sizes), 0
    for t in range(periods - 2, periods):
        mean, cov = _record(sizes, jets.first_record, jets.record_size, t).filtered
        for i in range(sizes.linear):
            simd.store(moments, at, simd.load(pool, place(mean, 0, i)))
            at += BATCH
        for i in range(sizes.linear):
            for j in range(i + 1):
                simd.store(moments, at, simd.load(pool, place(cov, i, j)))
                at += BATCH


@inline
def _unless_overflowed(loglik: simd.Lanes, weight: simd.Lanes) -> simd.Lanes:
    return simd.where_positive(math.inf - simd.absolute(loglik), weight, 0.0)


@routine
def _on_draws(
    problem: NaisProblem,
    task: int,
    bench: _Bench,
    tape: Floats,
    other: Floats,
    weights: Floats,
    theta_bar: Floats,
) -> None:
    sizes = named(NaisSizes, problem.sizes)
    for lane in range(0, BATCH, LANES):
        paths = _Columns(tape, lane, sizes.draw_width, int64(BATCH))
        _load_points(bench, paths, paths)
        loglik = _filter(problem, bench)
        if task == LIKELIHOOD_ADJOINT:
            weight = _unless_overflowed(loglik, simd.load(weights, lane))
            _filter_adjoint(problem, bench, weight, theta_bar)
            paths_bar = _Columns(other, lane, sizes.draw_width, int64(BATCH))
            _store_scores(bench.scores, paths_bar, np.bool_(True))
        else:
            add_to(weights, lane, loglik)
        if task == MOMENTS:
            _store_moments(sizes, len(problem.rows), bench.space.pool, other[lane:])


@routine
def _on_nodes(
    problem: NaisProblem, task: int, bench: _Bench, tape: Floats, other: Floats, theta_bar: Floats
) -> None:
    sizes, is_adjoint = named(NaisSizes, problem.sizes), task == SCORES_ADJOINT
    for lane in range(0, sizes.nodes, LANES):
        nodes, scores = sizes.nodes_column + lane, sizes.scores_column + lane
        width, lanes = sizes.fit_width, sizes.nodes
        scores_bar = _Columns(other, scores, width, lanes)
        _load_points(bench, _Columns(tape, nodes, width, lanes), scores_bar)
        weight = _unless_overflowed(_filter(problem, bench), simd.splat(1.0))
        if is_adjoint:
            _filter_adjoint(problem, bench, weight, theta_bar)
            _store_scores(bench.scores, _Columns(other, nodes, width, lanes), is_adjoint)
        else:
            _filter_adjoint(problem, bench, weight, bench.spare_theta_bar)
            _store_scores(bench.scores, _Columns(tape, scores, width, lanes), is_adjoint)


@callee
def perform(
    task: int,
    functions: Integers,
    numbers: Integers,
    theta: Floats,
    rows: Floats,
    tape: Floats,
    other: Floats,
    weights: Floats,
    theta_bar: Floats,
) -> None:
    """One of the tasks that `kernels.tasks` describes."""
    problem, sizes = NaisProblem(functions, numbers, theta, theta, rows), named(NaisSizes, numbers)
    order, room = 2 if task == SCORES_ADJOINT else 1, measuring()
    _lay_out(room, sizes, len(rows), len(theta), order)
    scratch = allocate(used(room))
    bench = _lay_out(within(scratch), sizes, len(rows), len(theta), order)
    if task in (SCORES, SCORES_ADJOINT):
        for i in range(len(theta)):
            simd.store(bench.spare_theta_bar, i * LANES, 0.0)
        _on_nodes(problem, task, bench, tape, other, theta_bar)
    else:
        _on_draws(problem, task, bench, tape, other, weights, theta_bar)
    release(scratch)
