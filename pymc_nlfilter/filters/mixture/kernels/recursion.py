"""The mixture-Gaussian filter of Kawakatsu (2005): Gaussians that are filtered side by side.

Each component is predicted and updated on its own, and its weight is multiplied by its predictive
density. The model's values at the nodes would fill the memory, so the adjoint computes them again.
`theta` starts with the first period's Gaussians.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import layout, nodes, steps, weights
from pymc_nlfilter.filters.mixture.kernels.layout import (
    FILTERED,
    N_FUNCTIONS,
    PREDICTED,
    MixtureFunctions,
    MixtureRecords,
    MixtureScratch,
    MixtureSizes,
    RuleCloud,
    Rules,
)
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import allocating, callee, inline, kernel, routine
from pymc_nlfilter.native.slots import borrow
from pymc_nlfilter.native.workspace import (
    allocate,
    allocate_zeros,
    measuring,
    named,
    release,
    take,
    used,
    within,
)

# The cotangents of a log density, as a vector's first element; of a Gaussian; and of theta.
Bars = tuple[Floats, Floats, Floats]


class MixtureProblem(NamedTuple):
    """`update` holds the first arguments of the update's kernels."""

    sizes: MixtureSizes
    functions: MixtureFunctions
    rules: Rules
    update: tuple[Integers, Integers, Floats]
    theta: Floats
    rows: Floats


