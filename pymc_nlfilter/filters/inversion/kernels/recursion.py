"""The inversion filter, and its adjoint.

Given the last state x, a period's shocks w solve g(x, w) = y. With J the Jacobian of g in w, the
period's term is log p(w) - log |det J|. `theta` starts with the first x.
"""

import math
from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.inversion.kernels import newton
from pymc_nlfilter.filters.inversion.kernels.newton import NewtonScratch
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import allocating, callee, compact, inline, kernel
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

# A wider search starts this many standard deviations to either side along each shock.
_AFAR = 3.0
# Roots that are closer than this are one.
_SAME = 1e-4
# A period's operations, for the test for Ctrl-C.
_EFFORT = 10_000


class InversionSizes(NamedTuple):
    states: int
    shocks: int
    solves_first: int  # whether theta has the state before the first period, or the first


class InversionFunctions(NamedTuple):
    """Of x and w."""

    equations: Integers  # g - y, and J
    step: Integers  # the next state, and log p(w)


class InversionRecords(NamedTuple):
    points: Floats  # x and w
    outcomes: Floats  # of `step`
    inverses: Floats  # of J


@inline
def lay_out_records(room: Room, sizes: InversionSizes, periods: int) -> InversionRecords:
    n, k = sizes.states, sizes.shocks
    return InversionRecords(
        points=take(room, (periods, n + k)),
        outcomes=take(room, (periods, n + 1)),
        inverses=take(room, (periods, k, k)),
    )


class InversionScratch(NamedTuple):
    newton: NewtonScratch
    point: Floats
    outcome: Floats
    share: Floats


@inline
def _lay_out_scratch(room: Room, sizes: InversionSizes) -> InversionScratch:
    n, k = sizes.states, sizes.shocks
    return InversionScratch(
        newton.lay_out(room, k), take(room, (n + k,)), take(room, (n + 1,)), take(room, (n + k,))
    )


@allocating
def _new_scratch(sizes: InversionSizes) -> Floats:
    room = measuring()
    _lay_out_scratch(room, sizes)
    return allocate_zeros(used(room))


@inline
def _copy(source: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = source[i]


@compact
def _attempt(
    model: InversionFunctions, theta: Floats, row: Floats, start: int, work: InversionScratch
) -> float:
    """The term at the root that is found from no shocks, or from the `start`th point afar."""
    n, k = len(work.outcome) - 1, len(work.newton.step)
    for i in range(k):
        work.point[n + i] = _AFAR if start == 2 * i + 1 else -_AFAR if start == 2 * i + 2 else 0.0
    volume = newton.solve(model.equations[0], theta, row, work.point, work.newton)
    evaluate(model.step[0], theta, row, work.point, work.outcome, 1)
    size = 0.0
    for i in range(n + 1):
        size += abs(work.outcome[i])
    return work.outcome[n] - volume if size + abs(volume) < math.inf else -math.inf


@inline
def _observe(
    model: InversionFunctions,
    theta: Floats,
    row: Floats,
    t: int,
    records: InversionRecords,
    work: InversionScratch,
) -> float:
    """Record period t's root and return its term. Failing the nearest, it is the likeliest."""
    k, best = len(work.newton.step), -math.inf
    for i in range(k):
        if not row[k + i]:
            return best
    for start in range(2 * k + 1):
        term = _attempt(model, theta, row, start, work)
        if term > best:
            best = term
            _copy(work.point, records.points[t], len(work.point))
            _copy(work.outcome, records.outcomes[t], len(work.outcome))
            for i in range(k):
                _copy(work.newton.inverse[i], records.inverses[t, i], k)
            if not start:
                break
    return best


@inline
def _equations_adjoint(
    address: int,
    theta: Floats,
    row: Floats,
    point: Floats,
    bar: InversionScratch,
    theta_bar: Floats,
) -> None:
    pull_back(address, theta, row, point, bar.newton.residuals, bar.share, theta_bar, 1)
    for i in range(len(point)):
        bar.point[i] += bar.share[i]


@inline
def _observe_adjoint(
    model: InversionFunctions,
    theta: Floats,
    row: Floats,
    t: int,
    records: InversionRecords,
    term_bar: float,
    bar: InversionScratch,
    theta_bar: Floats,
) -> None:
    """Turn the cotangent of period t's state, in `bar.outcome`, into that of the one before."""
    point, inverse = records.points[t], records.inverses[t]
    n, k = len(bar.outcome) - 1, len(inverse)
    bar.outcome[n] = term_bar
    pull_back(model.step[1], theta, row, point, bar.outcome, bar.point, theta_bar, 1)
    for i in range(k):
        bar.newton.residuals[i] = 0.0
        for j in range(k):
            bar.newton.jacobian[i, j] = -term_bar * inverse[j, i]
    _equations_adjoint(model.equations[1], theta, row, point, bar, theta_bar)
    # By the implicit function theorem, the shocks move by -J^-1 times a change in the residuals.
    for i in range(k):
        for j in range(k):
            bar.newton.residuals[i] -= inverse[j, i] * bar.point[n + j]
            bar.newton.jacobian[i, j] = 0.0
    _equations_adjoint(model.equations[1], theta, row, point, bar, theta_bar)
    _copy(bar.point, bar.outcome, n)


@kernel
def forward(
    functions: Integers, numbers: Integers, settings: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    sizes, model = named(InversionSizes, numbers), named(InversionFunctions, functions)
    room, scratch = measuring(), _new_scratch(sizes)
    lay_out_records(room, sizes, len(rows))
    terms, workspace = allocate_zeros(len(rows)), allocate(used(room))
    records = lay_out_records(within(workspace), sizes, len(rows))
    work = _lay_out_scratch(within(scratch), sizes)
    _copy(theta, records.outcomes[0], sizes.states)
    for t in range(0 if sizes.solves_first else 1, len(rows)):
        check_interrupt(t, _EFFORT)
        _copy(records.outcomes[max(t - 1, 0)], work.point, sizes.states)
        terms[t] = _observe(model, theta, rows[t], t, records, work)
        if terms[t] == -math.inf:
            break
    release(scratch)
    return terms, workspace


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
    sizes, model = named(InversionSizes, numbers), named(InversionFunctions, functions)
    records, scratch = lay_out_records(within(workspace), sizes, len(rows)), _new_scratch(sizes)
    bar = _lay_out_scratch(within(scratch), sizes)
    for t in range(len(rows) - 1, -1 if sizes.solves_first else 0, -1):
        check_interrupt(t, _EFFORT)
        _observe_adjoint(model, theta, rows[t], t, records, terms_bar[t], bar, theta_bar)
    for i in range(sizes.states):
        theta_bar[i, 0] += bar.outcome[i]
    release(scratch)


@kernel
def rival_terms(
    functions: Integers, numbers: Integers, theta: Floats, rows: Floats, points: Floats
) -> Floats:
    """For each period, the term at the likeliest root other than the one in `points`."""
    sizes, model = named(InversionSizes, numbers), named(InversionFunctions, functions)
    terms, scratch = allocate(len(rows)), _new_scratch(sizes)
    work = _lay_out_scratch(within(scratch), sizes)
    for t in range(len(rows)):
        check_interrupt(t, _EFFORT)
        _copy(points[t], work.point, sizes.states)
        terms[t] = -math.inf
        for start in range(1, 2 * sizes.shocks + 1):
            term, distance = _attempt(model, theta, rows[t], start, work), 0.0
            for i in range(len(work.point)):
                distance += abs(work.point[i] - points[t, i])
            terms[t] = max(terms[t], term) if distance > _SAME else terms[t]
    release(scratch)
    return terms
