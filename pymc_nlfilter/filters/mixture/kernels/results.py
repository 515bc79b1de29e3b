"""Moments and clouds of points from the workspace of the general recursion."""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import layout, steps, weights
from pymc_nlfilter.filters.mixture.kernels.layout import FILTERED, PREDICTED, MixtureSizes
from pymc_nlfilter.kernels.likelihood import LOWEST_TERM
from pymc_nlfilter.native.jit import kernel, routine
from pymc_nlfilter.native.workspace import allocate, allocate_zeros, named, within


@kernel
def by_period(sizes: Integers, workspace: Floats, terms: Floats) -> tuple[Floats, Floats, int]:
    """Gaussians and weights, before and after the update, by period and component; and the periods
    before the merger. After that the first component has all the weight, and after a failure none.
    """
    numbers, periods = named(MixtureSizes, sizes), len(terms)
    records = layout.lay_out_records(within(workspace), numbers, periods)
    count, n, unmerged = numbers.components, numbers.states, records.unmerged[0]
    gaussians = allocate_zeros((periods, count, 2, n + 1, n))
    shares = allocate_zeros((periods, count, 2))
    for t in range(periods):
        if not LOWEST_TERM < terms[t] < math.inf:
            break
        for c in range(count):
            r = weights.first_record(t, count, unmerged) + (c if t < unmerged else 0)
            for side in range(2):
                steps.copy(records.gaussians[r, side], gaussians[t, c, side])
                shares[t, c, side] = records.numbers[r, side] if t < unmerged or c == 0 else 0.0
    return gaussians, shares, unmerged


@routine
def _add_moments(gaussians: Floats, shares: Floats, side: int, mean: Floats, cov: Floats) -> None:
    n = len(mean)
    for c in range(len(shares)):
        for i in range(n):
            mean[i] += shares[c, side] * gaussians[c, side, n, i]
    for c in range(len(shares)):
        gaussian = gaussians[c, side]
        for i in range(n):
            for j in range(n):
                entry = (gaussian[n, i] - mean[i]) * (gaussian[n, j] - mean[j])
                for k in range(n):
                    entry += gaussian[i, k] * gaussian[j, k]
                cov[i, j] += shares[c, side] * entry


@kernel
def mix(gaussians: Floats, shares: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each period's filtered and predicted moments, and the least ratio of a filtered to a
    predicted conditional sd."""
    periods, count, _, _, n = gaussians.shape
    means, covs = allocate_zeros((2, periods, n)), allocate_zeros((2, periods, n, n))
    narrowing = allocate(periods)
    for t in range(periods):
        for side in range(2):
            _add_moments(gaussians[t], shares[t], side, means[side, t], covs[side, t])
        narrowing[t] = 1.0
        for c in range(count):
            for i in range(n):
                before, after = gaussians[t, c, PREDICTED, i, i], gaussians[t, c, FILTERED, i, i]
                narrowing[t] = after / before if after < narrowing[t] * before else narrowing[t]
    return means[FILTERED], covs[FILTERED], means[PREDICTED], covs[PREDICTED], narrowing


@kernel
def cloud(gaussians: Floats, shares: Floats, rule: Floats) -> tuple[Integers, Floats, Floats]:
    """Each period's mixture as a rule's points: `Clouds`' ends, points and weights."""
    (periods, count, _, n), width = gaussians.shape, rule.shape[1]
    ends, end = allocate_zeros(periods + 1, np.int64), 0
    for t in range(periods):
        ends[t + 1] = ends[t]
        for c in range(count):
            ends[t + 1] += width * (shares[t, c] > 0)
    points, masses = allocate((n, ends[-1])), allocate(ends[-1])
    for t in range(periods):
        for c in range(count):
            for p in range(width if shares[t, c] > 0 else 0):
                for i in range(n):
                    points[i, end] = gaussians[t, c, n, i]
                    for j in range(n):
                        points[i, end] += gaussians[t, c, i, j] * rule[1 + j, p]
                masses[end], end = shares[t, c] * rule[0, p], end + 1
    return ends, points, masses
