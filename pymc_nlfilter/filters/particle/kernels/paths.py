"""What the particle filter's results need beyond its likelihood: moments, and backward sampling.

`filters.particle.kernels.recursion` describes clouds.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.particle.kernels.recursion import BLOCK
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.resampling import accumulate, locate, systematic
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import kernel
from pymc_nlfilter.native.simd import load
from pymc_nlfilter.native.vector_math import LANES


@kernel
def moments(points: Floats, weights: Floats, n: int) -> tuple[Floats, Floats]:
    """The mean of each row and the covariance of the first n. Columns of no weight may be NaN."""
    mean, cov, capacity = np.empty(len(points)), np.empty((n, n)), len(weights)
    for i in range(len(points)):
        sums = simd.splat(0.0)
        for p in range(0, capacity, LANES):
            weight = load(weights, p)
            sums += simd.where_positive(weight, weight * load(points, i * capacity + p), 0.0)
        mean[i] = simd.total(sums)
    for i in range(n):
        for j in range(i + 1):
            sums = simd.splat(0.0)
            for p in range(0, capacity, LANES):
                weight = load(weights, p)
                gap = load(points, i * capacity + p) - mean[i]
                product = weight * gap * (load(points, j * capacity + p) - mean[j])
                sums += simd.where_positive(weight, product, 0.0)
            cov[i, j] = cov[j, i] = simd.total(sums)
    return mean, cov


@kernel
def reconnect(
    address: int,
    theta: Floats,
    row: Floats,
    key: int,
    tries: int,
    cloud: Floats,
    following: Floats,
    picks: Integers,
) -> None:
    """Move each path's pick among the cloud's particles by Metropolis-Hastings steps.

    Column j of `following` is path j's next state, and `picks[j]` starts at its ancestor, which is
    a draw from the backward kernel already. The model function gives the log density of the next
    state given a particle. Candidates come from the cloud's weights.
    """
    width, count = len(cloud) - 2, cloud.shape[1]
    cumulative, guide = np.empty(count + 1), np.empty(count + 1, dtype=np.int64)
    accumulate(cloud[-1], count, cumulative)
    systematic(cumulative, count, 0.0, guide)
    points, uniforms = np.zeros((width + len(following), BLOCK)), np.empty((2, BLOCK))
    held, offered = np.empty((1, BLOCK)), np.empty((1, BLOCK))
    candidates, state = np.empty(BLOCK, dtype=np.int64), random.new_state()
    random.start(state, key, 0)
    for begin in range(0, len(picks), BLOCK):
        length = min(BLOCK, len(picks) - begin)
        for p in range(length):
            for i in range(len(following)):
                points[width + i, p] = following[i, begin + p]
            for i in range(width):
                points[i, p] = cloud[i, picks[begin + p]]
        evaluate(address, theta, row, points, held, length)
        for _ in range(tries):
            random.fill_uniform(state, uniforms, 0, 2 * BLOCK)
            for p in range(length):
                candidates[p] = locate(cumulative, guide, count, uniforms[0, p])
            for i in range(width):
                for p in range(length):
                    points[i, p] = cloud[i, candidates[p]]
            evaluate(address, theta, row, points, offered, length)
            for p in range(length):
                if math.log(uniforms[1, p]) < offered[0, p] - held[0, p]:
                    picks[begin + p], held[0, p] = candidates[p], offered[0, p]
