"""The assumed-density filter: the Gaussian filters' prediction, and then one update a series.

The kernels' integers, functions and settings are those of a `gaussian.plan.Plan` for the
transition, and then those of the sites.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.assumed_density.kernels import layout, regression, tilting
from pymc_nlfilter.filters.assumed_density.kernels.layout import (
    SearchScratch,
    Site,
    SiteFunctions,
    SiteRecords,
    SiteSizes,
    Tilt,
    TiltCotangents,
)
from pymc_nlfilter.filters.gaussian.kernels import recursion as gaussian
from pymc_nlfilter.filters.gaussian.kernels import stage
from pymc_nlfilter.filters.gaussian.kernels.recursion import GaussianSizes
from pymc_nlfilter.kernels import dense
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import allocating, callee, compact, inline, kernel
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.slots import at, borrow
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    allocate_zeros,
    measuring,
    named,
    release,
    take,
    used,
    within,
)

_SIZES_LENGTH, _SITE_LENGTH = len(SiteSizes._fields), len(Site._fields)


class SiteProblem(NamedTuple):
    """The sites' share of the kernels' arguments."""

    functions: Integers
    numbers: Integers
    settings: Floats
    theta: Floats


class SiteScratch(NamedTuple):
    """The adjoint has a second one, for cotangents."""

    search: SearchScratch
    mean: Floats
    cov: Floats
    prepared: Floats
    rows: Floats
    centre: Floats
    root: Floats
    shift: Floats
    spread: Floats
    cloud: Floats


@inline
def _lay_out_scratch(room: Room, sizes: SiteSizes, states: int) -> SiteScratch:
    d, wide = sizes.depth, padded(states)
    return SiteScratch(
        layout.lay_out_search(room, sizes),
        mean=take(room, (1, wide)),
        cov=take(room, (states, wide)),
        prepared=take(room, (sizes.prepared,)),
        rows=take(room, (d, wide)),
        centre=take(room, (d,)),
        root=take(room, (d, d)),
        shift=take(room, (d,)),
        spread=take(room, (d, d)),
        cloud=take(room, ((d + sizes.inputs + 3) * sizes.nodes,)),
    )


@allocating
def _new_scratch(sizes: SiteSizes, states: int) -> Floats:
    room = measuring()
    _lay_out_scratch(room, sizes, states)
    return allocate_zeros(used(room))


@inline
def lay_out_stages(room: Room, plan: GaussianSizes, periods: int) -> tuple[Floats]:
    """The transition's buffer, which precedes the `SiteRecords` in the workspace."""
    return (take(room, (plan.shared + periods * plan.record,)),)


@inline
def _problem(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats
) -> SiteProblem:
    plan = named(GaussianSizes, numbers)
    return SiteProblem(
        functions[plan.own_functions :],
        numbers[plan.own_sizes :],
        settings[plan.own_settings :],
        theta,
    )


@inline
def _site(problem: SiteProblem, series: int) -> Site:
    return named(Site, problem.numbers[_SIZES_LENGTH + series * _SITE_LENGTH :])


@inline
def _linear_forms(
    sizes: SiteSizes, site: Site, prepared: Floats, wide: int
) -> tuple[Floats, Floats]:
    """A site's loadings and offsets, among the prepared numbers."""
    room, own = within(prepared), slice(site.first_signal, site.first_signal + site.depth)
    return take(room, (sizes.signals, wide))[own], take(room, (sizes.signals,))[own]


@inline
def _tilt(problem: SiteProblem, site: Site, records: SiteRecords, t: int) -> Tilt:
    own = slice(site.first_signal, site.first_signal + site.depth)
    constants = records.prepared[t][site.constants :]
    return Tilt(
        named(SiteFunctions, problem.functions[site.functions :]),
        problem.theta,
        coefficients=constants[: site.n_coefficients],
        data=constants[site.n_coefficients :],
        centre=records.centre[t][own],
        root=records.root[t][own],
        mode=records.mode[t][own],
        shift=records.shift[t][own],
        spread=records.spread[t][own],
    )


