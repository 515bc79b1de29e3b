"""The smoother of the Gaussian filters, and paths drawn jointly over time.

The filter leaves a linear Gaussian model behind, on which this gives the result of Rauch, Tung and
Striebel. It runs the backward recursion of de Jong (1989), which inverts no state covariance and
so loses nothing where one is singular or nearly so. With r the gradient of the later terms in the
filtered mean, and N their information about it,

    smoothed mean = mean + cov r,    smoothed cov = cov - cov N cov.

After a vague start that difference loses twice the digits that Rauch, Tung and Striebel's own step
does, so their step gives the covariance in those periods.

A path is the smoothed mean plus the smoother's error on simulated data (Durbin and Koopman, 2002).
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels import recursion, stage
from pymc_nlfilter.filters.gaussian.kernels.recursion import GaussianSizes, estimate_at, stages_at
from pymc_nlfilter.filters.gaussian.kernels.update import StateEstimate, is_observed
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import compact, inline, kernel
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.slots import Memory, at
from pymc_nlfilter.native.workspace import (
    Room,
    allocate_zeros,
    measuring,
    named,
    release,
    take,
    used,
    within,
)

# De Jong's covariance is used while its rounding error is magnified by less than this.
_MOST_MAGNIFICATION = 1e3


class _Future(NamedTuple):
    """What the later data say of a period's state, and room to work in."""

    # r, with a column for each path.
    gradient: Floats
    # N, and the largest diagonal that it has had, whose rounding error it still bears.
    information: Floats
    peak: Floats
    by_state: Floats
    by_series: Floats
    squares: Floats
    design: Floats
    white_design: Floats


@inline
def _lay_out(room: Room, n: int, k: int, columns: int) -> _Future:
    return _Future(
        gradient=take(room, (n, columns)),
        information=take(room, (n, padded(n))),
        peak=take(room, (padded(n),)),
        by_state=take(room, (n, columns)),
        by_series=take(room, (k, columns)),
        squares=take(room, (3, n, padded(n))),
        design=take(room, (k, padded(n))),
        white_design=take(room, (k, padded(n))),
    )


@compact
def _factor(cov: Floats, memory: Memory) -> None:
    """Leave in a stage's SPARE the root of a covariance of the size of its output."""
    dense.diagonal(cov, len(cov), at(memory, stage.SCALE))
    dense.cholesky(cov, at(memory, stage.SCALE), 0.0, at(memory, stage.SPARE))


@inline
def _add_draw(cov: Floats, memory: Memory, noise: Floats, out: Floats) -> None:
    _factor(cov, memory)
    dense.add_product_t(out, 1.0, at(memory, stage.SPARE), noise, out)


@inline
def _simulate_prediction(transition: Memory, paths: Floats, t: int, error: Floats) -> None:
    """Turn period t's noise into the error of its predicted state."""
    dense.clear(error)
    if t:
        read = stage.settings_of(transition).read
        dense.multiply_t(1.0, at(transition, stage.SLOPE), paths[t - 1, :read], error)
    _add_draw(at(transition, stage.RESIDUAL if t else stage.COV), transition, paths[t], error)
    dense.copy(error, paths[t])


@inline
def _simulate_update(
    observation: Memory, estimate: StateEstimate, error: Floats, noise: Floats, innovation: Floats
) -> None:
    """Turn `error` into that of the filtered state, and `noise` into the whitened innovation."""
    dense.multiply_t(1.0, at(observation, stage.SLOPE), error, innovation)
    _add_draw(at(observation, stage.RESIDUAL), observation, noise, innovation)
    dense.add_product_t(error, -1.0, estimate.gain, innovation, error)
    dense.multiply(1.0, estimate.whitener, innovation, noise)


@inline
def _is_vague(cov: Floats, future: _Future) -> bool:
    peak = future.peak
    for i in range(len(cov)):
        peak[i] = max(peak[i], future.information[i, i])
    for i in range(len(cov)):
        size = 0.0
        for j in range(len(cov)):
            size += cov[i, j] * peak[j] * cov[i, j]
        if size > _MOST_MAGNIFICATION * cov[i, i] > 0:
            return True
    return False


@inline
def _condition_on_next(cov: Floats, transition: Memory, later: Floats, future: _Future) -> None:
    """Rauch, Tung and Striebel's step, from the next transition and smoothed covariance."""
    whitener, gain, white = future.squares[0], future.squares[1], future.squares[2]
    _factor(at(transition, stage.COV), transition)
    dense.whiten(at(transition, stage.SPARE), whitener)
    read = stage.settings_of(transition).read
    dense.multiply_t(1.0, at(transition, stage.SLOPE), cov[:read], gain)
    dense.multiply(1.0, whitener, gain, white)
    dense.multiply_t(1.0, whitener, white, gain)
    dense.add_symmetric_t(cov, -1.0, white, white, cov)
    dense.multiply(1.0, later, gain, white)
    dense.add_symmetric_t(cov, 1.0, gain, white, cov)


