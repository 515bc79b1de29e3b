"""A stage carries a Gaussian through the transition or the observation.

Its function is `intercept + linear' x + remainder + noise`. A rule replaces the remainder by a
regression on its variables, which leaves a linear Gaussian step: with H the whole slope,

    cross = H cov,    out_cov = H cov H' + residual.

Slopes are stored transposed, one row an input. The inputs are the leading states, which are all
that the function reads, and then the shocks that the remainder reads.
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.rule import (
    GIVEN,
    RULE_MEAN,
    RULE_RESIDUAL,
    RULE_SLOPE,
    call_adjoint,
    call_forward,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import compact, inline
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.slots import Memory, at, indices, listed, numbered
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import named

# The model's own matrices. The noise is NOISE plus LOADINGS' LOADINGS.
INTERCEPT, LINEAR, LOADINGS, NOISE = numbered(4, 4)
# Without a rule, SLOPE is LINEAR and RESIDUAL is NOISE.
SLOPE, RESIDUAL, MEAN, COV, CROSS = numbered(5, 8)
# What each variance would be if nothing cancelled, which sets the size of its rounding error.
SCALE, SPARE = numbered(2, 13)
# For the adjoint: half the cotangent of CROSS, transposed, and room for two products.
HALF_CROSS_BAR, PULLED, FLIPPED = numbered(3, 15)
# The rule's variables among the inputs, its outputs among the stage's, and the row and the column
# of RESIDUAL to which each further mean belongs.
VARIABLES, OUTPUTS, AVERAGED, SETTINGS = numbered(4, 18)
# A transition's outputs in the first period.
INITIAL_MEAN, INITIAL_COV = numbered(2, 22)


class StageSettings(NamedTuple):
    """The integers in SETTINGS."""

    # How many leading states are inputs.
    read: int
    # The rows of `functions` with the rule's kernels, -1 without a rule, and its first function.
    kernels: int = -1
    first_function: int = 0
    # Whether a transition's variances may be negative, or an observation's noise indefinite.
    is_checked: int = False
    # Whether the rule's variables are all the inputs, in their order.
    takes_all: int = False


@inline
def settings_of(memory: Memory) -> StageSettings:
    return named(StageSettings, listed(memory, SETTINGS))


@inline
def _reads_all(memory: Memory, cov: Floats) -> bool:
    """Whether the rule's variables are exactly the states, so that whole matrices can be moved."""
    is_square = len(cov) == len(at(memory, SLOPE)) == _read(memory)
    return is_square and settings_of(memory).takes_all != 0


@inline
def _read(memory: Memory) -> int:
    return settings_of(memory).read


@inline
def _fills_all(memory: Memory) -> bool:
    """Whether the rule gives every element of SLOPE and RESIDUAL."""
    has_all_outputs = len(at(memory, RULE_SLOPE)) == len(at(memory, RESIDUAL))
    return has_all_outputs and settings_of(memory).takes_all != 0


@inline
def _gather(memory: Memory, mean: Floats, cov: Floats) -> None:
    given, variables = at(memory, GIVEN), indices(memory, VARIABLES)
    if _reads_all(memory, cov):
        dense.copy(cov, given[: len(cov)])
        dense.copy(mean, given[len(cov) :])
        return
    dense.clear(given)
    for i in range(len(variables)):
        if int(variables[i]) < _read(memory):
            given[len(variables), i] = mean[0, variables[i]]
            for j in range(i + 1):
                given[i, j] = given[j, i] = cov[variables[i], variables[j]]
        else:
            given[i, i] = 1.0


