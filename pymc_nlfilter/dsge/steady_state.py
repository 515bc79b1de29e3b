"""The deterministic steady state on a tape: from its closed form, or by a numerical search."""

from typing import Any

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.arrays import Array
from pymc_nlfilter.compiler.program import Function
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.dsge.expansion import expand
from pymc_nlfilter.dsge.specification import Specification
from pymc_nlfilter.tracing.expression import (
    ZERO,
    Expr,
    Exprs,
    elementwise,
    select,
    substitute,
    total,
)

# A closed form may leave residuals as large as Dynare accepts, or as rounding explains.
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-5, 1e-10


def at_rest(specification: Specification) -> dict[Expr, Expr]:
    """Every date's symbols at the steady state, for which the `current` symbols stand."""
    names = specification.symbols
    dates = names.lagged, names.leading, names.steady
    point = {symbol: now for date in dates for symbol, now in zip(date, names.current)}
    return point | dict.fromkeys(names.shocks, ZERO)


def listing(names: Any, is_listed: Any) -> str:
    return ", ".join(name for name, flag in zip(names, is_listed) if flag)


def _largest_residuals(specification: Specification, residuals: Floats) -> str:
    sizes = np.nan_to_num(np.abs(residuals), nan=np.inf)
    worst = [i for i in np.argsort(-sizes, kind="stable")[:3] if sizes[i] >= 1e-6 * sizes.max()]
    return "; ".join(f"{residuals[i]:.3g} in {specification.equation_labels[i]}" for i in worst)


def _static(specification: Specification) -> tuple[Exprs, Exprs, Exprs]:
    """The static model's residuals, its Jacobian, and the size of the terms in each entry."""
    names, n = specification.symbols, len(specification.variables)
    dates = [*names.lagged, *names.current, *names.leading, *names.steady]
    series = expand(specification.equations, dates, at_rest(specification), 1)
    slopes = series.by_variable.reshape(n, 4, n)
    sizes = elementwise(lambda slope: slope if slope is ZERO else abs(slope), slopes)
    return series.values, slopes.sum(axis=1), sizes.sum(axis=1)


def closed_form(tape: Tape, specification: Specification) -> Array:
    """The result of `steady_state_model`, checked against the equations."""

    def undefined(memory: Floats) -> str:
        names = listing(specification.variables, ~np.isfinite(steady.read(memory)))
        return (
            f"There is no steady state at these parameters: steady_state_model leaves {names} "
            "undefined or infinite. Check the parameters."
        )

    def unsolved(memory: Floats) -> str:
        return (
            "steady_state_model does not give a steady state at these parameters. The largest "
            f"residuals are {_largest_residuals(specification, residuals.read(memory))}."
        )

    (steady,) = tape.evaluate([specification.steady_state], undefined)
    levels = specification.symbols.current
    values, _, sizes = _static(specification)
    bounds = [_TOLERANCE + _RELATIVE_TOLERANCE * total(row * abs(levels)) for row in sizes]
    checks = [select(bound < abs(value), np.nan, 0) for value, bound in zip(values, bounds)]
    residuals, _ = tape.evaluate([values, checks], unsolved, levels, steady)
    return steady


def search(tape: Tape, specification: Specification, start: Exprs, states: Integers) -> Array:
    """A steady state near `start`, which holds the declared variables' values.

    Where unit roots leave a choice, as many of the `states` as needed keep their starting values.
    """

    def unsolved(memory: Floats) -> str:
        return (
            "No steady state was found at these parameters. The search ended with the residuals "
            f"{_largest_residuals(specification, residuals.read(memory))}. Give initval values "
            "nearer to it, or a steady_state_model block."
        )

    names = specification.symbols
    auxiliary = substitute(specification.auxiliary_steady_state, dict(zip(names.steady, start)))
    undefined = (
        "The search for a steady state has an undefined start at these parameters. "
        "Check initval, or the steady_state= function."
    )
    order = np.argsort(np.isin(np.arange(len(names.current)), states), kind="stable")
    unknowns = names.current[order]
    (guess,) = tape.evaluate([np.append(start, auxiliary)[order]], undefined)
    values, slopes, sizes = _static(specification)
    slopes, sizes = slopes[:, order].ravel(), sizes[:, order].ravel()
    places = np.flatnonzero([size is not ZERO for size in sizes])
    outputs = values, slopes[places], sizes[places]
    function = Function(unknowns, outputs, vectorized=False, differentiable=False)
    move, residuals, inverse = tape.root(function, places, guess, unsolved)
    # A last Newton step changes only the last digits, and has the implicit function's derivative.
    rough = guess + move
    (remainder,) = tape.evaluate([values], unsolved, unknowns, rough)
    return (rough - inverse @ remainder)[np.argsort(order)]
