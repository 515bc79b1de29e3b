"""What every filter's likelihood shares: the kernels' signatures, and the steps around them.

A filter supplies two kernels:

    forward(functions, sizes, settings, theta, rows) -> terms, workspace
    adjoint(functions, sizes, settings, theta, rows, workspace, terms_bar, theta_bar) -> None

`functions[i]` holds the addresses of model function i and of its adjoint. `sizes` and `settings`
are the filter's own integers and numbers. `theta` starts with the filter's own arrays, which are
finite; the model functions read the rest. `adjoint` adds to `theta_bar`, which is
(len(theta), LANES), in any lane. It runs only after a forward pass whose terms were all finite,
perhaps several times, and must leave the workspace as it found it.
On failure `forward` writes -inf or NaN in that period's term, and may leave later ones unset.

All that describes one likelihood is packed in a `table` of integers, so that a compiled PyTensor
graph needs a single symbol to reach it.
"""

import numpy as np
from numba import carray, types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.calls import caller, evaluate, pointer, pull_back
from pymc_nlfilter.native.jit import address_of, allocating, inline, kernel
from pymc_nlfilter.native.vector_math import LANES

_vector, _matrix, _integers = types.float64[::1], types.float64[:, ::1], types.int64[::1]
_problem = (types.int64[:, ::1], _integers, _vector, _vector, _matrix)
_pair = types.UniTuple(_vector, 2)
FORWARD = _pair(*_problem)
ADJOINT = types.none(*_problem, _vector, _vector, _matrix)
VALUE = _pair(_integers, _vector, _matrix)
GRADIENT = _vector(_integers, _vector, _matrix, _vector, _vector)
CURVATURE = _pair(_integers, _vector, _matrix, _vector, _vector)
_call_forward, _call_adjoint = caller(FORWARD), caller(ADJOINT)
call_value, call_gradient, call_curvature = caller(VALUE), caller(GRADIENT), caller(CURVATURE)

# A term below this counts as impossible: the square of its gradient could overflow.
LOWEST_TERM = -1e100
# Beyond these sizes, `value` checks that the gradient stays finite even when this much larger.
_TINY, _HUGE, _EXTREME_TERM, _HEADROOM = 1e-60, 1e13, -1e8, 1e10

# The table's header. Four bounds delimit the functions, sizes, settings and constants after it.
VALUE_SLOT, GRADIENT_SLOT, CURVATURE_SLOT = 0, 1, 2
_FORWARD, _ADJOINT, _N_THETA, _N_HEAD, _BOUNDS = 3, 4, 5, 6, 7
_HEADER = _BOUNDS + 4


def pack(
    kernels: tuple[object, object | None],
    functions: Integers,
    sizes: Integers,
    settings: Floats,
    constants: Floats,
    n_theta: int,
    n_head: int,
) -> Integers:
    """Build a table. The last row of `functions` maps the model's parameters to `theta`."""
    forward, adjoint = kernels
    parts = [functions.ravel(), sizes, settings.view(np.int64), constants.view(np.int64)]
    header = [
        address_of(value, VALUE),
        address_of(gradient, GRADIENT),
        0,
        address_of(forward, FORWARD),
        address_of(adjoint, ADJOINT) if adjoint else 0,
        n_theta,
        n_head,
        *(_HEADER + np.cumsum([len(part) for part in parts])),
    ]
    return np.concatenate([header, *parts], dtype=np.int64)


def link_curvature(table: Integers) -> None:
    """Fill the slot that `pack` leaves empty, because samplers need no second derivatives."""
    table[CURVATURE_SLOT] = address_of(curvature, CURVATURE)


