"""The rule for one signal: a trapezoid rule that is refined until it has converged.

The nodes are z = middle + scale a sinh(u / a) at evenly spaced u. They resolve the mode, and reach
across the whole prediction, so heavy tails and a second mode count. On a smooth density the error
falls exponentially with the spacing, so it is far below the gap between the odd and the even nodes.
In the signal's own units the nodes stay put when parameters change a little, so they need no
adjoint, and the mode need not be exact.

A second signal in which the density is normal, as a mean beside a volatility is, gets three nodes
for each of the first, which are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density.kernels.layout import Cloud, Tilt
from pymc_nlfilter.filters.assumed_density.kernels.moments import write_points
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import (
    absolute,
    exp,
    floor,
    load,
    padded,
    ramp,
    splat,
    sqrt,
    store,
    total,
    where_positive,
)
from pymc_nlfilter.native.vector_math import LANES

MOST_LATTICE_NODES, _MOST_TO_A_SIDE = 2048, 500
# How far the search for the mode may stop from it, in squared standard deviations.
ROUGH = 0.5
# The a of the map, and the first spacing in u.
_STRETCH, _SPACING = 6.0, 0.5
# The prediction's standard deviations that the first lattice covers, beyond the mode.
REACH = 8.0
_NEGLIGIBLE, _AGREEMENT = 1e-13, 1e-6
_LEAST_SCALE = 1e-13
_HALF_OCTAVE = 0.5 * math.log(2)
# Below this spacing, a density is taken to have a kink.
FINE = 0.02
# Each one's block, point, and weight over the normal's kernel.
_THREE_NODES = (
    (0.0, 0.0, 2 / 3),
    (1.0, math.sqrt(3), math.exp(1.5) / 6),
    (2.0, -math.sqrt(3), math.exp(1.5) / 6),
)


class Lattice(NamedTuple):
    """Its middle is the tilt's `mode`. Nodes are numbered from there."""

    scale: float
    spacing: float
    first: float
    length: float


@inline
def snap(tilt: Tilt, factor: Floats) -> float:
    """The scale, from the curvature's factor. In the signal's units it is a power of the root of 2,
    and the mode is moved to a multiple of it."""
    unit, sd = tilt.root[0, 0], 1 / factor[0, 0]
    if len(tilt.mode) > 1:
        sd *= math.hypot(1.0, factor[1, 0] / factor[1, 1])
    sd = min(sd, 1.0) if sd > _LEAST_SCALE else _LEAST_SCALE if sd >= 0 else 1.0
    if not unit > 0:
        return 1.0
    width = math.exp(_HALF_OCTAVE * np.floor(math.log(1.1 * sd * unit) / _HALF_OCTAVE))
    steps = (tilt.centre[0] + unit * tilt.mode[0]) / width
    tilt.mode[0] += (np.rint(steps) - steps) * width / unit
    return width / unit


@inline
def covering(scale: float, reach: float) -> Lattice:
    steps = _STRETCH / _SPACING * math.asinh(reach / (_STRETCH * scale))
    side = math.ceil(steps) if 0 < steps < _MOST_TO_A_SIDE else _MOST_TO_A_SIDE
    return Lattice(scale, _SPACING, float(-side), float(padded(2 * side + 1)))


@inline
def _place_second(tilt: Tilt, count: int, cloud: Cloud) -> None:
    """The first `count` nodes go to the second signal's mean given the first, and two further
    blocks to either side."""
    width, unit = 3 * count, tilt.root[1, 1]
    for c in range(0, count, LANES):
        store(cloud.nodes, width + c, 0.0)
    write_points(tilt, cloud)
    evaluate(tilt.functions.parabola[0], tilt.theta, tilt.data, cloud.points, cloud.values, count)
    for c in range(0, count, LANES):
        variance = 1.0 / (1 - unit * unit * load(cloud.values, width + c))
        mean = unit * load(cloud.values, c) * variance
        is_finite = variance * (1e150 - absolute(mean))
        mean, sd = (
            where_positive(is_finite, mean, 0.0),
            where_positive(is_finite, sqrt(variance), 0.0),
        )
        first, weights = load(cloud.nodes, c), load(cloud.weights, c) * sd
        for block, point, weight in _THREE_NODES:
            at = int(block) * count + c
            store(cloud.nodes, at, first)
            store(cloud.nodes, width + at, mean + point * sd)
            store(cloud.weights, at, weight * weights)


@inline
def place(lattice: Lattice, tilt: Tilt, cloud: Cloud) -> None:
    rate = lattice.spacing / _STRETCH
    rising, falling = exp(rate * (lattice.first + ramp())), exp(-rate * (lattice.first + ramp()))
    growth, width = exp(splat(rate * LANES)), 0.5 * lattice.scale * _STRETCH
    decay, weight = 1.0 / growth, width * rate / math.sqrt(2 * math.pi)
    for c in range(0, int(lattice.length), LANES):
        store(cloud.nodes, c, tilt.mode[0] + width * (rising - falling))
        store(cloud.weights, c, weight * (rising + falling))
        rising, falling = rising * growth, falling * decay
    if len(tilt.mode) > 1:
        _place_second(tilt, int(lattice.length), cloud)


@inline
def is_cut_off(weights: Floats) -> bool:
    return weights[0] + weights[weights.size - 1] > 100 * _NEGLIGIBLE


@inline
def has_converged(weights: Floats) -> bool:
    sums = splat(0.0)
    for c in range(0, weights.size, LANES):
        sums += load(weights, c)
    signs = 1 - 2 * (ramp() - 2 * floor(0.5 * ramp()))
    return abs(total(signs * sums)) < _AGREEMENT


@inline
def refined(lattice: Lattice, weights: Floats) -> Lattice:
    """Half the spacing, over the stretch that has weight."""
    low, high = 0, weights.size - 1
    while low < high and weights[low + 1] < _NEGLIGIBLE:
        low += 1
    while low < high and weights[high - 1] < _NEGLIGIBLE:
        high -= 1
    count = float(padded(2 * (high - low) + 1))
    return Lattice(lattice.scale, 0.5 * lattice.spacing, 2 * (lattice.first + low), count)
