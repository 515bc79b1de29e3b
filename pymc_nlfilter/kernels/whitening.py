"""Inverses of a filter's covariances, which may be singular."""

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.kernels.spectra import spectrum_of

# An eigenvalue of a correlation matrix that is below this has too few digits to be inverted.
_NO_VARIANCE = 1e-11


def whitener_of(cov: Floats) -> Floats:
    """W such that W' W inverts `cov`, and `cov` W' is its root, where it has variance."""
    scale, values, vectors = spectrum_of(cov, cov)
    lengths = np.sqrt(np.where(values > _NO_VARIANCE, values, np.inf))
    return vectors.mT / lengths[..., None] / np.where(scale > 0, scale, 1.0)[..., None, :]
