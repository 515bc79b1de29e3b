"""What the log ratios of exact to approximate likelihood, at some draws, say of each parameter.

Let u be a parameter's normal score, so that its approximate marginal is exp(-u^2 / 2). If the log
ratio is g u + c u^2 / 2 on average, the exact marginal has precision 1 - c and mean g / (1 - c).
The curvature matters: errors that are far too narrow make a long way look like a gentle slope.
"""

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.inference.checking.verdict import Evidence

# The bounds lie this many standard errors from the estimates.
_MARGIN = 2.5
_LEAST_PRECISION = 0.05
# A simulated log-likelihood is too low by half its variance, which may change by a tenth a
# standard deviation, and that would pass for a slope.
_SLOPE_OF_BIAS = 0.05


def measure_tilt(scores: Floats, log_ratios: Floats, noise: float, units: Floats) -> Evidence:
    """`scores` are (draws, elements). Shifts are stated in `units` of their standard deviations."""
    design = np.stack([np.ones_like(scores.T), scores.T, scores.T**2 / 2], axis=-1)
    solver = np.linalg.pinv(design)
    coefficients = solver @ log_ratios
    residuals = log_ratios - (design @ coefficients[..., None])[..., 0]
    spread = np.sqrt((residuals**2).sum(axis=1) / (len(log_ratios) - 3))
    # White's errors, where they are larger: one wild draw must not pass for a trend.
    by_draw = np.linalg.norm(solver * residuals[:, None], axis=2).T
    errors = np.maximum(spread * np.linalg.norm(solver, axis=2).T, by_draw)
    _, slope_error, curvature_error = _MARGIN * errors
    slope_error += _SLOPE_OF_BIAS * noise**2
    slope, precision = coefficients[:, 1], 1 - coefficients[:, 2]
    low, high = precision - curvature_error, precision + curvature_error

    def shift(slope: Floats, precision: Floats) -> Floats:
        """In the smaller of the two standard deviations."""
        precision = np.maximum(precision, _LEAST_PRECISION)
        return slope / np.minimum(precision, np.sqrt(precision)) / units

    return Evidence(
        shift=shift(slope, precision),
        least=shift(np.maximum(np.abs(slope) - slope_error, 0), high),
        most=shift(np.abs(slope) + slope_error, low),
        width=np.maximum(np.clip(1, low, high), _LEAST_PRECISION) ** -0.5,
    )
