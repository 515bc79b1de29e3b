"""Calls of the functions that users write, with errors in their terms."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.distributions.distribution import is_distribution
from pymc_nlfilter.tracing.expression import Exprs
from pymc_nlfilter.tracing.scalarize import Scalarizer, as_tensor

DATA_ARGUMENTS = ("u", "u_prev", "y_prev", "seen_prev")


def data_arguments(function: Any, what: str, positional: Sequence[str]) -> tuple[str, ...]:
    """Which of `DATA_ARGUMENTS` a function names after its `positional` arguments."""
    form = f"{what}({', '.join(positional)})"
    if not callable(function):
        raise ModelError(f"{what} must be a function {form}, not {type(function).__name__}.")
    signature = inspect.signature(function)
    named = tuple(name for name in DATA_ARGUMENTS if name in signature.parameters)
    try:
        signature.bind(*positional, **dict.fromkeys(named))
    except TypeError as error:
        raise ModelError(
            f"{what} must have the form {form}, and may also name u, u_prev, y_prev and "
            f"seen_prev: {error}."
        ) from None
    return named


def names_of(given: Any, what: str, prefix: str, minimum: int = 1) -> tuple[str, ...]:
    """Names from a list of them, or from their count."""
    if hasattr(given, "__index__") and not hasattr(given, "__len__") and given >= minimum:
        return tuple(f"{prefix}{i}" for i in range(given))
    names = [given] if isinstance(given, str) or not hasattr(given, "__len__") else list(given)
    are_names = all(isinstance(name, str) for name in names)
    if not are_names or not minimum <= len({*names}) == len(names):
        raise ModelError(f"{what} must be a count or a list of distinct names, not {given!r}.")
    return tuple(map(str, names))


def _graphs(function: Callable[..., Any], what: str, arguments: Any, data: Any) -> list[Variable]:
    """What a function returns: one tensor, or the items of a list that holds distributions."""
    # A model of its own keeps a mistaken variable out of the user's.
    with pm.Model(model=None) as own:
        result = function(*arguments, **data)
    if own.named_vars:
        raise ModelError(
            f"{what} creates the PyMC variable {next(iter(own.named_vars))!r}. Define parameters "
            "outside the function, and return a distribution without a name: pm.Normal.dist(...)."
        )
    if result is None:
        raise ModelError(f"{what} returned None. Is its return statement missing?")
    is_mixed = isinstance(result, list | tuple) and any(map(is_distribution, result))
    return [as_tensor(item) for item in (result if is_mixed else [result])]


def _numbers(graphs: list[Variable]) -> list[bytes]:
    return [v.data.tobytes() for v in ancestors(graphs) if isinstance(v, pt.TensorConstant)]


class Tracer:
    """Calls a model's functions on symbolic vectors, and scalarizes what they return."""

    def __init__(self, row: Row) -> None:
        self.row = row
        self.scalarize = Scalarizer({})
        self.data = {name: self.vector(name, getattr(row, name)) for name in DATA_ARGUMENTS}

    def vector(self, name: str, elements: Exprs) -> Variable:
        """A PyTensor vector that stands for `elements`."""
        variable = pt.tensor(name, shape=elements.shape, dtype="float64")
        self.scalarize.bind(variable, elements)
        return variable

    def call(self, function: Callable[..., Any], what: str, *arguments: Variable) -> Variable:
        results = self.call_for_list(function, what, *arguments)
        return results[0] if len(results) == 1 else as_tensor(results)

    def call_for_list(
        self, function: Callable[..., Any], what: str, *arguments: Variable
    ) -> list[Variable]:
        named = data_arguments(function, what, [argument.name for argument in arguments])
        data = {name: self.data[name] for name in named}
        try:
            result, again = (_graphs(function, what, arguments, data) for _ in range(2))
            if _numbers(result) != _numbers(again):
                raise ModelError(
                    f"{what} changes from call to call, as if it drew its own random numbers. "
                    "Take a transition's noise from `w`, and return an observation's as its "
                    "distribution."
                )
            return result
        except ModelError:
            raise
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            if "bool" in str(error).lower():
                raise ModelError(
                    f"{what} uses a Python `if`, `and`, `or`, `min` or `max` on the state or the "
                    "data. Write pt.switch(condition, a, b), pt.minimum or pt.maximum instead."
                ) from error
            sizes = ", ".join(
                f"{v.name} of length {v.type.shape[0]}" for v in (*arguments, *data.values())
            )
            raise ModelError(f"{what} failed on {sizes}: {error}") from error
