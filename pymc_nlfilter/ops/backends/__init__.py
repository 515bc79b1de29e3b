"""Registers the Ops with PyTensor's back ends, at the moment each back end is imported.

Importing JAX, or PyTensor's Numba dispatch, takes longer than importing this whole package.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from typing import Any

_OURS = {
    "pytensor.link.jax.dispatch": "pymc_nlfilter.ops.backends.jax_ops",
    "pytensor.link.numba.dispatch": "pymc_nlfilter.ops.backends.numba_ops",
}


class _AfterImport(importlib.abc.MetaPathFinder):
    """Leaves finding and loading a back end to Python, and imports our part straight after."""

    def __init__(self, waiting: set[str]) -> None:
        self._waiting = waiting

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        if fullname not in self._waiting:
            return None
        self._waiting.remove(fullname)
        try:
            spec: Any = importlib.util.find_spec(fullname)
        finally:
            self._waiting.add(fullname)
        execute = spec.loader.exec_module

        def execute_and_register(module: Any) -> None:
            execute(module)
            importlib.import_module(_OURS[fullname])

        spec.loader.exec_module = execute_and_register
        return spec


def register() -> None:
    for backend in _OURS.keys() & sys.modules.keys():
        importlib.import_module(_OURS[backend])
    sys.meta_path.insert(0, _AfterImport(_OURS.keys() - sys.modules.keys()))
