"""From a .mod file, or its text, to a `DSGE`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from pymc_nlfilter.dsge.model import DSGE
from pymc_nlfilter.dsge.reader import parse_specification, read_specification


def read_mod(
    path: str | os.PathLike[str],
    *,
    defines: Mapping[str, Any] | None = None,
    steady_state: Callable[..., Any] | None = None,
) -> DSGE:
    """Read a Dynare .mod file.

    The model is what is in force at the first `stoch_simul` or `estimation`. MATLAB is never run:
    plain assignments, loaded parameters and a `NAME_steadystate.m` beside the file are read, and
    other lines are listed in the result's `skipped`.

    Args:
        path: The file, in UTF-8, UTF-16, Windows-1252 or Latin-1. `@#include` starts from its
            folder.
        defines: Values of macro variables: numbers, bools, strings, lists or tuples. They
            override the file's own `@#define`. None by default.
        steady_state: A function in place of the file's own steady state; none by default. It takes
            a dict of the parameters and returns one of variables, and of any parameters it sets.
            The variables are where a numerical search starts, so some may be rough or left out.
            Estimated parameters arrive as PyTensor scalars. A function that fails on those is
            called once, at the file's values, and may then set no parameter.

    Returns:
        The model.

    Raises:
        ModFileError: The file is malformed or uses something that is not supported. The message
            gives the file, line and column, and a remedy.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "ar.mod")
        ...     _ = path.write_text("var y; varexo e; model; y = @{rho}*y(-1) + 1 + e; end;")
        ...     ar = nlf.dsge.read_mod(path, defines={"rho": 0.75})
        >>> round(float(ar.solve(order=1).steady_state["y"]), 6)
        4.0
    """
    has_steady_state = steady_state is not None
    specification = read_specification(path, defines=defines, has_steady_state=has_steady_state)
    return DSGE(specification, steady_state)


def parse_mod(
    text: str,
    *,
    defines: Mapping[str, Any] | None = None,
    steady_state: Callable[..., Any] | None = None,
) -> DSGE:
    """Read a Dynare model from a string, as `read_mod` does from a file.

    Args:
        text: The model. `@#include` starts from the current directory.
        defines: Values of macro variables, as for `read_mod`. None by default.
        steady_state: A function for the steady state, as for `read_mod`. None by default.

    Returns:
        The model.

    Raises:
        ModFileError: The text is malformed or uses something that is not supported.

    Examples:
        >>> ar = nlf.dsge.parse_mod('''
        ...     var y; varexo e; parameters rho;
        ...     rho = 0.5;
        ...     model; y = rho*y(-1) + 1 + e; end;
        ...     shocks; var e; stderr 0.1; end;
        ... ''')
        >>> round(float(ar.solve(order=1).steady_state["y"]), 6)
        2.0
    """
    has_steady_state = steady_state is not None
    specification = parse_specification(text, defines=defines, has_steady_state=has_steady_state)
    return DSGE(specification, steady_state)
