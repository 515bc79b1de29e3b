"""The particle filter's recursion: choose ancestors, move them, and weigh them.

The random numbers depend on the key and the period alone, so a period can be run again.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import boolean

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.particle.kernels.contract import (
    CENTRAL,
    FRESH,
    GIVEN,
    Mover,
    Parents,
    ParticleKernels,
    ParticleSizes,
    Swarm,
    call_temper,
    lay_out_blocks,
    move_functions,
    move_sizes,
    propagate,
    take_swarm,
)
from pymc_nlfilter.filters.particle.kernels.histograms import CELLS, tabulate
from pymc_nlfilter.filters.particle.kernels.weights import (
    count_independent,
    make_even,
    resample,
    reweigh,
)
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native.jit import allocating, callee, inline, kernel, routine
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    allocate_zeros,
    measuring,
    named,
    release,
    take,
    take_integers,
    used,
    within,
)

# Of the ancestors of an auxiliary filter, this share is drawn without looking ahead. That bounds
# the weights, and keeps the estimate unbiased where the look ahead says zero.
_BLIND_SHARE = 0.1


class Health(NamedTuple):
    """The workspace: the least effective numbers of particles, by weight and by descent."""

    weighted: float
    independent: float


class _Scratch(NamedTuple):
    histograms: Floats
    guides: Integers
    blocks: Floats
    cumulative: Floats
    offsets: Floats


@inline
def _most_noise(numbers: Integers) -> int:
    first, later = move_sizes(numbers, np.int64(0)), move_sizes(numbers, np.int64(1))
    return max(first.normals, later.normals + later.tabulated)


@routine
def _lay_out(room: Room, numbers: Integers) -> _Scratch:
    sizes, blocks = named(ParticleSizes, numbers), 0
    capacity, tabulated = padded(sizes.particles), move_sizes(numbers, np.int64(1)).tabulated
    for t in range(2):
        measured = measuring()
        lay_out_blocks(measured, sizes.width, move_sizes(numbers, t))
        blocks = max(blocks, used(measured))
    return _Scratch(
        blocks=take(room, (blocks,)),
        offsets=take(room, (capacity * sizes.looks_ahead,)),
        cumulative=take(room, (capacity + 1,)),
        histograms=take(room, (tabulated, CELLS + 1)),
        guides=take_integers(room, (tabulated, CELLS + 1)),
    )


@allocating
def _new_scratch(functions: Integers, numbers: Integers, theta: Floats) -> Floats:
    room = measuring()
    _lay_out(room, numbers)
    buffer = allocate(used(room))
    scratch, address = (
        _lay_out(within(buffer), numbers),
        move_functions(functions, np.int64(1)).density[0],
    )
    if len(scratch.histograms):
        checks_mass = named(ParticleSizes, numbers).checks_mass
        tabulate(address, theta, checks_mass, scratch.histograms, scratch.guides)
    return buffer


@allocating
def _mover(
    functions: Integers, numbers: Integers, theta: Floats, t: int, row: Floats, scratch: _Scratch
) -> Mover:
    return Mover(
        functions, numbers, theta, t, row, scratch.histograms, scratch.guides, scratch.blocks
    )


@inline
def _look_ahead(
    mover: Mover, state: random.State, last: Floats, swarm: Swarm, offsets: Floats
) -> float:
    """Pitt and Shephard's first stage: weigh each particle by its move without noise. The swarm's
    weights become the chances of being an ancestor, whose effective number is returned."""
    propagate(mover, state, Parents(last, offsets[:0], boolean(False)), swarm, CENTRAL)
    has_view = math.isfinite(reweigh(swarm.cloud, last[-2], swarm.increments, np.float64(1))[0])
    chances, squares = swarm.cloud[-1], 0.0
    for p in range(len(chances)):
        ahead = chances[p] if has_view else last[-1, p]
        chances[p] = (1 - _BLIND_SHARE) * ahead + _BLIND_SHARE * last[-1, p]
        offsets[p] = last[-2, p] - math.log(chances[p])
        squares += chances[p] * chances[p]
    return 1 / squares


@allocating
def _step(
    mover: Mover, scratch: _Scratch, last: Floats, ess: float, swarm: Swarm
) -> tuple[float, float, bool]:
    """Fill the swarm. Returns the term, the effective size, and whether there are ancestors: they
    are drawn if fewer than half of the particles count, and always for tempering."""
    sizes, t, state = named(ParticleSizes, mover.numbers), mover.t, random.new_state()
    random.start(state, sizes.key, 2 * t + 1)
    chances, offsets = last[-1], scratch.offsets[:0]
    if sizes.looks_ahead and t:
        ess = _look_ahead(mover, state, last, swarm, scratch.offsets)
        chances, offsets = swarm.cloud[-1], scratch.offsets
    is_resampled = 2 * ess < sizes.particles or sizes.is_tempered > 0
    if is_resampled:
        resample(state, chances, sizes.particles, scratch.cumulative, swarm.ancestors)
    parents = Parents(last, offsets if is_resampled else offsets[:0], is_resampled)
    random.start(state, sizes.key, 2 * t)
    if sizes.is_tempered:
        address = named(ParticleKernels, mover.functions).temper[0]
        term, ess = call_temper(address, (mover, state, parents, swarm))
        return term, ess, is_resampled
    propagate(mover, state, parents, swarm, FRESH)
    if is_resampled:
        make_even(swarm.cloud[-2], sizes.particles)
    before = swarm.cloud[-2] if is_resampled else last[-2]
    term, ess = reweigh(swarm.cloud, before, swarm.increments, np.float64(1))
    return term, ess, is_resampled


@routine
def _defer_unobserved(terms: Floats, rows: Floats, n_series: int) -> None:
    """Move the term of a period without data, which is only noise, to the next one with data."""
    carried = 0.0
    for t in range(len(terms)):
        carried += terms[t]
        if is_observed(rows[t], n_series) or not math.isfinite(carried):
            terms[t], carried = carried, 0.0
        else:
            terms[t] = 0.0


@inline
def _lay_out_run(room: Room, numbers: Integers) -> tuple[Swarm, Floats, Integers]:
    """A swarm, the cloud before it, and the origins of both."""
    sizes = named(ParticleSizes, numbers)
    capacity = padded(sizes.particles)
    swarm = take_swarm(room, sizes.width, _most_noise(numbers) * sizes.is_tempered, capacity)
    last = take(room, swarm.cloud.shape)
    return swarm, last, take_integers(room, (2, sizes.particles * sizes.watches))


@routine
def _fill_start(cloud: Floats, count: int, origins: Integers) -> None:
    """The cloud before the first period, of which only the weights are read."""
    make_even(cloud[-2], count)
    for p in range(count):
        cloud[-1, p] = 1 / count
    for p in range(len(origins)):
        origins[p] = p


@callee
def forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """The terms, and the `Health`. Only two clouds exist at a time."""
    terms = allocate_zeros(len(rows))
    sizes, room = named(ParticleSizes, numbers), measuring()
    _lay_out_run(room, numbers)
    clouds, buffer = allocate(used(room)), _new_scratch(functions, numbers, theta)
    swarm, last, both = _lay_out_run(within(clouds), numbers)
    scratch, earlier, origins = _lay_out(within(buffer), numbers), both[0], both[1]
    _fill_start(last, sizes.particles, earlier)
    ess, weighted, independent = float(sizes.particles), math.inf, math.inf
    for t in range(len(rows)):
        mover = _mover(functions, numbers, theta, t, rows[t], scratch)
        terms[t], ess, is_resampled = _step(mover, scratch, last, ess, swarm)
        if not math.isfinite(terms[t]):
            break
        weighted, cloud = min(weighted, ess), swarm.cloud
        if sizes.watches and is_resampled:
            count = count_independent(sizes, cloud, swarm.ancestors, earlier, origins)
            independent, earlier, origins = min(independent, count), origins, earlier
        last, swarm = cloud, Swarm(last, swarm.increments, swarm.noise, swarm.ancestors)
    _defer_unobserved(terms, rows, sizes.series)
    release(clouds)
    release(buffer)
    health = allocate(2)
    health[0], health[1] = Health(weighted, independent)
    return terms, health


# The same steps one at a time, for Python.


@kernel
def start(functions: Integers, numbers: Integers, theta: Floats) -> tuple[Floats, Floats, Integers]:
    """Scratch for the other kernels, and the cloud before the first period with its origins."""
    sizes = named(ParticleSizes, numbers)
    cloud = allocate_zeros((sizes.width + 2, padded(sizes.particles)))
    origins = allocate(sizes.particles, np.int64)
    _fill_start(cloud, sizes.particles, origins)
    return _new_scratch(functions, numbers, theta), cloud, origins


@kernel
def advance(
    functions: Integers,
    numbers: Integers,
    theta: Floats,
    buffer: Floats,
    t: int,
    row: Floats,
    last: Floats,
    ess: float,
    swarm: Swarm,
) -> tuple[float, float, bool]:
    scratch = _lay_out(within(buffer), numbers)
    return _step(_mover(functions, numbers, theta, t, row, scratch), scratch, last, ess, swarm)


@kernel
def replay(
    functions: Integers,
    numbers: Integers,
    theta: Floats,
    buffer: Floats,
    t: int,
    row: Floats,
    particles: Floats,
    swarm: Swarm,
) -> None:
    """Move each of the `particles` with the swarm's noise."""
    scratch, state = _lay_out(within(buffer), numbers), random.new_state()
    random.start(state, named(ParticleSizes, numbers).key, 2 * t)
    parents = Parents(particles, scratch.offsets[:0], boolean(False))
    propagate(_mover(functions, numbers, theta, t, row, scratch), state, parents, swarm, GIVEN)


@kernel
def trace_origins(
    numbers: Integers, cloud: Floats, ancestors: Integers, earlier: Integers
) -> tuple[float, Integers]:
    origins, sizes = allocate(len(earlier), np.int64), named(ParticleSizes, numbers)
    return count_independent(sizes, cloud, ancestors, earlier, origins), origins
