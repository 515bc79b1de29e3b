"""The mode of the tilted distribution, and Gauss-Hermite nodes around it.

With g and H the derivatives of the log density in the signals and L the root, the mode c solves
L' g = c, and the curvature there is A = I - L' H L = C C'. The nodes are c + C^-T times the rule's.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density.kernels.layout import (
    Cloud,
    SearchScratch,
    Tilt,
    TiltCotangents,
)
from pymc_nlfilter.kernels.linalg import cholesky_adjoint, solve_lower, solve_upper
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, splat, store, total
from pymc_nlfilter.native.vector_math import LANES

_MOST_STEPS, _MOST_HALVINGS = 200, 60
# Squared distances from the mode, in standard deviations. Within the first, the objective is too
# flat to judge a step by, and Newton's method needs no judge.
_NEAR, EXACT = 1e-9, 1e-22
# Keeps a step finite where the distribution is flat.
_LEAST_PIVOT = 0.01


@inline
def _objective(tilt: Tilt, z: Floats, work: SearchScratch) -> float:
    """The tilted log density at z. It leaves the density's derivatives in `work`."""
    d, squares = len(tilt.centre), 0.0
    for i in range(d):
        signal = tilt.centre[i]
        for j in range(i + 1):
            signal += tilt.root[i, j] * z[j]
        work.point[i] = signal
        squares += z[i] * z[i]
    for i in range(len(tilt.coefficients)):
        work.point[d + i] = tilt.coefficients[i]
    evaluate(tilt.functions.derivatives[0], tilt.theta, tilt.data, work.point, work.derivatives, 1)
    return work.derivatives[0] - 0.5 * squares


