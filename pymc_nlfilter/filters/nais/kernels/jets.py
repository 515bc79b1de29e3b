"""Matrices whose elements are lanes, with an optional derivative along one direction.

A *jet* is a place in a `pool`, (elements, LANES), where its derivative follows it. Code written
with these operations gives a result if `order` is 1, and its derivative as well if it is 2.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native import simd
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.vector_math import LANES
from pymc_nlfilter.native.workspace import Room, take, used


class Jet(NamedTuple):
    start: int
    rows: int
    columns: int
    row_step: int
    column_step: int


class JetSpace(NamedTuple):
    pool: Floats
    indices: Integers  # room for those of a row
    order: int


@inline
def take_jet(room: Room, rows: int, columns: int) -> Jet:
    """The next place in a pool, whose elements a measuring `room` counts."""
    start = used(room)
    take(room, (2, rows, columns))
    return Jet(start, int64(rows), int64(columns), int64(columns), int64(1))


@inline
def flip(a: Jet) -> Jet:
    """The transpose."""
    return Jet(a.start, a.columns, a.rows, a.column_step, a.row_step)


@inline
def slope(a: Jet) -> Jet:
    """The derivative, as a matrix that has none of its own."""
    return Jet(a.start + a.rows * a.columns, a.rows, a.columns, a.row_step, a.column_step)


@inline
def place(a: Jet, i: int, j: int) -> int:
    return (a.start + i * a.row_step + j * a.column_step) * LANES


@routine
def clear(space: JetSpace, a: Jet) -> None:
    pool, _, order = space
    for element in range(a.start, a.start + order * a.rows * a.columns):
        simd.store(pool, element * LANES, 0.0)


@routine
def add(space: JetSpace, out: Jet, scale: float, a: Jet) -> None:
    """out += scale a."""
    pool, _, order = space
    for _ in range(order):
        for i in range(out.rows):
            for j in range(out.columns):
                at = place(out, i, j)
                simd.store(pool, at, simd.load(pool, at) + scale * simd.load(pool, place(a, i, j)))
        out, a = slope(out), slope(a)


@routine
def assign(space: JetSpace, out: Jet, a: Jet) -> None:
    """out = a, for two jets of one layout."""
    pool, _, order = space
    for offset in range(order * a.rows * a.columns):
        simd.store(pool, (out.start + offset) * LANES, simd.load(pool, (a.start + offset) * LANES))


@inline
def add_to(pool: Floats, at: int, value: simd.Lanes) -> None:
    simd.store(pool, at, simd.load(pool, at) + value)


@routine
def _mirror(pool: Floats, a: Jet) -> None:
    for i in range(a.rows):
        for j in range(i):
            simd.store(pool, place(a, j, i), simd.load(pool, place(a, i, j)))


@routine
def _add_product(space: JetSpace, out: Jet, scale: float, a: Jet, b: Jet, lower: bool) -> None:
    """Six columns at a time, and without the zeros of `a`: system matrices are mostly zeros."""
    pool, nonzero, _ = space
    for i in range(out.rows):
        count, width = 0, i + 1 if lower else out.columns
        for k in range(a.columns):
            nonzero[count] = k
            count += simd.total(simd.absolute(simd.load(pool, place(a, i, k)))) != 0
        for j in range(0, width if count else 0, 6):
            spare, step = width - 1 - j, b.column_step * LANES
            s0 = s1 = s2 = s3 = s4 = s5 = simd.splat(0.0)
            for index in range(count):
                factor, at = (
                    simd.load(pool, place(a, i, nonzero[index])),
                    place(b, nonzero[index], j),
                )
                s0 += factor * simd.load(pool, at)
                s1 += factor * simd.load(pool, at + min(spare, 1) * step)
                s2 += factor * simd.load(pool, at + min(spare, 2) * step)
                s3 += factor * simd.load(pool, at + min(spare, 3) * step)
                s4 += factor * simd.load(pool, at + min(spare, 4) * step)
                s5 += factor * simd.load(pool, at + min(spare, 5) * step)
            sums = s0, s1, s2, s3, s4, s5
            for column in range(min(spare + 1, 6)):
                add_to(pool, place(out, i, j + column), scale * sums[column])
    if lower:
        _mirror(pool, out)


@routine
def _add_jet_product(space: JetSpace, out: Jet, scale: float, a: Jet, b: Jet, lower: bool) -> None:
    _add_product(space, out, scale, a, b, lower)
    if space.order == 2:
        _add_product(space, slope(out), scale, slope(a), b, lower)
        _add_product(space, slope(out), scale, a, slope(b), lower)


@inline
def add_product(space: JetSpace, out: Jet, scale: float, a: Jet, b: Jet) -> None:
    """out += scale a b."""
    _add_jet_product(space, out, scale, a, b, np.bool_(False))


@inline
def add_symmetric(space: JetSpace, out: Jet, scale: float, a: Jet, b: Jet) -> None:
    """out += scale a b, where the result is known to be symmetric."""
    _add_jet_product(space, out, scale, a, b, np.bool_(True))


@inline
def multiply(space: JetSpace, out: Jet, a: Jet, b: Jet) -> None:
    clear(space, out)
    add_product(space, out, 1.0, a, b)


@routine
def invert(space: JetSpace, a: Jet, scratch: Jet) -> simd.Lanes:
    """Invert a positive definite matrix in place, by sweeping its lower triangle. Returns its log
    determinant, or NaN. `scratch` has the same shape."""
    pool, size, log_determinant = space.pool, a.rows, simd.splat(0.0)
    for k in range(size):
        for i in range(size):
            simd.store(pool, place(scratch, 0, i), simd.load(pool, place(a, max(i, k), min(i, k))))
        pivot = simd.load(pool, place(a, k, k))
        log_determinant += simd.log(pivot)
        inverse = 1.0 / pivot
        for i in range(size):
            ratio = simd.load(pool, place(scratch, 0, i)) * inverse
            for j in range(i + 1):
                add_to(pool, place(a, i, j), -ratio * simd.load(pool, place(scratch, 0, j)))
        for i in range(size):
            ratio = simd.load(pool, place(scratch, 0, i)) * inverse
            simd.store(pool, place(a, max(i, k), min(i, k)), -inverse if i == k else ratio)
    for i in range(size):
        for j in range(i + 1):
            simd.store(pool, place(a, i, j), -simd.load(pool, place(a, i, j)))
    _mirror(pool, a)
    if space.order == 2:
        values = JetSpace(pool, space.indices, int64(1))
        multiply(values, scratch, a, slope(a))
        clear(values, slope(a))
        add_symmetric(values, slope(a), -1.0, scratch, a)
    return log_determinant
