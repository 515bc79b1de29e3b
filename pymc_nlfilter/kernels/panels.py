"""Adaptive integration over a line, of a function that is known by its logarithm.

The line is cut into *panels*, each with the 16 nodes of the Gauss-Lobatto rule. The last two
Legendre coefficients of the values there measure a panel's *roughness*; on a smooth function the
rule's relative error is about its square. A rough panel is split, unless it cannot hold any mass.
The caller supplies the values:

    start(panels, low, high, count)
    for each p from next_panel(panels, accuracy):
        cuts.cut_at_landmarks(panels, p, finder)
        ...  # fill panels.logs[p], at panels.nodes[p]
        weigh(panels, p)

The result is exact to about 1e-10, so an adjoint holds the nodes still, and moves only the jumps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, splat, store
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import Room, take, take_integers

NODES = 16
_LAST = legendre.Legendre.basis(NODES - 1)
_POSITIONS = np.r_[-1, _LAST.deriv().roots().real, 1]
# Positions and weights on a panel from 0 to 1, and four orthonormal polynomials.
FRACTIONS = (_POSITIONS + 1) / 2
WEIGHTS = 1 / (NODES * (NODES - 1) * _LAST(_POSITIONS) ** 2)
_PROBES = np.array(
    [math.sqrt(2 * k + 1) * legendre.Legendre.basis(k)(_POSITIONS) for k in (14, 15, 10, 11)]
)
# A panel's outline: its ends, and the break at each, or `NO_BREAK`.
LOW, HIGH, LOW_BREAK, HIGH_BREAK = range(4)
OUTLINE, NO_BREAK = 4, -1
# Its summary: the largest log value; the logs of its mass and of the most that it could hold; and
# its roughness, which is `_UNSEEN` until it has values.
TOP, LOG_MASS, _LOG_CEILING, ROUGHNESS = range(4)
_UNSEEN = -1.0
# The tally: how many panels there are, and the next one to look at.
_COUNT, _CURSOR = range(2)
# Not a half, so that an end never falls on a landmark by chance, and so escapes being named.
_MIDDLE = 0.4903
# Relative to its position, a narrower panel has nodes that rounding shifts.
_NARROWEST = 1e-11
_SIGNIFICANT, _GRADING = 30.0, 5.0


class Panels(NamedTuple):
    """`masses` are weights times values, over exp(TOP). `marks` and `trials` serve `cuts`."""

    tally: Integers
    outlines: Floats
    summaries: Floats
    nodes: Floats
    logs: Floats
    masses: Floats
    marks: Floats
    trials: Floats


class Accuracy(NamedTuple):
    """A panel may be rougher than `roughness` if it holds exp(-depth) of the heaviest's mass."""

    roughness: float
    depth: float


@inline
def lay_out(room: Room, most: int, landmarks: int) -> Panels:
    return Panels(
        tally=take_integers(room, (LANES,)),
        outlines=take(room, (most, OUTLINE)),
        summaries=take(room, (most, 4)),
        nodes=take(room, (most, NODES)),
        logs=take(room, (most, NODES)),
        masses=take(room, (most, NODES)),
        marks=take(room, (landmarks, NODES)),
        trials=take(room, (2, NODES)),
    )


@inline
def count(panels: Panels) -> int:
    return panels.tally[_COUNT]


@inline
def is_full(panels: Panels) -> bool:
    return count(panels) + 2 > len(panels.outlines)


@inline
def width(outline: Floats) -> float:
    return outline[HIGH] - outline[LOW]


@inline
def place(outline: Floats, nodes: Floats, first: int) -> None:
    """Write a panel's nodes. Those at its ends lean inwards, to stay on their side of a jump."""
    low, high = outline[LOW], outline[HIGH]
    lean = min(1e-11 * (high - low) + 4e-15 * max(abs(low), abs(high)), 1e-2 * (high - low))
    for j in range(0, NODES, LANES):
        x = low + (high - low) * load(FRACTIONS, j)
        store(nodes, first + j, simd.minimum(simd.maximum(x, low + lean), high - lean))


