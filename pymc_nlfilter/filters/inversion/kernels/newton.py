"""Newton's method for one period's shocks.

A step is halved until the next one, by the same Jacobian, would be shorter (Deuflhard's test). That
measures progress in the shocks' standard deviations, whatever the units of the series.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import compact, inline
from pymc_nlfilter.native.workspace import Room, take

_MOST_STEPS, _MOST_HALVINGS = 60, 20
# Lengths of steps. After one below the first, the error is about its square. Rounding may keep the
# next from being below the second.
_NEAR, _EXACT = 1e-6, 1e-11


class NewtonScratch(NamedTuple):
    """The model's function writes the first two, which are neighbours."""

    residuals: Floats
    jacobian: Floats
    inverse: Floats
    step: Floats
    following: Floats
    origin: Floats


@inline
def lay_out(room: Room, k: int) -> NewtonScratch:
    return NewtonScratch(
        residuals=take(room, (k,)),
        jacobian=take(room, (k, k)),
        inverse=take(room, (k, k)),
        step=take(room, (k,)),
        following=take(room, (k,)),
        origin=take(room, (k,)),
    )


@compact
def _invert(matrix: Floats, inverse: Floats) -> None:
    """By Gauss and Jordan's elimination, which leaves the pivots on the diagonal of `matrix`."""
    k = len(matrix)
    for i in range(k):
        for j in range(k):
            inverse[i, j] = 1.0 if i == j else 0.0
    for j in range(k):
        best = j
        for i in range(j + 1, k):
            best = i if abs(matrix[i, j]) > abs(matrix[best, j]) else best
        for c in range(k):
            matrix[j, c], matrix[best, c] = matrix[best, c], matrix[j, c]
            inverse[j, c], inverse[best, c] = inverse[best, c], inverse[j, c]
        for i in range(k):
            factor = matrix[i, j] / matrix[j, j]
            for c in range(0 if i == j else k):
                matrix[i, c] -= factor * matrix[j, c] if c > j else 0.0
                inverse[i, c] -= factor * inverse[j, c]
    for i in range(k):
        for c in range(k):
            inverse[i, c] /= matrix[i, i]


@compact
def _direction(inverse: Floats, residuals: Floats, step: Floats) -> float:
    """Write Newton's step, and return its length."""
    squares = 0.0
    for i in range(len(step)):
        entry = 0.0
        for j in range(len(step)):
            entry -= inverse[i, j] * residuals[j]
        step[i] = entry
        squares += entry * entry
    return math.sqrt(squares)


@inline
def _advance(
    address: int, theta: Floats, row: Floats, point: Floats, length: float, work: NewtonScratch
) -> bool:
    """Move the shocks by as much of the step as helps, and evaluate the equations there."""
    shocks, share = point[len(point) - len(work.step) :], 1.0
    for i in range(len(shocks)):
        work.origin[i] = shocks[i]
    for _ in range(_MOST_HALVINGS):
        for i in range(len(shocks)):
            shocks[i] = work.origin[i] + share * work.step[i]
        evaluate(address, theta, row, point, work.residuals, 1)
        remaining = _direction(work.inverse, work.residuals, work.following)
        if length < _NEAR or remaining < (1 - 0.25 * share) * length:
            return True
        share *= 0.5
    return False


@inline
def solve(address: int, theta: Floats, row: Floats, point: Floats, work: NewtonScratch) -> float:
    """Move the shocks, which end `point`, to a root. It returns the log of the size of the
    Jacobian's determinant there and leaves its inverse, or returns NaN."""
    k, was_near = len(work.step), False
    evaluate(address, theta, row, point, work.residuals, 1)
    for _ in range(_MOST_STEPS):
        _invert(work.jacobian, work.inverse)
        length = _direction(work.inverse, work.residuals, work.step)
        if length < (_NEAR if was_near else _EXACT):
            volume = 0.0
            for i in range(k):
                point[len(point) - k + i] += work.step[i]
                volume += math.log(abs(work.jacobian[i, i]))
            return volume
        was_near = length < _NEAR
        if not (length < math.inf and _advance(address, theta, row, point, length, work)):
            break
    return math.nan
