"""The numbers in MATLAB's data files."""

from pathlib import Path
from typing import Any

import numpy as np

from pymc_nlfilter.dsge.reader.matlab import mat_files
from pymc_nlfilter.dsge.reader.matlab.calls import Matlab
from pymc_nlfilter.dsge.reader.matlab.interpreter import CallFrame
from pymc_nlfilter.dsge.reader.matlab.values import Cell, Matrix, known


def _plain(variables: dict[str, Any]) -> dict[str, Matrix]:
    found: dict[str, Matrix] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray):
            found[name] = known(value).astype(float)
        elif isinstance(value, str):
            found[name] = np.array(value)
        elif isinstance(value, Cell) and all(isinstance(item, str) for item in value.items.flat):
            found[name] = value.items.ravel().astype(str)
    return found


def read_vectors(path: Path) -> dict[str, Matrix]:
    """The matrices, strings and lists of strings that a script leaves, as arrays by name."""
    matlab = Matlab(path.parent)
    code = matlab.code_in(path)
    frame = CallFrame({}, code.functions)
    matlab.start(frame, code.script)
    if matlab.steps:
        raise matlab.steps[0].location.error("A data file cannot call a solver.")
    return _plain(dict(frame.variables))


def read_mat(path: Path) -> dict[str, Matrix]:
    """Likewise, those in a .mat file."""
    return _plain(mat_files.read_mat(path))
