"""One Gaussian's prediction and update by Gauss-Hermite quadrature, and their adjoints.

A Gaussian is an (n + 1, n) array: the lower Cholesky factor L, then the mean m as the last row.
A rule is an array with one column a node: its weight, then its standard normal coordinates z.

Prediction: at x = m + L z the model gives the next state's mean f and covariance Q, so the new
Gaussian has mean E f and covariance Var f + E Q.
Update: with q proportional to weight times density, the posterior of z has mean u and covariance
R R', so the new Gaussian has mean m + L u and factor L R.
"""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.kernels.linalg import cholesky, cholesky_adjoint
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, splat, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import take, within


@inline
def copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inline
def add(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] += source[i, j]


@inline
def clear(array: Floats) -> None:
    numbers = take(within(array), (array.size,))
    for i in range(len(numbers)):
        numbers[i] = 0.0


@inline
def add_to_head(gaussians_bar: Floats, theta_bar: Floats) -> None:
    """`theta` starts with the first period's Gaussians."""
    numbers = take(within(gaussians_bar), (gaussians_bar.size,))
    for i in range(len(numbers)):
        theta_bar[i, 0] += numbers[i]


@inline
def place(gaussian: Floats, rule: Floats, points: Floats, n: int, width: int) -> None:
    """points = m + L z."""
    for i in range(n):
        for p in range(0, width, LANES):
            x = splat(gaussian[n, i])
            for j in range(i + 1):
                x += gaussian[i, j] * load(rule, (1 + j) * width + p)
            store(points, i * width + p, x)


@inline
def place_adjoint(rule: Floats, points_bar: Floats, bar: Floats, n: int, width: int) -> None:
    """Add to the Gaussian's cotangent."""
    for i in range(n):
        for j in range(i + 1):
            plain = weighted = splat(0.0)
            for p in range(0, width, LANES):
                x_bar = load(points_bar, i * width + p)
                plain += x_bar
                weighted += x_bar * load(rule, (1 + j) * width + p)
            bar[i, j] += simd.total(weighted)
            if j == 0:
                bar[n, i] += simd.total(plain)


@inline
def predict(rule: Floats, values: Floats, predicted: Floats, n: int, width: int) -> bool:
    """`values` holds f, then the lower triangle of Q by rows. False if the result is undefined."""
    noise = n
    for i in range(n):
        mean = splat(0.0)
        for p in range(0, width, LANES):
            mean += load(rule, p) * load(values, i * width + p)
        predicted[n, i] = simd.total(mean)
        for j in range(i + 1):
            cov = splat(0.0)
            for p in range(0, width, LANES):
                first = load(values, i * width + p) - predicted[n, i]
                second = load(values, j * width + p) - predicted[n, j]
                cov += load(rule, p) * (first * second + load(values, noise * width + p))
            predicted[i, j] = simd.total(cov)
            noise += 1
    return cholesky(predicted, predicted, predicted, n)


@inline
def predict_adjoint(
    rule: Floats,
    values: Floats,
    predicted: Floats,
    bar: Floats,
    values_bar: Floats,
    n: int,
    width: int,
) -> None:
    """Write `values_bar` from the predicted Gaussian's cotangent, which is destroyed."""
    cholesky_adjoint(predicted, bar, n)
    for p in range(0, width, LANES):
        weight, noise = load(rule, p), n
        for i in range(n):
            f_bar = splat(bar[n, i])
            for j in range(n):
                share = 2 * bar[i, i] if i == j else bar[max(i, j), min(i, j)]
                f_bar += share * (load(values, j * width + p) - predicted[n, j])
            store(values_bar, i * width + p, weight * f_bar)
            for j in range(i + 1):
                store(values_bar, noise * width + p, weight * bar[i, j])
                noise += 1


@inline
def weigh(rule: Floats, densities: Floats, width: int) -> tuple[float, float]:
    """Turn log densities into weight times density over exp(top). Returns top, and their sum."""
    tops = load(densities, 0)
    for p in range(LANES, width, LANES):
        tops = simd.maximum(tops, load(densities, p))
    top, mass = simd.largest(tops), splat(0.0)
    if top == -math.inf:
        top = 0.0
    for p in range(0, width, LANES):
        weighted = load(rule, p) * simd.exp(load(densities, p) - top)
        store(densities, p, weighted)
        mass += weighted
    return top, simd.total(mass)


@inline
def standard_moments(rule: Floats, masses: Floats, mass: float, standard: Floats) -> None:
    """Write the Gaussian (R, u)."""
    n, width, inverse = standard.shape[1], rule.shape[1], 1 / mass
    for i in range(n):
        mean = splat(0.0)
        for p in range(0, width, LANES):
            mean += load(masses, p) * load(rule, (1 + i) * width + p)
        standard[n, i] = simd.total(mean) * inverse
        for j in range(i + 1):
            cov = splat(0.0)
            for p in range(0, width, LANES):
                first = load(rule, (1 + i) * width + p) - standard[n, i]
                second = load(rule, (1 + j) * width + p) - standard[n, j]
                cov += load(masses, p) * first * second
            standard[i, j] = simd.total(cov) * inverse
    # A sum of squares is semidefinite, so there is a factor.
    cholesky(standard, standard, standard, n)


@inline
def standard_moments_adjoint(
    rule: Floats,
    masses: Floats,
    mass: float,
    standard: Floats,
    log_mass_bar: float,
    standard_bar: Floats,
    densities_bar: Floats,
) -> None:
    """Write the cotangents of the log densities. `standard_bar` is destroyed."""
    n, width, inverse = standard.shape[1], rule.shape[1], 1 / mass
    # The covariance's cotangent times the covariance is half of the same product for its factor.
    constant = log_mass_bar
    for i in range(n):
        for j in range(i + 1):
            constant -= 0.5 * standard_bar[i, j] * standard[i, j]
    cholesky_adjoint(standard, standard_bar, n)
    for p in range(0, width, LANES):
        slope = splat(constant)
        for i in range(n):
            inner = splat(standard_bar[n, i])
            for j in range(i + 1):
                inner += standard_bar[i, j] * (load(rule, (1 + j) * width + p) - standard[n, j])
            slope += inner * (load(rule, (1 + i) * width + p) - standard[n, i])
        store(densities_bar, p, load(masses, p) * inverse * slope)


@inline
def compose(gaussian: Floats, standard: Floats, filtered: Floats) -> None:
    """filtered = (L R, m + L u)."""
    n = gaussian.shape[1]
    for i in range(n):
        mean = gaussian[n, i]
        for j in range(n):
            mean += gaussian[i, j] * standard[n, j]
            entry = 0.0
            for k in range(j, i + 1):
                entry += gaussian[i, k] * standard[k, j]
            filtered[i, j] = entry
        filtered[n, i] = mean


@inline
def compose_adjoint(gaussian: Floats, standard: Floats, bar: Floats, standard_bar: Floats) -> None:
    """Write `standard_bar`, and turn `bar` from the filtered Gaussian's into that of (L, m)."""
    n = gaussian.shape[1]
    for i in range(n):
        standard_bar[n, i] = 0.0
        for k in range(i, n):
            standard_bar[n, i] += gaussian[k, i] * bar[n, k]
        for j in range(i + 1):
            standard_bar[i, j] = 0.0
            for k in range(i, n):
                standard_bar[i, j] += gaussian[k, i] * bar[k, j]
    for i in range(n):
        for k in range(i, -1, -1):
            entry = bar[n, i] * standard[n, k]
            for j in range(k + 1):
                entry += bar[i, j] * standard[k, j]
            bar[i, k] = entry
