"""The exact update of one Gaussian number, for the periods that its own nodes cannot resolve.

A Gaussian here is the pair of its sd and its mean. Where the posterior has one mode, a rule of 32
nodes first *homes in* on it, by parabolas through the highest logs. If that does not resolve the
posterior either, it is integrated on `kernels.panels`. Those start within 8 sds of the mean, and
reach further for as long as mass lies at their edge. The rule is stored as two panels, so both ways
share their moments and their adjoint.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.mixture.kernels import hermite
from pymc_nlfilter.kernels import panels as panel
from pymc_nlfilter.kernels.cuts import Finder, cut_at_landmarks, pull_back_breaks
from pymc_nlfilter.kernels.panels import NODES, Accuracy, Panels
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import caller, evaluate, pull_back
from pymc_nlfilter.native.jit import callee, inline
from pymc_nlfilter.native.simd import load, splat, store, where_positive
from pymc_nlfilter.native.slots import borrow
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import named, take, within

MOST_PANELS = 256
_ROUGHNESS, _DEPTH, _FIRST_REACH, _MOST_EXTENSIONS = 3e-5, 27.0, 8.0, 24
# An update that the panels leave less certain than this has failed.
_MOST_ERROR = 1e-3
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_HOMING_NODES, _MOST_MOVES = 2 * NODES, 4
_FIRST_PANELS, _HOMING_PANELS = np.array([4, 2])
_Z, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_HOMING_NODES)
_LOG_WEIGHTS, _PROBES = np.log(_WEIGHTS) + 0.5 * _Z**2, hermite.probes(_Z, _HOMING_NODES)

# What passes to and from the kernels.
NUMBERS = 8
_SD, _MEAN, _NEW_SD, _NEW_MEAN, _LOG_BAR, _SD_BAR, _MEAN_BAR = range(7)

Gaussian = tuple[float, float]
# `LineFunctions`, `LineSizes`, theta, the row of data, the numbers, and room for panels.
Given = tuple[Integers, Integers, Floats, Floats, Floats, Floats]
_given = types.int64[:, ::1], types.int64[::1], *[types.float64[::1]] * 4
FORWARD = types.float64(*_given)
ADJOINT = types.UniTuple(types.float64, 2)(*_given, types.float64[:, ::1])
_call_forward, _call_adjoint = caller(FORWARD), caller(ADJOINT)


class LineSizes(NamedTuple):
    """Of the density's landmarks, the first are `breaks` and the next `peaks`."""

    breaks: int = 0
    peaks: int = 0
    landmarks: int = 0
    has_one_mode: int = 0
    scratch: int = 0


class LineFunctions(NamedTuple):
    """This module's two kernels. Then, of the number: the log density, and its
    `tracing.landmarks` and their shifts."""

    kernels: Any
    log_density: Any
    landmarks: Any
    shifts: Any


class SignalLine(NamedTuple):
    """One period's observation."""

    log_density: Integers
    finder: Finder


@inline
def update(given: Given, prior: Gaussian) -> tuple[float, float, Gaussian]:
    """The observation's density as top and mass, which is 0 on failure, and the posterior."""
    numbers = given[-2]
    numbers[_SD], numbers[_MEAN] = prior
    log_density = _call_forward(named(LineFunctions, given[0]).kernels[0], given)
    if log_density > -math.inf:
        return log_density, 1.0, (numbers[_NEW_SD], numbers[_NEW_MEAN])
    return 0.0, 0.0, prior


@inline
def update_adjoint(given: Given, log_bar: float, bar: Gaussian, theta_bar: Floats) -> Gaussian:
    """The prior's cotangent, from the posterior's and the scratch as `update` left it."""
    numbers = given[-2]
    numbers[_LOG_BAR], (numbers[_SD_BAR], numbers[_MEAN_BAR]) = log_bar, bar
    return _call_adjoint(named(LineFunctions, given[0]).kernels[1], (*given, theta_bar))


@inline
def _read(functions: Integers, sizes: LineSizes, theta: Floats, row: Floats) -> SignalLine:
    _, log_density, landmarks, shifts = named(LineFunctions, functions)
    finder = Finder(landmarks, shifts, sizes.breaks, sizes.landmarks, borrow(theta), borrow(row))
    return SignalLine(log_density, finder)


