"""Cutting `panels` wherever a landmark changes sign (`tracing.landmarks`).

Then no panel reaches across a jump, and a node stands on every peak.
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.kernels.panels import (
    LOW,
    LOW_BREAK,
    NO_BREAK,
    NODES,
    WEIGHTS,
    Panels,
    can_divide,
    divide,
    place,
    width,
)
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.calls import evaluate, pull_back
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import load, splat, store
from pymc_nlfilter.native.vector_math import LANES


class Finder(NamedTuple):
    """The addresses of the landmarks' values and shifts, and how many there are, breaks first."""

    values: Integers
    shifts: Integers
    breaks: int
    landmarks: int
    theta: Floats
    row: Floats


@inline
def _root(panels: Panels, finder: Finder, landmark: int, nodes: Floats, j: int) -> float:
    """Where a landmark changes sign after node j. Each round tries either side of the secant's
    root, as far again beyond it, and the middle."""
    trials, marks = panels.trials[0], panels.marks
    low, high, at_low, at_high = nodes[j], nodes[j + 1], marks[landmark, j], marks[landmark, j + 1]
    finest = 1e-24 * (high - low)
    for _ in range(90):
        tiny = 2e-16 * (abs(low) + abs(high)) + finest
        if high - low <= 3 * tiny:
            break
        guess = low + (high - low) * at_low / (at_low - at_high)
        store(trials, 0, 0.5 * (low + high))
        if low <= guess <= high:
            trials[0], trials[1] = guess - tiny, guess + tiny
            trials[2] = 2 * guess - (low if guess - low < high - guess else high)
        evaluate(finder.values[0], finder.theta, finder.row, trials, marks, LANES)
        for i in range(4):
            if low < trials[i] < high:
                if (marks[landmark, i] > 0) == (at_low > 0):
                    low, at_low = trials[i], marks[landmark, i]
                else:
                    high, at_high = trials[i], marks[landmark, i]
    return 0.5 * (low + high)


@inline
def _first_crossing(marks: Floats, landmarks: int) -> tuple[int, int]:
    """A landmark, and a node after which it changes sign; -1 if there is none."""
    for landmark in range(landmarks):
        above = splat(0.0)
        for j in range(0, NODES, LANES):
            above += simd.where_positive(load(marks, landmark * NODES + j), 1, 0)
        for j in range(NODES - 1 if 0 < simd.total(above) < NODES else 0):
            if (marks[landmark, j] > 0) != (marks[landmark, j + 1] > 0):
                return landmark, j
    return -1, -1


@inline
def cut_at_landmarks(panels: Panels, p: int, finder: Finder) -> None:
    """Shorten a panel until no landmark changes sign in it, and place its nodes."""
    nodes = panels.nodes[p]
    while True:
        place(panels.outlines[p], nodes, 0)
        if not (finder.landmarks and can_divide(panels, p)):
            return
        evaluate(finder.values[0], finder.theta, finder.row, nodes, panels.marks, NODES)
        landmark, j = _first_crossing(panels.marks, finder.landmarks)
        if landmark < 0:
            return
        cause = landmark if landmark < finder.breaks else NO_BREAK
        divide(panels, p, _root(panels, finder, landmark, nodes, j), cause)


@inline
def pull_back_breaks(
    panels: Panels, finder: Finder, outline: Floats, logs_bar: Floats, theta_bar: Floats
) -> None:
    """A break that moves with the parameters lengthens one panel, and shortens its neighbour."""
    point, point_bar, shifts = panels.trials[0], panels.trials[1], panels.marks
    for side in range(2):
        landmark, j = int(outline[LOW_BREAK + side]), side * (NODES - 1)
        if landmark == NO_BREAK:
            continue
        store(point, 0, outline[LOW + side])
        evaluate(finder.shifts[0], finder.theta, finder.row, point, shifts, 1)
        # Where a landmark jumps across zero, the break belongs to another one.
        if abs(shifts[landmark, 0]) < 1e-9 * (abs(point[0]) + width(outline)):
            for other in range(finder.breaks):
                store(shifts, other * NODES, 0.0)
            shifts[landmark, 0] = (2 * side - 1) * logs_bar[j] / (WEIGHTS[j] * width(outline))
            pull_back(
                finder.shifts[1], finder.theta, finder.row, point, shifts, point_bar, theta_bar, 1
            )
