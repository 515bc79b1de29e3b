"""Numba's compiler, less the work that cannot change its result. `jit` has the decorators."""

from types import CodeType, SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes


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


class _Definitions:
    """A module without its declarations, for each of which Numba would set up an optimiser."""

    def __init__(self, module: Any) -> None:
        self.functions = [function for function in module.functions if not function.is_declaration]


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        # Older versions of Numba set up one optimiser, for the whole module.
        is_by_function = hasattr(self._codegen, "_pass_builder")
        super()._optimize_functions(_Definitions(module) if is_by_function else module)


class _LinkOnlyLibrary(_Library):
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


class KernelCompiler(Compiler):
    library = _Library

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.typingctx = _Typing(self.state.typingctx)
        self.state.library = self.library(self.state.targetctx.codegen(), "pymc_nlfilter")
        self.state.library.enable_object_caching()

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        # These rewrites fuse array expressions, which allocate.
        idle = [] if self.state.flags.nrt else [NopythonRewrites]
        if not any(isinstance(item, CodeType) for item in self.state.func_id.code.co_consts):
            idle.append(InlineClosureLikes)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in idle]
        pipeline.finalize()
        return [pipeline]


class RoutineCompiler(KernelCompiler):
    library = _LinkOnlyLibrary


class CompactCompiler(KernelCompiler):
    library = _CompactLibrary
