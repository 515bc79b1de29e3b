"""The recursion that all Gaussian filters share, and its adjoint.

Each period carries the state through the transition and then the observation (`gaussian_stage`),
and updates it (`gaussian_update`). Filters differ only in their rule for moments (`gaussian_rule`).
The workspace is a buffer of `native.slots` that starts with theta's head and the settings.
"""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.gaussian.kernels import stage
from pymc_nlfilter.filters.gaussian.kernels import update as state
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.kernels.linalg import NEGATIVE_PIVOT
from pymc_nlfilter.native.jit import compact, inline, kernel
from pymc_nlfilter.native.prefetching import prefetch_span
from pymc_nlfilter.native.slots import Memory, at, borrow, listed

# Places in `sizes`. The last three say where each table starts. With DESCRIBES, the filter also
# predicts rows that are missing, and goes on after a singular prediction.
HEAD_SIZE, SHARED_SIZE, RECORD_SIZE, DESCRIBES, TRANSITION, OBSERVATION, STATE = range(7)
HEADER = 7


@inline
def _fetch_record(work: Floats, sizes: Integers, t: int) -> None:
    prefetch_span(work, sizes[SHARED_SIZE] + t * sizes[RECORD_SIZE], sizes[RECORD_SIZE])


@compact
def _is_valid(cov: Floats, memory: Memory) -> bool:
    """Whether a matrix of the size of a stage's output is a covariance."""
    dense.diagonal(cov, len(cov), at(memory, stage.SCALE))
    return dense.is_covariance(cov, at(memory, stage.SCALE), at(memory, stage.SPARE))


@inline
def _start(transition: Memory, observation: Memory, filtered: Memory) -> bool:
    noise, loadings = at(transition, stage.NOISE), at(transition, stage.LOADINGS)
    dense.add_symmetric_t(noise, 1.0, loadings, loadings, noise)
    dense.copy(at(filtered, state.INITIAL_MEAN), at(transition, stage.MEAN))
    dense.copy(at(filtered, state.INITIAL_COV), at(transition, stage.COV))
    is_valid = _is_valid(at(transition, stage.COV), transition)
    return is_valid and _is_valid(at(observation, stage.NOISE), observation)


@inline
def _is_sound(transition: Memory, filtered: Memory) -> bool:
    cov, scale = at(transition, stage.COV), at(transition, stage.SCALE)
    floor = at(filtered, state.FLOOR)
    dense.diagonal(at(transition, stage.RESIDUAL), len(cov), floor)
    is_sound = state.settle(at(transition, stage.MEAN), cov, scale, floor)
    if listed(transition, stage.SETTINGS)[stage.IS_CHECKED]:
        for i in range(len(cov)):
            is_sound &= cov[i, i] >= NEGATIVE_PIVOT * scale[0, i]
    return is_sound


@compact
def _filter(
    functions: Integers, sizes: Integers, theta: Floats, rows: Floats, work: Floats, terms: Floats
) -> None:
    tables = sizes[sizes[TRANSITION] :], sizes[sizes[OBSERVATION] :], sizes[sizes[STATE] :]
    filtered = work, work, tables[2]
    for t in range(len(rows)):
        row, record, last = rows[t], work[t * sizes[RECORD_SIZE] :], filtered
        transition, observation = (work, record, tables[0]), (work, record, tables[1])
        filtered = work, record, tables[2]
        _fetch_record(work, sizes, t + 1)
        if t:
            stage.carry(
                functions, theta, row, transition, at(last, state.MEAN), at(last, state.COV)
            )
        if not (_is_sound(transition, filtered) if t else _start(transition, observation, last)):
            return
        mean, cov = at(transition, stage.MEAN), at(transition, stage.COV)
        is_observed = state.is_observed(row, observation)
        if is_observed or sizes[DESCRIBES]:
            stage.carry(functions, theta, row, observation, mean, cov)
        if is_observed:
            terms[t] = state.update(row, mean, cov, observation, filtered)
        else:
            terms[t] = 0.0
            dense.copy(mean, at(filtered, state.MEAN))
            dense.copy(cov, at(filtered, state.COV))
        if math.isnan(terms[t]) or (terms[t] == -math.inf and not sizes[DESCRIBES]):
            return


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """Terms are NaN from the first period whose moments are void."""
    work = np.empty(sizes[SHARED_SIZE] + len(rows) * sizes[RECORD_SIZE])
    terms, head = np.empty(len(rows)), sizes[HEAD_SIZE]
    for t in range(len(rows)):
        terms[t] = math.nan
    for i in range(sizes[SHARED_SIZE]):
        work[i] = theta[i] if i < head else settings[i - head] if i - head < len(settings) else 0.0
    _filter(borrow(functions), borrow(sizes), borrow(theta), borrow(rows), borrow(work), terms)
    return terms, work


@compact
def _reverse(
    functions: Integers,
    sizes: Integers,
    theta: Floats,
    rows: Floats,
    work: Floats,
    terms_bar: Floats,
    bars: Floats,
    theta_bar: Floats,
) -> None:
    tables = sizes[sizes[TRANSITION] :], sizes[sizes[OBSERVATION] :], sizes[sizes[STATE] :]
    transition_bar, observation_bar = (bars, bars, tables[0]), (bars, bars, tables[1])
    state_bar, step = (bars, bars, tables[2]), sizes[RECORD_SIZE]
    predicted_bar = at(transition_bar, stage.MEAN), at(transition_bar, stage.COV)
    filtered_bar = at(state_bar, state.MEAN), at(state_bar, state.COV)
    for t in range(len(rows) - 1, -1, -1):
        row, record = rows[t], work[t * step :]
        transition, observation = (work, record, tables[0]), (work, record, tables[1])
        _fetch_record(work, sizes, t - 1)
        dense.copy(filtered_bar[0], predicted_bar[0])
        dense.copy(filtered_bar[1], predicted_bar[1])
        if state.is_observed(row, observation):
            state.update_back(terms_bar[t], (work, record, tables[2]), state_bar, observation_bar)
            predicted = at(transition, stage.MEAN), at(transition, stage.COV)
            stage.carry_back(
                functions, theta, row, observation, bars, predicted, predicted_bar, theta_bar
            )
        if t:
            last = work, work[(t - 1) * step :], tables[2]
            filtered = at(last, state.MEAN), at(last, state.COV)
            dense.clear(filtered_bar[0])
            dense.clear(filtered_bar[1])
            stage.carry_back(
                functions, theta, row, transition, bars, filtered, filtered_bar, theta_bar
            )
    dense.copy(predicted_bar[0], at(state_bar, state.INITIAL_MEAN))
    dense.copy(predicted_bar[1], at(state_bar, state.INITIAL_COV))
    loadings, noise_bar = (
        at((work, work, tables[0]), stage.LOADINGS),
        at(transition_bar, stage.NOISE),
    )
    dense.multiply(2.0, loadings, noise_bar, at(transition_bar, stage.LOADINGS))


@kernel
def adjoint(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    bars = np.zeros(sizes[SHARED_SIZE] + sizes[RECORD_SIZE])
    problem = borrow(functions), borrow(sizes), borrow(theta), borrow(rows), borrow(workspace)
    _reverse(*problem, terms_bar, borrow(bars), borrow(theta_bar))
    for i in range(sizes[HEAD_SIZE]):
        theta_bar[i, 0] += bars[i]
