"""Paths from a fitted density and their weights, a batch at a time."""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.nais.kernels.contract import (
    BATCH,
    NaisFunctions,
    NaisProblem,
    NaisSizes,
    Tapes,
    run_routine,
    run_routine_adjoint,
)
from pymc_nlfilter.filters.nais.kernels.density import set_to_zero
from pymc_nlfilter.filters.nais.kernels.tasks import (
    LIKELIHOOD,
    LIKELIHOOD_ADJOINT,
    MOMENTS,
    run_kalman,
)
from pymc_nlfilter.kernels import random
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import allocating, inline, kernel, routine
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    measuring,
    named,
    release,
    take,
    used,
    within,
)


class Batch(NamedTuple):
    """The tape starts with the paths. `moments` is room for the Kalman kernel's, if wanted."""

    log_weights: Floats
    tape: Floats
    noise: Floats
    moments: Floats


@inline
def lay_out_batch(room: Room, sizes: NaisSizes, periods: int, n_moments: int) -> Batch:
    return Batch(
        log_weights=take(room, (BATCH,)),
        tape=take(room, ((periods + 1) * sizes.draw_width,)),
        noise=take(room, ((periods + 1) * sizes.noise_width,)),
        moments=take(room, (2 * n_moments * BATCH,)),
    )


@allocating
def _weigh(problem: NaisProblem, density: Floats, batch: Batch) -> None:
    """Turn a batch's noise into paths and log weights. A draw that has overflowed, or has left the
    states for which the model is defined, has no weight."""
    addresses, log_weights = named(NaisFunctions, problem.functions).draw, batch.log_weights
    set_to_zero(log_weights)
    run_routine(problem, addresses, batch.noise, Tapes(density, log_weights, batch.tape))
    if named(NaisSizes, problem.sizes).is_looped:
        task = MOMENTS if len(batch.moments) else LIKELIHOOD
        run_kalman(problem, task, batch.tape, batch.moments, log_weights, problem.rows)
    for lane in range(BATCH):
        if math.isnan(log_weights[lane]):
            log_weights[lane] = -math.inf


@allocating
def draw(problem: NaisProblem, density: Floats, index: int, batch: Batch) -> None:
    """Fill the batch with this `index`, whose random numbers depend on nothing but the key."""
    sizes, generator = named(NaisSizes, problem.sizes), random.new_state()
    random.start(generator, sizes.key, index)
    random.fill_normal(generator, batch.noise, np.int64(0), len(problem.rows) * sizes.noise_width)
    _weigh(problem, density, batch)
    for lane in range(sizes.draws - index * BATCH, BATCH):
        batch.log_weights[lane] = -math.inf


@allocating
def draw_adjoint(
    problem: NaisProblem, density: Floats, batch: Batch, bars: Tapes, theta_bar: Floats
) -> None:
    """`bars` are the cotangents of the density, of the log weights and of the batch's tape."""
    if named(NaisSizes, problem.sizes).is_looped:
        task = np.int64(LIKELIHOOD_ADJOINT)
        run_kalman(problem, task, batch.tape, bars.work, bars.result, theta_bar)
    addresses = named(NaisFunctions, problem.functions).draw
    tapes = Tapes(density, batch.log_weights, batch.tape)
    run_routine_adjoint(problem, addresses, batch.noise, tapes, bars, theta_bar)


@kernel
def draw_paths(
    functions: Integers,
    numbers: Integers,
    constants: Floats,
    theta: Floats,
    rows: Floats,
    density: Floats,
    index: int,
    buffer: Floats,
) -> None:
    """`draw`, into a `buffer` that `lay_out_batch` describes."""
    batch = lay_out_batch(within(buffer), named(NaisSizes, numbers), len(rows), np.int64(0))
    draw(NaisProblem(functions, numbers, constants, theta, rows), density, index, batch)


@routine
def _fill_paired_noise(
    generator: random.State, sizes: NaisSizes, periods: int, index: int, noise: Floats
) -> None:
    """Every second batch mirrors the one before. A period's noise does not depend on how many
    follow, so the estimates for samples of neighbouring lengths share their errors."""
    if index % 2:
        for i in range(periods * sizes.noise_width):
            noise[i] = -noise[i]
        return
    random.start(generator, sizes.key, index)
    for t in range(periods):
        random.fill_normal(generator, noise, t * sizes.noise_width, (t + 1) * sizes.noise_width)


@routine
def _copy_ends(sizes: NaisSizes, periods: int, batch: Batch, first: int, ends: Floats) -> None:
    n_moments = ends.shape[1] - sizes.latent
    for end in range(2):
        row = batch.tape[max(periods - 2 + end, 0) * sizes.draw_width :]
        moments = (
            batch.moments[end * n_moments * BATCH :]
            if sizes.is_looped
            else row[sizes.moments_column :]
        )
        for lane in range(BATCH):
            for i in range(sizes.latent):
                ends[end, sizes.linear + i, first + lane] = row[i * BATCH + lane]
            for i in range(n_moments):
                place = i if i < sizes.linear else i + sizes.latent
                ends[end, place, first + lane] = moments[i * BATCH + lane]


@kernel
def draw_ends(
    functions: Integers,
    numbers: Integers,
    constants: Floats,
    theta: Floats,
    rows: Floats,
    density: Floats,
) -> tuple[Floats, Floats]:
    """Log weights, and the paths' last two periods as `filters.weighted` lays out draws: (2, width,
    draws). The number of draws is rounded up to whole batches."""
    problem, periods = NaisProblem(functions, numbers, constants, theta, rows), len(rows)
    sizes, room, generator = named(NaisSizes, numbers), measuring(), random.new_state()
    n_moments, count = sizes.linear * (sizes.linear + 3) // 2, -(-sizes.draws // BATCH) * BATCH
    lay_out_batch(room, sizes, periods, n_moments)
    scratch = allocate(used(room))
    batch = lay_out_batch(within(scratch), sizes, periods, n_moments)
    log_weights, ends = allocate(count), allocate((2, sizes.latent + n_moments, count))
    for first in range(0, count, BATCH):
        check_interrupt(first // BATCH, 10 * len(batch.tape))
        _fill_paired_noise(generator, sizes, periods, first // BATCH, batch.noise)
        _weigh(problem, density, batch)
        _copy_ends(sizes, periods, batch, first, ends)
        for lane in range(BATCH):
            log_weights[first + lane] = batch.log_weights[lane]
    release(scratch)
    return log_weights, ends
