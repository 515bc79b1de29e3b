"""The drivers' path as one PyMC variable, in a basis in which NUTS takes few steps.

Cosines nearly diagonalise the precision of an autoregression: the j-th of T has about
((1 - phi)^2 + 4 phi sin^2(pi j / 2T)) / sigma^2. The data add something like a constant to that.
Scaled by the sum, slow waves are sampled as they are, and quick ones relative to sigma. The basis
is the variable's transform, so the posterior is exact whatever that constant.
"""

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.fft
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.data.varying import varies

# The basis is a dense matrix, so a step costs the square of this.
LONGEST_PATH = 5000


@functools.lru_cache(maxsize=4)
def _cosines(periods: int) -> Floats:
    """Orthonormal columns, the slowest first."""
    return scipy.fft.idct(np.eye(periods), norm="ortho", axis=0)


def _diagonal(matrix: Variable) -> Variable:
    return matrix if matrix.ndim == 1 else pt.diagonal(matrix)


class _Waves(Transform):
    """`information` is what the data tell of each driver in a period. White noise is not rotated,
    because the data tell of it in some periods and not in others."""

    name, ndim_supp = "waves", 2

    def __init__(
        self, periods: int, information: Floats, is_white: np.ndarray, level_varies: bool
    ) -> None:
        self._periods, self._information = periods, information
        self._is_white, self._level_varies = is_white, level_varies

    def _centre_and_scale(self, inputs: Any) -> tuple[Variable, Variable]:
        start, _, _, transition, root = inputs[-5:]
        phi, variance = _diagonal(transition), _diagonal(root) ** 2
        angles = np.pi * np.arange(self._periods)[:, None] / (2 * self._periods)
        roughness = (1 - phi) ** 2 + 4 * phi * np.sin(angles) ** 2
        precision = roughness / variance + self._information
        if not self._level_varies:
            return start, precision**-0.5
        # A mean that is itself sampled moves the path only as far as the data leave it free.
        return start * (1 - self._information / precision[0]), precision**-0.5

    def _rotated(self, values: Variable, basis: Floats) -> Variable:
        if not self._is_white.any():
            return pt.dot(basis, values)
        waves = np.flatnonzero(~self._is_white)
        return pt.set_subtensor(values[:, waves], pt.dot(basis, values[:, waves]))

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        centre, scale = self._centre_and_scale(inputs)
        return centre + self._rotated(value * scale, _cosines(self._periods))

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        centre, scale = self._centre_and_scale(inputs)
        return self._rotated(value - centre, _cosines(self._periods).T) / scale

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return pt.log(self._centre_and_scale(inputs)[1]).sum()


def _times(matrix: Any, rows: Any) -> Any:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T


def _normal(gaps: Variable, root: Variable) -> Variable:
    """The log density of rows whose covariance has this lower factor, or these sds."""
    if root.ndim == 1:
        scores = gaps / root
    else:
        scores = pt.linalg.solve_triangular(root, gaps.T, lower=True, b_ndim=2)
    log_volume = pt.log(_diagonal(root) * math.sqrt(math.tau)).sum()
    return -0.5 * (scores**2).sum() - gaps.shape[0] * log_volume


def _log_density(
    h: Variable, _: Any, start: Any, spread: Any, drift: Any, carry: Any, root: Any
) -> Any:
    return _normal(h[:1] - start, spread) + _normal(h[1:] - drift - _times(carry, h[:-1]), root)


def _draw(clock: Any, *arrays: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
    start, spread, drift, carry, root = arrays
    path = rng.standard_normal((len(clock), len(start)))
    path[0] = start + _times(spread, path[0])
    for t in range(1, len(path)):
        path[t] = drift + _times(carry, path[t - 1]) + _times(root, path[t])
    return path


def _level(_: Any, size: Any, clock: Variable, start: Variable, *others: Any) -> Variable:
    return clock[:, None] + start


def register(
    name: str,
    dims: tuple[str, str],
    periods: int,
    law: list[Variable],
    information: Floats,
    is_white: np.ndarray,
) -> Variable:
    """`law` is the first mean and its root, and the intercept, transition and root of a step.

    Each root, and the transition, is a lower triangular or full matrix, or a diagonal's vector.
    """
    if periods > LONGEST_PATH:
        raise ModelError(
            f"A sampled path may have {LONGEST_PATH:,} periods, not {periods:,}. Use a shorter "
            "sample, or NAIS, which integrates the drivers out."
        )
    shapes = ",".join("(m)" if array.ndim == 1 else "(m,m)" for array in law)
    return pm.CustomDist(
        name,
        pt.constant(np.zeros(periods)),
        *law,
        logp=_log_density,
        random=_draw,
        support_point=_level,
        signature=f"(t),{shapes}->(t,m)",
        class_name="DriverPaths",
        default_transform=_Waves(periods, information, is_white, varies(law[0])),
        dims=dims,
    )
