"""The prediction of the augmented state, as steps with their adjoints.

For g = a + e with a Gaussian e of covariance Q, Isserlis's theorem makes the covariance that e adds
to g g' the symmetric Kronecker product of Q and the *level*, E a a' + Q / 2.

Adjoints carry `doubled`, twice the cotangent of a covariance. For symmetric P and D, the gradient
of <D, F P F'> / 2 in F is then D F P.
"""

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.qkf.kernels import border, products
from pymc_nlfilter.filters.qkf.kernels.layout import (
    PredictionScratch,
    QkfDynamics,
    QkfSizes,
    QkfStart,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import inline


@inline
def _tabulate(sizes: QkfSizes, work: PredictionScratch, matrix: Floats, table: Floats) -> None:
    products.tabulate(matrix, work.pairs, sizes.second, sizes.size, table)


@inline
def _tabulate_adjoint(
    sizes: QkfSizes, work: PredictionScratch, table_bar: Floats, matrix_bar: Floats
) -> None:
    products.tabulate_adjoint(table_bar, work.pairs, sizes.second, sizes.size, matrix_bar)


@inline
def _noise_adjoint(
    sizes: QkfSizes, work: PredictionScratch, doubled: Floats, bar: PredictionScratch
) -> None:
    products.kronecker_adjoint(0.5, work.noise_table, sizes.second, doubled, bar.level_table)
    products.kronecker_adjoint(0.5, work.level_table, sizes.second, doubled, bar.noise_table)


@inline
def begin(
    sizes: QkfSizes, start: QkfStart, work: PredictionScratch, mean: Floats, cov: Floats
) -> None:
    """The first period's prediction."""
    _tabulate(sizes, work, start.level, work.level_table)
    _tabulate(sizes, work, start.spread, work.noise_table)
    dense.copy(start.mean, mean)
    dense.clear(cov)
    products.kronecker(1.0, work.level_table, work.noise_table, work.pairs, sizes.second, cov)
    for i in range(len(start.border)):
        for j in range(len(start.border)):
            cov[i, j] += start.border[i, j]


@inline
def begin_adjoint(
    sizes: QkfSizes,
    start: QkfStart,
    work: PredictionScratch,
    predicted_bar: tuple[Floats, Floats],
    start_bar: QkfStart,
    bar: PredictionScratch,
) -> None:
    mean_bar, doubled = predicted_bar
    _tabulate(sizes, work, start.level, work.level_table)
    _tabulate(sizes, work, start.spread, work.noise_table)
    _noise_adjoint(sizes, work, doubled, bar)
    _tabulate_adjoint(sizes, work, bar.level_table, start_bar.level)
    _tabulate_adjoint(sizes, work, bar.noise_table, start_bar.spread)
    dense.copy(mean_bar, start_bar.mean)
    for i in range(len(start.border)):
        for j in range(len(start.border)):
            start_bar.border[i, j] = 0.5 * doubled[i, j]


@inline
def _halve_squares(sizes: QkfSizes, work: PredictionScratch, transition: Floats) -> None:
    """A square stands for one entry of g g', where any other element of z stands for two."""
    for column in range(sizes.second, sizes.size):
        if work.pairs[0, column] == work.pairs[1, column]:
            for e in range(sizes.second, sizes.size):
                transition[e, column] *= 0.5


@inline
def augment(sizes: QkfSizes, dynamics: QkfDynamics, work: PredictionScratch) -> None:
    """The transition of z, and the covariance of the shocks to g."""
    r, table = sizes.second, work.carry_table
    _tabulate(sizes, work, dynamics.carry, table)
    dense.copy(dynamics.second, work.transition[:r])
    products.kronecker(0.5, table, table, work.pairs, r, work.transition)
    _halve_squares(sizes, work, work.transition)
    dense.transpose(work.transition, work.flipped)
    dense.clear(work.noise)
    products.add_dots(1.0, dynamics.loadings, dynamics.loadings, work.noise)
    _tabulate(sizes, work, work.noise, work.noise_table)


@inline
def augment_adjoint(
    sizes: QkfSizes,
    dynamics: QkfDynamics,
    work: PredictionScratch,
    dynamics_bar: QkfDynamics,
    bar: PredictionScratch,
) -> None:
    """It leaves zeros in the cotangents that it uses up."""
    _tabulate_adjoint(sizes, work, bar.noise_table, bar.noise)
    dense.symmetrize(bar.noise)
    loadings_bar = dynamics_bar.loadings
    dense.add_product(loadings_bar, 2.0, bar.noise, dynamics.loadings, loadings_bar)
    dense.clear(bar.noise)
    _halve_squares(sizes, work, bar.transition)
    products.kronecker_adjoint(1.0, work.carry_table, sizes.second, bar.transition, bar.carry_table)
    _tabulate_adjoint(sizes, work, bar.carry_table, dynamics_bar.carry)
    dense.copy(bar.transition, dynamics_bar.second)
    dense.clear(bar.transition)


@inline
def _tabulate_level(
    sizes: QkfSizes, dynamics: QkfDynamics, work: PredictionScratch, moments: Floats
) -> None:
    dense.add_product(dynamics.intercept, 1.0, moments, work.flipped, work.vector)
    products.as_matrix(work.vector, work.pairs, sizes.second, sizes.size, work.matrix)
    dense.add(0.5, work.noise, work.matrix)
    _tabulate(sizes, work, work.matrix, work.level_table)


@inline
def write_noise(
    sizes: QkfSizes, dynamics: QkfDynamics, work: PredictionScratch, moments: Floats, cov: Floats
) -> None:
    """The lower triangle of the covariance that the shocks add to z, given the last `moments`."""
    _tabulate_level(sizes, dynamics, work, moments)
    products.kronecker(1.0, work.level_table, work.noise_table, work.pairs, sizes.second, cov)
    if sizes.second:
        products.as_matrix(moments, work.pairs, sizes.second, sizes.size, work.matrix)
        border.add(sizes, dynamics, work, cov)


@inline
def write_noise_adjoint(
    sizes: QkfSizes,
    dynamics: QkfDynamics,
    work: PredictionScratch,
    moments: Floats,
    doubled: Floats,
    moments_bar: Floats,
    dynamics_bar: QkfDynamics,
    bar: PredictionScratch,
) -> None:
    _tabulate_level(sizes, dynamics, work, moments)
    _noise_adjoint(sizes, work, doubled, bar)
    dense.clear(bar.matrix)
    dense.clear(bar.vector)
    _tabulate_adjoint(sizes, work, bar.level_table, bar.matrix)
    dense.add(0.5, bar.matrix, bar.noise)
    products.as_matrix_adjoint(bar.matrix, work.pairs, sizes.second, sizes.size, bar.vector)
    dense.add(1.0, bar.vector, dynamics_bar.intercept)
    dense.add_product_t(bar.transition, 1.0, bar.vector, moments, bar.transition)
    dense.multiply(1.0, bar.vector, work.transition, moments_bar)
    if sizes.second:
        products.as_matrix(moments, work.pairs, sizes.second, sizes.size, work.matrix)
        border.add_adjoint(sizes, dynamics, work, doubled, dynamics_bar, bar)
        products.as_matrix_adjoint(bar.matrix, work.pairs, sizes.second, sizes.size, moments_bar)


@inline
def carry(
    sizes: QkfSizes,
    dynamics: QkfDynamics,
    work: PredictionScratch,
    filtered: tuple[Floats, Floats],
    cross: Floats,
    predicted: tuple[Floats, Floats],
) -> None:
    """Kalman's prediction. The predicted covariance holds the noise already."""
    mean, cov = predicted
    dense.add_product(dynamics.intercept, 1.0, filtered[0], work.flipped, mean)
    for e in range(sizes.second, sizes.size):
        mean[0, e] += work.noise[work.pairs[0, e], work.pairs[1, e]]
    dense.multiply(1.0, work.transition, filtered[1], cross)
    dense.add_symmetric(cov, 1.0, cross, work.flipped, cov)


@inline
def carry_adjoint(
    sizes: QkfSizes,
    work: PredictionScratch,
    filtered_mean: Floats,
    cross: Floats,
    state_bar: tuple[Floats, Floats],
    dynamics_bar: QkfDynamics,
    bar: PredictionScratch,
) -> None:
    """Turn `state_bar` from the predicted state's into the last filtered one's."""
    mean_bar, doubled = state_bar
    dense.add(1.0, mean_bar, dynamics_bar.intercept)
    for e in range(sizes.second, sizes.size):
        bar.noise[work.pairs[0, e], work.pairs[1, e]] += mean_bar[0, e]
    dense.add_product_t(bar.transition, 1.0, mean_bar, filtered_mean, bar.transition)
    dense.add_product(bar.transition, 1.0, doubled, cross, bar.transition)
    dense.copy(mean_bar, bar.vector)
    dense.multiply(1.0, bar.vector, work.transition, mean_bar)
    dense.multiply(1.0, doubled, work.transition, bar.flipped)
    dense.clear(doubled)
    dense.add_symmetric(doubled, 1.0, work.flipped, bar.flipped, doubled)
