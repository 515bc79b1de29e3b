"""Moving particles into the next period, a block at a time."""

import numpy as np
from numba import boolean

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.particle.kernels.contract import (
    BLOCK,
    FRESH,
    GIVEN,
    MoveBlock,
    Mover,
    Parents,
    ParticleKernels,
    ParticleSizes,
    Swarm,
    blocks_of,
    call_solve,
    move_functions,
    move_sizes,
    run_function,
)
from pymc_nlfilter.filters.particle.kernels.histograms import place_uniforms
from pymc_nlfilter.kernels import random
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import callee, inline
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import named

_MOST_SEARCHES = 20


@inline
def _read(source: Floats, begin: int, rows: Floats, length: int) -> None:
    """Fill a block's `rows` from the columns of a wider array that start at `begin`."""
    for i in range(len(rows)):
        for p in range(0, length, LANES):
            store(rows, i * BLOCK + p, load(source, i * source.shape[1] + begin + p))


@inline
def _write(rows: Floats, target: Floats, begin: int, length: int) -> None:
    for i in range(len(rows)):
        for p in range(0, length, LANES):
            store(target, i * target.shape[1] + begin + p, load(rows, i * BLOCK + p))


@inline
def _inherit(parents: Parents, swarm: Swarm, begin: int, particle: Floats, length: int) -> None:
    if not parents.is_resampled:
        _read(parents.cloud, begin, particle, length)
        return
    for i in range(len(particle)):
        for p in range(length):
            ancestor = np.uintp(swarm.ancestors[np.uintp(begin + p)])
            particle[i, np.uintp(p)] = parents.cloud[i, ancestor]


@inline
def _search(mover: Mover, block: MoveBlock, length: int) -> None:
    """Improve a block's plans until all have settled. No random number enters, so nor does bias."""
    n, each_stops = len(block.plan), named(ParticleSizes, mover.numbers).is_replayable
    for p in range(0, n * BLOCK, LANES):
        store(block.plan, p, 0.0)
    for p in range(0, length, LANES):
        store(block.is_searching, p, 1.0)
    for _ in range(_MOST_SEARCHES):
        run_function(mover, move_functions(mover.functions, mover.t).search, block, length)
        unsettled = simd.splat(0.0)
        for p in range(0, length, LANES):
            is_searching = load(block.is_searching, p)
            for at in range(p, n * BLOCK, BLOCK):
                new, old = load(block.outputs, at), load(block.plan, at)
                store(block.plan, at, simd.where_positive(is_searching, new, old))
            goes_on = is_searching * load(block.outputs, n * BLOCK + p)
            store(block.is_searching, p, goes_on if each_stops else is_searching)
            unsettled += goes_on
        if simd.total(unsettled) == 0:
            break


@inline
def _make_noise(state: random.State, source: int, normals: int, noise: Floats) -> None:
    if source == FRESH:
        random.fill_normal(state, noise, np.int64(0), normals * BLOCK)
        random.fill_uniform(state, noise, normals * BLOCK, len(noise) * BLOCK)
    else:
        for p in range(0, len(noise) * BLOCK, LANES):
            store(noise, p, 0.0 if p < normals * BLOCK else 0.5)


@callee
def move_swarm(
    mover: Mover, state: random.State, parents: Parents, swarm: Swarm, source: int
) -> None:
    """`contract.propagate`."""
    block, move = blocks_of(mover)[0], move_sizes(mover.numbers, mover.t)
    width, solver = len(block.particle), named(ParticleKernels, mover.functions).solve[0]
    capacity, explores = len(swarm.increments), boolean(True)
    for begin in range(0, capacity, BLOCK):
        check_interrupt(mover.t + begin // BLOCK, 20 * len(mover.blocks))
        length = min(BLOCK, capacity - begin)
        _inherit(parents, swarm, begin, block.particle, length)
        if move.plan:
            _search(mover, block, length)
        if source == GIVEN:
            _read(swarm.noise, begin, block.noise, length)
        else:
            _make_noise(state, source, move.normals, block.noise)
            if len(swarm.noise):
                _write(block.noise, swarm.noise, begin, length)
        if move.tabulated:
            place_uniforms(mover, block, length)
        if move.shocks:
            # Most models have one root, and a period's first block shows whether this one does.
            has_others = call_solve(solver, (mover, state, length, explores))
            explores = has_others or (explores and begin > 0)
        run_function(mover, move_functions(mover.functions, mover.t).draw, block, length)
        _write(block.outputs[:width], swarm.cloud, begin, length)
        for p in range(0, length, LANES):
            store(swarm.increments, begin + p, load(block.outputs, width * BLOCK + p))
    for p in range(capacity if len(parents.offsets) else 0):
        swarm.increments[p] += parents.offsets[swarm.ancestors[p]]