@inline
def _fill(line: SignalLine, prior: Gaussian, nodes: Floats, logs: Floats) -> None:
    """The logs of the integrand. Where the density is undefined, it has no mass."""
    sd, mean = prior
    evaluate(line.log_density[0], line.finder.theta, line.finder.row, nodes, logs, len(nodes))
    for j in range(0, len(nodes), LANES):
        z = (load(nodes, j) - mean) * (1 / sd)
        store(logs, j, simd.maximum(load(logs, j) - 0.5 * z * z, -math.inf))


@inline
def _parabola(logs: Floats) -> Gaussian:
    """The Gaussian through the highest three of the rule's logs, in the rule's own units. Its sd
    is NaN if they have another peak, or no curvature."""
    best, peaks, was_rising = 0, 0, True
    for j in range(1, _HOMING_NODES):
        is_rising = logs[j] > logs[j - 1]
        best, peaks = j if is_rising else best, peaks + (was_rising and not is_rising)
        was_rising = is_rising
    j = min(max(best, 1), _HOMING_NODES - 2)
    rise = (logs[j] - logs[j - 1]) / (_Z[j] - _Z[j - 1])
    fall = (logs[j] - logs[j + 1]) / (_Z[j + 1] - _Z[j])
    variance = (
        0.5 * (_Z[j + 1] - _Z[j - 1]) / (rise + fall) if peaks + was_rising == 1 else math.nan
    )
    return math.sqrt(variance), 0.5 * (_Z[j - 1] + _Z[j]) + rise * variance


@inline
def _weigh_rule(logs: Floats, masses: Floats) -> float:
    """Write masses that sum to 1, and return the log of the integral; NaN if the rule is coarse."""
    tops = splat(-math.inf)
    for j in range(0, _HOMING_NODES, LANES):
        tops = simd.maximum(load(logs, j), tops)
    top, sums = simd.largest(tops), splat(0.0)
    for j in range(0, _HOMING_NODES, LANES):
        store(masses, j, simd.exp(load(logs, j) - top + load(_LOG_WEIGHTS, j)))
        sums += load(masses, j)
    mass = simd.total(sums)
    for j in range(0, _HOMING_NODES, LANES):
        store(masses, j, load(masses, j) * (1 / mass))
    return top + math.log(mass) if hermite.roughness(masses, _PROBES) < _ROUGHNESS else math.nan


@inline
def _home_in(line: SignalLine, prior: Gaussian, panels: Panels) -> float:
    """The log of the integral; NaN if the rule finds no place at which it is fine enough."""
    nodes, logs = take(within(panels.nodes), _Z.shape), take(within(panels.logs), _Z.shape)
    sd, mean = prior
    for _ in range(_MOST_MOVES + 1):
        for j in range(0, _HOMING_NODES, LANES):
            store(nodes, j, mean + sd * load(_Z, j))
        _fill(line, prior, nodes, logs)
        scale, shift = _parabola(logs)
        if 0.5 < scale < 2 and abs(shift) < 2:
            log_mass = _weigh_rule(logs, take(within(panels.masses), _Z.shape))
            if log_mass < math.inf or (abs(scale - 1) < 0.1 and abs(shift) < 0.3):
                panel.start(panels, nodes[0], nodes[-1], _HOMING_PANELS)
                return log_mass + math.log(sd)
        sd, mean = sd * scale, mean + sd * shift
        if not 1e-12 * abs(mean) < sd < math.inf:
            break
    return math.nan


@inline
def _integrate(line: SignalLine, prior: Gaussian, panels: Panels, accuracy: Accuracy) -> None:
    while True:
        p = panel.next_panel(panels, accuracy)
        if p < 0:
            return
        cut_at_landmarks(panels, p, line.finder)
        _fill(line, prior, panels.nodes[p], panels.logs[p])
        panel.weigh(panels, p)


@inline
def _extend(panels: Panels, prior: Gaussian) -> bool:
    """Reach three times as far on each side whose edge has mass, or on both if nothing has."""
    (sd, mean), outlines, lowest, highest = prior, panels.outlines, 0, 0
    before = panel.count(panels)
    for p in range(before):
        lowest = p if outlines[p, panel.LOW] < outlines[lowest, panel.LOW] else lowest
        highest = p if outlines[p, panel.HIGH] > outlines[highest, panel.HIGH] else highest
    low, high = outlines[lowest, panel.LOW], outlines[highest, panel.HIGH]
    floor = panel.heaviest(panels) - math.log(sd) - (_DEPTH - 4)
    if panels.logs[lowest, 0] >= floor:
        panel.add(panels, mean - 3 * (mean - low), low)
    if panels.logs[highest, NODES - 1] >= floor:
        panel.add(panels, high, mean + 3 * (high - mean))
    return panel.count(panels) > before


