"""Student's t as a normal whose variance is a function of one more standard normal variable."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from scipy import special, stats

from pymc_nlfilter.array_types import Floats

# The variable is held within this many standard deviations, which leaves out 1e-15 of its mass.
_REACH = 8.0
_DEGREES = 40, 24


@functools.cache
def _coefficients() -> Floats:
    """Of sqrt(nu) log(nu / chi-squared), in z / `_REACH` and in sqrt(8 / nu) - 1."""
    across, along = (chebyshev.chebpts1(degree + 1) for degree in _DEGREES)
    z, nu = _REACH * across[:, None], 8 / (along + 1) ** 2
    tail = special.ndtr(-np.abs(z))
    squares = np.where(z > 0, stats.chi2.ppf(tail, nu), stats.chi2.isf(tail, nu))
    by_z = chebyshev.chebfit(across, np.sqrt(nu) * np.log(nu / squares), _DEGREES[0])
    return np.asarray(chebyshev.chebfit(along, by_z.T, _DEGREES[1]), float)


def _series(coefficients: Any, count: int, x: Any) -> Any:
    """A Chebyshev series, by Clenshaw's recursion."""
    last, before = coefficients[count - 1], 0.0
    for k in range(count - 2, 0, -1):
        last, before = coefficients[k] + 2 * x * last - before, last
    return coefficients[0] + x * last - before


def log_variance(z: Any, nu: Any) -> Any:
    """If z is standard normal, a normal of this log variance is a t of variance 1. NaN if nu <= 2.

    The chi-squared quantile has no compiled form, so this interpolates it, to about 1e-8.
    """
    in_z = _series(_coefficients(), _DEGREES[1] + 1, pt.sqrt(8 / nu) - 1) / pt.sqrt(nu)
    ratio = pt.switch(nu > 2, (nu - 2) / nu, np.nan)
    return _series(in_z, _DEGREES[0] + 1, pt.clip(z / _REACH, -1, 1)) + pt.log(ratio)
