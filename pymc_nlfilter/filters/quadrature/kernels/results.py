"""Moments, predictions and paths from the workspace of the quadrature filter."""

import math

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.quadrature.kernels import forward as ahead
from pymc_nlfilter.filters.quadrature.kernels import steps
from pymc_nlfilter.filters.quadrature.kernels.recursion import moments, parts
from pymc_nlfilter.filters.quadrature.kernels.steps import MOST_NODES, Problem, Scratch
from pymc_nlfilter.kernels import clouds
from pymc_nlfilter.native.calls import evaluate
from pymc_nlfilter.native.jit import kernel, routine


@routine
def _predict_everywhere(problem: Problem, t: int, work: Scratch, state: tuple) -> int:
    """Predict on a grid as fine as the filter's, over the whole range that it zoomed in from."""
    depth, grids, masses = state
    sources = ahead.restore(problem, grids[t - 1], masses, work) if t else 0
    origin, spacing, count = (
        grids[t, ahead.ORIGIN],
        grids[t, ahead.SPACING],
        int(grids[t, ahead.COUNT]),
    )
    if spacing:
        radius = problem.theta[1] * math.sqrt(2 * depth)
        origin, high = problem.theta[0] - radius, problem.theta[0] + radius
        if t:
            origin, high, _, _ = steps.survey(problem, t, work, sources, depth)
        spacing = max(spacing, (high - origin) / (MOST_NODES - 2))
        count = int((high - origin) / spacing) + 2
    steps.predict(problem, t, work, sources, origin, spacing, count)
    return count


@kernel
def describe(
    problem: Problem, workspace: Floats, periods: int, address: int, theta: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """For the first `periods`: the filtered and the predicted state's mean and variance, and what
    `clouds.describe` gives. `address` and `theta` are those of the describing function."""
    k, length = problem.sizes[steps.SERIES], len(problem.rows)
    _, grids, masses = parts(workspace, len(problem.theta), length)
    work, states = steps.scratch(), np.zeros((length, 4))
    values = np.empty((clouds.n_descriptors(k), len(work.mass)))
    mean, cov, tails = np.zeros((length, k)), np.zeros((length, k, k)), np.zeros((length, k, 3))
    for t in range(periods):
        count = ahead.restore(problem, grids[t], masses, work)
        states[t, 0], states[t, 1] = moments(work.sources[0], work.mass, count)
        count = _predict_everywhere(problem, t, work, (workspace[0], grids, masses))
        states[t, 2], states[t, 3] = moments(work.targets[0], work.predicted, count)
        total = work.predicted[:count].sum()
        for j in range(count):
            work.predicted[j] /= total
        evaluate(address, theta, problem.rows[t], work.targets, values, count)
        clouds.describe(values, work.predicted, count, mean[t], cov[t], tails[t])
    return states, mean, cov, tails


@routine
def _interpolate(logs: Floats, count: int, shift: float, out: Floats) -> None:
    """Log masses `shift` spacings along, by the cubic through four nodes. At the grid's ends and
    beside a zero, where there is no mass to speak of, they are left as they are."""
    before, after = shift * (shift - 1), (shift + 1) * (shift - 2)
    for i in range(1, count - 2):
        outer = (logs[i + 2] * (shift + 1) - logs[i - 1] * (shift - 2)) * before / 6
        value = outer + (logs[i] * (shift - 1) - logs[i + 1] * shift) * after / 2
        if abs(value) < math.inf:
            out[i] = value


@routine
def _pick(log_weights: Floats, count: int, uniform: float) -> int:
    top, total = -math.inf, 0.0
    for i in range(count):
        top = max(top, log_weights[i])
    for i in range(count):
        total += math.exp(log_weights[i] - top) if log_weights[i] > top - 40 else 0.0
        log_weights[i] = total
    chosen = 0
    while chosen < count - 1 and log_weights[chosen] <= uniform * total:
        chosen += 1
    return chosen


@kernel
def draw_paths(problem: Problem, workspace: Floats, uniforms: Floats) -> Floats:
    """Paths over the last periods, drawn backwards. `uniforms` is (draws, periods, 2).

    Each draw shifts the grid by a uniform fraction of its spacing before it picks a node, which
    makes the draws continuous without adding to their variance.
    """
    length, (draws, periods, _) = len(problem.rows), uniforms.shape
    _, grids, masses = parts(workspace, len(problem.theta), length)
    work, paths = steps.scratch(), np.empty((draws, periods))
    for back in range(1, periods + 1):
        grid, t = grids[length - back], periods - back
        count = ahead.restore(problem, grid, masses, work)
        for i in range(count):
            work.predicted[i] = math.log(work.mass[i])
        for draw in range(draws):
            shift = uniforms[draw, t, 0] if grid[ahead.SPACING] else 0.0
            origin = grid[ahead.ORIGIN] + shift * grid[ahead.SPACING]
            steps.place(problem, origin, grid[ahead.SPACING], count, work.sources)
            for i in range(count):
                work.densities[i] = work.predicted[i]
            if shift:
                _interpolate(work.predicted, count, shift, work.densities)
            if back > 1:
                steps.log_kernel(problem, length - back + 1, work, count, paths[draw, t + 1])
                for i in range(count):
                    work.densities[i] += work.lanes[i]
            paths[draw, t] = work.sources[0, _pick(work.densities, count, uniforms[draw, t, 1])]
    return paths
