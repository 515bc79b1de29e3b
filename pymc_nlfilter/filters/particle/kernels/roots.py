"""The shocks that reproduce series without noise, by Newton's method along a few directions.

There may be several solutions, as for the square of a state. Then the particle takes one of them,
in proportion to their weights, and the sum of the weights.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.particle.kernels.contract import (
    BLOCK,
    MOST_ROOTS,
    MoveBlock,
    Mover,
    RootBlock,
    blocks_of,
    move_functions,
    run_function,
)
from pymc_nlfilter.kernels import random
from pymc_nlfilter.native.jit import callee, inline, routine

_MOST_STEPS, _MOST_PAIRS = 40, 24
# Further searches start this many standard deviations from the prediction, in opposite pairs.
_REACH = 4.0
# Roots this close are the same, and a log weight this far below another root's is nothing.
_SAME, _NEGLIGIBLE = 1e-4, 14.0


@routine
def _copy(source: Floats, target: Floats, length: int) -> None:
    for i in range(len(target)):
        for p in range(length):
            target[i, p] = source[i, p]


@routine
def _newton(mover: Mover, block: MoveBlock, length: int) -> None:
    """Afterwards the outputs hold the shocks and their log weight, which is NaN without a root."""
    n = len(block.shocks)
    for _ in range(_MOST_STEPS):
        run_function(mover, move_functions(mover.functions, mover.t).newton, block, length)
        _copy(block.outputs, block.shocks, length)
        is_moving = False
        for p in range(length):
            is_moving |= block.outputs[n + 1, p] > 0
        if not is_moving:
            break


@routine
def _keep_new(outputs: Floats, found: RootBlock, length: int) -> bool:
    """Add the roots that are new and matter, and say whether there were any."""
    n, has_new = len(found.base), False
    for p in range(length):
        count, log_weight = found.n_roots[p], outputs[n, p]
        is_new = log_weight > -math.inf and count < MOST_ROOTS
        for root in range(count):
            distance = 0.0
            for i in range(n):
                distance += abs(found.roots[root, i, p] - outputs[i, p])
            is_new &= distance > _SAME and log_weight > found.roots[root, n, p] - _NEGLIGIBLE
        for i in range(n + 1 if is_new else 0):
            found.roots[count, i, p] = outputs[i, p]
        found.n_roots[p] += is_new
        has_new |= is_new
    return has_new


@routine
def _start_aside(block: MoveBlock, found: RootBlock, reach: float, length: int) -> None:
    k = len(found.offsets)
    for p in range(length):
        square = 0.0
        for j in range(k):
            square += found.offsets[j, p] * found.offsets[j, p]
        for i in range(len(block.shocks)):
            step = 0.0
            for j in range(k):
                step += block.directions[i * k + j, p] * found.offsets[j, p]
            block.shocks[i, p] = found.base[i, p] + step * reach / math.sqrt(square)


@inline
def _rank(roots: Floats, root: int, p: int) -> float:
    """An order among the roots that does not depend on how they were found."""
    rank = 0.0
    for i in range(roots.shape[1] - 1):
        rank += roots[root, i, p] * math.sqrt(i + 1)
    return rank


@routine
def _choose(block: MoveBlock, found: RootBlock, p: int) -> None:
    """The last of the particle's normals decides."""
    roots, count, n = found.roots, found.n_roots[p], len(block.shocks)
    top, mass, lowest = -math.inf, 0.0, math.inf
    for root in range(count):
        top = max(top, roots[root, n, p])
    for root in range(count):
        mass += math.exp(roots[root, n, p] - top)
    block.log_weight[p] += top + math.log(mass)
    share = 0.5 * math.erfc(block.noise[-1, p] * math.sqrt(0.5))
    for root in range(count):
        rank, up_to = _rank(roots, root, p), 0.0
        for other in range(count):
            up_to += math.exp(roots[other, n, p] - top) * (_rank(roots, other, p) <= rank)
        if up_to >= share * mass and rank < lowest:
            lowest = rank
            for i in range(n):
                block.shocks[i, p] = roots[root, i, p]


@routine
def _explore(
    mover: Mover, state: random.State, block: MoveBlock, found: RootBlock, length: int
) -> bool:
    """Search from other starts, until a pair of them finds nothing. Says whether any did."""
    for p in range(length):
        found.n_roots[p] = 0
    _keep_new(block.outputs, found, length)
    has_others = False
    for _ in range(_MOST_PAIRS):
        random.fill_normal(state, found.offsets, 0, len(found.offsets) * BLOCK)
        has_new = False
        for reach in (_REACH, -_REACH):
            _start_aside(block, found, reach, length)
            _newton(mover, block, length)
            has_new |= _keep_new(block.outputs, found, length)
        if not has_new:
            break
        has_others = True
    for p in range(length):
        _choose(block, found, p)
    return has_others


@callee
def solve(mover: Mover, state: random.State, length: int, explores: bool) -> bool:
    """Fill the block's shocks and log weights. Says whether exploring found further roots."""
    block, found = blocks_of(mover)
    n, n_directions = len(block.shocks), len(block.directions)
    run_function(mover, move_functions(mover.functions, mover.t).frame, block, length)
    _copy(block.outputs, block.shocks, length)
    _copy(block.outputs, found.base, length)
    _copy(block.outputs[n:], block.directions, length)
    for p in range(length):
        block.log_weight[p] = block.outputs[n + n_directions, p]
    _newton(mover, block, length)
    if explores:
        return _explore(mover, state, block, found, length)
    for p in range(length):
        block.log_weight[p] += block.outputs[n, p]
    return False
