"""The Ops inside a graph that Numba compiles: calls by address, with no Python in between.

PyTensor caches compiled graphs on disk, where an address would go stale. So the code refers to its
function's table by a symbol, which each process defines before the code is linked.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_nlfilter.array_types import Integers
from pymc_nlfilter.kernels.likelihood import (
    CURVATURE_SLOT,
    GRADIENT_SLOT,
    VALUE_SLOT,
    call_curvature,
    call_gradient,
    call_value,
    link_curvature,
)
from pymc_nlfilter.native import cache
from pymc_nlfilter.native.jit import source_digest
from pymc_nlfilter.ops.compiled import CurvatureOp, GradientOp, ValueOp

# Compiled graphs may outlive their Ops, so tables are never freed.
_tables: dict[str, Integers] = {}


def _link(op: Any) -> tuple[Any, int, str]:
    """A Numba function that points to the Op's table, the table's length, and a cache key."""
    name = f"nlf_table_{op.digest}"
    table = _tables.setdefault(name, op.function.table)
    if isinstance(op, CurvatureOp):
        link_curvature(table)
    llvm.add_symbol(name, table.ctypes.data)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module = builder.module
        return module.globals.get(name) or ir.GlobalVariable(module, ir.IntType(64), name)

    pointer = intrinsic(lambda typing: (numba.types.CPointer(numba.int64)(), lower))
    key = cache.digest(type(op).__name__, name, len(table), source_digest(__name__))
    return pointer, len(table), key


@register_funcify_and_cache_key(ValueOp)
def _value(op: ValueOp, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    pointer, length, key = _link(op)

    @numba_njit
    def value(parameters: Any, rows: Any) -> Any:
        table = numba.carray(pointer(), length)
        arguments = table, np.ascontiguousarray(parameters), np.ascontiguousarray(rows)
        return call_value(table[VALUE_SLOT], arguments)

    return value, key


@register_funcify_and_cache_key(GradientOp)
def _gradient(op: GradientOp, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    pointer, length, key = _link(op)

    @numba_njit
    def gradient(parameters: Any, rows: Any, workspace: Any, terms_bar: Any) -> Any:
        table = numba.carray(pointer(), length)
        problem = table, np.ascontiguousarray(parameters), np.ascontiguousarray(rows)
        rest = np.ascontiguousarray(workspace), np.ascontiguousarray(terms_bar)
        return call_gradient(table[GRADIENT_SLOT], problem + rest)

    return gradient, key


@register_funcify_and_cache_key(CurvatureOp)
def _curvature(op: CurvatureOp, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    pointer, length, key = _link(op)

    @numba_njit
    def curvature(parameters: Any, rows: Any, terms_bar: Any, direction: Any) -> Any:
        table = numba.carray(pointer(), length)
        problem = table, np.ascontiguousarray(parameters), np.ascontiguousarray(rows)
        rest = np.ascontiguousarray(terms_bar), np.ascontiguousarray(direction)
        return call_curvature(table[CURVATURE_SLOT], problem + rest)

    return curvature, key
