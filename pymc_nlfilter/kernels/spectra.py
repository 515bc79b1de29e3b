"""Eigensystems of covariances, taken as correlations so that rounding ignores the states' units."""

import numpy as np

from pymc_nlfilter.array_types import Floats


def spectrum_of(cov: Floats, reference: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviations in `reference`, and the eigensystem of `cov` in those units."""
    scale = np.sqrt(np.abs(np.diagonal(reference, axis1=-2, axis2=-1)))
    unit = np.where(scale > 0, scale, 1.0)[..., None]
    return scale, *np.linalg.eigh(cov / unit / unit.mT)


def root_of(cov: Floats, reference: Floats) -> Floats:
    """A factor of a filter's covariances, which were rounded relative to `reference`.

    Negative eigenvalues count as zero, so this is no check of a covariance that a user gave.
    """
    scale, values, vectors = spectrum_of(cov, reference)
    return scale[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
