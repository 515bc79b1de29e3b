"""What a weighted cloud of states implies for the observation. Density filters share this.

The model function at `address` is `filters.densities.describing_function`.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import inline, kernel, routine
from pymc_nlfilter.native.simd import padded


@inline
def n_descriptors(k: int) -> int:
    """Rows of that function's output, for `k` series: means, covariances, densities, tails."""
    return k * (k + 4)


@inline
def is_observed(row: Floats, k: int) -> bool:
    """Whether any of the `k` series was seen."""
    seen = 0.0
    for series in range(k):
        seen += row[k + series]
    return seen > 0


@routine
def cloud_moments(points: Floats, weights: Floats, count: int, mean: Floats, cov: Floats) -> None:
    """Of the first `len(mean)` rows of `points`. The weights sum to 1."""
    for i in range(len(mean)):
        centre = 0.0
        for p in range(count):
            centre += weights[p] * points[i, p] if weights[p] else 0.0
        mean[i] = centre
        for j in range(i + 1):
            entry = 0.0
            for p in range(count):
                if weights[p]:
                    entry += weights[p] * (points[i, p] - centre) * (points[j, p] - mean[j])
            cov[i, j] = cov[j, i] = entry


@routine
def describe(
    values: Floats, weights: Floats, count: int, mean: Floats, cov: Floats, tails: Floats
) -> None:
    """One period's predicted moments and `FilterPass.tails`, from the function's `values`."""
    k = len(mean)
    cloud_moments(values, weights, count, mean, cov)
    for p in range(count):
        for i in range(k if weights[p] else 0):
            for j in range(k):
                cov[i, j] += weights[p] * values[k + i * k + j, p]
    densities, lower, upper = k + k * k, 2 * k + k * k, 3 * k + k * k
    for i in range(k):
        top = -math.inf
        for p in range(count):
            top = max(top, values[densities + i, p]) if weights[p] else top
        mass = below = above = 0.0
        for p in range(count):
            weight = weights[p] * math.exp(values[densities + i, p] - top) if i else weights[p]
            if weights[p] and weight:
                mass += weight
                below += weight * values[lower + i, p]
                above += weight * values[upper + i, p]
        tails[i, 0], tails[i, 1], tails[i, 2] = below / mass, above / mass, top + math.log(mass)


@kernel
def describe_clouds(
    address: int,
    theta: Floats,
    rows: Floats,
    k: int,
    ends: Integers,
    points: Floats,
    weights: Floats,
) -> tuple[Floats, Floats, Floats]:
    """`describe` for each period t, whose cloud is columns `ends[t]` to `ends[t + 1]`."""
    periods, capacity = len(ends) - 1, 1
    for t in range(periods):
        capacity = max(capacity, ends[t + 1] - ends[t])
    cloud = np.zeros((len(points), padded(capacity)))
    values = np.empty((n_descriptors(k), padded(capacity)))
    mean, cov, tails = np.empty((periods, k)), np.empty((periods, k, k)), np.empty((periods, k, 3))
    for t in range(periods):
        count = ends[t + 1] - ends[t]
        for i in range(len(points)):
            for p in range(count):
                cloud[i, p] = points[i, ends[t] + p]
        evaluate(address, theta, rows[t], cloud, values, count)
        describe(values, weights[ends[t] :], count, mean[t], cov[t], tails[t])
    return mean, cov, tails
