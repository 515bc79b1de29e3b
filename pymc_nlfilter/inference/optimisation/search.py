"""The search for a maximum, and the verdict on the point at which it ends.

Ascent alternates with a survey of the curvature. The survey gives the next ascent its metric, finds
a way off a saddle or a plateau, and tells a proper maximum from a bound, a ridge or a cliff.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.inference.optimisation.ascent import Point, Surface, ascend
from pymc_nlfilter.inference.optimisation.curvature import Curvature, Spectrum, measure

_ROUNDS = 12
# Lengths in a transformed coordinate: the longest step, and the standard deviation from which on
# the coordinate may be running off to its bound.
_REACH, _LOOSE = 2.0, 5.0
# Changes in the log density: one that counts, and the most that a maximum may leave to gain.
_NOTICEABLE, _NEGLIGIBLE = 1e-3, 1e-6
# Far from the top the Hessian says little, so its small eigenvalues are not believed.
_FIRST_FLOOR = 0.1
# How far from a kink to try measuring the curvature, in units that a sharp kink makes too small.
_ASIDE = (0.03, 0.3, 3.0, 30.0, 300.0, 3000.0)


@dataclass(frozen=True)
class Summit:
    """Where a search ended. The masks are over coordinates; `spectrum` leaves out held ones."""

    curvature: Curvature
    spectrum: Spectrum
    is_on_bound: np.ndarray
    is_unsettled: np.ndarray
    iterations: int

    @property
    def point(self) -> Point:
        return self.curvature.point

    @property
    def is_held(self) -> np.ndarray:
        return self.is_on_bound | self.curvature.is_blocked

    @property
    def converged(self) -> bool:
        return not (self.is_unsettled | self.curvature.is_blocked).any()

    @property
    def is_proper(self) -> bool:
        """Whether it is a maximum inside all bounds, from which the surface falls every way."""
        return self.converged and self.root.shape[1] == len(self.point.position)

    @property
    def root(self) -> Floats:
        """A root of the inverse curvature, (coordinates, directions that are curved)."""
        spectrum = self.spectrum
        is_curved = spectrum.values > spectrum.tolerance
        return spectrum.directions[:, is_curved] / np.sqrt(spectrum.values[is_curved])


def reach_of(is_transformed: np.ndarray) -> Floats:
    """The longest step of an ascent in each coordinate."""
    return np.where(is_transformed, _REACH, np.inf)


def maximise(
    surface: Surface, start: Point, home: Floats, is_transformed: np.ndarray, max_iterations: int
) -> Summit:
    """Climb from `start`. `home` is a position well inside the bounds of all coordinates."""
    reach = reach_of(is_transformed)
    curvature = measure(surface, start, is_transformed)
    inverse = curvature.spectrum(curvature.is_blocked).positive_inverse(_FIRST_FLOOR)
    point, iterations = start, 0
    for attempt in range(_ROUNDS):
        before = point.value
        point, steps = ascend(surface, point, inverse, reach, max_iterations - iterations)
        iterations += steps
        curvature = measure(surface, point, is_transformed, curvature.steps)
        is_on_bound, probes = _find_bounds(surface, curvature, home)
        spectrum = curvature.spectrum(is_on_bound | curvature.is_blocked)
        probes += _leave_saddle(surface, point, spectrum)
        higher = max(probes, key=lambda probe: probe.value, default=point)
        is_unsettled = _unsettled(curvature, spectrum)
        if can_escape := higher.value > point.value + _NOTICEABLE:
            distance = np.abs(higher.position - point.position) / curvature.units
            is_unsettled |= distance > distance.max() / 10
        summit = Summit(curvature, spectrum, is_on_bound & ~is_unsettled, is_unsettled, iterations)
        is_stuck = attempt > 0 and point.value < before + _NEGLIGIBLE / 10 and not can_escape
        if summit.converged or is_stuck or iterations >= max_iterations:
            break
        if can_escape:
            point = higher
            curvature = measure(surface, point, is_transformed, curvature.steps)
            inverse = curvature.spectrum(curvature.is_blocked).positive_inverse(_FIRST_FLOOR)
        else:
            inverse = spectrum.positive_inverse(spectrum.tolerance)
    return _beside_kink(surface, summit) if is_stuck and not summit.converged else summit


def _beside_kink(surface: Surface, summit: Summit) -> Summit:
    """The verdict on a search that may have ended on a kink, as QKF's correction makes them.

    There the gradient does not vanish, and differences across it say nothing of the curvature.
    It is a maximum if the surface beside it curves downwards, and Newton steps gain nothing, across
    the kink or along it.
    """
    point, units = summit.point, summit.curvature.units
    uphill = np.where(summit.is_held, 0.0, point.gradient * units)
    if summit.curvature.is_blocked.any() or not uphill.any():
        return summit
    for distance in _ASIDE:
        move = distance * units * uphill / np.linalg.norm(uphill)
        asides = [surface(point.position + sign * move) for sign in (1, -1)]
        if any(not p.is_possible or p.value > point.value + _NOTICEABLE for p in asides):
            break
        for aside in asides:
            if (curvature := _smooth_cap(surface, summit, aside)) is None:
                continue
            spectrum = curvature.spectrum(summit.is_on_bound)
            inverse, jump = spectrum.pseudo_inverse, asides[0].gradient - asides[1].gradient
            across = inverse @ point.gradient
            along = across - inverse @ jump * (jump @ across) / (jump @ inverse @ jump)
            steps = [length * step for step in (across, along) for length in (1, 0.1, 0.01)]
            if max(surface(point.position + s).value for s in steps) > point.value + _NOTICEABLE:
                return summit
            settled, curvature = np.zeros_like(summit.is_unsettled), replace(curvature, point=point)
            return replace(summit, curvature=curvature, spectrum=spectrum, is_unsettled=settled)
    return summit


def _smooth_cap(surface: Surface, summit: Summit, aside: Point) -> Curvature | None:
    """The curvature at `aside`, if it is that of a maximum and holds as far again from the kink."""
    curvature = measure(surface, aside, summit.curvature.is_transformed, summit.curvature.steps)
    spectrum, move = curvature.spectrum(summit.is_on_bound), aside.position - summit.point.position
    change = (aside.gradient - surface(aside.position + move).gradient) @ move
    is_smooth = abs(move @ curvature.matrix @ move - change) < change / 2
    is_cap = (spectrum.values > spectrum.tolerance).all() and not curvature.is_blocked.any()
    return curvature if is_smooth and is_cap else None


def _unsettled(curvature: Curvature, spectrum: Spectrum) -> np.ndarray:
    """The coordinates that a Newton step would still move, or that curve upwards."""
    gradient, inverse = curvature.point.gradient, spectrum.positive_inverse(spectrum.tolerance)
    step = inverse @ gradient
    upwards = spectrum.directions[:, spectrum.values < -10 * spectrum.tolerance]
    is_unsettled = (np.abs(upwards) > 0.1 * curvature.units[:, None]).any(axis=1)
    if step @ gradient / 2 > _NEGLIGIBLE:
        distance = np.abs(step) / np.sqrt(np.where(step != 0, np.diag(inverse), 1.0))
        is_unsettled |= distance > distance.max() / 10
    return is_unsettled


def _leave_saddle(surface: Surface, point: Point, spectrum: Spectrum) -> list[Point]:
    """Points along the direction that curves upwards most, if one does."""
    if not (spectrum.values < -spectrum.tolerance).any():
        return []
    direction = spectrum.directions[:, 0] / np.sqrt(-spectrum.values[0])
    return [surface(point.position + length * direction) for length in (1, -1, 0.1, -0.1)]


def _find_bounds(
    surface: Surface, curvature: Curvature, home: Floats
) -> tuple[np.ndarray, list[Point]]:
    """The coordinates that have run off to a bound, and the points tried to find that out.

    Such a coordinate is far from home, the surface is level beyond it, and falls on the way back.
    """
    point, probes = curvature.point, []
    inverse = curvature.spectrum(curvature.is_blocked).positive_inverse(1e-14)
    away = point.position - home
    is_suspect = curvature.is_transformed & (np.diag(inverse) > _LOOSE**2) & (abs(away) > _REACH)
    is_on_bound = np.zeros_like(is_suspect)
    for i in np.flatnonzero(is_suspect):
        # Several coordinates may run off together, along a ridge.
        is_alone = abs(curvature.matrix[i, i]) < _LOOSE**-2
        direction = np.eye(len(away))[i] if is_alone else inverse[i] / inverse[i, i]
        outwards = _REACH * np.sign(away[i]) * direction
        probes.append(surface(point.position + outwards))
        if probes[-1].value < point.value - _NOTICEABLE:
            continue
        for count in range(1, min(int(abs(away[i]) / _REACH) + 2, 30)):
            probes.append(surface(point.position - count * outwards))
            if abs(probes[-1].value - point.value) > _NOTICEABLE:
                is_on_bound[i] = probes[-1].value < point.value
                break
    return is_on_bound, probes