@inline
def _zero_cotangents(site: Site, bar: SiteScratch) -> TiltCotangents:
    for i in range(site.depth):
        bar.centre[i] = 0.0
        for j in range(site.depth):
            bar.root[i, j] = 0.0
    coefficients = bar.prepared[site.constants : site.constants + site.n_coefficients]
    return TiltCotangents(coefficients, bar.centre, bar.root, bar.shift, bar.spread)


@inline
def _update(
    problem: SiteProblem, series: int, t: int, records: SiteRecords, work: SiteScratch
) -> float:
    """Update period t's state by one series, and return its term."""
    sizes, site = named(SiteSizes, problem.numbers), _site(problem, series)
    tilt, state = _tilt(problem, site, records, t), (records.mean[t], records.cov[t])
    gain = records.gain[t][site.first_signal : site.first_signal + site.depth]
    loadings, offsets = _linear_forms(sizes, site, records.prepared[t], gain.shape[1])
    if not regression.project(loadings, offsets, state, tilt, gain):
        return math.nan
    placement = records.placement[t, series]
    term = tilting.integrate(site, tilt, problem.settings, placement, work.search, work.cloud)
    regression.move(1.0, tilt, gain, state, work.rows[: site.depth])
    return term


@inline
def _update_adjoint(
    problem: SiteProblem,
    series: int,
    t: int,
    records: SiteRecords,
    work: SiteScratch,
    term_bar: float,
    bar: SiteScratch,
    theta_bar: Floats,
) -> None:
    """`work` holds the state after the series, and is left with the one before it."""
    sizes, site = named(SiteSizes, problem.numbers), _site(problem, series)
    tilt, tilt_bar = _tilt(problem, site, records, t), _zero_cotangents(site, bar)
    gain = records.gain[t][site.first_signal : site.first_signal + site.depth]
    loadings, _ = _linear_forms(sizes, site, records.prepared[t], gain.shape[1])
    loadings_bar, offsets_bar = _linear_forms(sizes, site, bar.prepared, gain.shape[1])
    state, state_bar = (work.mean, work.cov), (bar.mean, bar.cov)
    spare, gain_bar = work.rows[: site.depth], bar.rows[: site.depth]
    regression.move_adjoint(tilt, gain, state_bar, tilt_bar, gain_bar, spare)
    scratch = (work.search, bar.search), (work.cloud, bar.cloud)
    placement = records.placement[t, series]
    tilting.integrate_adjoint(
        site, tilt, problem.settings, placement, *scratch, term_bar, tilt_bar, theta_bar
    )
    regression.project_adjoint(loadings, tilt, gain, tilt_bar, gain_bar, state_bar)
    for i in range(site.depth):
        offsets_bar[i] = tilt_bar.centre[i]
    if sizes.has_free_loadings:
        regression.move(-1.0, tilt, gain, state, spare)
        regression.loadings_adjoint(state, tilt, gain, tilt_bar, gain_bar, loadings_bar)


@inline
def _observe(
    problem: SiteProblem, t: int, row: Floats, records: SiteRecords, work: SiteScratch
) -> float:
    k, term = named(SiteSizes, problem.numbers).series, 0.0
    evaluate(problem.functions[0, 0], problem.theta, row, row, records.prepared[t], 1)
    for series in range(k):
        own = _update(problem, series, t, records, work) if row[k + series] else 0.0
        records.terms[t, series] = own
        term += own
        if not math.isfinite(term):
            break
    dense.symmetrize(records.cov[t])
    return term


@inline
def _observe_adjoint(
    problem: SiteProblem,
    t: int,
    row: Floats,
    records: SiteRecords,
    work: SiteScratch,
    term_bar: float,
    bar: SiteScratch,
    theta_bar: Floats,
) -> None:
    """Take the state's cotangents in `bar` from the filtered to the predicted."""
    k = named(SiteSizes, problem.numbers).series
    dense.copy(records.mean[t], work.mean)
    dense.copy(records.cov[t], work.cov)
    for i in range(len(bar.prepared)):
        bar.prepared[i] = 0.0
    for series in range(k - 1, -1, -1):
        if row[k + series]:
            _update_adjoint(problem, series, t, records, work, term_bar, bar, theta_bar)
    pull_back(problem.functions[0, 1], problem.theta, row, row, bar.prepared, row, theta_bar, 1)


