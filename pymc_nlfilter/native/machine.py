"""LLVM for this processor: functions and memory that all kernels share, and generated code."""

import contextlib
import ctypes
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from pymc_nlfilter.array_types import Integers
from pymc_nlfilter.native import cache
from pymc_nlfilter.native.compiling import compiling

INTEGER = ir.IntType(64)
# Code that compiles faster than this is not worth a file.
_CACHE_ABOVE_SECONDS = 0.04


def processor() -> tuple[str, str, str]:
    """The triple, name and features that Numba compiles for, which its settings can override."""
    return cpu_target.target_context.codegen().magic_tuple()


@functools.cache
def register_width() -> int:
    """How many doubles a vector register holds. Algorithms count in `LANES` whatever this is."""
    features = processor()[2].split(",")
    return 8 if "+avx512vl" in features else 4 if "+avx" in features else 2


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: Any) -> Any:
    """Emit a call of a function that the linker knows by name."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def on_stack(builder: ir.IRBuilder, value: Any) -> Any:
    """Emit a pointer to a copy of `value`."""
    return cgutils.alloca_once_value(builder, value)


@contextlib.contextmanager
def counted_loop(builder: ir.IRBuilder, end: Any, step: int) -> Iterator[Any]:
    """Yields the index, from 0, inside a loop that makes at least one turn."""
    entry, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(INTEGER(0), entry)
    yield index
    following, done = builder.add(index, INTEGER(step)), builder.append_basic_block()
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, end), body, done)
    builder.position_at_end(done)


def shared_function(result: ir.Type, *kinds: ir.Type) -> Callable[..., Any]:
    """Turns `write(builder, *arguments)` into a function of a module that defines it there."""

    def decorate(write: Callable[..., None]) -> Callable[[ir.Module], ir.Function]:
        def define(module: ir.Module) -> ir.Function:
            prototype = ir.FunctionType(result, kinds)
            function = cgutils.get_or_insert_function(module, prototype, f"nlf{write.__name__}")
            if not function.blocks:
                function.linkage = "linkonce_odr"
                for attribute in ("noinline", "nounwind", "optsize"):
                    function.attributes.add(attribute)
                write(ir.IRBuilder(function.append_basic_block()), *function.args)
            return function

        return define

    return decorate


def share(name: str, words: Any) -> Integers:
    """Integers that code reaches by name, so that a cached copy of it holds no address."""
    shared = np.array(words, dtype=np.int64)
    # Code may run, and arrays be freed, after this package has been torn down.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(shared))
    llvm.add_symbol(name, shared.ctypes.data)
    return shared


def shared_word(builder: ir.IRBuilder, name: str, index: Any = 0) -> Any:
    """Emit a pointer to one of the integers that `share` made."""
    module = builder.module
    first = module.globals.get(name) or ir.GlobalVariable(module, ir.ArrayType(INTEGER, 0), name)
    return builder.gep(first, [INTEGER(0), INTEGER(index) if isinstance(index, int) else index])


def _target_machine(triple: str, cpu: str, features: str) -> Any:
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=2, codemodel="jitdefault", jit=True
    )


def object_code(write: Callable[..., None], name: str, target: tuple[str, str, str]) -> bytes:
    """Of the function that `write(module, name)` defines. It must be simplified already, as
    instruction selection is all that is done."""
    module = ir.Module()
    module.triple = target[0]
    write(module, name)
    return _target_machine(*target).emit_object(llvm.parse_assembly(str(module)))


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(*processor()))


_addresses: dict[str, int] = {}


@global_compiler_lock
def link(digest: str, write: Callable[..., None], is_reused: bool = False) -> int:
    """The address of a function, compiled once. `digest` must cover all that determines it.

    It is stored if that was slow, or if it `is_reused` by every model.
    """
    if digest not in _addresses:
        name, key = f"nlf_{digest}", cache.digest(digest, processor())
        code = cache.load(key)
        if code is None:
            started = time.perf_counter()
            with compiling("the shared kernels" if is_reused else "the model's functions"):
                code = object_code(write, name, processor())
            if is_reused or time.perf_counter() - started > _CACHE_ABOVE_SECONDS:
                cache.save(key, code)
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        _addresses[digest] = _engine().get_function_address(name)
    return _addresses[digest]
