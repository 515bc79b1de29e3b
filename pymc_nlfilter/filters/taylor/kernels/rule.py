"""The rule of the Taylor filter, as `filters.gaussian.kernels.rule` defines one.

A model function writes the leaves of a tape, whose sums of products give the series' coefficients
and the Gaussian moments (`filters.taylor.expectations`). The mean and the slope are values on the
tape. The residual is C'(K + K')C, for a dense C and a sparse K whose elements are on the tape too.
The adjoint runs the tape again, because keeping it for every period would fill the memory.
"""

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.rule import (
    GIVEN,
    OWN_SLOTS,
    RULE_MEAN,
    RULE_RESIDUAL,
    RULE_SLOPE,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline, kernel, routine
from pymc_nlfilter.native.simd import load, splat, store, total
from pymc_nlfilter.native.slots import Memory, at, indices, listed, numbered
from pymc_nlfilter.native.vector_math import LANES

# The tape: the number of leaves, where each sum starts, and two places and a weight for each term.
FIRST_SUM, STARTS, FACTORS, WEIGHTS = numbered(4, OWN_SLOTS)
# Places on the tape: those of the elements of RULE_MEAN, RULE_SLOPE and C, padding included.
MEAN_PLACES, SLOPE_PLACES, COEFFICIENT_PLACES = numbered(3, OWN_SLOTS + 4)
# K: where each row starts, and a column and a place for each element.
ROW_STARTS, PAIRS = numbered(2, OWN_SLOTS + 7)
# Room for the tape's values, C and K C, and for their cotangents.
VALUES, COEFFICIENTS, PRODUCTS = numbered(3, OWN_SLOTS + 9)
VALUES_BAR, COEFFICIENTS_BAR, PRODUCTS_BAR = numbered(3, OWN_SLOTS + 12)


@inline
def _index(number: int) -> np.uint64:
    """Without a sign, like `slots.indices`."""
    return np.uint64(number)


@inline
def _run(weights: Floats, memory: Memory) -> None:
    starts, factors, values = (
        listed(memory, STARTS),
        indices(memory, FACTORS),
        at(memory, VALUES)[0],
    )
    first, k = listed(memory, FIRST_SUM)[0], 0
    for i in range(1, len(starts)):
        result, end = 0.0, starts[i]
        while k < end:
            left = values[factors[_index(2 * k)]]
            right = values[factors[_index(2 * k + 1)]]
            result += weights[0, _index(k)] * left * (right if left != 0 else 0.0)
            k += 1
        values[_index(first + i - 1)] = result


@inline
def _run_back(weights: Floats, memory: Memory) -> None:
    starts, factors = listed(memory, STARTS), indices(memory, FACTORS)
    values, bars = at(memory, VALUES)[0], at(memory, VALUES_BAR)[0]
    first = listed(memory, FIRST_SUM)[0]
    for i in range(len(starts) - 2, -1, -1):
        bar = bars[_index(first + i)]
        # A branch that was not taken has no cotangent, and may hold NaN.
        if bar != 0:
            for k in range(starts[_index(i)], starts[_index(i + 1)]):
                left, right = factors[_index(2 * k)], factors[_index(2 * k + 1)]
                share = bar * weights[0, _index(k)]
                bars[left] += share * values[right]
                bars[right] += share * values[left]


@routine
def _gather(values: Floats, places: Integers, out: Floats) -> None:
    for i in range(len(places)):
        out.flat[i] = values[0, places[i]]


@routine
def _scatter(bar: Floats, places: Integers, values_bar: Floats) -> None:
    for i in range(len(places)):
        values_bar[0, places[i]] += bar.flat[i]


@routine
def _expand(
    address: int, theta: Floats, row: Floats, given: Floats, weights: Floats, memory: Memory
) -> None:
    """Write the tape's values, C and K C."""
    values, coefficients = at(memory, VALUES), at(memory, COEFFICIENTS)
    evaluate(address, theta, row, given, values, 1)
    _run(weights, memory)
    _gather(values, indices(memory, COEFFICIENT_PLACES), coefficients)
    starts, pairs, products = (
        listed(memory, ROW_STARTS),
        listed(memory, PAIRS),
        at(memory, PRODUCTS),
    )
    width = products.shape[1]
    for i in range(len(products)):
        for c in range(0, width, LANES):
            sums = splat(0.0)
            for k in range(starts[i], starts[i + 1]):
                element = values[0, _index(pairs[_index(2 * k + 1)])]
                sums += element * load(coefficients, pairs[_index(2 * k)] * width + c)
            store(products, i * width + c, sums)


@inline
def _residual_back(memory: Memory) -> None:
    coefficients, coefficients_bar = at(memory, COEFFICIENTS), at(memory, COEFFICIENTS_BAR)
    values, values_bar = at(memory, VALUES)[0], at(memory, VALUES_BAR)[0]
    starts, pairs = listed(memory, ROW_STARTS), listed(memory, PAIRS)
    products_bar, width = at(memory, PRODUCTS_BAR), coefficients.shape[1]
    dense.multiply(2.0, at(memory, PRODUCTS), at(memory, RULE_RESIDUAL), coefficients_bar)
    dense.multiply(2.0, coefficients, at(memory, RULE_RESIDUAL), products_bar)
    for i in range(len(coefficients)):
        for k in range(starts[i], starts[i + 1]):
            start, place = pairs[_index(2 * k)] * width, _index(pairs[_index(2 * k + 1)])
            element, sums = values[place], splat(0.0)
            for c in range(0, width, LANES):
                bar = load(products_bar, i * width + c)
                sums += bar * load(coefficients, start + c)
                store(
                    coefficients_bar, start + c, load(coefficients_bar, start + c) + element * bar
                )
            values_bar[place] += total(sums)


@routine
def _forward(address: int, theta: Floats, row: Floats, memory: Memory) -> None:
    values, residual = at(memory, VALUES), at(memory, RULE_RESIDUAL)
    _expand(address, theta, row, at(memory, GIVEN), at(memory, WEIGHTS), memory)
    _gather(values, indices(memory, MEAN_PLACES), at(memory, RULE_MEAN))
    _gather(values, indices(memory, SLOPE_PLACES), at(memory, RULE_SLOPE))
    dense.multiply_t(2.0, at(memory, COEFFICIENTS), at(memory, PRODUCTS), residual)
    dense.symmetrize(residual)


@routine
def _adjoint(
    functions: Integers, theta: Floats, row: Floats, memory: Memory, bar: Memory, theta_bar: Floats
) -> None:
    given, weights, values_bar = at(memory, GIVEN), at(memory, WEIGHTS), at(bar, VALUES_BAR)
    _expand(functions[0, 0], theta, row, given, weights, bar)
    dense.clear(values_bar)
    _residual_back(bar)
    _scatter(at(bar, COEFFICIENTS_BAR), indices(bar, COEFFICIENT_PLACES), values_bar)
    _scatter(at(bar, RULE_MEAN), indices(bar, MEAN_PLACES), values_bar)
    _scatter(at(bar, RULE_SLOPE), indices(bar, SLOPE_PLACES), values_bar)
    _run_back(weights, bar)
    pull_back(functions[0, 1], theta, row, given, values_bar, at(bar, GIVEN), theta_bar, 1)


@kernel
def forward(
    functions: Integers, theta: Floats, row: Floats, buffer: Floats, record: Floats, table: Integers
) -> None:
    _forward(functions[0, 0], theta, row, (buffer, record, table))


@kernel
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
