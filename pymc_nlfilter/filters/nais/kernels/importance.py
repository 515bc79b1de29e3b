"""The NAIS likelihood: a fixed number of refits of the importance density, then weighted draws.

The recursions themselves are generated for each model (`filters.nais.scheme`). This kernel runs
them in order, and their adjoints in reverse:

    START                     -> the first placement of the nodes
    PLACE, (Kalman), FIT      placement -> the importance density, on the fit's tape
    MOVE                      that density -> the next placement
    FINISH                    the last density -> what all draws have in common
    DRAW, (Kalman)            that and noise -> the log weights of one batch

Only models too large to unroll have the separate Kalman step, `filters.nais.kernels.kalman`.
Tapes are kept for the adjoint while they are small. Otherwise it computes each of them again.
"""

import math

import numpy as np
from numba import carray, types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native.calls import caller, pointer
from pymc_nlfilter.native.jit import allocating, inline, kernel, routine
from pymc_nlfilter.native.simd import load, padded, total
from pymc_nlfilter.native.sweeps import run
from pymc_nlfilter.native.vector_math import LANES

# Rows of `functions`.
START, PLACE, FIT, MOVE, FINISH, DRAW, KALMAN = range(7)
# Entries of `sizes`: the settings, the widths of the tapes, and then those of the Kalman step.
KEY, DRAWS, ITERATIONS, CORRECTS_BIAS, SERIES = range(5)
START_WIDTH, PLACEMENT_WIDTH, FIT_WIDTH, DRAW_WIDTH, NOISE_WIDTH, KALMAN_SIZES = range(5, 11)
# Draws side by side: enough vectors to hide the latency of a recursion.
BATCH = 5 * LANES
# 28 MB. Above 32 MB every call gets fresh pages, which cost more than the arithmetic they save.
_MOST_KEPT = 3_500_000
# Where log weights are this far apart, or nodes this far out, an exponential may have overflowed in
# the gradient alone. It is then taken with the value, and a slope this steep counts as impossible.
_WILD_GAP, _WILD_NODE, _STEEPEST = 300.0, 20.0, 1e100

# (task, functions, sizes, theta, rows, tape, tape_bar, log weights or their cotangents, theta_bar)
_vector, _matrix = types.float64[::1], types.float64[:, ::1]
KALMAN_STEP = types.none(
    types.int64[::1],
    types.int64[:, ::1],
    types.int64[::1],
    *(_vector, _matrix, _vector, _vector, _vector, _matrix),
)
_call_kalman = caller(KALMAN_STEP)
# Its tasks. `task` is an array of one element, because `caller` passes arrays only.
LIKELIHOOD, LIKELIHOOD_ADJOINT, SCORES, SCORES_ADJOINT = range(4)

Problem = tuple[Integers, Integers, Floats, Floats, Floats]


@inline
def _informative(rows: Floats, series: int) -> int:
    """The number of periods up to the last observation: later ones would add only noise."""
    periods = len(rows)
    while periods > 1 and not is_observed(rows[periods - 1], series):
        periods -= 1
    return periods


