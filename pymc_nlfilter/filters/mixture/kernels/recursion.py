"""The mixture-Gaussian filter of Kawakatsu (2005): Gaussians that are filtered side by side.

Each component is predicted and updated on its own, and its weight is multiplied by its predictive
density. `theta` starts with the first period's Gaussians. Function 0 is the transition's mean and
covariance, and function 1 the observation's log density. The model's values at the nodes would fill
the memory, so the adjoint computes them again.
"""

import math
from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import steps, weights
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import allocating, inline, kernel, routine

# Places in `sizes`. The extra coordinates of the prediction's rule are shocks.
STATES, SERIES, COMPONENTS, EXTRA, PREDICT_WIDTH, UPDATE_WIDTH = range(6)
PREDICTED, FILTERED = 0, 1


@kernel
def rules(sizes: Integers, settings: Floats) -> tuple[Floats, Floats, Floats]:
    """`settings` holds the components' first weights, the prediction's rule and the update's."""
    start = sizes[COMPONENTS]
    middle = start + (1 + sizes[STATES] + sizes[EXTRA]) * sizes[PREDICT_WIDTH]
    predicting = settings[start:middle].reshape((-1, sizes[PREDICT_WIDTH]))
    return settings[:start], predicting, settings[middle:].reshape((-1, sizes[UPDATE_WIDTH]))


@kernel
def records(sizes: Integers, periods: int, workspace: Floats) -> tuple[Floats, Floats]:
    """Views of the workspace, whose first element counts the periods before the merger."""
    n, middle = sizes[STATES], 1 + 4 * periods * sizes[COMPONENTS]
    return workspace[middle:].reshape((-1, 3, n + 1, n)), workspace[1:middle].reshape((-1, 4))


