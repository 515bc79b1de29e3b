"""A model function over each period's cloud of states, and the tails of their mixture."""

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, kernel
from pymc_nlfilter.native.simd import padded

# What is known of a lower tail at a point q: P(Y <= q), the density, and E max(q - Y, 0).
PROBABILITY, DENSITY, EXCESS = range(3)


@inline
def _load(points: Floats, start: int, count: int, cloud: Floats) -> None:
    for i in range(len(points)):
        for p in range(count):
            cloud[i, p] = points[i, start + p]


@inline
def _capacity(ends: Integers) -> int:
    largest = 1
    for t in range(len(ends) - 1):
        largest = max(largest, ends[t + 1] - ends[t])
    return padded(largest)


@kernel
def at_points(
    address: int, theta: Floats, rows: Floats, ends: Integers, points: Floats, n_outputs: int
) -> Floats:
    """The function's values, (outputs, points)."""
    cloud, values = np.zeros((len(points), _capacity(ends))), np.empty((n_outputs, _capacity(ends)))
    results = np.empty((n_outputs, ends[-1] - ends[0]))
    for t in range(len(rows)):
        count = ends[t + 1] - ends[t]
        _load(points, ends[t], count, cloud)
        evaluate(address, theta, rows[t], cloud, values, count)
        for i in range(n_outputs):
            for p in range(count):
                results[i, ends[t] - ends[0] + p] = values[i, p]
    return results


@kernel
def averaged(
    address: int,
    theta: Floats,
    rows: Floats,
    ends: Integers,
    points: Floats,
    weights: Floats,
    arguments: Floats,
) -> Floats:
    """The cloud's mean of a function of the states and one more input, at each of a period's
    `arguments`, (periods, any). Those that are NaN are skipped."""
    n = len(points)
    cloud, values = np.zeros((n + 1, _capacity(ends))), np.empty((1, _capacity(ends)))
    means = np.zeros(arguments.shape)
    for t in range(len(rows)):
        check_interrupt(t, 100 * cloud.size * arguments.shape[1])
        count = ends[t + 1] - ends[t]
        _load(points, ends[t], count, cloud)
        for j in range(arguments.shape[1]):
            if arguments[t, j] == arguments[t, j]:
                for p in range(count):
                    cloud[n, p] = arguments[t, j]
                evaluate(address, theta, rows[t], cloud, values, count)
                for p in range(count):
                    weight = weights[ends[t] + p]
                    means[t, j] += weight * values[0, p] if weight else 0.0
    return means


@inline
def _cubic(values: Floats, slopes: Floats, cell: int, s: float) -> float:
    """Hermite's, between two neighbouring knots. The slopes are per cell."""
    rise, first, last = values[cell + 1] - values[cell], slopes[cell], slopes[cell + 1]
    return values[cell] + s * (
        first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise))
    )


@kernel
def of_scaled(
    table: Floats, ends: Integers, centres: Floats, scales: Floats, weights: Floats, q: Floats
) -> Floats:
    """The lower tail at each period's `q`, (3, periods), of a mixture of one standard distribution.

    `table` has its probability, the slope of that, its mean below z, the slope of that, and its
    density, at knots that are evenly spaced in z / (1 + |z|).
    """
    cells, tails = table.shape[1] - 1, np.zeros((3, len(q)))
    for t in range(len(q)):
        probability = density = excess = 0.0
        for p in range(ends[t], ends[t + 1] if q[t] == q[t] else ends[t]):
            gap, weight = q[t] - centres[p], weights[p]
            if weight == 0:
                continue
            place = 0.5 * cells * (1 + gap / (scales[p] + abs(gap))) if gap else 0.5 * cells
            if not 0 <= place <= cells:
                probability = np.nan
                continue
            cell = min(int(place), cells - 1)
            s = place - cell
            below = _cubic(table[0], table[1], cell, s)
            probability += weight * below
            excess += weight * (gap * below - scales[p] * _cubic(table[2], table[3], cell, s))
            density += (
                weight * (table[4, cell] + s * (table[4, cell + 1] - table[4, cell])) / scales[p]
            )
        tails[PROBABILITY, t], tails[DENSITY, t], tails[EXCESS, t] = probability, density, excess
    return tails
