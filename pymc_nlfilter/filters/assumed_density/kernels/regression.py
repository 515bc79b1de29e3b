"""From the state to a series' signals, and back by regression.

For signals s = offsets + Z x, let Z P Z' = L L' and K = L^-1 Z P. If the series gives z the mean m
and the covariance V, the state's mean moves by K' m and its covariance by K' (V - I) K.
A *Gaussian* is a mean and a covariance, stored for `kernels.dense`.
"""

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density.kernels.layout import Tilt, TiltCotangents
from pymc_nlfilter.filters.assumed_density.kernels.moments import dot
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.kernels.linalg import cholesky, cholesky_adjoint
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, store
from pymc_nlfilter.native.vector_math import LANES

Gaussian = tuple[Floats, Floats]


@inline
def _add_row(weight: float, source: Floats, j: int, out: Floats, i: int) -> None:
    width = out.shape[1]
    for c in range(0, width, LANES):
        store(out, i * width + c, load(out, i * width + c) + weight * load(source, j * width + c))


@inline
def _divide_row(rows: Floats, i: int, pivot: float) -> None:
    """A signal that has no variance of its own gets zeros."""
    width, inverse = rows.shape[1], 1 / pivot if pivot > 0 else 0.0
    for c in range(0, width, LANES):
        store(rows, i * width + c, inverse * load(rows, i * width + c))


@inline
def project(loadings: Floats, offsets: Floats, state: Gaussian, tilt: Tilt, gain: Floats) -> bool:
    """Write the tilt's centre and root, and K; False if the signals have no covariance."""
    (mean, cov), d, sizes = state, len(loadings), tilt.spread
    dense.multiply(1.0, loadings, cov, gain)
    for i in range(d):
        tilt.centre[i] = offsets[i] + dot(loadings, i, mean, 0)
        for j in range(i + 1):
            tilt.root[i, j] = dot(gain, i, loadings, j)
        size = 0.0
        for j in range(len(cov)):
            size += loadings[i, j] * loadings[i, j] * abs(cov[j, j])
        sizes[i, i] = size
    is_valid = cholesky(tilt.root, sizes, tilt.root, d)
    for i in range(d):
        for j in range(i):
            _add_row(-tilt.root[i, j], gain, j, gain, i)
        _divide_row(gain, i, tilt.root[i, i])
    return is_valid


@inline
def project_adjoint(
    loadings: Floats,
    tilt: Tilt,
    gain: Floats,
    tilt_bar: TiltCotangents,
    cross_bar: Floats,
    state_bar: Gaussian,
) -> None:
    """`cross_bar` arrives as the cotangent of K, and leaves as that of Z P. That of the root
    becomes that of the lower triangle of Z P Z'."""
    d, root, root_bar = len(loadings), tilt.root, tilt_bar.root
    for i in range(d - 1, -1, -1):
        for j in range(i + 1, d):
            _add_row(-root[j, i], cross_bar, j, cross_bar, i)
        _divide_row(cross_bar, i, root[i, i])
        for j in range(i + 1):
            root_bar[i, j] -= dot(cross_bar, i, gain, j)
    cholesky_adjoint(root, root_bar, d)
    for i in range(d):
        _add_row(tilt_bar.centre[i], loadings, i, state_bar[0], 0)
        for j in range(i + 1):
            _add_row(root_bar[i, j], loadings, j, cross_bar, i)
    dense.add_product_t(state_bar[1], 0.5, loadings, cross_bar, state_bar[1])
    dense.add_product_t(state_bar[1], 0.5, cross_bar, loadings, state_bar[1])


@inline
def loadings_adjoint(
    state: Gaussian,
    tilt: Tilt,
    gain: Floats,
    tilt_bar: TiltCotangents,
    cross_bar: Floats,
    loadings_bar: Floats,
) -> None:
    """The rest of `project_adjoint`, which needs the state as it was before the series."""
    dense.multiply(1.0, cross_bar, state[1], loadings_bar)
    for i in range(len(gain)):
        _add_row(tilt_bar.centre[i], state[0], 0, loadings_bar, i)
        for j in range(i + 1):
            for k in range(i + 1):
                _add_row(tilt_bar.root[i, j] * tilt.root[i, k], gain, k, loadings_bar, j)


@inline
def _change(tilt: Tilt, rows: Floats, out: Floats) -> None:
    """(V - I) times some rows."""
    dense.clear(out)
    for i in range(len(rows)):
        for j in range(len(rows)):
            _add_row(tilt.spread[i, j] - (i == j), rows, j, out, i)


@inline
def move(sign: float, tilt: Tilt, gain: Floats, state: Gaussian, spare: Floats) -> None:
    """Update the state in place. A negative sign undoes that."""
    for i in range(len(gain)):
        _add_row(sign * tilt.shift[i], gain, i, state[0], 0)
    _change(tilt, gain, spare)
    dense.add_product_t(state[1], sign, gain, spare, state[1])


@inline
def move_adjoint(
    tilt: Tilt,
    gain: Floats,
    state_bar: Gaussian,
    tilt_bar: TiltCotangents,
    gain_bar: Floats,
    spare: Floats,
) -> None:
    dense.multiply(2.0, gain, state_bar[1], spare)
    _change(tilt, spare, gain_bar)
    for i in range(len(gain)):
        _add_row(tilt.shift[i], state_bar[0], 0, gain_bar, i)
        tilt_bar.shift[i] = dot(gain, i, state_bar[0], 0)
        for j in range(len(gain)):
            tilt_bar.spread[i, j] = 0.5 * dot(spare, i, gain, j)
