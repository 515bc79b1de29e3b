"""Data that depend on the PyMC model's variables, as `y - X @ b` or a sampled path does.

NaN in such a tensor has two causes. One that comes from the data behind it is a gap. One that comes
from the parameters is an impossible draw, and must not pass for a gap.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.parameters import needs_value
from pymc_nlfilter.tracing.operations import PLAIN_MODE
from pymc_nlfilter.tracing.scalarize import is_random, shape_of


def _sources(data: Variable) -> list[Variable]:
    drawn = [variable for variable in ancestors([data]) if is_random(variable)]
    return list(ancestors([data], blockers=drawn))


def varies(data: Any) -> bool:
    return isinstance(data, Variable) and any(map(needs_value, _sources(data)))


def split_gaps(data: Variable) -> tuple[Variable, Variable]:
    """The tensor as it would be without gaps behind it, and where those gaps are.

    A NaN would reach the gradient even through a branch that is not taken, so it is filled first.
    """
    filled = {}
    for source in _sources(data):
        is_data = isinstance(source, Constant | SharedVariable)
        if is_data and getattr(source, "dtype", "").startswith("float") and source.ndim:
            is_gap = pt.isnan(source)
            if isinstance(source, SharedVariable) or np.isnan(source.data).any():
                filled[source] = pt.switch(is_gap, pt.switch(is_gap, -np.inf, source).max(), source)
    if not filled:
        return data, pt.zeros_like(data, dtype=bool)
    whole = graph_replace(data, filled, strict=False)
    return whole, disconnected_grad(pt.isnan(data) & ~pt.isnan(whole))


def pattern(data: Variable, what: str) -> Floats:
    """Zeros in the tensor's shape, with NaN at its gaps."""
    unknown = [source for source in _sources(data) if needs_value(source)]
    if any(is_random(source) and source.name is None for source in unknown):
        raise DataError(
            f"{what} depends on a distribution without a name. Give it one in the PyMC model."
        )
    trial = {v: pt.constant(np.full(shape_of(v), 0.5).astype(v.dtype)) for v in unknown}
    gaps = graph_replace(split_gaps(data)[1], trial, strict=False)
    with np.errstate(all="ignore"):
        return np.where(pytensor.function([], gaps, mode=PLAIN_MODE)(), np.nan, 0.0)
