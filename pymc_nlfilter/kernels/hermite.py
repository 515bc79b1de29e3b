"""Quadrature rules for a standard normal vector: points, (dimension, count), and their weights."""

import functools

import numpy as np

from pymc_nlfilter.array_types import Floats


def product_rule(axis: Floats, weights: Floats, dimension: int) -> tuple[Floats, Floats]:
    """The same rule along every axis."""
    picks = np.indices([len(axis)] * dimension).reshape(dimension, -1)
    return axis[picks], weights[picks].prod(axis=0)


@functools.cache
def gauss_hermite(nodes: int, dimension: int) -> tuple[Floats, Floats]:
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return product_rule(axis, weights / weights.sum(), dimension)
