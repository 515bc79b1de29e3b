"""How a filter that carries one Gaussian resumes: its last estimate becomes the start of a run
whose first period has no data."""

import functools

import numpy as np

from pymc_nlfilter.array_types import Floats

_triangle = functools.cache(np.tril_indices)


def packed(mean: Floats, cov: Floats) -> Floats | None:
    """`FilterPass.last`: the mean, and the lower triangle of the covariance."""
    last = np.concatenate([mean, cov[_triangle(len(mean))]])
    return last if np.isfinite(last).all() else None


def unpacked(last: Floats, size: int) -> tuple[Floats, Floats]:
    (i, j), cov = _triangle(size), np.empty((size, size))
    cov[i, j] = cov[j, i] = last[size:]
    return last[:size], cov


def after_a_blank(rows: Floats, n_series: int) -> Floats:
    longer = np.concatenate([rows[:1], rows])
    longer[0, : 2 * n_series] = 0
    return longer
