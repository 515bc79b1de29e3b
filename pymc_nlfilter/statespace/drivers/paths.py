"""The drivers' path as one PyMC variable, in a basis in which NUTS takes few steps.

Cosines nearly diagonalise the precision of an autoregression: the j-th of T has about
((1 - phi)^2 + 4 phi sin^2(pi j / 2T)) / sigma^2. The data add something like a constant to that.
Scaled by the sum, slow waves are sampled as they are, and quick ones relative to sigma. The basis
is the variable's transform, so the posterior is exact whatever that constant.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.ops.cosines import CosineOp
from pymc_nlfilter.statespace.data.varying import varies


def _is_diagonal(matrix: Any) -> bool:
    """Such a matrix is stored as one row."""
    return (matrix.type.shape if isinstance(matrix, Variable) else matrix.shape)[0] == 1


def _diagonal(matrix: Variable) -> Variable:
    return matrix if _is_diagonal(matrix) else pt.diagonal(matrix)[None]


class _Waves(Transform):
    """`information` is what the data tell of each driver in a period. White noise is not rotated,
    because the data tell of it in some periods and not in others."""

    name, ndim_supp = "waves", 2

    def __init__(self, information: Floats, is_white: np.ndarray, level_varies: bool) -> None:
        self._information, self._is_white, self._level_varies = information, is_white, level_varies

    def _centre_and_precision(self, inputs: Any) -> tuple[Variable, Variable]:
        clock, start, _, _, transition, noise = inputs[-6:]
        phi, periods = _diagonal(transition), clock.type.shape[0]
        angles = np.pi * np.arange(periods)[:, None] / (2 * periods)
        roughness = (1 - phi) ** 2 + 4 * phi * np.sin(angles) ** 2
        precision = roughness / _diagonal(noise) + self._information
        if not self._level_varies:
            return start, precision
        # A mean that is itself sampled moves the path only as far as the data leave it free.
        return start * (1 - self._information / precision[:1]), precision

    def _rotated(self, values: Variable, to_waves: bool) -> Variable:
        rotate = CosineOp(to_waves)
        if not self._is_white.any():
            return rotate(values)
        return pt.where(self._is_white, values, rotate(values))

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        centre, precision = self._centre_and_precision(inputs)
        return centre + self._rotated(value / pt.sqrt(precision), to_waves=False)

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        centre, precision = self._centre_and_precision(inputs)
        return self._rotated(value - centre, to_waves=True) * pt.sqrt(precision)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return -0.5 * pt.log(self._centre_and_precision(inputs)[1]).sum()


def _times(matrix: Any, rows: Any) -> Any:
    return rows * matrix if _is_diagonal(matrix) else rows @ matrix.T


def _normal(gaps: Variable, cov: Variable) -> Variable:
    """The log density of centred rows."""
    if _is_diagonal(cov):
        squares, variances = (gaps**2).sum(axis=0) / cov, cov
    else:
        root = pt.linalg.cholesky(cov)
        squares = pt.linalg.solve_triangular(root, gaps.T, lower=True, b_ndim=2) ** 2
        variances = pt.diagonal(root) ** 2
    return -0.5 * (squares.sum() + gaps.shape[0] * pt.log(math.tau * variances).sum())


def _log_density(
    h: Variable, _: Any, start: Any, spread: Any, drift: Any, carry: Any, noise: Any
) -> Any:
    return _normal(h[:1] - start, spread) + _normal(h[1:] - drift - _times(carry, h[:-1]), noise)


def _root(cov: Floats) -> Floats:
    return np.sqrt(cov) if _is_diagonal(cov) else np.linalg.cholesky(cov)


def _draw(clock: Any, *arrays: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
    start, spread, drift, carry, noise = arrays
    scores = rng.standard_normal((len(clock), start.size))
    path = drift + _times(_root(noise), scores)
    path[:1] = start + _times(_root(spread), scores[:1])
    for t in range(1, len(path)):
        path[t] += _times(carry, path[t - 1]).ravel()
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
    """`law` is the first mean and covariance, and a step's intercept, transition and covariance.

    A vector stands for a diagonal matrix.
    """
    # PyMC simplifies the prior's copy of the graph first. With roots or broadcasts to simplify, the
    # two copies would differ, and the path be computed once for it and once for the filter.
    law = [array[None] if array.ndim == 1 else array for array in law]
    shapes = ",".join("(r,m)" if _is_diagonal(array) else "(m,m)" for array in law)
    return pm.CustomDist(
        name,
        pt.constant(np.zeros(periods)),
        *law,
        logp=_log_density,
        random=_draw,
        support_point=_level,
        signature=f"(t),{shapes}->(t,m)",
        class_name="DriverPaths",
        default_transform=_Waves(information, is_white, varies(law[0])),
        dims=dims,
    )
