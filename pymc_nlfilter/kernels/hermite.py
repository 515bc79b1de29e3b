"""Quadrature rules for a standard normal vector: points, (dimension, count), and their weights."""

import functools
import math

import numpy as np

from pymc_nlfilter.array_types import Floats


def product_rule(axis: Floats, weights: Floats, dimension: int) -> tuple[Floats, Floats]:
    """The same rule along every axis."""
    picks = np.indices([len(axis)] * dimension).reshape(dimension, len(axis) ** dimension)
    return axis[picks], weights[picks].prod(axis=0)


@functools.cache
def gauss_hermite(nodes: int, dimension: int) -> tuple[Floats, Floats]:
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return product_rule(axis, weights / weights.sum(), dimension)


def quasi_random(count: int, dimension: int) -> tuple[Floats, Floats]:
    """At least `count` of Sobol's points, made symmetric and given the right covariance."""
    # Imported here because it takes half a second.
    from scipy.stats import norm, qmc

    half = 2 ** math.ceil(math.log2(max(count / 2, 4 * dimension)))
    points = norm.ppf(qmc.Sobol(dimension, scramble=False).random(half) + 0.5 / half).T
    points = np.linalg.solve(np.linalg.cholesky(points @ points.T / half), points)
    return np.hstack([points, -points]), np.full(2 * half, 0.5 / half)
