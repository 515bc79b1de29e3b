"""A function's values at sigma points, and their adjoint. `gaussian.features` explains the parts.

The points are a block of columns for each side of the mean, in which the shocks' come last.
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels.rule import GIVEN, OWN_SLOTS
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import compact, inline
from pymc_nlfilter.native.simd import load, padded, store, total
from pymc_nlfilter.native.slots import Matrix, Memory, at, listed, numbered
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import named, take, within

_MIXING, _BLOCKS, _SHOCKED_MIXING, _ENDS = numbered(4, OWN_SLOTS)
POINTS, POINTS_BAR, VALUES, _FEATURES, _FLIPPED = numbered(5, OWN_SLOTS + 4)
# The mean with all shocks to either side, the features there, and what one shock's add.
_PAIR, _PAIR_BAR, _SHOCKED, _SIDES = numbered(4, OWN_SLOTS + 9)
NEXT_SLOT = OWN_SLOTS + 13


class FeatureBlock(NamedTuple):
    """The features `first:end` serve the outputs `low:high`, by the mixing matrix from `row` on."""

    first: int
    end: int
    low: int
    high: int
    row: int


_FIELDS = len(FeatureBlock._fields)


def matrices(q: int, n_means: int, n_features: int, n_shocked: int) -> list[Matrix]:
    """The slots from `POINTS` on. Padding falls on the mean, and is added if there is none."""
    width = 2 * padded(q) + (0 if q % LANES else LANES)
    shapes = [(q, width), (q, width), (n_means, width), (n_features, width)]
    shapes += [(max(width, n_means), n_means), (q, 2), (q, 2), (n_shocked, 2), (2, n_means)]
    return [Matrix(*shape) for shape in shapes]


@compact
def _evaluate_shocked(
    address: int, theta: Floats, row: Floats, given: Floats, spread: float, memory: Memory
) -> None:
    pair = at(memory, _PAIR)
    q = len(pair)
    for i in range(q):
        store(pair, i * LANES, given[q, i])
    for i in range(q - len(listed(memory, _ENDS)), q):
        pair[i, 0], pair[i, 1] = spread, -spread
    evaluate(address, theta, row, pair, at(memory, _SHOCKED), LANES)


@inline
def _add_shocked(memory: Memory) -> None:
    values, sides, ends = at(memory, VALUES), at(memory, _SIDES), listed(memory, _ENDS)
    q, first = len(at(memory, _PAIR)), 0
    for j in range(len(ends)):
        mixing, column = at(memory, _SHOCKED_MIXING)[first : ends[j]], q - len(ends) + j
        dense.multiply_t(1.0, at(memory, _SHOCKED)[first:], mixing, sides)
        for i in range(len(values)):
            values[i, column] += sides[0, i]
            values[i, padded(q) + column] += sides[1, i]
        first = ends[j]


@inline
def _add_shocked_back(memory: Memory, bar: Memory) -> None:
    """Turn the features into their cotangents."""
    values_bar, sides_bar, ends = at(bar, VALUES), at(bar, _SIDES), listed(memory, _ENDS)
    q, first = len(at(bar, _PAIR)), 0
    flipped = take(within(at(bar, _FLIPPED)), (len(values_bar), LANES))
    for j in range(len(ends)):
        features, column = at(bar, _SHOCKED)[first : ends[j]], q - len(ends) + j
        for i in range(len(values_bar)):
            sides_bar[0, i] = values_bar[i, column]
            sides_bar[1, i] = values_bar[i, padded(q) + column]
        mixing_bar = at(bar, _SHOCKED_MIXING)[first : ends[j]]
        dense.add_product(mixing_bar, 1.0, features, sides_bar, mixing_bar)
        dense.transpose(sides_bar, flipped)
        dense.multiply(1.0, at(memory, _SHOCKED_MIXING)[first:], flipped, features)
        first = ends[j]


@inline
def _mix(memory: Memory) -> None:
    blocks, features = listed(memory, _BLOCKS), at(memory, _FEATURES)
    dense.clear(at(memory, VALUES))
    for start in range(0, len(blocks), _FIELDS):
        first, end, low, high, row = named(FeatureBlock, blocks[start:])
        values = at(memory, VALUES)[low:high]
        dense.add_product_t(values, 1.0, at(memory, _MIXING)[row:], features[first:end], values)


@inline
def _mix_back(memory: Memory, bar: Memory) -> None:
    """Turn the features into their cotangents."""
    blocks, features, values_bar = listed(memory, _BLOCKS), at(bar, _FEATURES), at(bar, VALUES)
    for start in range(0, len(blocks), _FIELDS):
        first, end, low, high, row = named(FeatureBlock, blocks[start:])
        flipped = take(within(at(bar, _FLIPPED)), (features.shape[1], padded(high - low)))
        mixing_bar = at(bar, _MIXING)[row : row + end - first]
        dense.transpose(values_bar[low:high], flipped)
        dense.add_product(mixing_bar, 1.0, features[first:], flipped, mixing_bar)
    written = 0
    for start in range(0, len(blocks), _FIELDS):
        first, end, low, high, row = named(FeatureBlock, blocks[start:])
        mixing, features_bar = at(memory, _MIXING)[row:], features[first:end]
        if end > written:
            dense.multiply(1.0, mixing, values_bar[low:high], features_bar)
        else:
            dense.add_product(features_bar, 1.0, mixing, values_bar[low:high], features_bar)
        written = end


@inline
def find_values(
    functions: Integers, theta: Floats, row: Floats, spread: float, memory: Memory
) -> None:
    """Write VALUES at POINTS."""
    points, is_mixed = at(memory, POINTS), len(listed(memory, _BLOCKS)) > 0
    outputs = at(memory, _FEATURES if is_mixed else VALUES)
    evaluate(functions[0, 0], theta, row, points, outputs, points.shape[1])
    if is_mixed:
        _mix(memory)
    if len(listed(memory, _ENDS)):
        _evaluate_shocked(functions[1, 0], theta, row, at(memory, GIVEN), spread, memory)
        _add_shocked(memory)


@inline
def values_back(
    functions: Integers,
    theta: Floats,
    row: Floats,
    spread: float,
    memory: Memory,
    bar: Memory,
    theta_bar: Floats,
) -> None:
    """Write POINTS_BAR, from the cotangents of VALUES. All three, and POINTS, are in `bar`."""
    points, points_bar, outputs_bar = at(bar, POINTS), at(bar, POINTS_BAR), at(bar, VALUES)
    width = points.shape[1]
    if len(listed(memory, _BLOCKS)):
        outputs_bar = at(bar, _FEATURES)
        evaluate(functions[0, 0], theta, row, points, outputs_bar, width)
        _mix_back(memory, bar)
    pull_back(functions[0, 1], theta, row, points, outputs_bar, points_bar, theta_bar, width)
    if len(listed(memory, _ENDS)):
        _evaluate_shocked(functions[1, 0], theta, row, at(memory, GIVEN), spread, bar)
        _add_shocked_back(memory, bar)
        pair, pair_bar, features_bar = at(bar, _PAIR), at(bar, _PAIR_BAR), at(bar, _SHOCKED)
        pull_back(functions[1, 1], theta, row, pair, features_bar, pair_bar, theta_bar, LANES)
        # The last point lies on the mean, as the pair's states do.
        for i in range(len(pair)):
            points_bar[i, width - 1] += total(load(pair_bar, i * LANES))