@inline
def _read(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> MixtureProblem:
    numbers = named(MixtureSizes, sizes)
    rules = layout.lay_out_rules(within(settings), numbers)
    update = borrow(functions[N_FUNCTIONS:]), borrow(sizes), borrow(settings)
    return MixtureProblem(
        numbers, named(MixtureFunctions, functions), rules, update, borrow(theta), borrow(rows)
    )


@allocating
def _allocate_scratch(sizes: MixtureSizes) -> Floats:
    room = measuring()
    layout.lay_out_scratch(room, sizes)
    return allocate(used(room))


@inline
def _prepare(problem: MixtureProblem, buffer: Floats) -> MixtureScratch:
    """The shocks' rows of the prediction's points never change."""
    work = layout.lay_out_scratch(within(buffer), problem.sizes)
    steps.copy(problem.rules.predicting[1:], work.predicting.points)
    return work


@inline
def _effort(sizes: MixtureSizes) -> int:
    return 100 * (sizes.predict_width + sizes.update_width)


@inline
def _move_nodes(problem: MixtureProblem, t: int, last: Floats, cloud: RuleCloud) -> None:
    """The transition's moments at the nodes of the last period's Gaussian."""
    rule, width = problem.rules.predicting, problem.sizes.predict_width
    steps.place(last, rule, cloud.points, problem.sizes.states, width)
    address, row = problem.functions.transition[0], problem.rows[t]
    evaluate(address, problem.theta, row, cloud.points, cloud.values, width)


@inline
def _predict(
    problem: MixtureProblem, t: int, last: Floats, predicted: Floats, cloud: RuleCloud
) -> bool:
    """False if the result is undefined."""
    n, width = problem.sizes.states, problem.sizes.predict_width
    _move_nodes(problem, t, last, cloud)
    return steps.predict(problem.rules.predicting, cloud.values, predicted, n, width)


@inline
def _predict_adjoint(
    problem: MixtureProblem, t: int, last: Floats, predicted: Floats, cloud: RuleCloud, bars: Bars
) -> None:
    rule, n, width = problem.rules.predicting, problem.sizes.states, problem.sizes.predict_width
    (points, values, points_bar, values_bar), address = cloud, problem.functions.transition[1]
    (_, bar, theta_bar), row = bars, problem.rows[t]
    _move_nodes(problem, t, last, cloud)
    steps.predict_adjoint(rule, values, predicted, bar, values_bar, n, width)
    pull_back(address, problem.theta, row, points, values_bar, points_bar, theta_bar, width)
    steps.clear(bar)
    steps.place_adjoint(rule, points_bar, bar, n, width)


@inline
def _update(
    problem: MixtureProblem, t: int, record: Floats, numbers: Floats, scratch: Floats
) -> None:
    """A component that the data rule out stays where it was."""
    top, mass, observed = 0.0, 1.0, is_observed(problem.rows[t], problem.sizes.series)
    if observed:
        given = (*problem.update, problem.theta, problem.rows[t], scratch, record)
        top, mass = nodes.call_update(problem.functions.update[0], given)
    if not (observed and mass > 0):
        steps.copy(record[PREDICTED], record[FILTERED])
    numbers[weights.TOP], numbers[weights.MASS] = top, mass


@inline
def _update_adjoint(
    problem: MixtureProblem, t: int, record: Floats, numbers: Floats, scratch: Floats, bars: Bars
) -> None:
    if is_observed(problem.rows[t], problem.sizes.series) and numbers[weights.MASS] > 0:
        given = (*problem.update, problem.theta, problem.rows[t], scratch, record, *bars)
        nodes.call_update_adjoint(problem.functions.update[1], given)


@inline
def _coincide(one: Floats, other: Floats) -> bool:
    n = one.shape[1]
    for i in range(n):
        scale = gap = 0.0
        for j in range(i + 1):
            scale += abs(one[i, j])
            gap += abs(other[i, j] - one[i, j])
        if not gap + abs(other[n, i] - one[n, i]) <= weights.COINCIDENT * scale:
            return False
    return True


@inline
def _have_merged(gaussians: Floats, first: int, count: int) -> bool:
    merged = count > 1
    for r in range(first + 1, first + count):
        merged = merged and _coincide(gaussians[first, FILTERED], gaussians[r, FILTERED])
    return merged


@inline
def _unmerge(numbers: Floats, first: int, gaussians_bar: Floats) -> None:
    """Share the merged Gaussian's cotangent among the components, by their weights."""
    count, rows, columns = gaussians_bar.shape
    for c in range(count - 1, -1, -1):
        for i in range(rows):
            for j in range(columns):
                weight = numbers[first + c, weights.POSTERIOR]
                gaussians_bar[c, i, j] = weight * gaussians_bar[0, i, j]


@routine
def _filter(
    problem: MixtureProblem, records: MixtureRecords, work: MixtureScratch, terms: Floats
) -> None:
    (unmerged, numbers, gaussians), sizes = records, problem.sizes
    count, first, last = sizes.components, 0, 0
    start = take(within(problem.theta), work.gaussians_bar.shape)
    unmerged[0] = len(terms) if count > 1 else 0
    for t in range(len(terms)):
        check_interrupt(t, _effort(sizes))
        terms[t] = -math.inf
        for c in range(count):
            record, before = gaussians[first + c], gaussians[last + c, FILTERED]
            if t == 0:
                steps.copy(start[c], record[PREDICTED])
            elif not _predict(problem, t, before, record[PREDICTED], work.predicting):
                return
            _update(problem, t, record, numbers[first + c], work.updating)
        term = weights.reweigh(numbers, first, count, problem.rules.first_weights)
        if not term > -math.inf:
            return
        terms[t] = term if is_observed(problem.rows[t], sizes.series) else 0.0
        last, first = first, first + count
        if _have_merged(gaussians, last, count):
            count, unmerged[0] = 1, t + 1


@routine
def _filter_adjoint(
    problem: MixtureProblem,
    records: MixtureRecords,
    work: MixtureScratch,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    numbers, gaussians, unmerged = records.numbers, records.gaussians, records.unmerged[0]
    components, later = problem.sizes.components, work.log_densities_bar
    steps.clear(work.gaussians_bar)
    steps.clear(later)
    for t in range(len(terms_bar) - 1, -1, -1):
        check_interrupt(t, _effort(problem.sizes))
        first = weights.first_record(t, components, unmerged)
        last = weights.first_record(t - 1, components, unmerged)
        if t + 1 == unmerged:
            _unmerge(numbers, first, work.gaussians_bar)
        for c in range((components if t < unmerged else 1) - 1, -1, -1):
            record, weight = gaussians[first + c], numbers[first + c, weights.POSTERIOR]
            later[c] = weights.log_density_bar(later[c], weight, terms_bar, t, unmerged)
            bars = later[c:], work.gaussians_bar[c], theta_bar
            _update_adjoint(problem, t, record, numbers[first + c], work.updating, bars)
            if t:
                before = gaussians[last + c, FILTERED]
                _predict_adjoint(problem, t, before, record[PREDICTED], work.predicting, bars)
    steps.add_to_head(work.gaussians_bar, theta_bar)


@kernel
def forward(
    functions: Integers, sizes: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    problem, room = _read(functions, sizes, settings, theta, rows), measuring()
    layout.lay_out_records(room, problem.sizes, len(rows))
    terms, workspace = allocate(len(rows)), allocate(used(room))
    records = layout.lay_out_records(within(workspace), problem.sizes, len(rows))
    scratch = _allocate_scratch(problem.sizes)
    _filter(problem, records, _prepare(problem, scratch), terms)
    release(scratch)
    return terms, workspace


@callee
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
    problem = _read(functions, sizes, settings, theta, rows)
    records = layout.lay_out_records(within(workspace), problem.sizes, len(rows))
    scratch = _allocate_scratch(problem.sizes)
    _filter_adjoint(problem, records, _prepare(problem, scratch), terms_bar, theta_bar)
    release(scratch)


@inline
def _cross_covariance(rule: Floats, last: Floats, values: Floats, cross: Floats) -> None:
    """Add L E[z f'] to `cross`."""
    n = len(cross)
    for k in range(n):
        for j in range(n):
            slope = 0.0
            for p in range(rule.shape[1]):
                slope += rule[0, p] * rule[1 + k, p] * (values[j, p] - values[j, 0])
            for i in range(k, n):
                cross[i, j] += last[i, k] * slope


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
    problem = _read(functions, sizes, settings, theta, rows)
    n, scratch = problem.sizes.states, _allocate_scratch(problem.sizes)
    cloud, cross = _prepare(problem, scratch).predicting, allocate_zeros((len(rows), n, n))
    for t in range(1, len(rows)):
        check_interrupt(t, _effort(problem.sizes))
        _move_nodes(problem, t, filtered[t - 1], cloud)
        _cross_covariance(problem.rules.predicting, filtered[t - 1], cloud.values, cross[t])
    release(scratch)
    return cross
