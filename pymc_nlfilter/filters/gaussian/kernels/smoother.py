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

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels import stage
from pymc_nlfilter.filters.gaussian.kernels import update as state
from pymc_nlfilter.filters.gaussian.kernels.recursion import (
    OBSERVATION,
    RECORD_SIZE,
    STATE,
    TRANSITION,
)
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.jit import compact, inline, kernel
from pymc_nlfilter.native.slots import Memory, at, listed

# De Jong's covariance is used while its rounding error is magnified by less than this.
_MOST_MAGNIFICATION = 1e3


@compact
def _factor(cov: Floats, memory: Memory) -> None:
    """Leave in a stage's SPARE the root of a covariance of the size of its output."""
    dense.diagonal(cov, len(cov), at(memory, stage.SCALE))
    dense.cholesky(cov, at(memory, stage.SCALE), 0.0, at(memory, stage.SPARE))


@inline
def _draw(cov: Floats, memory: Memory, noise: Floats, out: Floats) -> None:
    _factor(cov, memory)
    dense.add_product_t(out, 1.0, at(memory, stage.SPARE), noise, out)


@compact
def _simulate(
    sizes: Integers, work: Floats, rows: Floats, paths: Floats, scores: Floats, spare: Floats
) -> None:
    """Turn noise into the filter's errors and scores on data simulated from its own model."""
    n, k = paths.shape[1], scores.shape[1]
    error, innovation = spare[:n], spare[n : n + k]
    for t in range(len(paths)):
        record = work[t * sizes[RECORD_SIZE] :]
        transition = work, record, sizes[sizes[TRANSITION] :]
        observation = work, record, sizes[sizes[OBSERVATION] :]
        filtered = work, record, sizes[sizes[STATE] :]
        dense.clear(error)
        if t:
            read = listed(transition, stage.SETTINGS)[stage.READ]
            dense.multiply_t(1.0, at(transition, stage.SLOPE), paths[t - 1, :read], error)
        _draw(at(transition, stage.RESIDUAL if t else stage.COV), transition, paths[t], error)
        dense.copy(error, paths[t])
        if state.is_observed(rows[t], observation):
            dense.multiply_t(1.0, at(observation, stage.SLOPE), error, innovation)
            _draw(at(observation, stage.RESIDUAL), observation, scores[t], innovation)
            dense.add_product_t(error, -1.0, at(filtered, state.GAIN), innovation, paths[t])
            dense.multiply(1.0, at(filtered, state.WHITENER), innovation, scores[t])


@inline
def _is_vague(cov: Floats, information: Floats, peak: Floats) -> bool:
    """`peak` keeps the largest information so far, whose rounding error the present one bears."""
    for i in range(len(cov)):
        peak[i] = max(peak[i], information[i, i])
    for i in range(len(cov)):
        size = 0.0
        for j in range(len(cov)):
            size += cov[i, j] * peak[j] * cov[i, j]
        if size > _MOST_MAGNIFICATION * cov[i, i] > 0:
            return True
    return False


@compact
def _condition_on_next(cov: Floats, transition: Memory, later: Floats, spare: Floats) -> None:
    """Rauch, Tung and Striebel's step, from the next transition and smoothed covariance."""
    n, read = len(cov), listed(transition, stage.SETTINGS)[stage.READ]
    whitener, gain, white = spare[:n], spare[n : 2 * n], spare[2 * n : 3 * n]
    _factor(at(transition, stage.COV), transition)
    dense.whiten(at(transition, stage.SPARE), whitener)
    dense.multiply_t(1.0, at(transition, stage.SLOPE), cov[:read], gain)
    dense.multiply(1.0, whitener, gain, white)
    dense.multiply_t(1.0, whitener, white, gain)
    dense.add_symmetric_t(cov, -1.0, white, white, cov)
    dense.multiply(1.0, later, gain, white)
    dense.add_symmetric_t(cov, 1.0, gain, white, cov)


@compact
def _smooth(
    sizes: Integers,
    work: Floats,
    rows: Floats,
    paths: Floats,
    scores: Floats,
    spare: Floats,
    squares: Floats,
) -> None:
    n, k = paths.shape[1], scores.shape[1]
    gradient, following, by_series = spare[:n], spare[n : 2 * n], spare[2 * n :]
    information, step, product = squares[:n], squares[n : 2 * n], squares[2 * n : 3 * n]
    flipped, white, peak = squares[4 * n : 4 * n + k], squares[4 * n + k : -1], squares[-1]
    dense.clear(gradient)
    for t in range(len(paths) - 1, -1, -1):
        record = work[t * sizes[RECORD_SIZE] :]
        transition = work, record, sizes[sizes[TRANSITION] :]
        observation = work, record, sizes[sizes[OBSERVATION] :]
        filtered = work, record, sizes[sizes[STATE] :]
        cov = at(filtered, state.COV)
        dense.add_product(paths[t], -1.0, cov, gradient, paths[t])
        if _is_vague(cov, information, peak):
            ahead = work[(t + 1) * sizes[RECORD_SIZE] :]
            later = at((work, ahead, filtered[2]), state.COV)
            _condition_on_next(cov, (work, ahead, transition[2]), later, squares[n:])
        else:
            dense.multiply(1.0, information, cov, product)
            dense.multiply(1.0, cov, product, step)
            dense.add(-1.0, step, cov)
            dense.symmetrize(cov)
        if state.is_observed(rows[t], observation):
            slope, gain = at(observation, stage.SLOPE), at(filtered, state.GAIN)
            whitener = at(filtered, state.WHITENER)
            # The simulations' last column carries the data's own scores.
            last = by_series.shape[1] - 1
            dense.multiply_t(1.0, whitener, scores[t], by_series)
            for j in range(k):
                by_series[j, last] = -at(filtered, state.SCORE)[0, j]
            dense.add_product(by_series, -1.0, gain, gradient, by_series)
            dense.add_product(gradient, 1.0, slope, by_series, gradient)
            dense.transpose(slope, flipped)
            dense.multiply_t(-1.0, gain, flipped, step)
            for i in range(n):
                step[i, i] += 1.0
            dense.multiply(1.0, information, step, product)
            dense.multiply_t(1.0, step, product, information)
            dense.multiply(1.0, whitener, flipped, white)
            dense.add_symmetric_t(information, 1.0, white, white, information)
        if t:
            slope = at(transition, stage.SLOPE)[: listed(transition, stage.SETTINGS)[stage.READ]]
            dense.copy(gradient, following)
            dense.clear(gradient)
            dense.multiply(1.0, slope, following, gradient[: len(slope)])
            dense.clear(step)
            dense.transpose(slope, step)
            dense.multiply(1.0, information, step, product)
            dense.multiply_t(1.0, step, product, information)


@kernel
def smooth(sizes: Integers, work: Floats, rows: Floats, paths: Floats, scores: Floats) -> None:
    """Replace the filtered covariances in a describing filter's workspace by smoothed ones.

    `paths`, (periods, states, columns), and `scores`, (periods, series, columns), hold standard
    normal noise, and zeros in their last column. That column of `paths` becomes the smoothed less
    the filtered mean, and the others become draws around the smoothed mean.
    """
    _, n, columns = paths.shape
    k, width = scores.shape[1], at((work, work, sizes[sizes[STATE] :]), state.COV).shape[1]
    spare, squares = np.zeros((2 * n + k, columns)), np.zeros((4 * n + 2 * k + 1, width))
    _simulate(sizes, work, rows, paths, scores, spare)
    _smooth(sizes, work, rows, paths, scores, spare, squares)