@inline
def _scatter(memory: Memory) -> None:
    variables, outputs = indices(memory, VARIABLES), indices(memory, OUTPUTS)
    mean, slope, residual = at(memory, MEAN), at(memory, SLOPE), at(memory, RESIDUAL)
    means, slopes = at(memory, RULE_MEAN), at(memory, RULE_SLOPE)
    errors, averaged = at(memory, RULE_RESIDUAL), indices(memory, AVERAGED)
    dense.copy(at(memory, NOISE), residual)
    for i in range(len(outputs)):
        mean[0, outputs[i]] += means[0, i]
    if _fills_all(memory):
        dense.transpose(slopes, slope)
        dense.add(1.0, at(memory, LINEAR), slope)
        dense.add(1.0, errors, residual)
    else:
        dense.copy(at(memory, LINEAR), slope)
        for i in range(len(outputs)):
            output = outputs[i]
            for j in range(len(variables)):
                slope[variables[j], output] += slopes[i, j]
            for j in range(len(outputs)):
                residual[output, outputs[j]] += errors[i, j]
    for i in range(len(averaged) // 2):
        row, column = averaged[2 * i], averaged[2 * i + 1]
        residual[row, column] += means[0, len(outputs) + i]
        residual[column, row] = residual[row, column]
    shocks = slope[_read(memory) :]
    if len(shocks):
        dense.add_symmetric_t(residual, 1.0, shocks, shocks, residual)


@compact
def carry(
    functions: Integers, theta: Floats, row: Floats, memory: Memory, mean: Floats, cov: Floats
) -> None:
    """Write MEAN, COV, CROSS and SCALE for a state of this mean and covariance."""
    settings = settings_of(memory)
    n = settings.read
    dense.add_product(at(memory, INTERCEPT), 1.0, mean, at(memory, LINEAR)[:n], at(memory, MEAN))
    if settings.kernels >= 0:
        _gather(memory, mean, cov)
        arguments = functions[settings.first_function :], theta, row, *memory
        call_forward(functions[settings.kernels, 0], arguments)
        _scatter(memory)
    slope, residual, cross = at(memory, SLOPE)[:n], at(memory, RESIDUAL), at(memory, CROSS)
    dense.multiply_t(1.0, slope, cov[:n], cross)
    dense.add_symmetric(residual, 1.0, cross, slope, at(memory, COV))
    scale, width = at(memory, SCALE), slope.shape[1]
    dense.diagonal(residual, len(residual), scale)
    for c in range(0, width, LANES):
        sums = load(scale, c)
        for j in range(n):
            entries = load(slope, j * width + c)
            sums += abs(cov[j, j]) * entries * entries
        store(scale, c, sums)


@inline
def _scatter_back(memory: Memory, bar: Memory) -> None:
    variables, outputs = indices(memory, VARIABLES), indices(memory, OUTPUTS)
    mean_bar, slope_bar, cov_bar = at(bar, MEAN), at(bar, SLOPE), at(bar, COV)
    means_bar, slopes_bar = at(bar, RULE_MEAN), at(bar, RULE_SLOPE)
    errors_bar, averaged = at(bar, RULE_RESIDUAL), indices(memory, AVERAGED)
    n = _read(memory)
    dense.multiply(2.0, at(memory, SLOPE)[n:], cov_bar, slope_bar[n:])
    for i in range(len(outputs)):
        means_bar[0, i] = mean_bar[0, outputs[i]]
    if _fills_all(memory):
        dense.transpose(slope_bar, slopes_bar)
        dense.copy(cov_bar, errors_bar)
    else:
        for i in range(len(outputs)):
            output = outputs[i]
            for j in range(len(variables)):
                slopes_bar[i, j] = slope_bar[variables[j], output]
            for j in range(len(outputs)):
                errors_bar[i, j] = cov_bar[output, outputs[j]]
    for i in range(len(averaged) // 2):
        row, column = averaged[2 * i], averaged[2 * i + 1]
        means_bar[0, len(outputs) + i] = cov_bar[row, column] * (1 if row == column else 2)
    dense.add(1.0, slope_bar, at(bar, LINEAR))
    dense.clear(slope_bar)


@inline
def _gather_back(bar: Memory, mean_bar: Floats, cov_bar: Floats) -> None:
    given_bar, variables = at(bar, GIVEN), indices(bar, VARIABLES)
    count = len(variables) - len(at(bar, SLOPE)) + _read(bar)
    if _reads_all(bar, cov_bar):
        dense.add(1.0, given_bar, cov_bar)
        dense.add(1.0, given_bar[count:], mean_bar)
        return
    for i in range(count):
        mean_bar[0, variables[i]] += given_bar[len(variables), i]
        for j in range(count):
            cov_bar[variables[i], variables[j]] += given_bar[i, j]


@compact
def carry_back(
    functions: Integers,
    theta: Floats,
    row: Floats,
    memory: Memory,
    bars: Floats,
    gaussian: tuple[Floats, Floats],
    gaussian_bar: tuple[Floats, Floats],
    theta_bar: Floats,
) -> None:
    """Add to the state's cotangents and the model's, from those of MEAN, COV and CROSS.

    The cotangent of a covariance is symmetric.
    """
    (mean, cov), (mean_bar, cov_bar) = gaussian, gaussian_bar
    settings, bar = settings_of(memory), (bars, bars, memory[2])
    n = settings.read
    out_bar, linear_bar = at(bar, MEAN), at(bar, LINEAR)[:n]
    dense.add(1.0, out_bar, at(bar, INTERCEPT))
    dense.add_product_t(linear_bar, 1.0, mean, out_bar, linear_bar)
    dense.add_matvec(at(memory, LINEAR)[:n], out_bar, mean_bar)

    slope, slope_bar = at(memory, SLOPE)[:n], at(bar, SLOPE)[:n]
    half, pulled, flipped = at(bar, HALF_CROSS_BAR), at(bar, PULLED), at(bar, FLIPPED)
    dense.transpose(slope, flipped)
    dense.add(1.0, at(bar, COV), at(bar, NOISE))
    dense.add_product(half, 1.0, slope, at(bar, COV), pulled)
    dense.add_product(slope_bar, 2.0, cov, pulled, slope_bar)
    dense.add(1.0, half, pulled)
    read_bar = cov_bar[:n]
    dense.add_product(read_bar, 1.0, pulled, flipped, read_bar)
    if settings.kernels >= 0:
        _scatter_back(memory, bar)
        arguments = functions[settings.first_function :], theta, row, *memory, bars, theta_bar
        call_adjoint(functions[settings.kernels, 1], arguments)
        _gather_back(bar, mean_bar, cov_bar)
    dense.symmetrize(read_bar)
