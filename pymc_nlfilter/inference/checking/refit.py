"""Where an exact filter would put a point estimate."""

import numpy as np

from pymc_nlfilter.inference.checking.verdict import HARMLESS, Evidence
from pymc_nlfilter.inference.optimisation.ascent import Point
from pymc_nlfilter.inference.optimisation.estimate import Estimate, climb, estimate_at
from pymc_nlfilter.inference.optimisation.objective import Objective

# The exact curvature is differenced over this share of a standard deviation.
_STEP = 0.02
_MOST_ITERATIONS = 200


def refit(estimate: Estimate, exact: Objective) -> tuple[Evidence, list[str]]:
    """The evidence, and the reasons to doubt it."""
    start = exact(estimate.summit.point.position)
    if not start.is_possible:
        nothing = np.full(len(estimate.values), np.nan)
        return Evidence.without_noise(nothing, nothing), ["the referee finds the fit impossible"]
    if estimate.summit.is_proper and (evidence := _newton_step(estimate, exact, start)):
        return evidence, []
    theirs = estimate_at(exact, climb(exact, start, _MOST_ITERATIONS), "hessian")
    width = theirs.curvature_sd / estimate.curvature_sd
    unit = np.where(np.isnan(estimate.se), theirs.se, estimate.se * np.fmin(width, 1))
    if estimate.summit.converged and theirs.summit.converged:
        width[estimate.is_flat & np.isfinite(theirs.se)] = 0.0
        width[theirs.is_flat & np.isfinite(estimate.se)] = np.inf
    evidence = Evidence.without_noise((theirs.values - estimate.values) / unit, width)
    return evidence, [] if theirs.summit.converged else ["the referee's own fit does not converge"]


def _newton_step(estimate: Estimate, exact: Objective, start: Point) -> Evidence | None:
    """The usual case, for a gradient a parameter: a step so short that it can be believed."""
    root = estimate.summit.root
    ends = [exact(start.position + _STEP * direction) for direction in root.T]
    if not all(end.is_possible for end in ends):
        return None
    curvature = np.array([start.gradient - end.gradient for end in ends]) @ root / _STEP
    precisions, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    if not ((precisions > 0.5) & (precisions < 2)).all():
        return None
    exact_root = estimate.jacobian @ root @ axes / np.sqrt(precisions)
    move = exact_root @ (start.gradient @ root @ axes / np.sqrt(precisions))
    width = np.linalg.norm(exact_root, axis=1) / estimate.curvature_sd
    shift = move / (estimate.se * np.fmin(width, 1))
    return None if (np.abs(shift) > HARMLESS).any() else Evidence.without_noise(shift, width)
