"""Quadrature rules for a standard normal vector, and the regressions that NAIS runs on them."""

import itertools
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.simd import padded

# Beyond this, scores are taken on 2d nodes instead of 2d^2 + 1.
_MOST_FOR_DEGREE_FIVE = 4


class NodeRule(NamedTuple):
    points: Floats  # (dimensions, count)
    weights: Floats  # (count,)


def pruned_product(nodes: int, dimensions: int) -> NodeRule:
    """The Gauss-Hermite product rule, less the corners whose weight is below that of the outermost
    node on an axis. Few nodes keep one level more, without which no cross term could be fitted."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    relative = weights / weights.max()
    lowest = 0.999 * min(relative[0], relative[(nodes - 1) // 2 - 1] ** 2)
    points, shares = np.empty((0, 1)), np.ones(1)
    for _ in range(dimensions):
        old, new = np.nonzero(np.outer(shares, relative) >= lowest)
        points, shares = np.vstack([points[:, old], axis[new]]), shares[old] * relative[new]
    return NodeRule(points, shares / shares.sum())


def _heptagon() -> NodeRule:
    """Degree 5 in the plane, as the 3 x 3 rule is, but in two vectors instead of three."""
    angles = 2 * np.pi * np.arange(7) / 7
    points = np.c_[np.zeros(2), 2 * np.array([np.cos(angles), np.sin(angles)])]
    return NodeRule(points, np.r_[1 / 2, np.full(7, 1 / 14)])


def _sparse(d: int) -> NodeRule:
    """Degree 5 on the nodes of the three-point product rule that leave at most two axes."""
    units = np.sqrt(3) * np.eye(d)
    pairs = [a + s * b for a, b in itertools.combinations(units, 2) for s in (1, -1)]
    half = np.vstack([units, *pairs])
    weights = np.r_[np.full(d, (4 - d) / 18), np.full(len(pairs), 1 / 36)]
    points = np.vstack([np.zeros(d), half, -half]).T
    return NodeRule(points, np.r_[1 - 2 * weights.sum(), weights, weights])


def _circles(d: int) -> NodeRule:
    """Stroud's 2d nodes of degree 3: every pair of axes goes round a circle at its own speed."""
    turns = np.arange(2 * d) * np.pi / d
    speeds, phases = 2 * (np.arange(d) // 2) + 1, np.arange(d) % 2 * np.pi / 2
    points = np.cos(np.outer(speeds, turns) + phases[:, None])
    points /= np.sqrt((points**2).mean(axis=1, keepdims=True))
    return NodeRule(points, np.full(2 * d, 0.5 / d))


def choose(nodes: int | None, dimensions: int, uses_scores: bool) -> NodeRule:
    """A rule padded to whole vectors. Fitting values needs degree 4, and fitting scores 2."""
    if nodes is not None or dimensions == 1:
        rule = pruned_product(nodes or 8, dimensions)
    elif dimensions == 2:
        rule = _heptagon() if uses_scores else pruned_product(5, 2)
    elif uses_scores and dimensions > _MOST_FOR_DEGREE_FIVE:
        rule = _circles(dimensions)
    else:
        rule = _sparse(dimensions)
    spare = padded(len(rule.weights)) - len(rule.weights)
    return NodeRule(np.pad(rule.points, ((0, 0), (0, spare))), np.pad(rule.weights, (0, spare)))


def _least_squares(regressors: Floats, weights: Floats) -> Floats:
    weighted = regressors * weights
    return np.linalg.solve(weighted @ regressors.T, weighted)


def value_regression(points: Floats, weights: Floats) -> Floats:
    """What turns values at the nodes into the b, then the lower triangle of the C, that fit them
    with a + b'z - z'Cz / 2."""
    rows, columns = np.tril_indices(len(points))
    squares = points[rows] * points[columns] * np.where(rows == columns, -0.5, -1.0)[:, None]
    return _least_squares(np.vstack([np.ones_like(weights), points, squares]), weights)[1:]


def score_regression(points: Floats, weights: Floats) -> Floats:
    """What turns a score at the nodes into the intercept, then the slopes, of its linear fit."""
    return _least_squares(np.vstack([np.ones_like(weights), points]), weights)
