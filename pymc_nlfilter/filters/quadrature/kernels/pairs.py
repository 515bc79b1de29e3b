"""Carrying masses through any transition, whose kernel a model function gives for each pair."""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.quadrature.kernels.layout import GridProblem, GridScratch
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.simd import load, splat, store, where_positive
from pymc_nlfilter.native.vector_math import LANES

_LARGEST_SHOCK, _MOST_STEPS = 36.0, 100


@inline
def _solve_for_shocks(problem: GridProblem, t: int, work: GridScratch, sources: int) -> bool:
    """By Newton's method from 0, in steps of at most 1. False if it does not converge."""
    points, steps, shocks = work.sources, work.lanes, work.sources[2]
    address, row = problem.functions.newton[0], problem.rows[t]
    for _ in range(_MOST_STEPS):
        evaluate(address, problem.theta, row, points, steps, sources)
        changes = splat(0.0)
        for i in range(0, sources, LANES):
            step = simd.maximum(simd.minimum(load(steps, i), 1), -1)
            is_open = load(work.mass, i) * (_LARGEST_SHOCK - simd.absolute(load(shocks, i)))
            step = where_positive(is_open, step, 0)
            store(shocks, i, load(shocks, i) + step)
            changes = simd.maximum(simd.absolute(step), changes)
        if simd.largest(changes) < 1e-9:
            return True
    return False


@routine
def log_kernel(
    problem: GridProblem, t: int, work: GridScratch, sources: int, target: float
) -> None:
    """Write the log density of `target` from each source to `lanes`."""
    points, out, shocks = work.sources, work.lanes, work.sources[2]
    for i in range(0, sources, LANES):
        store(points[1], i, target)
        store(shocks, i, 0)
    is_solved = _solve_for_shocks(problem, t, work, sources) if problem.sizes.is_nonlinear else True
    evaluate(problem.functions.log_kernel[0], problem.theta, problem.rows[t], points, out, sources)
    for i in range(0, sources, LANES):
        value = load(out, i) if is_solved else splat(math.nan)
        reaches = load(work.mass, i) * (_LARGEST_SHOCK - simd.absolute(load(shocks, i)))
        store(out, i, where_positive(reaches, value, -math.inf))


@inline
def density(problem: GridProblem, t: int, work: GridScratch, sources: int, target: float) -> float:
    """The predicted density at one point."""
    log_kernel(problem, t, work, sources, target)
    sums = splat(0.0)
    for i in range(0, sources, LANES):
        sums += load(work.mass, i) * simd.exp(load(work.lanes, i))
    return simd.total(sums)


@inline
def gather(
    problem: GridProblem, t: int, work: GridScratch, sources: int, count: int, theta_bar: Floats
) -> None:
    """From the cotangents in `predicted`, write `mass_bar` and add to those of theta.

    `points_bar[0, 0]` receives the cotangent of the position of the first source.
    """
    address, row, position_bar = problem.functions.log_kernel[1], problem.rows[t], 0.0
    points, logs_bar, points_bar = work.sources, work.lanes, work.points_bar
    for i in range(0, sources, LANES):
        store(work.mass_bar, i, 0)
    for j in range(count):
        log_kernel(problem, t, work, sources, work.targets[0, j])
        bar = work.predicted[j] * work.weights[j]
        for i in range(0, sources, LANES):
            share = bar * simd.exp(load(work.lanes, i))
            store(work.mass_bar, i, load(work.mass_bar, i) + share)
            store(logs_bar, i, load(work.mass, i) * share)
        pull_back(address, problem.theta, row, points, logs_bar, points_bar, theta_bar, sources)
        position_bar += points_bar[0, 0]
    points_bar[0, 0] = position_bar
