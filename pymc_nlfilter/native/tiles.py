"""A matrix product, as tiles of the result that are summed in vector registers.

Numba cannot unroll a loop over registers, so this is written in LLVM's own form. Each width of
panel is a function of its own: in one function, LLVM would prepare the addresses for all shapes of
tile before it chose one, which takes longer than a small product.
"""

import itertools
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_nlfilter.native.machine import INTEGER
from pymc_nlfilter.native.vector_math import DOUBLE, LANES, VECTOR, broadcast, constant

# Twelve sums, three operands and one factor fill the sixteen registers of AVX2.
TILE_ROWS, _TILE_VECTORS = 4, 3
_PANEL = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer()] * 4 + [INTEGER] * 7 + [DOUBLE])


class _Panel(NamedTuple):
    """The arguments of a panel's function. A step is the distance between rows, or columns."""

    left: Any
    right: Any
    out: Any
    base: Any  # null if there is none
    inner: Any
    rows: Any
    left_step: Any
    left_column_step: Any
    right_step: Any
    out_step: Any
    base_step: Any
    weight: Any


def _emit_tile(builder: Any, panel: _Panel, top: Any, n_rows: int, n_vectors: int) -> None:
    def row(matrix: Any, step: Any, first: Any, i: int = 0) -> Any:
        start = builder.gep(matrix, [builder.mul(first, step)])
        return builder.gep(start, [builder.mul(INTEGER(i), step)])

    def vector(start: Any, v: int) -> Any:
        return builder.bitcast(builder.gep(start, [INTEGER(v * LANES)]), VECTOR.as_pointer())

    def read(start: Any, v: int) -> Any:
        return builder.load(vector(start, v), align=8, typ=VECTOR)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    cells = list(itertools.product(range(n_rows), range(n_vectors)))
    sums = {cell: cgutils.alloca_once_value(builder, constant(0.0)) for cell in cells}
    with cgutils.for_range(builder, panel.inner) as loop:
        operands = [
            read(row(panel.right, panel.right_step, loop.index), v) for v in range(n_vectors)
        ]
        column = row(panel.left, panel.left_column_step, loop.index)
        for i in range(n_rows):
            factor = broadcast(builder, builder.load(row(column, panel.left_step, top, i)))
            for v, operand in enumerate(operands):
                builder.store(multiply_add(factor, operand, builder.load(sums[i, v])), sums[i, v])
    weights = broadcast(builder, panel.weight)
    with builder.if_else(cgutils.is_not_null(builder, panel.base)) as (adding, setting):
        with adding:
            for i, v in cells:
                base = read(row(panel.base, panel.base_step, top, i), v)
                result = multiply_add(weights, builder.load(sums[i, v]), base)
                builder.store(result, vector(row(panel.out, panel.out_step, top, i), v), align=8)
        with setting:
            for i, v in cells:
                result = builder.fmul(weights, builder.load(sums[i, v]))
                builder.store(result, vector(row(panel.out, panel.out_step, top, i), v), align=8)


def _panel_function(module: ir.Module, n_vectors: int) -> ir.Function:
    """It fills all rows of this many vectors of columns: whole tiles, and then the rest."""
    function = cgutils.get_or_insert_function(module, _PANEL, f"nlf_panel_{n_vectors}")
    if function.blocks:
        return function
    function.linkage = "linkonce_odr"
    for attribute in ("noinline", "nounwind", "optsize"):
        function.attributes.add(attribute)
    builder, panel = ir.IRBuilder(function.append_basic_block()), _Panel(*function.args)
    whole = builder.and_(panel.rows, INTEGER(-TILE_ROWS))
    with cgutils.for_range_slice(builder, INTEGER(0), whole, INTEGER(TILE_ROWS)) as (top, _):
        _emit_tile(builder, panel, top, TILE_ROWS, n_vectors)
    done = builder.append_basic_block()
    switch = builder.switch(builder.sub(panel.rows, whole), done)
    for n_rows in range(1, TILE_ROWS):
        builder.position_at_end(builder.append_basic_block())
        switch.add_case(INTEGER(n_rows), builder.block)
        _emit_tile(builder, panel, whole, n_rows, n_vectors)
        builder.branch(done)
    ir.IRBuilder(done).ret_void()
    return function


@intrinsic
def strided(typing: Any, matrix: Any, row_step: Any, column_step: Any) -> Any:
    """A matrix as `product` takes it: a pointer, and the distances between rows and columns."""
    result = types.Tuple([types.CPointer(types.float64), types.int64, types.int64])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(matrix)(context, builder, arguments[0]).data
        return context.make_tuple(builder, result, [data, *arguments[1:]])

    return result(matrix, types.int64, types.int64), lower


@intrinsic
def product(typing: Any, operands: Any, top: Any, rows: Any, inner: Any, columns: Any) -> Any:
    """`out = base + weight * left @ right`, in some rows from `top` on and some leading columns.

    `operands` are `base`, whether to read it, `weight`, `left`, `right` and `out`. Only `left` may
    have a column step.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base, has_base, weight, *others = cgutils.unpack_tuple(builder, values[0])
        base, left, right, out = (cgutils.unpack_tuple(builder, m) for m in (base, *others))
        top, rows, inner, columns = values[1:]
        for matrix in (base, left, out):
            matrix[0] = builder.gep(matrix[0], [builder.mul(top, matrix[1])])
        widest = INTEGER(_TILE_VECTORS * LANES)
        with cgutils.for_range_slice(builder, INTEGER(0), columns, widest) as (start, _):
            function, rest = _panel_function(builder.module, 1), builder.sub(columns, start)
            for n_vectors in range(2, _TILE_VECTORS + 1):
                fits = builder.icmp_signed(">=", rest, INTEGER(n_vectors * LANES))
                function = builder.select(
                    fits, _panel_function(builder.module, n_vectors), function
                )
            starts = [builder.gep(matrix[0], [start]) for matrix in (right, out, base)]
            starts[-1] = builder.select(has_base, starts[-1], starts[-1].type(None))
            steps = *left[1:], right[1], out[1], base[1]
            builder.call(function, [left[0], *starts, inner, rows, *steps, weight])
        return context.get_dummy_value()

    return types.none(operands, *[types.int64] * 4), lower
