"""One likelihood over many units, in the form of `kernels.likelihood`.

The units' parameters, rows and terms follow each other. A unit's gradient is taken right after its
value, while its workspace is still in the cache, and only that gradient is kept. So memory does not
grow with the filter's records. It serves any weights that are equal within a unit; for others, that
unit runs again.
"""

from typing import NamedTuple

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.likelihood import GRADIENT_SLOT, VALUE_SLOT, call_gradient, call_value
from pymc_nlfilter.native.interrupts import check_interrupt
from pymc_nlfilter.native.jit import inline, kernel
from pymc_nlfilter.native.workspace import (
    Room,
    allocate,
    allocate_zeros,
    measuring,
    named,
    take,
    used,
    within,
)


class PanelHeader(NamedTuple):
    """The start of the table, whose rest is a unit's own table."""

    value: int
    gradient: int
    curvature: int
    units: int
    has_gradient: int
    rows_vary: int


class _Kept(NamedTuple):
    """`gradient` is as the Op returns it: every unit's parameters, and then their rows if asked."""

    gradient: Floats
    terms: Floats


_HEADER_LENGTH = len(PanelHeader._fields)


@inline
def _lay_out(room: Room, header: PanelHeader, parameters: Floats, rows: Floats) -> _Kept:
    gradient = take(room, (len(parameters) + header.rows_vary * rows.size,))
    return _Kept(gradient, take(room, (len(rows),)))


@inline
def _place(own: Floats, whole: Floats, unit: int, size: int, units: int) -> None:
    """Put one unit's gradient, of `size` parameters and then its rows, among the others'."""
    for i in range(size):
        whole[unit * size + i] = own[i]
    for i in range(size, len(own)):
        whole[units * size + unit * (len(own) - size) + i - size] = own[i]


@kernel
def value(table: Integers, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """A unit that fails has -inf from then on, and leaves the others' terms as they are."""
    header, own, room = named(PanelHeader, table), table[_HEADER_LENGTH:], measuring()
    _lay_out(room, header, parameters, rows)
    terms, workspace, periods = allocate(len(rows)), allocate(used(room)), len(rows) // header.units
    kept, ones = _lay_out(within(workspace), header, parameters, rows), allocate(periods)
    for t in range(periods):
        ones[t] = 1.0
    is_possible, size = True, len(parameters) // header.units
    for unit in range(header.units):
        check_interrupt(unit, 1000 * periods)
        mine = parameters[unit * size : (unit + 1) * size]
        data = rows[unit * periods : (unit + 1) * periods]
        found, records = call_value(own[VALUE_SLOT], (own, mine, data))
        for t in range(periods):
            terms[unit * periods + t] = kept.terms[unit * periods + t] = found[t]
        is_possible &= len(records) > 0
        if is_possible and header.has_gradient:
            slopes = call_gradient(own[GRADIENT_SLOT], (own, mine, data, records, ones))
            _place(slopes, kept.gradient, unit, size, header.units)
    return terms, workspace if is_possible else allocate(0)


@inline
def _common_weight(weights: Floats, terms: Floats, start: int, count: int) -> float:
    """NaN if there is none. A period without data has the term 0, and its weight is immaterial."""
    common, is_found = 0.0, False
    for t in range(start, start + count):
        if terms[t] != 0:
            if is_found and weights[t] != common:
                return np.nan
            common, is_found = weights[t], True
    return common


@inline
def _scale(source: Floats, target: Floats, start: int, count: int, weight: float) -> None:
    for i in range(start, start + count):
        target[i] = weight * source[i]


@kernel
def gradient(
    table: Integers, parameters: Floats, rows: Floats, workspace: Floats, terms_bar: Floats
) -> Floats:
    header, own = named(PanelHeader, table), table[_HEADER_LENGTH:]
    size, periods = len(parameters) // header.units, len(rows) // header.units
    n_cells = header.rows_vary * periods * rows.shape[1]
    whole = allocate_zeros(header.units * (size + n_cells))
    if len(workspace) == 0:
        return whole
    kept = _lay_out(within(workspace), header, parameters, rows)
    for unit in range(header.units):
        start = unit * periods
        weight = _common_weight(terms_bar, kept.terms, start, periods)
        if weight == weight:
            _scale(kept.gradient, whole, unit * size, size, weight)
            _scale(kept.gradient, whole, len(parameters) + unit * n_cells, n_cells, weight)
        else:
            mine, data = parameters[unit * size : (unit + 1) * size], rows[start : start + periods]
            records = call_value(own[VALUE_SLOT], (own, mine, data))[1]
            arguments = own, mine, data, records, terms_bar[start : start + periods]
            _place(call_gradient(own[GRADIENT_SLOT], arguments), whole, unit, size, header.units)
    return whole
