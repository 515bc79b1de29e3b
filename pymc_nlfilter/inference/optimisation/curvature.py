"""The curvature of a surface at a point, from differences of its exact gradient."""

import functools
from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.inference.optimisation.ascent import Point, Surface

# Differences are taken over this share of a conditional standard deviation, whatever the units.
_STEP = 1e-3
# The largest step and unit in a transformed coordinate, such as a logarithm.
_TRANSFORMED_UNIT = 0.03
# A direction is flat if its standard deviation is 1000 units, or 100 where the numbers are noisy.
_FLAT, _FLAT_IN_NOISE = 1e-6, 1e-4


@dataclass(frozen=True)
class Spectrum:
    """A symmetric matrix in units that make it free of scale, less some held coordinates.

    `directions`, (coordinates, eigenvalues), are its eigenvectors in the original units.
    """

    values: Floats
    directions: Floats
    tolerance: float

    @property
    def flat_directions(self) -> Floats:
        return self.directions[:, self.values <= self.tolerance]

    @property
    def pseudo_inverse(self) -> Floats:
        curved = self.values > self.tolerance
        return (self.directions[:, curved] / self.values[curved]) @ self.directions[:, curved].T

    def positive_inverse(self, floor: float) -> Floats:
        """The inverse of the nearby matrix whose eigenvalues are all at least `floor`."""
        return (self.directions / np.maximum(np.abs(self.values), floor)) @ self.directions.T


@dataclass(frozen=True)
class Curvature:
    """`differences` is minus the Hessian, not yet symmetric, and `steps` are those that suit it.

    `is_blocked` marks coordinates in which the next step uphill is impossible.
    """

    point: Point
    differences: Floats
    steps: Floats
    is_transformed: np.ndarray
    is_blocked: np.ndarray

    @functools.cached_property
    def matrix(self) -> Floats:
        return (self.differences + self.differences.T) / 2

    @functools.cached_property
    def units(self) -> Floats:
        diagonal = np.abs(np.diag(self.differences))
        units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        return np.where(self.is_transformed, np.minimum(units, _TRANSFORMED_UNIT), units)

    def spectrum(self, is_held: np.ndarray, matrix: Floats | None = None) -> Spectrum:
        """The spectrum of minus the Hessian, or of a `matrix` that estimates the same."""
        basis = np.diag(self.units)[:, ~is_held]
        values, vectors = np.linalg.eigh(
            basis.T @ (self.matrix if matrix is None else matrix) @ basis
        )
        # Along a bent ridge, what is left of the gradient shows as curvature.
        asymmetry = basis.T @ (self.differences - self.matrix) @ basis
        noise = np.abs(np.append(asymmetry, self.point.gradient @ basis)).max(initial=0)
        return Spectrum(values, basis @ vectors, float(np.clip(noise, _FLAT, _FLAT_IN_NOISE)))


def measure(
    surface: Surface, point: Point, is_transformed: np.ndarray, steps: Floats | None = None
) -> Curvature:
    """Measure the curvature, starting from the `steps` that suited a point nearby."""
    if steps is None:
        has_size = ~is_transformed & (point.position != 0)
        steps = 1e-4 * np.where(has_size, np.abs(point.position), 1.0)
    longest = np.where(is_transformed, _TRANSFORMED_UNIT, np.inf)
    columns = [_column(surface, point, i, *pair) for i, pair in enumerate(zip(steps, longest))]
    differences, steps, is_blocked = map(np.array, zip(*columns))
    return Curvature(point, differences.T, steps, is_transformed, is_blocked)


def _column(
    surface: Surface, point: Point, i: int, step: float, longest: float
) -> tuple[Floats, float, bool]:
    """One column of minus the Hessian, its step, and whether the way uphill is blocked."""
    axis, column = np.eye(len(point.position))[i], np.zeros(len(point.position))
    for _ in range(6):
        used = step
        ends = [surface(point.position + sign * step * axis) for sign in (-1, 1)]
        low, high = (end if end.is_possible else point for end in ends)
        if (width := high.position[i] - low.position[i]) == 0:
            step *= 1e3 if ends[0].is_possible else 1e-3
            continue
        column = (low.gradient - high.gradient) / width
        if column[i] == 0:
            break
        step = min(_STEP / np.sqrt(abs(column[i])), longest, 1e4 * step)
        if 1 / 30 < step / used < 30 or (step > used and (low is point or high is point)):
            break
    return column, used, not ends[int(point.gradient[i] > 0)].is_possible
