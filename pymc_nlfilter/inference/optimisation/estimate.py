"""From a start to a summit, and from a summit to the variables' values and errors."""

from dataclasses import dataclass

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.inference.optimisation import covariance
from pymc_nlfilter.inference.optimisation.ascent import Point
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.optimisation.search import Summit, maximise

# A value has no error if this share of its gradient lies along a flat direction.
_FLAT_SHARE = 1e-3


@dataclass(frozen=True)
class Estimate:
    """All but `position_cov` are over the space's labels. `jacobian` is (labels, coordinates)."""

    summit: Summit
    values: Floats
    jacobian: Floats
    cov: Floats
    position_cov: Floats
    is_on_bound: np.ndarray
    is_flat: np.ndarray

    @property
    def se(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.cov)))

    @property
    def curvature_sd(self) -> Floats:
        """What `se` would be by the Hessian alone."""
        sd = np.linalg.norm(self.jacobian @ self.summit.root, axis=1)
        return np.where(np.isnan(self.se), np.nan, sd)

    def is_moved_by(self, coordinates: np.ndarray) -> np.ndarray:
        return (self.jacobian[:, coordinates] != 0).any(axis=1)


def climb(objective: Objective, start: Point, max_iterations: int) -> Summit:
    space = objective.space
    # Far from the top, products of slopes overflow, which ends that ascent.
    with np.errstate(over="ignore", invalid="ignore"):
        return maximise(objective, start, space.home, space.is_transformed, max_iterations)


def estimate_at(
    objective: Objective, summit: Summit, kind: str, lags: int | None = None
) -> Estimate:
    """With a covariance of one of `covariance.KINDS`."""
    space, position, curvature = objective.space, summit.point.position, summit.curvature
    # Next to its bound a value barely moves, so it takes a long step to show which one does.
    steps = np.where(summit.is_on_bound, 1.0, np.minimum(curvature.steps, curvature.units / 300))
    jacobian = covariance.differentiate(space.values, position, steps).T
    is_on_bound = (jacobian[:, summit.is_on_bound] != 0).any(axis=1)
    position_cov, flat = np.full((len(position),) * 2, np.nan), np.empty((len(position), 0))
    if summit.converged:
        position_cov, flat = covariance.estimate(kind, lags, objective, summit)
    size = np.linalg.norm(jacobian * curvature.units, axis=1)
    is_flat = (np.linalg.norm(jacobian @ flat, axis=1) > _FLAT_SHARE * size) | (size == 0)
    is_flat &= ~is_on_bound
    cov = jacobian @ position_cov @ jacobian.T
    cov[is_on_bound | is_flat] = cov[:, is_on_bound | is_flat] = np.nan
    values = space.values(position)
    return Estimate(summit, values, jacobian, cov, position_cov, is_on_bound, is_flat)
