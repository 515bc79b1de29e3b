"""The rule of the central-difference and the unscented filters, for `rule`.

With L the lower Cholesky factor, f is evaluated at the mean and at `spread` times each column of L
to either side. Both filters are then the same sums of first and second differences,

    first_j = (f(+j) - f(-j)) / (2 spread),    second_j = f(+j) + f(-j) - 2 f(0),
    shift = sum_j second_j / (2 spread^2),     mean = f(0) + shift,    slope = first L^-1,
    residual = weights.second sum_j second_j second_j' + weights.shift shift shift'.

The points are a padded block for each side, and `features` finds the values there.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.features import (
    NEXT_SLOT,
    POINTS,
    POINTS_BAR,
    VALUES,
    find_values,
    values_back,
)
from pymc_nlfilter.filters.gaussian.kernels.rule import (
    GIVEN,
    RULE_MEAN,
    RULE_RESIDUAL,
    RULE_SLOPE,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import callee, compact, inline
from pymc_nlfilter.native.simd import load, maximum, minimum, ramp, splat, store, total
from pymc_nlfilter.native.slots import Matrix, Memory, at, numbered
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import named

_WEIGHTS, _FACTOR, _WHITENER, _FIRST, _SECOND, _SHIFT = numbered(6, NEXT_SLOT)
_SCALE, _SQUARE, _FLIPPED = numbered(3, NEXT_SLOT + 6)


class SigmaWeights(NamedTuple):
    spread: float
    second: float
    shift: float
    # Whether the state's covariance may be indefinite.
    is_checked: float


def matrices(q: int, m: int, n_means: int) -> list[Matrix]:
    """The slots that follow the weights."""
    kept, scratch = [(q, q), (q, q), (m, q), (m, q), (1, n_means)], [(1, q), (q, q), (q, m)]
    return [Matrix(*shape, kept=True) for shape in kept] + [Matrix(*shape) for shape in scratch]


@inline
def _weights_in(memory: Memory) -> SigmaWeights:
    return named(SigmaWeights, at(memory, _WEIGHTS)[0])


@inline
def _centre(factor: Floats) -> int:
    q, side = factor.shape
    return q if q < side else 2 * side


@compact
def _place(memory: Memory, points: Floats) -> None:
    given, factor, spread = at(memory, GIVEN), at(memory, _FACTOR), _weights_in(memory).spread
    (q, side), width = factor.shape, points.shape[1]
    for i in range(q):
        mean = splat(given[q, i])
        store(points, (i + 1) * width - LANES, mean)
        for c in range(0, side, LANES):
            step = spread * load(factor, i * side + c)
            store(points, i * width + c, mean + step)
            store(points, i * width + side + c, mean - step)


@compact
def _forward(functions: Integers, theta: Floats, row: Floats, memory: Memory) -> None:
    given, weights, scale = at(memory, GIVEN), _weights_in(memory), at(memory, _SCALE)
    root, factor, whitener = at(memory, _SQUARE), at(memory, _FACTOR), at(memory, _WHITENER)
    points, values, mean = at(memory, POINTS), at(memory, VALUES), at(memory, RULE_MEAN)
    (q, side), width = factor.shape, points.shape[1]
    dense.diagonal(given, q, scale)
    is_valid = not weights.is_checked or dense.is_covariance(given, scale, root)
    dense.cholesky(given, scale, 0.0, root)
    dense.transpose(root, factor)
    dense.whiten(root, whitener)
    _place(memory, points)
    find_values(functions, theta, row, weights.spread, memory)

    first, second, shift = at(memory, _FIRST), at(memory, _SECOND), at(memory, _SHIFT)
    half = 0.5 / weights.spread
    dense.clear(shift)
    for i in range(len(values)):
        centre, sums = values[i, _centre(factor)], splat(0.0)
        for c in range(0, side, LANES):
            up = load(values, i * width + c) - centre
            down = load(values, i * width + side + c) - centre
            sums += up + down
            if i < len(first):
                store(first, i * side + c, half * (up - down))
                store(second, i * side + c, up + down)
        shift[0, i] = 2 * half * half * total(sums)
        mean[0, i] = centre + shift[0, i] if is_valid else math.nan
    flipped, residual = at(memory, _FLIPPED), at(memory, RULE_RESIDUAL)
    dense.transpose(second, flipped)
    dense.multiply(1.0, first, whitener, at(memory, RULE_SLOPE))
    dense.multiply(weights.second, second, flipped, residual)
    if weights.shift:
        dense.add_product_t(residual, weights.shift, shift, shift, residual)


@inline
def _differences_back(memory: Memory, bar: Memory) -> None:
    """The cotangents of the function's values."""
    weights, factor, residual_bar = (
        _weights_in(memory),
        at(memory, _FACTOR),
        at(bar, RULE_RESIDUAL),
    )
    first_bar, second_bar, shift_bar = at(bar, _FIRST), at(bar, _SECOND), at(bar, _SHIFT)
    mean_bar, values_bar = at(bar, RULE_MEAN), at(bar, VALUES)
    dense.transpose(at(memory, _WHITENER), at(bar, _WHITENER))
    dense.multiply(1.0, at(bar, RULE_SLOPE), at(bar, _WHITENER), first_bar)
    dense.multiply(2 * weights.second, residual_bar, at(memory, _SECOND), second_bar)
    dense.copy(mean_bar, shift_bar)
    if weights.shift:
        weight = 2 * weights.shift
        dense.add_product(shift_bar, weight, at(memory, _SHIFT), residual_bar, shift_bar)
    side, width, half = factor.shape[1], values_bar.shape[1], 0.5 / weights.spread
    for i in range(len(values_bar)):
        store(values_bar, (i + 1) * width - LANES, 0.0)
        sums = splat(0.0)
        for c in range(0, side, LANES):
            even, odd = splat(2 * half * half * shift_bar[0, i]), splat(0.0)
            if i < len(first_bar):
                even += load(second_bar, i * side + c)
                odd = half * load(first_bar, i * side + c)
            sums += even
            store(values_bar, i * width + c, even + odd)
            store(values_bar, i * width + side + c, even - odd)
        values_bar[i, _centre(factor)] += mean_bar[0, i] - 2 * total(sums)


