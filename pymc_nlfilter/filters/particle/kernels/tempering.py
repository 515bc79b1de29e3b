"""Tempering (Herbst and Schorfheide, 2019): a period's weights are raised to powers that rise to 1.

Between two stages the particles are resampled, and their noise takes Metropolis-Hastings steps.
The powers and the steps come from a small *pilot* swarm that goes ahead with random numbers of its
own. Were they adapted to the particles themselves, the likelihood would be biased.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.particle.kernels.contract import (
    BLOCK,
    FRESH,
    GIVEN,
    Mover,
    Parents,
    ParticleSizes,
    Swarm,
    move_sizes,
    propagate,
    take_swarm,
)
from pymc_nlfilter.filters.particle.kernels.weights import make_even, resample, reweigh
from pymc_nlfilter.kernels import random
from pymc_nlfilter.kernels.linalg import cholesky, solve_lower
from pymc_nlfilter.native.jit import allocating, callee, inline, routine
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    measuring,
    named,
    release,
    take,
    used,
    within,
)

PILOT, _MOST_STAGES = 2 * BLOCK, 200
# A stage keeps this share of the particles effective.
_KEPT_SHARE = 0.4
# The steps after each stage, and the share of them that their size aims to have accepted.
_STEPS, _ACCEPTED = 2, 0.35


class _Team(NamedTuple):
    """A swarm of `size` particles, and room to renew it. `trial.ancestors` hold the picks."""

    size: int
    swarm: Swarm
    trial: Swarm
    cumulative: Floats


class _Proposal(NamedTuple):
    """A normal distribution fitted to the pilot's noise, and room for one particle's."""

    mean: Floats
    factor: Floats
    standard: Floats


@allocating
def _take_team(room: Room, count: int, swarm: Swarm) -> _Team:
    n_noise, capacity = swarm.noise.shape
    trial = take_swarm(room, len(swarm.cloud) - 2, n_noise, capacity)
    return _Team(count, swarm, trial, take(room, (capacity + 1,)))


@allocating
def _lay_out(room: Room, count: int, swarm: Swarm) -> tuple[_Team, _Team, _Proposal]:
    n, size = len(swarm.noise), np.int64(PILOT)
    pilot = _take_team(room, size, take_swarm(room, len(swarm.cloud) - 2, n, size))
    team = _take_team(room, count, swarm)
    return pilot, team, _Proposal(take(room, (n,)), take(room, (n, n)), take(room, (n,)))


@routine
def _raise(swarm: Swarm, count: int, rise: float) -> tuple[float, float]:
    make_even(swarm.cloud[-2], count)
    return reweigh(swarm.cloud, swarm.cloud[-2], swarm.increments, rise)


@inline
def _largest_rise(pilot: _Team, rise: float) -> float:
    """It leaves the pilot with the weights of that rise."""
    wanted = _KEPT_SHARE * _raise(pilot.swarm, pilot.size, np.float64(0))[1]
    while _raise(pilot.swarm, pilot.size, rise)[1] < wanted:
        rise *= 0.7
    return rise


@routine
def _gather(row: Floats, picks: Integers, spare: Floats) -> None:
    for p in range(len(row)):
        spare[p] = row[picks[p]]
    for p in range(len(row)):
        row[p] = spare[p]


@routine
def _resample_team(state: random.State, team: _Team) -> None:
    swarm, picks, spare = team.swarm, team.trial.ancestors, team.trial.increments
    resample(state, swarm.cloud[-1], team.size, team.cumulative, picks)
    for i in range(len(swarm.cloud) - 2):
        _gather(swarm.cloud[i], picks, spare)
    for i in range(len(swarm.noise)):
        _gather(swarm.noise[i], picks, spare)
    _gather(swarm.increments, picks, spare)
    for p in range(len(picks)):
        picks[p] = swarm.ancestors[picks[p]]
    for p in range(len(picks)):
        swarm.ancestors[p] = picks[p]


@routine
def _fit(noise: Floats, proposal: _Proposal) -> None:
    """A little wider than the pilot, so that particles in the tails can leave them."""
    (mean, factor, _), count = proposal, noise.shape[1]
    for i in range(len(noise)):
        mean[i] = 0.0
        for p in range(count):
            mean[i] += noise[i, p] / count
        for j in range(i + 1):
            factor[i, j] = 0.0
            for p in range(count):
                factor[i, j] += (noise[i, p] - mean[i]) * (noise[j, p] - mean[j]) * (1.3 / count)
    for i in range(len(noise)):
        # Any factor leaves the step exact, but it must have an inverse.
        factor[i, i] += 1e-10 * factor[i, i] + 1e-20
    cholesky(factor, factor, factor, len(noise))


@inline
def _propose(
    proposal: _Proposal, scale: float, normals: int, noise: Floats, trial: Floats, p: int
) -> float:
    """Turn column p of `trial` from fresh normals into a step that leaves the fitted distribution
    as it is. Returns the log of the acceptance ratio, apart from the weights."""
    (mean, factor, standard), log_ratio = proposal, 0.0
    for i in range(len(mean)):
        standard[i] = noise[i, p] - mean[i]
    solve_lower(factor, standard, len(mean))
    for i in range(len(mean)):
        moved = math.sqrt(1 - scale * scale) * standard[i] + scale * trial[i, p]
        log_ratio += 0.5 * (moved * moved - standard[i] * standard[i])
        standard[i], value = moved, mean[i]
        for j in range(i + 1):
            value += factor[i, j] * standard[j]
        if i < normals:
            log_ratio += 0.5 * (noise[i, p] * noise[i, p] - value * value)
        elif not 0 < value < 1:
            log_ratio, value = -math.inf, noise[i, p]
        trial[i, p] = value
    return log_ratio


@routine
def _mutate(
    mover: Mover,
    state: random.State,
    parents: Parents,
    team: _Team,
    proposal: _Proposal,
    power: float,
    scale: float,
) -> float:
    """One Metropolis-Hastings step for each particle. Returns the share that was accepted."""
    swarm, normals = team.swarm, move_sizes(mover.numbers, mover.t).normals
    trial = Swarm(team.trial.cloud, team.trial.increments, team.trial.noise, swarm.ancestors)
    hurdles, accepted = trial.cloud[-1], 0
    random.fill_normal(state, trial.noise, np.int64(0), trial.noise.size)
    random.fill_uniform(state, hurdles, np.int64(0), len(hurdles))
    for p in range(len(hurdles)):
        log_ratio = _propose(proposal, scale, normals, swarm.noise, trial.noise, p)
        hurdles[p] = math.log(hurdles[p]) - log_ratio
    propagate(mover, state, parents, trial, GIVEN)
    for p in range(team.size):
        if hurdles[p] < power * (trial.increments[p] - swarm.increments[p]):
            accepted, swarm.increments[p] = accepted + 1, trial.increments[p]
            for i in range(len(swarm.cloud) - 2):
                swarm.cloud[i, p] = trial.cloud[i, p]
            for i in range(len(trial.noise)):
                swarm.noise[i, p] = trial.noise[i, p]
    return accepted / team.size


@inline
def _run_stages(
    mover: Mover,
    state: random.State,
    parents: Parents,
    pilot: _Team,
    team: _Team,
    proposal: _Proposal,
) -> tuple[float, float]:
    term, power, least, scale = 0.0, 0.0, math.inf, 1.0
    for stage in range(1, _MOST_STAGES + 1):
        rise = _largest_rise(pilot, 1 - power) if stage < _MOST_STAGES else 1 - power
        log_mass, ess = _raise(team.swarm, team.size, rise)
        term, least = term + log_mass, min(least, ess)
        if rise == 1 - power or not math.isfinite(term):
            break
        power += rise
        _resample_team(state, pilot)
        _resample_team(state, team)
        for _ in range(_STEPS):
            _fit(pilot.swarm.noise, proposal)
            accepted = _mutate(mover, state, parents, pilot, proposal, power, scale)
            _mutate(mover, state, parents, team, proposal, power, scale)
            scale = min(scale * math.exp(2.5 * (accepted - _ACCEPTED)), 1.0)
    return term, least


@callee
def temper(
    mover: Mover, state: random.State, parents: Parents, swarm: Swarm
) -> tuple[float, float]:
    """Fill a swarm whose ancestors are drawn. Returns the term and the least effective size."""
    count, move = named(ParticleSizes, mover.numbers).particles, move_sizes(mover.numbers, mover.t)
    noise = swarm.noise[: move.normals + move.tabulated]
    swarm = Swarm(swarm.cloud, swarm.increments, noise, swarm.ancestors)
    room = measuring()
    _lay_out(room, count, swarm)
    buffer = allocate(used(room))
    pilot, team, proposal = _lay_out(within(buffer), count, swarm)
    for p in range(len(pilot.swarm.ancestors)):
        pilot.swarm.ancestors[p] = swarm.ancestors[p * count // len(pilot.swarm.ancestors)]
    propagate(mover, state, parents, pilot.swarm, FRESH)
    propagate(mover, state, parents, swarm, FRESH)
    result = _run_stages(mover, state, parents, pilot, team, proposal)
    release(buffer)
    return result