@compact
def _sandwich(outer: Floats, inner: Floats, spare: Floats, out: Floats) -> None:
    """`outer.T @ inner @ outer`. `out` may be `inner`."""
    dense.multiply(1.0, inner, outer, spare)
    dense.multiply_t(1.0, outer, spare, out)


@inline
def _condition_on_future(cov: Floats, future: _Future) -> None:
    """De Jong's step."""
    explained = future.squares[0]
    _sandwich(cov, future.information, future.squares[1], explained)
    dense.add(-1.0, explained, cov)
    dense.symmetrize(cov)


@inline
def _gradient_before_update(
    slope: Floats, estimate: StateEstimate, white: Floats, future: _Future
) -> None:
    """Add Z' (score - K' r) to r. The last column takes the data's own score, with its sign
    turned, because the others are subtracted from their paths."""
    scores = future.by_series
    dense.multiply_t(1.0, estimate.whitener, white, scores)
    for j in range(len(scores)):
        scores[j, scores.shape[1] - 1] = -estimate.score[0, j]
    dense.add_product(scores, -1.0, estimate.gain, future.gradient, scores)
    dense.add_product(future.gradient, 1.0, slope, scores, future.gradient)


@inline
def _information_before_update(slope: Floats, estimate: StateEstimate, future: _Future) -> None:
    """N becomes L' N L + Z' F^-1 Z, where L = I - K Z."""
    information, kept, white = future.information, future.squares[0], future.white_design
    dense.transpose(slope, future.design)
    dense.multiply_t(-1.0, estimate.gain, future.design, kept)
    for i in range(len(kept)):
        kept[i, i] += 1.0
    _sandwich(kept, information, future.squares[1], information)
    dense.multiply(1.0, estimate.whitener, future.design, white)
    dense.add_symmetric_t(information, 1.0, white, white, information)


@inline
def _before_transition(transition: Memory, future: _Future) -> None:
    """r becomes T' r, and N becomes T' N T."""
    slope = at(transition, stage.SLOPE)[: stage.settings_of(transition).read]
    dense.copy(future.gradient, future.by_state)
    dense.clear(future.gradient)
    dense.multiply(1.0, slope, future.by_state, future.gradient[: len(slope)])
    matrix = future.squares[0]
    dense.clear(matrix)
    dense.transpose(slope, matrix)
    _sandwich(matrix, future.information, future.squares[1], future.information)


@compact
def _smooth(
    numbers: Integers, workspace: Floats, rows: Floats, paths: Floats, scores: Floats, spare: Floats
) -> None:
    sizes = named(GaussianSizes, numbers)
    records = recursion.lay_out(within(workspace), sizes, len(rows))
    future = _lay_out(within(spare), sizes.states, sizes.series, paths.shape[2])
    effort = recursion.effort(sizes) + paths[0].size * sizes.states
    for t in range(len(rows)):
        check_interrupt(t, effort)
        transition, observation = stages_at(numbers, records.stages, t)
        _simulate_prediction(transition, paths, t, future.by_state)
        if is_observed(rows[t], observation):
            estimate = estimate_at(records, t)
            _simulate_update(observation, estimate, paths[t], scores[t], future.by_series)
    for t in range(len(rows) - 1, -1, -1):
        check_interrupt(t, effort)
        transition, observation = stages_at(numbers, records.stages, t)
        estimate, slope = estimate_at(records, t), at(observation, stage.SLOPE)
        dense.add_product(paths[t], -1.0, estimate.cov, future.gradient, paths[t])
        if _is_vague(estimate.cov, future):
            following = stages_at(numbers, records.stages, t + 1)[0]
            _condition_on_next(estimate.cov, following, records.cov[t + 1], future)
        else:
            _condition_on_future(estimate.cov, future)
        if is_observed(rows[t], observation):
            _gradient_before_update(slope, estimate, scores[t], future)
            _information_before_update(slope, estimate, future)
        if t:
            _before_transition(transition, future)


@kernel
def smooth(
    numbers: Integers, workspace: Floats, rows: Floats, paths: Floats, scores: Floats
) -> None:
    """Replace the filtered covariances in a describing filter's workspace by smoothed ones.

    `paths`, (periods, states, columns), and `scores`, (periods, series, columns), hold standard
    normal noise, and zeros in their last column. That column of `paths` becomes the smoothed less
    the filtered mean, and the others become draws around the smoothed mean.
    """
    room = measuring()
    _lay_out(room, paths.shape[1], scores.shape[1], paths.shape[2])
    spare = allocate_zeros(used(room))
    _smooth(numbers, workspace, rows, paths, scores, spare)
    release(spare)
