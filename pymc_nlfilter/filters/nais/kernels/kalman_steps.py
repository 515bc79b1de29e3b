"""One period of a Kalman filter on jets, and the smoother's step that is each half's adjoint.

With u, D, r and N as in Durbin and Koopman (2012, chapter 4), the log-likelihood has the
derivatives (uu' - D) / 2 in the observation's covariance and (rr' - N) / 2 in the states'.
"""

from typing import NamedTuple

from pymc_nlfilter.filters.nais.kernels.jets import (
    Jet,
    JetSpace,
    add,
    add_product,
    add_symmetric,
    assign,
    clear,
    flip,
    invert,
    multiply,
    place,
    take_jet,
)
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.workspace import Room


class JetEquation(NamedTuple):
    """intercept + matrix @ x + N(0, cov), or the log-likelihood's derivatives in those."""

    intercept: Jet
    matrix: Jet
    cov: Jet


class JetMoments(NamedTuple):
    mean: Jet
    cov: Jet


class JetRecord(NamedTuple):
    """What a period keeps for the smoother."""

    predicted: JetMoments
    filtered: JetMoments
    precision: Jet  # F^-1
    gain: Jet  # K'
    scaled: Jet  # -F^-1 v


class JetScratch(NamedTuple):
    """The smoother's r and N, and temporaries named by their shapes."""

    r: Jet
    big_n: Jet
    vector: Jet
    square: Jet
    wide: Jet
    other_wide: Jet
    big_d: Jet


@inline
def take_equation(room: Room, rows: int, n: int) -> JetEquation:
    intercept = take_jet(room, 1, rows)
    return JetEquation(intercept, take_jet(room, rows, n), take_jet(room, rows, rows))


@inline
def take_record(room: Room, n: int, k: int) -> JetRecord:
    predicted = JetMoments(take_jet(room, 1, n), take_jet(room, n, n))
    filtered = JetMoments(take_jet(room, 1, n), take_jet(room, n, n))
    precision, gain = take_jet(room, k, k), take_jet(room, k, n)
    return JetRecord(predicted, filtered, precision, gain, take_jet(room, 1, k))


@inline
def take_scratch(room: Room, n: int, k: int) -> JetScratch:
    r, big_n = take_jet(room, 1, n), take_jet(room, n, n)
    vector, square = take_jet(room, 1, n), take_jet(room, n, n)
    wide, other_wide = take_jet(room, k, n), take_jet(room, k, n)
    return JetScratch(r, big_n, vector, square, wide, other_wide, take_jet(room, k, k))


@routine
def _covariance_slope(space: JetSpace, out: Jet, vector: Jet, matrix: Jet) -> None:
    clear(space, out)
    add_symmetric(space, out, 0.5, flip(vector), vector)
    add(space, out, -0.5, matrix)


@inline
def _matrix_slope(
    space: JetSpace, bars: JetEquation, weights: Jet, states: JetMoments, scratch: JetScratch
) -> None:
    """The intercept's slope times the smoothed mean of the `states`, less weights @ cov."""
    assign(space, scratch.vector, states.mean)
    add_product(space, scratch.vector, 1.0, scratch.r, states.cov)
    multiply(space, bars.matrix, flip(bars.intercept), scratch.vector)
    add_product(space, bars.matrix, -1.0, weights, states.cov)


@inline
def predict(
    space: JetSpace,
    dynamics: JetEquation,
    last: JetMoments,
    has_last: bool,
    predicted: JetMoments,
    scratch: JetScratch,
) -> None:
    assign(space, predicted.mean, dynamics.intercept)
    assign(space, predicted.cov, dynamics.cov)
    if has_last:
        add_product(space, predicted.mean, 1.0, last.mean, flip(dynamics.matrix))
        multiply(space, scratch.square, dynamics.matrix, last.cov)
        add_symmetric(space, predicted.cov, 1.0, dynamics.matrix, flip(scratch.square))


@inline
def predict_adjoint(
    space: JetSpace,
    transition: Jet,
    last: JetMoments,
    needs_matrix: bool,
    bars: JetEquation,
    scratch: JetScratch,
) -> None:
    r, big_n, moved = scratch.r, scratch.big_n, scratch.square
    assign(space, bars.intercept, r)
    _covariance_slope(space, bars.cov, r, big_n)
    multiply(space, r, bars.intercept, transition)
    multiply(space, moved, flip(transition), big_n)
    clear(space, big_n)
    add_symmetric(space, big_n, 1.0, flip(transition), flip(moved))
    if needs_matrix:
        _matrix_slope(space, bars, flip(moved), last, scratch)
    else:
        clear(space, bars.matrix)


@inline
def update(
    space: JetSpace, measurement: JetEquation, record: JetRecord, scratch: JetScratch
) -> simd.Lanes:
    """Returns log det F + v' F^-1 v, and overwrites the measurement."""
    (excess, design, noise), cross = measurement, scratch.wide
    predicted, filtered = record.predicted, record.filtered
    add_product(space, excess, 1.0, predicted.mean, flip(design))
    multiply(space, cross, design, predicted.cov)
    assign(space, record.precision, noise)
    add_symmetric(space, record.precision, 1.0, design, flip(cross))
    misfit = invert(space, record.precision, noise)
    multiply(space, record.gain, record.precision, cross)
    multiply(space, record.scaled, excess, record.precision)
    assign(space, filtered.mean, predicted.mean)
    add_product(space, filtered.mean, -1.0, record.scaled, cross)
    assign(space, filtered.cov, predicted.cov)
    add_symmetric(space, filtered.cov, -1.0, flip(cross), record.gain)
    for i in range(excess.columns):
        scaled = simd.load(space.pool, place(record.scaled, 0, i))
        misfit += simd.load(space.pool, place(excess, 0, i)) * scaled
    return misfit


@inline
def update_adjoint(
    space: JetSpace,
    design: Jet,
    record: JetRecord,
    needs_matrix: bool,
    bars: JetEquation,
    scratch: JetScratch,
) -> None:
    u, big_d, weighted, half = bars.intercept, scratch.big_d, scratch.wide, scratch.other_wide
    clear(space, u)
    add(space, u, -1.0, record.scaled)
    add_product(space, u, -1.0, scratch.r, flip(record.gain))
    multiply(space, weighted, record.gain, scratch.big_n)
    assign(space, big_d, record.precision)
    add_symmetric(space, big_d, 1.0, weighted, flip(record.gain))
    _covariance_slope(space, bars.cov, u, big_d)
    # With Y = D Z / 2 - K'N, the update adds Z'Y and its transpose to N.
    clear(space, half)
    add(space, half, -1.0, weighted)
    add_product(space, flip(half), 0.5, flip(design), big_d)
    multiply(space, scratch.square, flip(design), half)
    add(space, scratch.big_n, 1.0, scratch.square)
    add(space, scratch.big_n, 1.0, flip(scratch.square))
    add_product(space, scratch.r, 1.0, u, design)
    if needs_matrix:
        add(space, weighted, 2.0, half)
        _matrix_slope(space, bars, weighted, record.predicted, scratch)
    else:
        clear(space, bars.matrix)
