"""Quasi-Newton ascent on a function that may be -inf.

SciPy's line searches interpolate between values, so one impossible trial ends them. This one steps
back. It also limits each step, because a leap in a transformed parameter lands on the plateau
next to its bound, where no gradient leads back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats

# A filter that adapts to its parameters, in its grid for one, makes the value jump by this much.
_NOISE = 1e-6
_SUFFICIENT_RISE, _SUFFICIENT_FLATTENING = 1e-4, 0.9
_TRIALS = 25
# The ascent ends when it expects to gain next to nothing, or has gained little for some steps.
_LEAST_EXPECTED_GAIN, _LEAST_GAIN, _PATIENCE = 1e-13, 1e-8, 3


class Point(NamedTuple):
    """A position, the value there, which may be -inf, and a finite gradient."""

    position: Floats
    value: float
    gradient: Floats

    @property
    def is_possible(self) -> bool:
        return self.value > -np.inf


Surface = Callable[[Floats], Point]


def ascend(
    surface: Surface, point: Point, inverse: Floats, reach: Floats, iterations: int
) -> tuple[Point, int]:
    """The point at which BFGS ends, and the number of its steps.

    `inverse` is the first guess at the inverse of minus the Hessian. A coordinate whose row is zero
    stays where it is. No step moves coordinate i by more than `reach[i]`.
    """
    values = [point.value]
    while len(values) <= iterations:
        direction = inverse @ point.gradient
        if not _LEAST_EXPECTED_GAIN < direction @ point.gradient / 2 < np.inf:
            break
        longest = 1 / max(np.max(np.abs(direction) / reach), 1e-12)
        if (following := _search_line(surface, point, direction, longest)) is None:
            break
        step, change = following.position - point.position, point.gradient - following.gradient
        if (curvature := step @ change) > 0:
            projection = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        point = following
        values.append(point.value)
        if len(values) > _PATIENCE and values[-1] - values[-1 - _PATIENCE] < _LEAST_GAIN:
            break
    return point, len(values) - 1


def _search_line(surface: Surface, start: Point, direction: Floats, longest: float) -> Point | None:
    """A higher point along `direction`, at which the slope has flattened if that can be had."""
    slope = start.gradient @ direction
    length, best, has_overshot = min(1.0, longest), None, False
    for _ in range(_TRIALS):
        trial = surface(start.position + length * direction)
        rise, new_slope = trial.value - start.value, trial.gradient @ direction
        # Near the top a rise drowns in noise, and the slope is the better witness.
        if rise > -_NOISE and abs(new_slope) < _SUFFICIENT_FLATTENING * slope:
            return trial
        if rise >= _SUFFICIENT_RISE * length * slope:
            if has_overshot or length >= longest or new_slope < 0:
                return trial
            best, length = trial, min(4 * length, longest)
        elif best is not None:
            break
        else:
            top_of_parabola = slope * length / (2 * (slope * length - rise))
            length *= float(np.clip(top_of_parabola, 0.1, 0.5)) if trial.is_possible else 0.25
            has_overshot = True
    return best