@inline
def _on_panels(line: SignalLine, prior: Gaussian, panels: Panels) -> float:
    """The log of the integral; NaN if there are too few panels for it."""
    (sd, mean), accuracy = prior, Accuracy(_ROUGHNESS, _DEPTH)
    panel.start(panels, mean - _FIRST_REACH * sd, mean + _FIRST_REACH * sd, _FIRST_PANELS)
    for _ in range(_MOST_EXTENSIONS):
        _integrate(line, prior, panels, accuracy)
        if panel.is_full(panels):
            break
        if not _extend(panels, prior):
            log_mass, error = panel.normalise(panels, accuracy)
            return log_mass if error < _MOST_ERROR else math.nan
    return math.nan


@inline
def _moments(panels: Panels) -> Gaussian:
    size, first, second = NODES * panel.count(panels), splat(0.0), splat(0.0)
    for j in range(0, size, LANES):
        first += load(panels.masses, j) * load(panels.nodes, j)
    mean = simd.total(first)
    for j in range(0, size, LANES):
        gap = load(panels.nodes, j) - mean
        second += load(panels.masses, j) * gap * gap
    return math.sqrt(simd.total(second)), mean


@callee
def forward(
    functions: Integers,
    sizes: Integers,
    theta: Floats,
    row: Floats,
    numbers: Floats,
    scratch: Floats,
) -> float:
    """The log density of the observation; -inf on failure."""
    marks = named(LineSizes, sizes)
    line = _read(functions, marks, theta, row)
    panels = panel.lay_out(within(scratch), MOST_PANELS, marks.landmarks)
    sd, mean = prior = numbers[_SD], numbers[_MEAN]
    if not 1e-12 * abs(mean) < sd < math.inf:
        return -math.inf
    log_mass = _home_in(line, prior, panels) if marks.has_one_mode else math.nan
    if not log_mass < math.inf:
        log_mass = _on_panels(line, prior, panels)
    numbers[_NEW_SD], numbers[_NEW_MEAN] = _moments(panels)
    if not (log_mass < math.inf and numbers[_NEW_SD] > 0):
        return -math.inf
    return log_mass - math.log(sd) - _LOG_ROOT_TWO_PI


@inline
def _moments_adjoint(numbers: Floats, nodes: Floats, masses: Floats, logs_bar: Floats) -> None:
    """Of the log mass too, for one panel."""
    variance, variance_bar = numbers[_NEW_SD] ** 2, 0.5 * numbers[_SD_BAR] / numbers[_NEW_SD]
    for j in range(0, NODES, LANES):
        gap, mass = load(nodes, j) - numbers[_NEW_MEAN], load(masses, j)
        slope = numbers[_LOG_BAR] + numbers[_MEAN_BAR] * gap + variance_bar * (gap * gap - variance)
        store(logs_bar, j, where_positive(mass, mass * slope, 0))


@callee
def adjoint(
    functions: Integers,
    sizes: Integers,
    theta: Floats,
    row: Floats,
    numbers: Floats,
    scratch: Floats,
    theta_bar: Floats,
) -> Gaussian:
    marks = named(LineSizes, sizes)
    line = _read(functions, marks, theta, row)
    panels = panel.lay_out(within(scratch), MOST_PANELS, marks.landmarks)
    sd, mean, linear, square = numbers[_SD], numbers[_MEAN], splat(0.0), splat(0.0)
    for p in range(panel.count(panels)):
        nodes, logs_bar, unused = panels.nodes[p], panels.logs[p], panels.trials[1]
        _moments_adjoint(numbers, nodes, panels.masses[p], logs_bar)
        for j in range(0, NODES, LANES):
            z = (load(nodes, j) - mean) * (1 / sd)
            linear += load(logs_bar, j) * z
            square += load(logs_bar, j) * (z * z - 1)
        pull_back(line.log_density[1], theta, row, nodes, logs_bar, unused, theta_bar, NODES)
        pull_back_breaks(panels, line.finder, panels.outlines[p], logs_bar, theta_bar)
    return simd.total(square) / sd, simd.total(linear) / sd