@allocating
def _scratch(n: int, predicting: Floats, updating: Floats) -> tuple[Floats, ...]:
    """Room for each rule's points and for the model's values there. The shocks' rows are set."""
    wide, narrow = predicting.shape[1], updating.shape[1]
    values = np.empty((n + n * (n + 1) // 2, wide))
    return predicting[1:].copy(), values, np.empty((n, narrow)), np.empty(narrow)


@inline
def _copy(source: Floats, target: Floats, n: int) -> None:
    for i in range(n + 1):
        for j in range(n):
            target[i, j] = source[i, j]


@inline
def _coincide(gaussians: Floats, first: int, count: int, n: int) -> bool:
    one = gaussians[first, FILTERED]
    for r in range(first + 1, first + count):
        for i in range(n):
            scale = gap = 0.0
            for j in range(i + 1):
                scale += abs(one[i, j])
                gap += abs(gaussians[r, FILTERED, i, j] - one[i, j])
            if (
                not gap + abs(gaussians[r, FILTERED, n, i] - one[n, i])
                <= weights.COINCIDENT * scale
            ):
                return False
    return True


@inline
def _transition(problem: Any, rule: Floats, scratch: Any, t: int, gaussian: Floats) -> None:
    functions, sizes, theta, rows = problem
    steps.place(gaussian, rule, scratch[0], sizes[STATES], rule.shape[1])
    evaluate(functions[0, 0], theta, rows[t], scratch[0], scratch[1], rule.shape[1])


@inline
def _weigh(problem: Any, rule: Floats, scratch: Any, t: int, gaussian: Floats) -> Any:
    functions, sizes, theta, rows = problem
    steps.place(gaussian, rule, scratch[2], sizes[STATES], rule.shape[1])
    evaluate(functions[1, 0], theta, rows[t], scratch[2], scratch[3], rule.shape[1])
    return steps.weigh(rule, scratch[3], rule.shape[1])


@routine
def _filter(problem: Any, rule_set: Any, views: Any, scratch: Any, terms: Floats) -> int:
    """Fill the terms and the records. Returns the number of periods with all components."""
    (_, sizes, theta, rows), (gaussians, numbers) = problem, views
    first_weights, predicting, updating = rule_set
    n, count, first, previous = sizes[STATES], sizes[COMPONENTS], 0, 0
    unmerged = len(rows) if count > 1 else 0
    for t in range(len(rows)):
        observed, terms[t] = is_observed(rows[t], sizes[SERIES]), -math.inf
        for c in range(count):
            record, top, mass = gaussians[first + c], 0.0, 1.0
            if t:
                _transition(problem, predicting, scratch, t, gaussians[previous + c, FILTERED])
                if not steps.predict(
                    predicting, scratch[1], record[PREDICTED], n, predicting.shape[1]
                ):
                    return unmerged
            else:
                for i in range((n + 1) * n):
                    record[PREDICTED, i // n, i % n] = theta[c * (n + 1) * n + i]
            if observed:
                top, mass = _weigh(problem, updating, scratch, t, record[PREDICTED])
            if observed and mass > 0:
                steps.update(updating, scratch[3], mass, record, n, updating.shape[1])
            else:
                _copy(record[PREDICTED], record[FILTERED], n)
            numbers[first + c, weights.TOP], numbers[first + c, weights.MASS] = top, mass
        term = weights.reweigh(numbers, first, count, first_weights)
        if not term > -math.inf:
            return unmerged
        terms[t], previous, first = term if observed else 0.0, first, first + count
        if count > 1 and _coincide(gaussians, previous, count, n):
            count, unmerged = 1, t + 1
    return unmerged


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    n, periods = sizes[STATES], len(rows)
    terms = np.empty(periods)
    workspace = np.empty(1 + periods * sizes[COMPONENTS] * (4 + 3 * (n + 1) * n))
    problem, rule_set = (functions, sizes, theta, rows), rules(sizes, settings)
    views, scratch = records(sizes, periods, workspace), _scratch(n, rule_set[1], rule_set[2])
    workspace[0] = _filter(problem, rule_set, views, scratch, terms)
    return terms, workspace


@routine
def _reverse(
    problem: Any, rule_set: Any, views: Any, scratch: Any, bars: Any, unmerged: int
) -> None:
    (functions, sizes, theta, rows), (gaussians, numbers) = problem, views
    _, predicting, updating = rule_set
    sources, values, points, masses = scratch
    terms_bar, theta_bar, gaussians_bar, later, scratch_bar = bars
    sources_bar, values_bar, points_bar, densities_bar = scratch_bar
    n, components, wide, narrow = sizes[STATES], sizes[COMPONENTS], values.shape[1], len(masses)
    for t in range(len(rows) - 1, -1, -1):
        row, first = rows[t], weights.first_record(t, components, unmerged)
        for c in range((components if t < unmerged else 1) - 1, -1, -1):
            record, bar = gaussians[first + c], gaussians_bar[c]
            weight, mass = numbers[first + c, weights.POSTERIOR], numbers[first + c, weights.MASS]
            for i in range((n + 1) * n if t + 1 == unmerged else 0):
                bar[i // n, i % n] = weight * gaussians_bar[0, i // n, i % n]
            later[c] = weights.log_density_bar(later[c], weight, terms_bar, t, unmerged)
            if is_observed(row, sizes[SERIES]) and mass > 0:
                _weigh(problem, updating, scratch, t, record[PREDICTED])
                spare = gaussians_bar[components]
                steps.update_adjoint(
                    updating, masses, mass, record, later[c], bar, spare, densities_bar, n, narrow
                )
                pull_back(
                    functions[1, 1],
                    theta,
                    row,
                    points,
                    densities_bar,
                    points_bar,
                    theta_bar,
                    narrow,
                )
                steps.place_adjoint(updating, points_bar, bar, n, narrow)
            if t:
                previous = weights.first_record(t - 1, components, unmerged) + c
                _transition(problem, predicting, scratch, t, gaussians[previous, FILTERED])
                steps.predict_adjoint(
                    predicting, values, record[PREDICTED], bar, values_bar, n, wide
                )
                pull_back(
                    functions[0, 1], theta, row, sources, values_bar, sources_bar, theta_bar, wide
                )
                for i in range(n + 1):
                    for j in range(n):
                        bar[i, j] = 0.0
                steps.place_adjoint(predicting, sources_bar, bar, n, wide)
    for c in range(components):
        for i in range((n + 1) * n):
            theta_bar[c * (n + 1) * n + i, 0] += gaussians_bar[c, i // n, i % n]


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
    n, components, rule_set = sizes[STATES], sizes[COMPONENTS], rules(sizes, settings)
    scratch, scratch_bar = _scratch(n, *rule_set[1:]), _scratch(n, *rule_set[1:])
    gaussians_bar = np.zeros((components + 1, n + 1, n))
    bars = terms_bar, theta_bar, gaussians_bar, np.zeros(components), scratch_bar
    problem, views = (functions, sizes, theta, rows), records(sizes, len(rows), workspace)
    _reverse(problem, rule_set, views, scratch, bars, int(workspace[0]))


@kernel
def cross_covariances(
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    filtered: Floats,
) -> Floats:
    """Cov(x[t-1], x[t]) for one component's filtered Gaussians, (periods, n + 1, n)."""
    n, width = sizes[STATES], sizes[PREDICT_WIDTH]
    rule = rules(sizes, settings)[1]
    sources, values = rule[1:].copy(), np.empty((n + n * (n + 1) // 2, width))
    cross = np.zeros((len(rows), n, n))
    for t in range(1, len(rows)):
        steps.place(filtered[t - 1], rule, sources, n, width)
        evaluate(functions[0, 0], theta, rows[t], sources, values, width)
        for k in range(n):
            for j in range(n):
                slope = 0.0
                for p in range(width):
                    slope += rule[0, p] * rule[1 + k, p] * (values[j, p] - values[j, 0])
                for i in range(k, n):
                    cross[t, i, j] += filtered[t - 1, i, k] * slope
    return cross
