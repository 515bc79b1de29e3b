"""Calls from generated code to scalar functions: the C library's, SciPy's and our own."""

import ctypes
import functools
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.extending import get_cython_function_address

from pymc_nlfilter.kernels import special
from pymc_nlfilter.native import machine
from pymc_nlfilter.native.vector_math import DOUBLE

_STATUS = ir.IntType(32)
_SCIPY = frozenset(
    {"erf", "erfc", "erfcx", "erfinv", "erfcinv", "i0e", "i1e"}
    | {"gamma", "gammaln", "psi", "gammainc", "gammaincc"}
)
_OURS = {
    "polygamma": "polygamma",
    "incomplete_beta": "betainc",
    "incomplete_beta_slope": "betainc_slope",
    "incomplete_gamma_slope": "gammainc_slope",
}


def _scipy_address(name: str, n_arguments: int) -> int:
    """SciPy exports one overload for each type, and tells them apart by their capsules' names."""
    from scipy.special import cython_special

    capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    wanted = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    capsules = cython_special.__pyx_capi__  # type: ignore[attr-defined]
    for exported in (name, *(f"__pyx_fuse_{i}{name}" for i in range(4))):
        if exported in capsules and capsule_name(capsules[exported]) == wanted:
            return get_cython_function_address(cython_special.__name__, exported)
    raise ImportError(f"This version of SciPy does not export {name} for doubles.")


@functools.cache
def link(op: str, n_arguments: int) -> None:
    """Tell the linker where the function behind an operation is, unless it knows."""
    if op in _SCIPY:
        llvm.add_symbol(f"nlf_{op}", _scipy_address(op, n_arguments))
    elif op in _OURS:
        llvm.add_symbol(f"nlf_{op}", special.address(_OURS[op], n_arguments))


def call(builder: ir.IRBuilder, op: str, arguments: list[Any]) -> Any:
    """Emit a call of the function behind an operation on doubles."""
    if op in _SCIPY:
        return machine.call(builder, f"nlf_{op}", DOUBLE, *arguments, _STATUS(0))
    if op in _OURS:
        # Numba's convention: places for the result and for an exception, then the arguments.
        result, exception = (machine.on_stack(builder, DOUBLE(0.0)) for _ in range(2))
        machine.call(builder, f"nlf_{op}", _STATUS, result, exception, *arguments)
        return builder.load(result, typ=DOUBLE)
    return machine.call(builder, op.replace("arc", "a"), DOUBLE, *arguments)
