"""Transposes of matrices that are padded on both axes, four rows by four columns at a time."""

import functools
from typing import Any

from numba import types
from numba.extending import intrinsic

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.native.jit import inline, routine
from pymc_nlfilter.native.simd import Lanes, load, store
from pymc_nlfilter.native.vector_math import LANES, shuffle

Tile = tuple[Lanes, Lanes, Lanes, Lanes]


@intrinsic
def transposed_tile(typing: Any, tile: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mix = functools.partial(shuffle, builder)
        a, b, c, d = (builder.extract_value(arguments[0], i) for i in range(LANES))
        pairs = [(mix(a, b, order), mix(c, d, order)) for order in ([0, 4, 2, 6], [1, 5, 3, 7])]
        rows = [mix(*pair, order) for order in ([0, 1, 4, 5], [2, 3, 6, 7]) for pair in pairs]
        return context.make_tuple(builder, tile, rows)

    return (tile(tile), lower) if isinstance(tile, types.UniTuple) and len(tile) == LANES else None


@inline
def _get(matrix: Floats, i: int, j: int) -> Tile:
    width = matrix.shape[1]
    at = i * width + j
    return (
        load(matrix, at),
        load(matrix, at + width),
        load(matrix, at + 2 * width),
        load(matrix, at + 3 * width),
    )


@inline
def _put(matrix: Floats, i: int, j: int, tile: Tile) -> None:
    width = matrix.shape[1]
    at = i * width + j
    store(matrix, at, tile[0])
    store(matrix, at + width, tile[1])
    store(matrix, at + 2 * width, tile[2])
    store(matrix, at + 3 * width, tile[3])


@inline
def _blend(a: Tile, weight: float, b: Tile) -> Tile:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2], a[3] + weight * b[3]


@routine
def transpose(matrix: Floats, result: Floats) -> None:
    for i in range(0, len(matrix), LANES):
        for j in range(0, len(result), LANES):
            _put(result, j, i, transposed_tile(_get(matrix, i, j)))


@routine
def add_transpose(matrix: Floats, result: Floats) -> None:
    for i in range(0, len(matrix), LANES):
        for j in range(0, len(result), LANES):
            _put(result, j, i, _blend(_get(result, j, i), 1.0, transposed_tile(_get(matrix, i, j))))


@routine
def symmetric_sum(whole: Floats, half: Floats, result: Floats) -> None:
    """result = (whole + whole') / 2 + half + half'. It may be either argument."""
    for i in range(0, len(result), LANES):
        for j in range(0, i + 1, LANES):
            lower = _blend(_get(half, i, j), 0.5, _get(whole, i, j))
            upper = _blend(_get(half, j, i), 0.5, _get(whole, j, i))
            tile = _blend(lower, 1.0, transposed_tile(upper))
            _put(result, i, j, tile)
            _put(result, j, i, transposed_tile(tile))


@routine
def downdate(matrix: Floats, rows: Floats, result: Floats) -> None:
    """result = matrix - rows' rows, for a symmetric matrix. `rows` may be wider."""
    for i in range(0, len(result), LANES):
        for j in range(0, i + 1, LANES):
            a, b, c, d = _get(matrix, i, j)
            for k in range(len(rows)):
                row = load(rows, k * rows.shape[1] + j)
                a -= rows[k, i] * row
                b -= rows[k, i + 1] * row
                c -= rows[k, i + 2] * row
                d -= rows[k, i + 3] * row
            _put(result, i, j, (a, b, c, d))
            _put(result, j, i, transposed_tile((a, b, c, d)))
