"""Paths sampled backwards through the filter's clouds, in one of two ways.

A path that only followed its ancestors would soon merge with all the others. So on the way back it
is offered other particles. A transition density can judge those at once. Without one, as in a DSGE
model, no other particle leads to the path's next state. The path then keeps its later *noise*
instead of its later states, and is replayed from each candidate until the replays have merged: the
product of the weights on the way is the candidate's chance (Lindsten and Schön, 2013).
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.program import Program
from pymc_nlfilter.filters.particle.kernels.paths import reconnect
from pymc_nlfilter.filters.particle.programs import ParticlePrograms
from pymc_nlfilter.filters.particle.run import Period, Run
from pymc_nlfilter.filters.weighted import BoundProgram, weighted_moments
from pymc_nlfilter.native.simd import padded

# Candidates that a path is offered at a time. With its own particle they fill a vector.
_TRIES = 3
# Replays cost more than steps of the filter, so there are fewer paths than particles.
_PARTICLES_PER_PATH, _LEAST_PATHS = 10, 1000
# They are offered candidates when their particles are fewer than this share of their number.
_VARIED_SHARE = 1 / 3
# Replays have merged within this many of the filter's standard deviations, which is tested once in
# so many periods. A candidate this far behind in log weight is out, and a replay ends by then.
_MERGED, _TEST_EVERY, _HOPELESS, _LONGEST_REPLAY = 0.02, 4, 15.0, 400

# For each period: t, the effective number of particles that the paths pick, and the paths' states.
Paths = Iterator[tuple[int, float, Floats]]


def _variety(picks: Integers) -> float:
    shares = np.bincount(picks) / len(picks)
    return 1 / (shares @ shares)


def _pick(period: Period, count: int | tuple[int, int], rng: np.random.Generator) -> Integers:
    return rng.choice(len(period.weights), count, p=period.weights)


def by_density(
    programs: ParticlePrograms,
    transition: Program,
    parameters: Floats,
    run: Run,
    stride: int,
    draws: int,
    rng: np.random.Generator,
) -> Paths:
    layout, periods = programs.scheme.layout, run.backwards(stride)
    density = BoundProgram(transition, parameters)
    draw = programs.earlier_draw and BoundProgram(programs.earlier_draw, parameters)
    later = next(periods)
    picks = _pick(later, padded(max(run.sizes.particles, draws)), rng)
    states = layout.states(parameters, later.particles.take(picks, axis=1), rng)
    yield later.t, _variety(picks), states
    for period in periods:
        row, following = run.rows[later.t], states
        picks = picks if later.ancestors is None else later.ancestors[picks]
        problem = density.addresses[0], density.theta, row, rng.integers(2**63)
        reconnect(*problem, _TRIES, period.cloud, following, picks)
        states = period.particles.take(picks, axis=1)
        if draw:
            normals = rng.standard_normal((layout.n_linear, len(picks)))
            linear = draw(row, np.vstack([states, normals, following]))
            states = np.vstack([linear, states[layout.n_linear : len(following)]])
        yield period.t, _variety(picks), states
        later = period


def replayed_paths(particles: int, draws: int) -> int:
    return padded(max(draws, min(particles, _LEAST_PATHS), particles // _PARTICLES_PER_PATH))


def by_replay(run: Run, stride: int, draws: int, rng: np.random.Generator) -> Paths:
    """Backwards, each path collects its noise. Forwards, that noise gives its states."""
    count, noise, variety = replayed_paths(run.sizes.particles, draws), {}, {}
    wanted = _VARIED_SHARE * min(count, run.sizes.particles / 2)
    later, due, pause = None, math.inf, _TEST_EVERY
    for period in run.backwards(stride):
        if later is None:
            picks = _pick(period, count, rng)
        elif later.ancestors is not None:
            picks = later.ancestors[picks]
        if later is not None and period.t <= due and _variety(picks) < wanted:
            held, picks = picks, _choose_again(run, period, picks, noise, rng)
            # Where hardly any path moves, as with a static state, replays are not worth their time.
            pause = _TEST_EVERY if np.mean(picks != held) > 0.1 else 2 * pause
            due = period.t - pause
        noise[period.t], variety[period.t] = period.noise.take(picks, axis=1), _variety(picks)
        later = period
    states = np.zeros((run.sizes.width, count))
    for t in range(len(run.rows)):
        states = run.replay(t, states, noise.pop(t))[0]
        yield t, variety[t], states


def _choose_again(
    run: Run, period: Period, held: Integers, noise: dict[int, Floats], rng: np.random.Generator
) -> Integers:
    """A Gibbs step among each path's particle and others from the cloud. A path whose replays do
    not merge stays as it is; that rule treats all candidates alike, so it leaves no bias."""
    candidates = np.column_stack([held, _pick(period, (len(held), _TRIES), rng)])
    points, logs = period.particles.take(candidates.ravel(), axis=1), np.zeros(candidates.shape)
    spread = np.sqrt(np.diagonal(weighted_moments(*period.draws, len(points))[1]))
    waiting, picks, last = np.arange(len(held)), held.copy(), len(run.rows) - 1
    for t in range(period.t + 1, min(period.t + _LONGEST_REPLAY, last) + 1):
        shared = np.repeat(noise[t].take(waiting, axis=1), _TRIES + 1, axis=1)
        points, increments = run.replay(t, points, shared)
        logs = np.fmax(logs + increments.reshape(logs.shape), -np.inf)
        if t < last and (t - period.t) % _TEST_EVERY:
            continue
        grouped = points.reshape(len(points), *logs.shape)
        is_over = _have_merged(grouped, logs, spread) | (t == last)
        winners = np.argmax(logs[is_over] + rng.gumbel(size=logs[is_over].shape), axis=1)
        picks[waiting[is_over]] = candidates[waiting[is_over], winners]
        if is_over.all():
            break
        waiting, logs = waiting[~is_over], logs[~is_over]
        points = grouped.compress(~is_over, axis=1).reshape(len(points), -1)
    return picks


def _have_merged(points: Floats, logs: Floats, spread: Floats) -> np.ndarray:
    """For each path, whether every candidate is out or is where the best one is."""
    best = points[:, np.arange(len(logs)), logs.argmax(axis=1), None]
    with np.errstate(invalid="ignore"):
        is_near = np.abs(points - best) <= _MERGED * spread[:, None, None] + 1e-9 * np.abs(best)
    return (is_near.all(axis=0) | (logs <= logs.max(axis=1, keepdims=True) - _HOPELESS)).all(axis=1)