@inline
def add(panels: Panels, low: float, high: float) -> None:
    p = count(panels)
    outline = panels.outlines[p]
    outline[LOW], outline[HIGH] = low, high
    outline[LOW_BREAK] = outline[HIGH_BREAK] = NO_BREAK
    panels.summaries[p, ROUGHNESS], panels.tally[_COUNT] = _UNSEEN, p + 1


@inline
def start(panels: Panels, low: float, high: float, parts: int) -> None:
    panels.tally[_COUNT] = panels.tally[_CURSOR] = 0
    step, last = (high - low) / (parts + 2 * _MIDDLE - 1), low
    for part in range(1, parts + 1):
        end = high if part == parts else low + part * step
        add(panels, last, end)
        last = end


@inline
def divide(panels: Panels, p: int, x: float, cause: int) -> None:
    """Panel p keeps what is below x, and a new one takes the rest."""
    lower, upper = panels.outlines[p], panels.outlines[count(panels)]
    add(panels, x, lower[HIGH])
    upper[LOW_BREAK], upper[HIGH_BREAK] = cause, lower[HIGH_BREAK]
    lower[HIGH], lower[HIGH_BREAK] = x, cause
    panels.summaries[p, ROUGHNESS] = _UNSEEN


@inline
def can_divide(panels: Panels, p: int) -> bool:
    outline = panels.outlines[p]
    return width(outline) > _NARROWEST * abs(outline[LOW]) + 1e-290 and not is_full(panels)


@inline
def to_masses(logs: Floats, masses: Floats) -> float:
    """Write weights times values over their largest, whose log is returned."""
    tops = splat(-math.inf)
    for j in range(0, NODES, LANES):
        tops = simd.maximum(load(logs, j), tops)
    top = simd.largest(tops)
    for j in range(0, NODES, LANES):
        store(masses, j, load(WEIGHTS, j) * simd.exp(load(logs, j) - max(top, -1e308)))
    return top


@inline
def _coefficient(masses: Floats, first: int, probe: int) -> float:
    sums = splat(0.0)
    for j in range(0, NODES, LANES):
        sums += load(masses, first + j) * load(_PROBES, probe * NODES + j)
    return abs(simd.total(sums))


@inline
def measure(masses: Floats, first: int) -> tuple[float, float, float]:
    """The sum of a panel's masses, its roughness, and the rule's error.

    Coefficients that do not decay are a faint trace of something that falls between the nodes. The
    error is then near their own size, and the roughness counts up to a hundredfold.
    """
    sums, last, earlier = splat(0.0), 0.0, 0.0
    for j in range(0, NODES, LANES):
        sums += load(masses, first + j)
    for probe in range(2):
        last += _coefficient(masses, first, probe)
        earlier += _coefficient(masses, first, probe + 2)
    if not last > 0:
        return simd.total(sums), 0.0, 0.0
    total, decay = simd.total(sums), min(last / earlier, 1.0) ** 2
    return total, last / total * min(1 + 300 * decay, 100.0), 0.1 * last * decay * decay


@inline
def _ceiling(logs: Floats, top: float) -> float:
    """How high a peak could rise between the nodes."""
    for j in range(1, NODES - 1):
        rise, fall = logs[j] - logs[j - 1], logs[j] - logs[j + 1]
        if rise >= 0 and fall >= 0:
            top = max(top, logs[j] + rise + fall)
    return top


@inline
def weigh(panels: Panels, p: int) -> None:
    """Turn a panel's `logs` into its masses and its summary."""
    summary, masses, length = panels.summaries[p], panels.masses[p], width(panels.outlines[p])
    top = to_masses(panels.logs[p], masses)
    for j in range(0, NODES, LANES):
        store(masses, j, length * load(masses, j))
    mass, roughness, _ = measure(masses, 0)
    summary[TOP], summary[LOG_MASS] = top, top + math.log(mass)
    summary[_LOG_CEILING] = summary[LOG_MASS] + (_ceiling(panels.logs[p], top) - top)
    # Rounding, of a large logarithm or of the nodes, is no reason to look closer.
    noise = 1e-12 * abs(top) + min(1e-13 * abs(panels.outlines[p, LOW]) / length, 1e-3)
    summary[ROUGHNESS] = roughness if roughness > noise else 0.0