@allocating
def _layout(sizes: Integers, periods: int) -> Integers:
    """For log weights, placements, fit tapes, draw tapes and noise: how many the workspace has,
    the length of each, and where they end."""
    batches, rows = -(-sizes[DRAWS] // BATCH), periods + 1
    fits = sizes[ITERATIONS] * rows * sizes[FIT_WIDTH]
    draws = batches * rows * (sizes[DRAW_WIDTH] + sizes[NOISE_WIDTH])
    keeps_draws = draws <= _MOST_KEPT
    keeps_fits = fits + draws * keeps_draws <= _MOST_KEPT
    layout = np.empty((5, 3), dtype=np.int64)
    layout[0, 0], layout[0, 1] = batches, BATCH
    layout[1, 0], layout[1, 1] = sizes[ITERATIONS], padded(rows * sizes[PLACEMENT_WIDTH])
    layout[2, 0], layout[2, 1] = sizes[ITERATIONS] if keeps_fits else 1, rows * sizes[FIT_WIDTH]
    layout[3, 0], layout[3, 1] = batches if keeps_draws else 0, rows * sizes[DRAW_WIDTH]
    layout[4, 0], layout[4, 1] = batches if keeps_draws else 0, rows * sizes[NOISE_WIDTH]
    end = 0
    for part in range(5):
        end += layout[part, 0] * layout[part, 1]
        layout[part, 2] = end
    return layout


@allocating
def _part(workspace: Floats, entry: Integers) -> Floats:
    count, length, end = entry[0], entry[1], entry[2]
    return carray(pointer(workspace, end - count * length), (count, length), np.float64)


@allocating
def _kalman(
    problem: Problem, task: int, tape: Floats, tape_bar: Floats, weights: Floats, theta_bar: Floats
) -> None:
    functions, sizes, _, theta, rows = problem
    tasks = np.empty(1, dtype=np.int64)
    tasks[0] = task
    arguments = tasks, functions, sizes[KALMAN_SIZES:], theta, rows, tape, tape_bar, weights
    _call_kalman(functions[KALMAN, 0], arguments + (theta_bar,))  # noqa: RUF005


@routine
def _run(
    problem: Problem, step: int, noise: Floats, given: Floats, result: Floats, work: Floats
) -> None:
    functions, _, constants, theta, rows = problem
    run(functions[step, 0], len(rows), (theta, rows, constants, noise, given, result, work))


@routine
def _run_adjoint(
    problem: Problem,
    step: int,
    tapes: tuple[Floats, Floats, Floats, Floats],
    bars: tuple[Floats, Floats, Floats, Floats],
) -> None:
    functions, _, constants, theta, rows = problem
    run(functions[step, 1], len(rows), (theta, rows, constants) + tapes + bars)  # noqa: RUF005


@allocating
def _refit(problem: Problem, placement: Floats, tape: Floats) -> None:
    functions, sizes, _, _, rows = problem
    for i in range(len(tape) - sizes[FIT_WIDTH], len(tape)):
        tape[i] = 0.0
    if functions[KALMAN, 0]:
        _run(problem, np.int64(PLACE), tape, placement, tape, tape)
        _kalman(problem, np.int64(SCORES), tape, tape, tape, rows)
    _run(problem, np.int64(FIT), tape, placement, tape, tape)


@kernel
def fit(problem: Problem, placements: Floats, tapes: Floats) -> None:
    """Fill a placement for each iteration. The last of `tapes`, which are one in all or one for
    each iteration, then holds the importance density."""
    _, sizes, _, _, rows = problem
    scratch = np.empty((len(rows) + 1) * sizes[START_WIDTH])
    _run(problem, np.int64(START), scratch, scratch, placements[0], scratch)
    for i in range(len(placements)):
        tape = tapes[i % len(tapes)]
        _refit(problem, placements[i], tape)
        if i + 1 < len(placements):
            _run(problem, np.int64(MOVE), tape, placements[i], placements[i + 1], tape)
        else:
            _run(problem, np.int64(FINISH), tape, placements[i], tape, tape)


@kernel
def draw(
    problem: Problem, density: Floats, batch: int, noise: Floats, tape: Floats, log_weights: Floats
) -> None:
    """Fill the noise, the tape and the log weights of one batch. A draw that has overflowed, or
    has left the states for which the model is defined, has no weight."""
    functions, sizes, _, _, rows = problem
    generator = random.new_state()
    random.start(generator, sizes[KEY], batch)
    random.fill_normal(generator, noise, np.int64(0), len(rows) * sizes[NOISE_WIDTH])
    for lane in range(BATCH):
        log_weights[lane] = 0.0
    _run(problem, np.int64(DRAW), noise, density, log_weights, tape)
    if functions[KALMAN, 0]:
        _kalman(problem, np.int64(LIKELIHOOD), tape, tape, log_weights, rows)
    for lane in range(BATCH):
        if batch * BATCH + lane >= sizes[DRAWS] or math.isnan(log_weights[lane]):
            log_weights[lane] = -math.inf


@routine
def _estimate(log_weights: Floats, draws: int, corrects_bias: int, slopes: Floats) -> float:
    """The log of the mean weight, plus half its squared relative error; and its derivatives."""
    top, mass, squares = -math.inf, 0.0, 0.0
    for j in range(draws):
        top = max(top, log_weights[j])
    for j in range(draws):
        slopes[j] = math.exp(log_weights[j] - top)
        mass += slopes[j]
        squares += slopes[j] * slopes[j]
    squares /= mass * mass
    factor = corrects_bias * draws / (draws - 1)
    for j in range(draws):
        share = slopes[j] / mass
        slopes[j] = share * (1 + factor * (share - squares))
    return top + math.log(mass / draws) + 0.5 * factor * (squares - 1 / draws)


@allocating
def _draws_adjoint(
    problem: Problem,
    workspace: Floats,
    layout: Integers,
    slopes: Floats,
    density_bar: Floats,
    theta_bar: Floats,
) -> None:
    density = _part(workspace, layout[2])[-1]
    tapes, noise = _part(workspace, layout[3]), _part(workspace, layout[4])
    is_kept, tape_bar, log_weights = len(tapes) > 0, np.zeros(layout[3, 1]), np.empty(BATCH)
    if not is_kept:
        tapes, noise = np.empty((1, layout[3, 1])), np.empty((1, layout[4, 1]))
    for batch in range(layout[0, 0]):
        slot, weights_bar = batch % len(tapes), slopes[batch * BATCH :]
        if not is_kept:
            draw(problem, density, batch, noise[slot], tapes[slot], log_weights)
        if problem[0][KALMAN, 0]:
            task = np.int64(LIKELIHOOD_ADJOINT)
            _kalman(problem, task, tapes[slot], tape_bar, weights_bar, theta_bar)
        bars = theta_bar, density_bar, weights_bar, tape_bar
        _run_adjoint(
            problem, np.int64(DRAW), (noise[slot], density, log_weights, tapes[slot]), bars
        )


@allocating
def _fit_adjoint(
    problem: Problem, placements: Floats, tapes: Floats, tape_bar: Floats, theta_bar: Floats
) -> None:
    """`tape_bar` arrives as the cotangent of the last tape."""
    functions, sizes, _, _, rows = problem
    is_kept, last = len(tapes) == len(placements), len(placements) - 1
    scratch, following = np.empty(0 if is_kept else len(tape_bar)), np.empty(placements.shape[1])
    placement_bar, following_bar = np.zeros(len(following)), np.zeros(len(following))
    for i in range(last, -1, -1):
        tape = tapes[i % len(tapes)] if is_kept or i == last else scratch
        arrays = tape, placements[i], following, tape
        bars = theta_bar, placement_bar, following_bar, tape_bar
        if i < last and not is_kept:
            _refit(problem, placements[i], tape)
            _run(problem, np.int64(MOVE), tape, placements[i], following, tape)
        _run_adjoint(problem, np.int64(MOVE if i < last else FINISH), arrays, bars)
        _run_adjoint(problem, np.int64(FIT), arrays, bars)
        if functions[KALMAN, 0]:
            _kalman(problem, np.int64(SCORES_ADJOINT), tape, tape_bar, tape, theta_bar)
            _run_adjoint(problem, np.int64(PLACE), arrays, bars)
        placement_bar, following_bar = following_bar, placement_bar
    scratch = np.empty((len(rows) + 1) * sizes[START_WIDTH])
    _run(problem, np.int64(START), scratch, scratch, following, scratch)
    bars = theta_bar, placement_bar, following_bar, np.zeros(len(scratch))
    _run_adjoint(problem, np.int64(START), (scratch, scratch, following, scratch), bars)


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
    periods = _informative(rows, sizes[SERIES])
    if periods == 0:
        return
    problem, layout = (functions, sizes, settings, theta, rows[:periods]), _layout(sizes, periods)
    if workspace[-1]:
        for i in range(len(theta)):
            theta_bar[i, 0] += terms_bar[0] * workspace[layout[4, 2] + i]
        return
    slopes, density_bar = np.zeros(layout[0, 2]), np.zeros(layout[2, 1])
    _estimate(workspace, sizes[DRAWS], sizes[CORRECTS_BIAS], slopes)
    for j in range(len(slopes)):
        slopes[j] *= terms_bar[0]
    _draws_adjoint(problem, workspace, layout, slopes, density_bar, theta_bar)
    placements, tapes = _part(workspace, layout[1]), _part(workspace, layout[2])
    _fit_adjoint(problem, placements, tapes, density_bar, theta_bar)


@inline
def _is_wild(log_weights: Floats, draws: int, placements: Floats, length: int) -> bool:
    found = False
    for iteration in range(len(placements)):
        for i in range(length):
            found |= not abs(placements[iteration, i]) < _WILD_NODE
    for j in range(draws):
        found |= not abs(log_weights[j] - log_weights[0]) < _WILD_GAP
    return found


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """The estimate is the first term. The workspace starts with the log weights, and ends with room
    for the gradient and with whether that is there."""
    terms, periods = np.zeros(len(rows)), _informative(rows, sizes[SERIES])
    if periods == 0:
        return terms, terms
    problem, layout = (functions, sizes, settings, theta, rows[:periods]), _layout(sizes, periods)
    workspace = np.empty(layout[4, 2] + len(theta) + 1)
    workspace[-1] = False
    log_weights, fits = _part(workspace, layout[0]), _part(workspace, layout[2])
    tapes, noise = _part(workspace, layout[3]), _part(workspace, layout[4])
    if len(tapes) == 0:
        tapes, noise = np.empty((1, layout[3, 1])), np.empty((1, layout[4, 1]))
    placements = _part(workspace, layout[1])
    fit(problem, placements, fits)
    for batch in range(len(log_weights)):
        slot = batch % len(tapes)
        draw(problem, fits[-1], batch, noise[slot], tapes[slot], log_weights[batch])
    terms[0] = _estimate(workspace, sizes[DRAWS], sizes[CORRECTS_BIAS], np.empty(sizes[DRAWS]))
    is_wild = _is_wild(workspace, sizes[DRAWS], placements, periods * sizes[PLACEMENT_WIDTH])
    if not (is_wild and abs(terms[0]) < math.inf):
        return terms, workspace
    theta_bar = np.zeros((len(theta), LANES))
    adjoint(functions, sizes, settings, theta, rows, workspace, np.ones(1), theta_bar)
    for i in range(len(theta)):
        workspace[layout[4, 2] + i] = slope = total(load(theta_bar, i * LANES))
        terms[0] = terms[0] if abs(slope) < _STEEPEST else -math.inf
    workspace[-1] = True
    return terms, workspace
