"""What the particle filter's engine and kernels agree on.

A particle is `width` numbers. What they mean, and how they move, is the model's affair. A *move*
makes the next particle and its log weight from the last one and from *noise*: standard normals,
and a uniform for each tabulated shock. The first period has a move of its own.

A *cloud* has a column for each particle: the particle, its log weight and its weight. The weights
sum to 1, and are 0 in the columns that pad the cloud to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import random
from pymc_nlfilter.native.calls import caller, evaluate
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.workspace import Room, named, take, take_integers, within

# Particles move in blocks that stay in the cache. An odd number of cache lines spreads the rows.
BLOCK = 120
# The most solutions that a particle's noise-free series may have.
MOST_ROOTS = 16
# Where a move's noise comes from: the generator, the swarm, or the middle of its distribution.
FRESH, GIVEN, CENTRAL = np.arange(3)


class ParticleKernels(NamedTuple):
    """They are called by address, so that each is compiled once, and only if it is used.

    The `MoveFunctions` of the first period and of the later ones follow these.
    """

    forward: Any
    move: Any
    solve: Any
    temper: Any


class MoveFunctions(NamedTuple):
    """Each reads the rows of a `MoveBlock`. A move may leave out any but the last."""

    search: Any  # -> the next plan, and whether to search on
    frame: Any  # -> the shocks to start from, the directions, and a log weight
    newton: Any  # -> the next shocks, their log weight if they are a root, and whether to go on
    density: Any  # a place -> each tabulated shock's density there
    draw: Any  # -> the particle and its log weight


class MoveSizes(NamedTuple):
    plan: int
    normals: int
    tabulated: int
    shocks: int  # that Newton's method solves for
    equations: int


class ParticleSizes(NamedTuple):
    """The `MoveSizes` of the first period and of the later ones follow these."""

    width: int
    series: int
    first_drawn: int  # a particle's rows from here up to `states` are states that it has drawn
    states: int
    checks_mass: int  # whether each tabulated density must integrate to 1
    is_tempered: int
    key: int = 0
    particles: int = 0
    looks_ahead: int = 0
    is_replayable: int = 0  # whether a move must not depend on the other particles
    watches: int = 0  # whether to count the independent particles


_N_SIZES, _N_MOVE_SIZES = len(ParticleSizes._fields), len(MoveSizes._fields)
_N_KERNELS, _N_MOVE_FUNCTIONS = len(ParticleKernels._fields), len(MoveFunctions._fields)
N_NUMBERS = _N_SIZES + 2 * _N_MOVE_SIZES


@inline
def move_sizes(numbers: Integers, t: int) -> MoveSizes:
    return named(MoveSizes, numbers[_N_SIZES + min(t, 1) * _N_MOVE_SIZES :])


@inline
def move_functions(functions: Integers, t: int) -> MoveFunctions:
    return named(MoveFunctions, functions[_N_KERNELS + min(t, 1) * _N_MOVE_FUNCTIONS :])


class MoveBlock(NamedTuple):
    """The arrays up to `log_weight` follow each other, and are the inputs of a move's functions.

    A *plan* is what a proposal works out before it draws, starting from zero.
    """

    particle: Floats
    plan: Floats
    noise: Floats
    heights: Floats
    shocks: Floats
    directions: Floats
    log_weight: Floats
    outputs: Floats
    is_searching: Floats


class RootBlock(NamedTuple):
    """For `kernels.roots`. Each of `roots` is the shocks and then their log weight."""

    base: Floats
    offsets: Floats
    roots: Floats
    n_roots: Integers


@inline
def lay_out_blocks(room: Room, width: int, move: MoveSizes) -> tuple[MoveBlock, RootBlock]:
    n_outputs = max(max(width, move.plan), move.shocks * (move.equations + 1)) + 1
    block = MoveBlock(
        particle=take(room, (width, BLOCK)),
        plan=take(room, (move.plan, BLOCK)),
        noise=take(room, (move.normals + move.tabulated, BLOCK)),
        heights=take(room, (move.tabulated, BLOCK)),
        shocks=take(room, (move.shocks, BLOCK)),
        directions=take(room, (move.shocks * move.equations, BLOCK)),
        log_weight=take(room, (BLOCK,)),
        outputs=take(room, (n_outputs, BLOCK)),
        is_searching=take(room, (BLOCK,)),
    )
    return block, RootBlock(
        base=take(room, (move.shocks, BLOCK)),
        offsets=take(room, (move.equations, BLOCK)),
        roots=take(room, (MOST_ROOTS if move.shocks else 0, move.shocks + 1, BLOCK)),
        n_roots=take_integers(room, (BLOCK,)),
    )


class Mover(NamedTuple):
    """All that moves particles into period t. `blocks` is room for `lay_out_blocks`."""

    functions: Integers
    numbers: Integers
    theta: Floats
    t: int
    row: Floats
    cumulative: Floats
    guides: Integers
    blocks: Floats


@inline
def blocks_of(mover: Mover) -> tuple[MoveBlock, RootBlock]:
    width, move = named(ParticleSizes, mover.numbers).width, move_sizes(mover.numbers, mover.t)
    return lay_out_blocks(within(mover.blocks), width, move)


@inline
def run_function(mover: Mover, addresses: Integers, block: MoveBlock, length: int) -> None:
    evaluate(addresses[0], mover.theta, mover.row, block.particle, block.outputs, length)


class Parents(NamedTuple):
    """The last cloud. `offsets`, unless empty, are added to the log weights of its children."""

    cloud: Floats
    offsets: Floats
    is_resampled: bool


class Swarm(NamedTuple):
    """A new cloud, and what made it. `noise` is empty unless it is wanted."""

    cloud: Floats
    increments: Floats
    noise: Floats
    ancestors: Integers


@inline
def take_swarm(room: Room, width: int, n_noise: int, capacity: int) -> Swarm:
    return Swarm(
        cloud=take(room, (width + 2, capacity)),
        increments=take(room, (capacity,)),
        noise=take(room, (n_noise, capacity)),
        ancestors=take_integers(room, (capacity + 4,)),
    )


_vector, _matrix, _integers = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_table, _state = types.int64[:, ::1], types.uint64[:, ::1]
_mover = types.NamedTuple(
    (_table, _integers, _vector, types.int64, _vector, _matrix, _table, _vector), Mover
)
_parents = types.NamedTuple((_matrix, _vector, types.boolean), Parents)
_swarm = types.NamedTuple((_matrix, _vector, _matrix, _integers), Swarm)
MOVE = types.none(_mover, _state, _parents, _swarm, types.int64)
SOLVE = types.boolean(_mover, _state, types.int64, types.boolean)
TEMPER = types.UniTuple(types.float64, 2)(_mover, _state, _parents, _swarm)
_call_move, call_solve, call_temper = caller(MOVE), caller(SOLVE), caller(TEMPER)


@inline
def propagate(
    mover: Mover, state: random.State, parents: Parents, swarm: Swarm, source: int
) -> None:
    """Fill the swarm's particles and the increments of their log weights, which may be NaN."""
    address = named(ParticleKernels, mover.functions).move[0]
    _call_move(address, (mover, state, parents, swarm, source))
