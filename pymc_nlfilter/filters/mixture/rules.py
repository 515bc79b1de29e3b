"""The mixture filter's nodes and weights, and the split of its start."""

import functools

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.kernels.hermite import gauss_hermite
from pymc_nlfilter.native.simd import padded

# The paper's choices: the ratio of neighbouring weights, and the variance of equal components.
_GEOMETRIC_RATIO, _EQUAL_VARIANCE = 0.2, 0.1
_FINE_NODES = 300


def _product(nodes: int, dimensions: int) -> Floats:
    points, weights = gauss_hermite(nodes, dimensions)
    return np.vstack([weights, points])


def product_rule(nodes: int, dimensions: int) -> Floats:
    """The product rule for a standard normal, padded with points of no weight."""
    rule = _product(nodes, dimensions)
    spare = np.repeat(rule[:, :1], padded(rule.shape[1]) - rule.shape[1], axis=1)
    spare[0] = 0
    return np.hstack([rule, spare])


@functools.cache
def fine_rule(dimensions: int) -> Floats:
    """An even grid in the first coordinate, and three nodes in each other one."""
    z, others = np.linspace(-9, 9, _FINE_NODES), _product(3, dimensions - 1)
    weights = np.exp(-0.5 * z * z)
    first = np.outer(weights / weights.sum(), others[0]).ravel(), np.repeat(z, others.shape[1])
    return np.vstack([*first, np.tile(others[1:], len(z))])


def standard_mixture(components: int, start: str) -> tuple[Floats, Floats, float]:
    """Weights, means and the common sd of a mixture that has mean 0 and variance 1."""
    side = components // 2
    means = np.arange(-side, side + 1.0)
    weights = (_GEOMETRIC_RATIO if start == "geometric" else 1.0) ** np.abs(means)
    weights /= weights.sum()
    if start == "equal" and side:
        means *= np.sqrt((1 - _EQUAL_VARIANCE) / (weights @ means**2))
    return weights, means, float(np.sqrt(1 - weights @ means**2))