@compact
def _filter(
    functions: Integers,
    numbers: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    scratch: Floats,
    terms: Floats,
) -> None:
    plan, problem = named(GaussianSizes, numbers), _problem(functions, numbers, settings, theta)
    sizes, room = named(SiteSizes, problem.numbers), within(workspace)
    (stages,) = lay_out_stages(room, plan, len(rows))
    records = layout.lay_out_records(room, sizes, plan.states, len(rows))
    work = _lay_out_scratch(within(scratch), sizes, plan.states)
    gaussian.load_constants(plan, settings, theta, stages)
    for t in range(len(rows)):
        check_interrupt(t, plan.states**3 + 10 * sizes.series * sizes.nodes)
        row, transition = rows[t], gaussian.stages_at(numbers, stages, t)[0]
        if t:
            stage.carry(functions, theta, row, transition, records.mean[t - 1], records.cov[t - 1])
        if not (
            gaussian.is_sound(transition) if t else gaussian.start(transition) or plan.resumes != 0
        ):
            terms[t] = math.nan
            return
        dense.copy(at(transition, stage.MEAN), records.mean[t])
        dense.copy(at(transition, stage.COV), records.cov[t])
        terms[t] = _observe(problem, t, row, records, work)
        if not math.isfinite(terms[t]):
            return


@kernel
def forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    plan, room = named(GaussianSizes, numbers), measuring()
    sizes = named(SiteSizes, numbers[plan.own_sizes :])
    lay_out_stages(room, plan, len(rows))
    layout.lay_out_records(room, sizes, plan.states, len(rows))
    workspace, scratch = allocate(used(room)), _new_scratch(sizes, plan.states)
    terms = allocate(len(rows))
    problem = borrow(functions), borrow(numbers), borrow(settings), borrow(theta), borrow(rows)
    _filter(*problem, workspace, scratch, terms)
    release(scratch)
    return terms, workspace


@compact
def _reverse(
    functions: Integers,
    numbers: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    scratch: tuple[Floats, Floats, Floats],
    theta_bar: Floats,
) -> None:
    plan, problem = named(GaussianSizes, numbers), _problem(functions, numbers, settings, theta)
    sizes, room, stages_bar = named(SiteSizes, problem.numbers), within(workspace), scratch[2]
    (stages,) = lay_out_stages(room, plan, len(rows))
    records = layout.lay_out_records(room, sizes, plan.states, len(rows))
    work = _lay_out_scratch(within(scratch[0]), sizes, plan.states)
    bar = _lay_out_scratch(within(scratch[1]), sizes, plan.states)
    transition_bar, state_bar = gaussian.stages_at(numbers, stages_bar, 0)[0], (bar.mean, bar.cov)
    for t in range(len(rows) - 1, -1, -1):
        check_interrupt(t, plan.states**3 + 10 * sizes.series * sizes.nodes)
        row, transition = rows[t], gaussian.stages_at(numbers, stages, t)[0]
        _observe_adjoint(problem, t, row, records, work, terms_bar[t], bar, theta_bar)
        dense.copy(bar.mean, at(transition_bar, stage.MEAN))
        dense.copy(bar.cov, at(transition_bar, stage.COV))
        dense.clear(bar.mean)
        dense.clear(bar.cov)
        if t:
            last = records.mean[t - 1], records.cov[t - 1]
            stage.carry_back(
                functions, theta, row, transition, stages_bar, last, state_bar, theta_bar
            )
        else:
            gaussian.start_back(plan, transition, transition_bar, theta_bar)


@callee
def adjoint(
    functions: Integers,
    numbers: Integers,
    settings: Floats,
    theta: Floats,
    rows: Floats,
    workspace: Floats,
    terms_bar: Floats,
    theta_bar: Floats,
) -> None:
    plan = named(GaussianSizes, numbers)
    sizes = named(SiteSizes, numbers[plan.own_sizes :])
    stages_bar = allocate_zeros(plan.shared + plan.record)
    scratch = _new_scratch(sizes, plan.states), _new_scratch(sizes, plan.states), stages_bar
    problem = borrow(functions), borrow(numbers), borrow(settings), borrow(theta), borrow(rows)
    _reverse(*problem, borrow(workspace), terms_bar, scratch, borrow(theta_bar))