@inline
def heaviest(panels: Panels) -> float:
    """The log of the greatest mass in one panel."""
    best = -math.inf
    for p in range(count(panels)):
        best = max(best, panels.summaries[p, LOG_MASS])
    return best


@inline
def _split(panels: Panels, p: int) -> None:
    """Around the mass if that lies in a small part of the panel, and otherwise evenly."""
    nodes, logs, outline = panels.nodes[p], panels.logs[p], panels.outlines[p]
    floor, first, last = panels.summaries[p, TOP] - _SIGNIFICANT, 0, NODES - 1
    while first < last and not logs[first + 1] > floor and not logs[first] > floor:
        first += 1
    while first < last and not logs[last - 1] > floor and not logs[last] > floor:
        last -= 1
    if nodes[last] - nodes[first] < 0.5 * width(outline):
        if last < NODES - 1:
            divide(panels, p, nodes[last], NO_BREAK)
        if first:
            divide(panels, p, nodes[first], NO_BREAK)
    else:
        divide(panels, p, outline[LOW] + _MIDDLE * width(outline), NO_BREAK)


@inline
def _grade(panels: Panels, p: int, before: int) -> None:
    """What made a neighbour much narrower may reach into this panel, too faintly to be measured."""
    low, high = panels.outlines[p, LOW], panels.outlines[p, HIGH]
    for q in range(before):
        other = panels.outlines[q]
        reach = _GRADING * width(other)
        if 2 * reach < high - low and other[HIGH_BREAK] == NO_BREAK and other[HIGH] == low:
            return divide(panels, p, low + reach, NO_BREAK)
        if 2 * reach < high - low and other[LOW_BREAK] == NO_BREAK and other[LOW] == high:
            return divide(panels, p, high - reach, NO_BREAK)


@inline
def _refine(panels: Panels, accuracy: Accuracy) -> bool:
    """Split each panel that needs it, and say whether any did."""
    floor, before = heaviest(panels) - accuracy.depth, count(panels)
    for p in range(before):
        summary = panels.summaries[p]
        if summary[_LOG_CEILING] > floor and can_divide(panels, p):
            if summary[ROUGHNESS] > accuracy.roughness:
                _split(panels, p)
            elif summary[LOG_MASS] > floor + 0.5 * accuracy.depth:
                _grade(panels, p, before)
    return count(panels) > before


@inline
def next_panel(panels: Panels, accuracy: Accuracy) -> int:
    """A panel that needs values; -1 once all are smooth, negligible or beyond splitting."""
    tally = panels.tally
    while True:
        while tally[_CURSOR] < count(panels):
            tally[_CURSOR] += 1
            if panels.summaries[tally[_CURSOR] - 1, ROUGHNESS] == _UNSEEN:
                return tally[_CURSOR] - 1
        if not _refine(panels, accuracy):
            return -1
        tally[_CURSOR] = 0


@inline
def normalise(panels: Panels, accuracy: Accuracy) -> tuple[float, float]:
    """Make the masses sum to 1. Returns the log of the integral, and the relative error that
    panels which stayed rough may cause."""
    best, total, error = heaviest(panels), 0.0, 0.0
    for p in range(count(panels)):
        summary = panels.summaries[p]
        mass = math.exp(summary[LOG_MASS] - best)
        total += mass
        error += mass * min(summary[ROUGHNESS], 1.0) * (summary[ROUGHNESS] > accuracy.roughness)
    for p in range(count(panels)):
        factor = math.exp(panels.summaries[p, TOP] - best) / total
        for j in range(p * NODES, (p + 1) * NODES, LANES):
            store(panels.masses, j, factor * load(panels.masses, j))
    return best + math.log(total), error / total