@inline
def _factor_curvature(tilt: Tilt, work: SearchScratch) -> bool:
    """C, and H L in `work.square`; False if a pivot had to be raised for a step to go uphill."""
    d, root, factor, is_concave = len(tilt.centre), tilt.root, work.factor, True
    for j in range(d):
        for a in range(d):
            entry = 0.0
            for b in range(j, d):
                entry += work.derivatives[1 + d + a * d + b] * root[b, j]
            work.square[a, j] = entry
        for i in range(j, d):
            entry = 1.0 if i == j else 0.0
            for a in range(i, d):
                entry -= root[a, i] * work.square[a, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j:
                is_concave &= entry > _LEAST_PIVOT
                factor[j, j] = math.sqrt(max(abs(entry), _LEAST_PIVOT))
            else:
                factor[i, j] = entry / factor[j, j]
    return is_concave


@inline
def _newton_step(tilt: Tilt, work: SearchScratch) -> float:
    """Write the step, and return its squared length in standard deviations."""
    d, length = len(tilt.centre), 0.0
    for j in range(d):
        slope = -tilt.mode[j]
        for i in range(j, d):
            slope += tilt.root[i, j] * work.derivatives[1 + i]
        work.step[j] = slope
    solve_lower(work.factor, work.step, d)
    for j in range(d):
        length += work.step[j] * work.step[j]
    solve_upper(work.factor, work.step, d)
    return length


@inline
def _climb(tilt: Tilt, height: float, work: SearchScratch) -> float:
    """Move the mode by as much of the step as leads above `height`; NaN if none does."""
    d, share = len(tilt.centre), 1.0
    for _ in range(_MOST_HALVINGS):
        for j in range(d):
            work.trial[j] = tilt.mode[j] + share * work.step[j]
        reached = _objective(tilt, work.trial, work)
        if reached > height:
            for j in range(d):
                tilt.mode[j] = work.trial[j]
            return reached
        share *= 0.5
    return math.nan


@inline
def find(tilt: Tilt, tolerance: float, work: SearchScratch) -> bool:
    """Newton's method from the prediction. False unless it ends at a smooth peak."""
    for j in range(len(tilt.centre)):
        tilt.mode[j] = 0.0
    height, was_near = _objective(tilt, tilt.mode, work), False
    for _ in range(_MOST_STEPS):
        is_concave = _factor_curvature(tilt, work)
        distance = _newton_step(tilt, work)
        is_near = distance < _NEAR
        if distance < tolerance or (is_near and was_near):
            return is_concave
        if not (distance < math.inf and height > -math.inf):
            break
        height, was_near = _climb(tilt, -math.inf if is_near else height, work), is_near
    return False


@inline
def measure(tilt: Tilt, work: SearchScratch) -> None:
    """C at the mode, or the identity where the density has no curvature."""
    d, volume = len(tilt.centre), 1.0
    _objective(tilt, tilt.mode, work)
    _factor_curvature(tilt, work)
    for j in range(d):
        volume *= work.factor[j, j]
    for i in range(0 if volume < math.inf else d):
        for j in range(d):
            work.factor[i, j] = 1.0 if i == j else 0.0


@inline
def place(tilt: Tilt, rule: Floats, factor: Floats, cloud: Cloud) -> None:
    """`rule` has a row of points for each signal, and then the weights."""
    (d, count), volume = cloud.nodes.shape, 1.0
    for i in range(d - 1, -1, -1):
        inverse = 1 / factor[i, i]
        volume *= inverse
        for c in range(0, count, LANES):
            entries = load(rule, i * count + c)
            for k in range(i + 1, d):
                entries -= factor[k, i] * load(cloud.nodes, k * count + c)
            store(cloud.nodes, i * count + c, entries * inverse)
    for c in range(0, count, LANES):
        store(cloud.weights, c, volume * load(rule, d * count + c))
        for i in range(d):
            store(cloud.nodes, i * count + c, load(cloud.nodes, i * count + c) + tilt.mode[i])


@inline
def _nodes_adjoint(
    tilt: Tilt,
    factor: Floats,
    nodes: Floats,
    nodes_bar: Floats,
    term_bar: float,
    bar: SearchScratch,
) -> None:
    """The cotangents of the mode, in `bar.step`, and of A, symmetric, in `bar.factor`."""
    d, count = nodes.shape
    for i in range(d):
        sums = splat(0.0)
        for c in range(0, count, LANES):
            sums += load(nodes_bar, i * count + c)
        bar.step[i] = total(sums)
        for j in range(d):
            sums = splat(0.0)
            for c in range(0, count, LANES):
                sums += (tilt.mode[i] - load(nodes, i * count + c)) * load(nodes_bar, j * count + c)
            bar.factor[i, j] = total(sums)
        solve_lower(factor, bar.factor[i], d)
        bar.factor[i, i] -= term_bar / factor[i, i]
    cholesky_adjoint(factor, bar.factor, d)
    for i in range(d):
        for j in range(i):
            bar.factor[i, j] = bar.factor[j, i] = 0.5 * bar.factor[i, j]


@inline
def _derivatives_adjoint(
    tilt: Tilt, work: SearchScratch, bar: SearchScratch, tilt_bar: TiltCotangents, theta_bar: Floats
) -> None:
    """Pass `bar.derivatives` on to the tilt, and to the mode in `bar.step`. It leaves zeros."""
    d, address = len(tilt.centre), tilt.functions.derivatives[1]
    pull_back(address, tilt.theta, tilt.data, work.point, bar.derivatives, bar.point, theta_bar, 1)
    for i in range(d):
        tilt_bar.centre[i] += bar.point[i]
        for j in range(i + 1):
            tilt_bar.root[i, j] += bar.point[i] * tilt.mode[j]
            bar.step[j] += bar.point[i] * tilt.root[i, j]
    for i in range(len(tilt.coefficients)):
        tilt_bar.coefficients[i] += bar.point[d + i]
    for i in range(len(bar.derivatives)):
        bar.derivatives[i] = 0.0


@inline
def _curvature_adjoint(
    tilt: Tilt, work: SearchScratch, bar: SearchScratch, root_bar: Floats
) -> None:
    """From the cotangent of A to those of H and L."""
    d = len(tilt.centre)
    for a in range(d):
        for j in range(d):
            pulled = 0.0
            for i in range(d):
                pulled += tilt.root[a, i] * bar.factor[i, j]
                root_bar[a, j] -= 2 * work.square[a, i] * bar.factor[i, j]
            for b in range(j, d):
                bar.derivatives[1 + d + a * d + b] -= pulled * tilt.root[b, j]


@inline
def _condition_adjoint(
    tilt: Tilt, work: SearchScratch, bar: SearchScratch, root_bar: Floats
) -> None:
    """From the cotangent of the mode to those of g and L, by the implicit function theorem."""
    d = len(tilt.centre)
    solve_lower(work.factor, bar.step, d)
    solve_upper(work.factor, bar.step, d)
    for i in range(d):
        for j in range(i + 1):
            bar.derivatives[1 + i] += tilt.root[i, j] * bar.step[j]
            root_bar[i, j] += work.derivatives[1 + i] * bar.step[j]


@inline
def place_adjoint(
    tilt: Tilt,
    work: SearchScratch,
    nodes: Floats,
    nodes_bar: Floats,
    term_bar: float,
    bar: SearchScratch,
    tilt_bar: TiltCotangents,
    theta_bar: Floats,
) -> None:
    """The adjoint of `find`, `measure` and `place` together."""
    _nodes_adjoint(tilt, work.factor, nodes, nodes_bar, term_bar, bar)
    _curvature_adjoint(tilt, work, bar, tilt_bar.root)
    _derivatives_adjoint(tilt, work, bar, tilt_bar, theta_bar)
    _condition_adjoint(tilt, work, bar, tilt_bar.root)
    _derivatives_adjoint(tilt, work, bar, tilt_bar, theta_bar)
