"""The mass, the mean and the covariance of the tilted distribution, from weighted nodes."""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density.kernels.layout import Cloud, Tilt, TiltCotangents
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import (
    exp,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    where_positive,
)
from pymc_nlfilter.native.vector_math import LANES

# A node this far below the highest has no weight. Nor has one at which the density overflows.
_LOWEST = -200.0


@inline
def write_points(tilt: Tilt, cloud: Cloud) -> None:
    d, count = cloud.nodes.shape
    for i in range(d):
        for c in range(0, count, LANES):
            signals = splat(tilt.centre[i])
            for j in range(i + 1):
                signals += tilt.root[i, j] * load(cloud.nodes, j * count + c)
            store(cloud.points, i * count + c, signals)
    for i in range(len(tilt.coefficients)):
        for c in range(0, count, LANES):
            store(cloud.points, (d + i) * count + c, tilt.coefficients[i])


@inline
def dot(left: Floats, i: int, right: Floats, j: int) -> float:
    """Of two padded rows."""
    sums, count = splat(0.0), left.shape[1]
    for c in range(0, count, LANES):
        sums += load(left, i * count + c) * load(right, j * count + c)
    return total(sums)


@inline
def _sum(rows: Floats, i: int) -> float:
    sums, count = splat(0.0), rows.shape[1]
    for c in range(0, count, LANES):
        sums += load(rows, i * count + c)
    return total(sums)


@inline
def weigh(tilt: Tilt, cloud: Cloud) -> float:
    """Turn the rule's weights into the nodes' probabilities, and return the log of their mass."""
    (d, count), highest = cloud.nodes.shape, splat(-math.inf)
    write_points(tilt, cloud)
    evaluate(tilt.functions.density[0], tilt.theta, tilt.data, cloud.points, cloud.values, count)
    for c in range(0, count, LANES):
        heights = load(cloud.values, c)
        for i in range(d):
            z = load(cloud.nodes, i * count + c)
            heights -= 0.5 * z * z
        store(cloud.values, c, heights)
        highest = maximum(heights, highest)
    top, sums = largest(highest), splat(0.0)
    for c in range(0, count, LANES):
        drops = maximum(load(cloud.values, c) - top, _LOWEST)
        weights = where_positive(drops - _LOWEST, load(cloud.weights, c) * exp(drops), 0.0)
        store(cloud.weights, c, weights)
        sums += weights
    mass = total(sums)
    inverse = 1 / mass
    for c in range(0, count, LANES):
        store(cloud.weights, c, load(cloud.weights, c) * inverse)
    return top + math.log(mass)


@inline
def match(tilt: Tilt, cloud: Cloud) -> None:
    """Write the tilt's `shift` and `spread`."""
    d, count = cloud.nodes.shape
    for i in range(d):
        tilt.shift[i] = dot(cloud.weights, 0, cloud.nodes, i)
        for j in range(i + 1):
            sums = splat(0.0)
            for c in range(0, count, LANES):
                left = load(cloud.nodes, i * count + c) - tilt.shift[i]
                right = load(cloud.nodes, j * count + c) - tilt.shift[j]
                sums += load(cloud.weights, c) * left * right
            tilt.spread[i, j] = tilt.spread[j, i] = total(sums)


@inline
def match_adjoint(
    tilt: Tilt, cloud: Cloud, term_bar: float, tilt_bar: TiltCotangents, bar: Cloud
) -> None:
    """The cotangents of the log densities, and of the nodes as `match` reads them."""
    (d, count), level = cloud.nodes.shape, term_bar
    for i in range(d):
        for j in range(d):
            level -= tilt_bar.spread[i, j] * tilt.spread[i, j]
    for c in range(0, count, LANES):
        weights, sums = load(cloud.weights, c), splat(level)
        for i in range(d):
            pulled = splat(0.0)
            for j in range(d):
                pulled += tilt_bar.spread[i, j] * (load(cloud.nodes, j * count + c) - tilt.shift[j])
            gap = load(cloud.nodes, i * count + c) - tilt.shift[i]
            sums += gap * (tilt_bar.shift[i] + pulled)
            store(bar.nodes, i * count + c, weights * (tilt_bar.shift[i] + 2 * pulled))
        store(bar.values, c, weights * sums)


@inline
def weigh_adjoint(
    tilt: Tilt, cloud: Cloud, bar: Cloud, tilt_bar: TiltCotangents, theta_bar: Floats
) -> None:
    """The cotangents of the points and of the coefficients. Those of the nodes gain the share of
    the prediction's density."""
    (d, count), address = cloud.nodes.shape, tilt.functions.density[1]
    pull_back(
        address, tilt.theta, tilt.data, cloud.points, bar.values, bar.points, theta_bar, count
    )
    for i in range(len(tilt.coefficients)):
        tilt_bar.coefficients[i] += _sum(bar.points, d + i)
    for i in range(d):
        for c in range(0, count, LANES):
            at = i * count + c
            store(bar.nodes, at, load(bar.nodes, at) - load(bar.values, c) * load(cloud.nodes, at))


@inline
def write_points_adjoint(tilt: Tilt, cloud: Cloud, bar: Cloud, tilt_bar: TiltCotangents) -> None:
    """For nodes that are given in z."""
    d, count = cloud.nodes.shape
    for i in range(d):
        tilt_bar.centre[i] += _sum(bar.points, i)
        for j in range(i + 1):
            tilt_bar.root[i, j] += dot(bar.points, i, cloud.nodes, j)
            for c in range(0, count, LANES):
                share = tilt.root[i, j] * load(bar.points, i * count + c)
                store(bar.nodes, j * count + c, load(bar.nodes, j * count + c) + share)


@inline
def standardise_adjoint(
    tilt: Tilt, cloud: Cloud, term_bar: float, bar: Cloud, tilt_bar: TiltCotangents
) -> None:
    """For nodes that are given in one signal. This needs no slope of the density, but a root."""
    tilt_bar.centre[0] -= _sum(bar.nodes, 0) / tilt.root[0, 0]
    tilt_bar.root[0, 0] -= (dot(bar.nodes, 0, cloud.nodes, 0) + term_bar) / tilt.root[0, 0]
