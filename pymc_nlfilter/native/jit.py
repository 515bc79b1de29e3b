"""The ways in which this package compiles a function with Numba.

`kernel` is an entry point: cached on disk, callable from Python, free to allocate.
`routine` and `inline` are called by kernels. They cannot allocate, which spares them Numba's
atomic reference counting: in a step of a few hundred cycles that would dominate.
`allocating` is for the rest of what kernels call: a `kernel` there would be compiled twice.
"""

import ast
import functools
import importlib.util
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, SimpleNamespace
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from pymc_nlfilter.native import cache

_PACKAGE = __name__.partition(".")[0]
# Only fused multiply-adds are allowed: the other fast-math flags assume away NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


@functools.cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    """A digest of a module's source, and the modules of this package that it imports."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported: set[str] = set()
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            imported.update(alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            relative = "." * statement.level + (statement.module or "")
            origin = importlib.util.resolve_name(relative, sys.modules[module].__package__)
            imported.update([origin, *(f"{origin}.{alias.name}" for alias in statement.names)])
    ours = (name for name in imported if name.partition(".")[0] == _PACKAGE)
    return cache.digest(module, source), frozenset(name for name in ours if name in sys.modules)


@functools.cache
def source_digest(module: str) -> str:
    """A digest of a module and of all that it imports from this package, directly or not."""
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = {name for known in waiting for name in _read(known)[1]} - reached
    return cache.digest([_read(name)[0] for name in sorted(reached)])


class _KernelCache(NullCache):
    """Numba's own cache misses changes to imported helpers, and raises on a truncated file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def _key(self, signature: Any, codegen: Any) -> str:
        arguments = [str(argument) for argument in getattr(signature, "args", signature)]
        machine = codegen.magic_tuple()
        return cache.digest(source_digest(self._module), self._name, arguments, machine)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        stored = cache.load(self._key(sig, target_context.codegen()))
        return stored and CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            cache.save(self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))


class _Typing:
    """Type inference resolves every call again in each of its sweeps. This does so once."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in self._signatures:
            self._signatures[key] = self._context.resolve_function_type(
                function, arguments, keywords
            )
        return self._signatures[key]


class _Compiler(Compiler):
    """Numba's compiler, less the work that cannot change its result."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.typingctx = _Typing(self.state.typingctx)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        # These rewrites fuse array expressions, which allocate.
        idle = [] if self.state.flags.nrt else [NopythonRewrites]
        if not any(isinstance(item, CodeType) for item in self.state.func_id.code.co_consts):
            idle.append(InlineClosureLikes)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in idle]
        pipeline.finalize()
        return [pipeline]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use. It must be a module-level function, not a closure."""
    dispatcher = numba.njit(function, nogil=True, _nrt=True, pipeline_class=_Compiler, **_OPTIONS)
    dispatcher._cache = _KernelCache(function)
    return dispatcher


class _LinkOnlyLibrary(JITCodeLibrary):
    """Numba optimises each function and makes machine code for it, then does both again inside
    every caller. A function that only kernels call needs neither until then."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Numba asks for this to hand the machine code its Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _CompactLibrary(_LinkOnlyLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.name.startswith("_ZN13pymc_nlfilter"):
                function.attributes.add("optsize")
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _LinkOnlyCompiler(_Compiler):
    library = _LinkOnlyLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = self.library(self.state.targetctx.codegen(), "routine")


class _CompactCompiler(_LinkOnlyCompiler):
    library = _CompactLibrary


_ROUTINE = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _LinkOnlyCompiler}


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call. It may take views, but not allocate or return one."""
    # Left unset, `forceinline` is inherited from whichever caller is compiled first.
    return numba.njit(function, forceinline=False, **_ROUTINE, **_OPTIONS)


def compact(function: Callable[..., Any]) -> Any:
    """A `routine` whose loops are too short to gain from being unrolled or vectorised."""
    options = _ROUTINE | {"pipeline_class": _CompactCompiler}
    return numba.njit(function, forceinline=False, **options, **_OPTIONS)


def allocating(function: Callable[..., Any]) -> Any:
    """A `routine` that may allocate arrays and return them."""
    options = _ROUTINE | {"_nrt": True}
    return numba.njit(function, forceinline=False, **options, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """A `routine` that is always merged into its caller."""
    return numba.njit(function, forceinline=True, **_ROUTINE, **_OPTIONS)


def address_of(entry: Any, signature: Any) -> int:
    """The address of a `kernel` compiled for `signature`, for `calls.caller(signature)`."""
    entry.compile(signature.args)
    compiled = entry.overloads[signature.args]
    if compiled.signature.return_type != signature.return_type:
        found = compiled.signature.return_type
        raise TypeError(f"{entry.__name__} must return {signature.return_type}, not {found}.")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
