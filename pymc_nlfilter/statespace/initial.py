"""A model's `initial`: the normal distribution of its first state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.distributions import families
from pymc_nlfilter.statespace.distributions.distribution import is_distribution, size_of
from pymc_nlfilter.tracing.expression import Exprs, as_exprs
from pymc_nlfilter.tracing.scalarize import Scalarizer

UNDEFINED_START = (
    "The initial distribution is undefined at these parameters. If the states are not stationary, "
    "give their start with initial=."
)


def initial_size(initial: Any) -> int:
    family = families.family_of(initial.owner.op) if is_distribution(initial) else None
    if family not in ("Normal", "MvNormal"):
        raise ModelError(
            "initial= must be a pm.Normal.dist or a pm.MvNormal.dist, "
            f"not {family or repr(initial)}. For a known start, use pm.Normal.dist(value, 0)."
        )
    return size_of(initial, "initial=")


def initial_parameters(initial: Any, states: Sequence[str]) -> tuple[Variable, Variable]:
    """The mean, and a covariance matrix or standard deviations. One element serves every state."""
    if (size := initial_size(initial)) not in (1, len(states)):
        raise ModelError(
            f"initial= describes {size} states, but the model has {len(states)} that need a "
            f"start: {', '.join(states)}."
        )
    mean, spread = initial.owner.op.dist_params(initial.owner)
    is_repeated_cov = spread.ndim == 2 and size < len(states)
    return mean, spread[0, 0] * np.eye(len(states)) if is_repeated_cov else spread


def initial_moments(initial: Any, states: Sequence[str]) -> tuple[Variable, Variable]:
    """The mean and the covariance as tensors. A negative standard deviation gives NaN."""
    mean, spread = initial_parameters(initial, states)
    if spread.ndim < 2:
        spread = np.eye(len(states)) * pt.switch(spread >= 0, spread**2, np.nan)
    return mean * np.ones(len(states)), spread


def trace_initial(
    initial: Any, states: Sequence[str], scalarize: Scalarizer
) -> tuple[Exprs, Exprs]:
    """The same as expressions, in which the zeros of a diagonal covariance are structural."""
    mean, spread = (scalarize(graph, "initial=") for graph in initial_parameters(initial, states))
    n = len(states)
    if spread.ndim < 2:
        variances = [families.MOMENTS["Normal"](0, sd)[1] for sd in np.broadcast_to(spread, n)]
        spread = as_exprs(np.diag(as_exprs(variances)))
    return np.broadcast_to(mean, n).copy(), spread
