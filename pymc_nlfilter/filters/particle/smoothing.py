"""Paths sampled backwards through the filter's clouds, in one of two ways.

A path that only followed its ancestors would soon merge with all the others. So on the way back it
is offered other particles. A transition density can judge those at once. Without one, as in a DSGE
model, no other particle leads to the path's next state. The path then keeps its later *noise*
instead of its later states, and is replayed from each candidate until the replays have merged: the
product of the weights on the way is the candidate's chance (Lindsten and Schön, 2013).

Where later data pin a slow state down, as at the start, few particles will do at all. There the
paths' noise is *shaken* by Metropolis-Hastings steps, which find values that no particle had.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.program import Program
from pymc_nlfilter.filters.particle.kernels.paths import reconnect
from pymc_nlfilter.filters.particle.programs import ParticlePrograms
from pymc_nlfilter.filters.particle.run import ParticleRun, Period
from pymc_nlfilter.filters.weighted import BoundProgram, weighted_moments
from pymc_nlfilter.native.simd import padded

# Candidates that a path is offered at a time. With its own particle they fill a vector.
_TRIES = 3
# Replays cost more than steps of the filter, so there are fewer paths than particles.
_PARTICLES_PER_PATH, _LEAST_PATHS = 10, 1000
# They are offered candidates when their particles are fewer than this share of their number.
_VARIED_SHARE = 1 / 3
# Periods that are left with this share of that are shaken, for as long as that helps: in so many
# bouts of so many steps, of which this share should be accepted.
_SHAKEN_SHARE, _MOST_BOUTS, _STEPS_PER_BOUT, _ACCEPTED = 0.4, 8, 12, 0.3
# Replays have merged within this many of the filter's standard deviations, which is tested once in
# so many periods. A candidate this far behind in log weight is out, and a replay ends by then.
_MERGED, _TEST_EVERY, _HOPELESS, _LONGEST_REPLAY = 0.02, 4, 15.0, 400

# For each period: t, the effective number of particles that the paths pick, and the paths' states.
Paths = Iterator[tuple[int, float, Floats]]


def _variety(picks: Integers) -> float:
    shares = np.bincount(picks) / len(picks)
    return 1 / float(shares @ shares)


def _pick(period: Period, count: int | tuple[int, int], rng: np.random.Generator) -> Integers:
    return rng.choice(len(period.weights), count, p=period.weights)


def by_density(
    programs: ParticlePrograms,
    transition: Program,
    parameters: Floats,
    run: ParticleRun,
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


def by_replay(run: ParticleRun, stride: int, draws: int, rng: np.random.Generator) -> Paths:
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
            pause = _TEST_EVERY if np.mean(picks != held) > 0.02 else 2 * pause
            due = period.t - pause
        noise[period.t], variety[period.t] = period.noise.take(picks, axis=1), _variety(picks)
        later = period
    variety |= _shake(run, noise, variety, _SHAKEN_SHARE * wanted, rng)
    for t, states, _ in _replayed(run, noise):
        yield t, variety[t], states


def _replayed(run: ParticleRun, noise: dict[int, Floats]) -> Iterator[tuple[int, Floats, Floats]]:
    """For each period: t, the paths' states, and the increments of their log weights."""
    states = np.zeros((run.sizes.width, noise[0].shape[1]))
    for t in range(len(noise)):
        states, increments = run.replay(t, states, noise[t])
        yield t, states, increments


def _shake(
    run: ParticleRun,
    noise: dict[int, Floats],
    variety: dict[int, float],
    wanted: float,
    rng: np.random.Generator,
) -> dict[int, float]:
    """Move the normals of the periods with too little variety, all at once, by steps that leave
    their own distribution as it is. Returns the variety that those periods then have."""
    if (least := min(variety.values())) >= wanted:
        return {}
    before = {t: states for t, states, _ in _replayed(run, noise) if variety[t] < wanted}
    logs, scale = np.sum([step[2] for step in _replayed(run, noise)], axis=0), 0.3
    for _ in range(_MOST_BOUTS):
        for _ in range(_STEPS_PER_BOUT):
            trial = noise | {t: noise[t].copy() for t in before}
            for t in before:
                normals = trial[t][: run.n_normals(t)]
                normals *= math.sqrt(1 - scale**2)
                normals += scale * rng.standard_normal(normals.shape)
            trial_logs = np.sum([step[2] for step in _replayed(run, trial)], axis=0)
            is_accepted = trial_logs > logs - rng.exponential(size=len(logs))
            logs = np.where(is_accepted, trial_logs, logs)
            noise |= {t: np.where(is_accepted, trial[t], noise[t]) for t in before}
            scale = min(scale * math.exp(2 * (is_accepted.mean() - _ACCEPTED)), 1)
        after = ((t, states) for t, states, _ in _replayed(run, noise) if t in before)
        gained = {t: _variety_after(before[t], states, variety[t]) for t, states in after}
        earlier, least = least, min(gained.values())
        if least >= wanted or least < 1.03 * earlier:
            break
    return gained


def _variety_after(before: Floats, after: Floats, variety: float) -> float:
    """What is left of the shared particles' error is their correlation with the paths, squared."""
    variances = np.maximum(before.var(axis=1), after.var(axis=1))
    varies = variances > (1e-9 * np.abs(before).max(axis=1)) ** 2
    moved = ((after - before)[varies] ** 2).mean(axis=1) / (2 * variances[varies])
    left = (1 - moved.min(initial=1.0)) ** 2
    return 1 / (left / variety + (1 - left) / before.shape[1])


def _choose_again(
    run: ParticleRun,
    period: Period,
    held: Integers,
    noise: dict[int, Floats],
    rng: np.random.Generator,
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
