"""In a pruned system, the covariance of the noise in z with that in s.

With M = E g g', the noises of two states in s have the covariance <G, M G> + <W, W> / 2. That of
one such state with g g' is Y L' + L Y', where Y = A M G + L W / 2.
"""

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.qkf.kernels.layout import PredictionScratch, QkfDynamics, QkfSizes
from pymc_nlfilter.filters.qkf.kernels.products import add_dots
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import compact, inline
from pymc_nlfilter.native.simd import load, padded, splat, store, total
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import take, within


@inline
def _weigh(dynamics: QkfDynamics, work: PredictionScratch) -> None:
    """M G and Y, from M in `work.matrix`."""
    dense.multiply(1.0, work.matrix, dynamics.mixed, work.weighted)
    dense.multiply(1.0, dynamics.carry, work.weighted, work.moved)
    dense.add_product(work.moved, 0.5, dynamics.loadings, dynamics.squared, work.moved)


@inline
def _weigh_adjoint(
    dynamics: QkfDynamics,
    work: PredictionScratch,
    dynamics_bar: QkfDynamics,
    bar: PredictionScratch,
) -> None:
    add_dots(1.0, bar.moved, work.weighted, dynamics_bar.carry)
    add_dots(0.5, bar.moved, dynamics.squared, dynamics_bar.loadings)
    dense.add_product_t(bar.weighted, 1.0, dynamics.carry, bar.moved, bar.weighted)
    squared_bar, mixed_bar = dynamics_bar.squared, dynamics_bar.mixed
    dense.add_product_t(squared_bar, 0.5, dynamics.loadings, bar.moved, squared_bar)
    dense.add_product(mixed_bar, 1.0, work.matrix, bar.weighted, mixed_bar)
    dense.clear(bar.matrix)
    add_dots(1.0, bar.weighted, dynamics.mixed, bar.matrix)


@compact
def _add_with_products(
    loadings: Floats, moved: Floats, pairs: Integers, r: int, cov: Floats
) -> None:
    narrow, width = padded(r), moved.shape[1]
    for e in range(r, len(cov)):
        i, j = pairs[0, e], pairs[1, e]
        for c in range(0, narrow, LANES):
            sums = load(cov, e * cov.shape[1] + c)
            for k in range(width // narrow):
                sums += loadings[j, k] * load(moved, i * width + k * narrow + c)
                sums += loadings[i, k] * load(moved, j * width + k * narrow + c)
            store(cov, e * cov.shape[1] + c, sums)


@compact
def _with_products_adjoint(
    loadings: Floats,
    moved: Floats,
    pairs: Integers,
    r: int,
    doubled: Floats,
    loadings_bar: Floats,
    moved_bar: Floats,
) -> None:
    narrow, width = padded(r), moved.shape[1]
    dense.clear(moved_bar)
    for e in range(r, len(doubled)):
        for side in range(2):
            i, j = pairs[side, e], pairs[1 - side, e]
            for k in range(width // narrow):
                sums = splat(0.0)
                for c in range(0, narrow, LANES):
                    bar, at = load(doubled, e * doubled.shape[1] + c), i * width + k * narrow + c
                    sums += bar * load(moved, at)
                    store(moved_bar, at, load(moved_bar, at) + loadings[j, k] * bar)
                loadings_bar[j, k] += total(sums)


@compact
def _add_inner(weight: float, left: Floats, right: Floats, own: Floats) -> None:
    """Add to `own` the inner products of the matrices that two arrays hold for each state."""
    shape = left.size // padded(len(own)), padded(len(own))
    dense.add_product_t(own, weight, take(within(left), shape), take(within(right), shape), own)


@compact
def _inner_adjoint(weight: float, other: Floats, own_bar: Floats, bar: Floats) -> None:
    shape = other.size // padded(len(own_bar)), padded(len(own_bar))
    out = take(within(bar), shape)
    dense.add_product(out, weight, take(within(other), shape), own_bar, out)


@inline
def add(sizes: QkfSizes, dynamics: QkfDynamics, work: PredictionScratch, cov: Floats) -> None:
    """Write the rows of s in `cov`, and add to its columns. `work.matrix` holds M."""
    own = cov[: sizes.second]
    _weigh(dynamics, work)
    dense.clear(own)
    _add_inner(1.0, dynamics.mixed, work.weighted, own)
    _add_inner(0.5, dynamics.squared, dynamics.squared, own)
    _add_with_products(dynamics.loadings, work.moved, work.pairs, sizes.second, cov)


@inline
def add_adjoint(
    sizes: QkfSizes,
    dynamics: QkfDynamics,
    work: PredictionScratch,
    doubled: Floats,
    dynamics_bar: QkfDynamics,
    bar: PredictionScratch,
) -> None:
    """Leave the cotangent of M in `bar.matrix`."""
    r, own_bar = sizes.second, doubled[: sizes.second]
    _weigh(dynamics, work)
    _with_products_adjoint(
        dynamics.loadings, work.moved, work.pairs, r, doubled, dynamics_bar.loadings, bar.moved
    )
    dense.clear(bar.weighted)
    _inner_adjoint(0.5, dynamics.mixed, own_bar, bar.weighted)
    _inner_adjoint(0.5, work.weighted, own_bar, dynamics_bar.mixed)
    _inner_adjoint(0.5, dynamics.squared, own_bar, dynamics_bar.squared)
    _weigh_adjoint(dynamics, work, dynamics_bar, bar)