@allocating
def _unpack(
    table: Integers, parameters: Floats
) -> tuple[Integers, Integers, Floats, Floats, Floats]:
    ends = table[_BOUNDS:_HEADER]
    functions = carray(pointer(table, _HEADER), ((ends[0] - _HEADER) // 2, 2), np.int64)
    settings = carray(pointer(table, ends[1]), ends[2] - ends[1], np.float64)
    constants = carray(pointer(table, ends[2]), ends[3] - ends[2], np.float64)
    theta = np.empty(table[_N_THETA])
    evaluate(functions[-1, 0], constants, constants, parameters, theta, 1)
    return functions, table[ends[0] : ends[1]], settings, constants, theta


@allocating
def _filled(count: int, number: float) -> Floats:
    numbers = np.empty(count)
    for i in range(count):
        numbers[i] = number
    return numbers


@inline
def _has_extremes(numbers: Floats) -> bool:
    found = False
    for i in range(len(numbers)):
        found |= numbers[i] != 0 and not _TINY < abs(numbers[i]) < _HUGE
    return found


@inline
def _is_finite(numbers: Floats, count: int) -> bool:
    finite = True
    for i in range(count):
        finite &= abs(numbers[i]) < np.inf
    return finite


@kernel
def value(table: Integers, parameters: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """The terms, -inf from the first failure on, and the workspace, which is then empty.

    A draw so extreme that its gradient overflows counts as impossible too.
    """
    functions, sizes, settings, _, theta = _unpack(table, parameters)
    impossible = np.empty(0)
    if not _is_finite(theta, table[_N_HEAD]):
        return _filled(len(rows), -np.inf), impossible
    terms, workspace = _call_forward(table[_FORWARD], (functions, sizes, settings, theta, rows))
    is_extreme = _has_extremes(theta) or _has_extremes(parameters)
    for t in range(len(terms)):
        if not LOWEST_TERM < terms[t] < np.inf:
            for later in range(t, len(terms)):
                terms[later] = -np.inf
            return terms, impossible
        is_extreme |= terms[t] < _EXTREME_TERM
    workspace = workspace if len(workspace) else np.empty(1)
    if is_extreme and table[_ADJOINT]:
        arguments = table, parameters, rows, workspace, _filled(len(terms), _HEADROOM)
        if not _is_finite(call_gradient(table[GRADIENT_SLOT], arguments), len(parameters)):
            return _filled(len(rows), -np.inf), impossible
    return terms, workspace


@kernel
def gradient(
    table: Integers, parameters: Floats, rows: Floats, workspace: Floats, terms_bar: Floats
) -> Floats:
    """The gradient of `terms_bar @ terms`; zero for an impossible draw."""
    parameters_bar = np.zeros(len(parameters))
    if len(workspace) == 0:
        return parameters_bar
    functions, sizes, settings, constants, theta = _unpack(table, parameters)
    by_lane = np.zeros((len(theta), LANES))
    arguments = functions, sizes, settings, theta, rows, workspace, terms_bar, by_lane
    _call_adjoint(table[_ADJOINT], arguments)
    theta_bar = np.zeros(len(theta))
    for i in range(len(theta)):
        for lane in range(LANES):
            theta_bar[i] += by_lane[i, lane]
    pull_back(
        functions[-1, 1], constants, constants, parameters, theta_bar, parameters_bar, by_lane, 1
    )
    return parameters_bar


@kernel
def curvature(
    table: Integers, parameters: Floats, rows: Floats, terms_bar: Floats, direction: Floats
) -> tuple[Floats, Floats]:
    """How `gradient` and the terms change along `direction`, by central differences."""
    gradient_change, terms_change = np.zeros(len(parameters)), np.zeros(len(terms_bar))
    speed = 0.0
    for i in range(len(parameters)):
        speed = max(speed, abs(direction[i]) / max(abs(parameters[i]), 1e-3))
    if speed == 0.0:
        return gradient_change, terms_change
    for step in (1e-6 / speed, -1e-6 / speed):
        moved = parameters.copy()
        for i in range(len(moved)):
            moved[i] += step * direction[i]
        terms, workspace = call_value(table[VALUE_SLOT], (table, moved, rows))
        slope = call_gradient(table[GRADIENT_SLOT], (table, moved, rows, workspace, terms_bar))
        weight = 0.5 / step if len(workspace) else np.nan
        for i in range(len(moved)):
            gradient_change[i] += weight * slope[i]
        for t in range(len(terms)):
            terms_change[t] += weight * terms[t]
    return gradient_change, terms_change