@compact
def _adjoint(
    functions: Integers, theta: Floats, row: Floats, memory: Memory, bar: Memory, theta_bar: Floats
) -> None:
    factor, whitener = at(memory, _FACTOR), at(memory, _WHITENER)
    points, points_bar = at(bar, POINTS), at(bar, POINTS_BAR)
    (q, side), width = factor.shape, points.shape[1]
    _differences_back(memory, bar)
    _place(memory, points)
    spread = _weights_in(memory).spread
    values_back(functions, theta, row, spread, memory, bar, theta_bar)
    given_bar, factor_bar, square = at(bar, GIVEN), at(bar, _FACTOR), at(bar, _SQUARE)
    for i in range(q):
        sums = load(points_bar, i * width + 2 * side) if q == side else splat(0.0)
        for c in range(0, side, LANES):
            up, down = load(points_bar, i * width + c), load(points_bar, i * width + side + c)
            sums += up + down
            store(factor_bar, i * side + c, spread * (up - down))
        given_bar[q, i] = total(sums)

    # With W the whitener and N the lower half of W dP W', dW = -N W and dL = dP W' - L N'.
    # This holds for a singular P too, while its rank does.
    dense.multiply_t(1.0, factor_bar, factor, square)
    dense.add_product_t(square, 1.0, at(memory, _FIRST), at(bar, _FIRST), square)
    for i in range(q):
        for c in range(0, side, LANES):
            share = minimum(maximum((i - c + 0.5) - ramp(), 0.0), 1.0)
            store(square, i * side + c, share * load(square, i * side + c))
    dense.add_product_t(factor_bar, -1.0, whitener, square, factor_bar)
    dense.multiply(1.0, factor_bar, whitener, given_bar[:q])


@callee
def forward(
    functions: Integers, theta: Floats, row: Floats, buffer: Floats, record: Floats, table: Integers
) -> None:
    _forward(functions, theta, row, (buffer, record, table))


@callee
def adjoint(
    functions: Integers,
    theta: Floats,
    row: Floats,
    buffer: Floats,
    record: Floats,
    table: Integers,
    bars: Floats,
    theta_bar: Floats,
) -> None:
    _adjoint(functions, theta, row, (buffer, record, table), (bars, bars, table), theta_bar)
