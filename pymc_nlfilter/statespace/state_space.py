"""`StateSpace`: a model as two functions and a start."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.distributions.distribution import size_of, trace_shock_dist
from pymc_nlfilter.statespace.distributions.mixed import trace_independent
from pymc_nlfilter.statespace.functions import Tracer, data_arguments, names_of
from pymc_nlfilter.statespace.initial import initial_size, trace_initial
from pymc_nlfilter.statespace.model import Model, Names, WrongSeriesCount
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import symbols


class StateSpace(Model):
    """A nonlinear state-space model, written with PyTensor and PyMC's distributions.

    Parameters are whatever the functions close over: numbers, arrays, or variables of the PyMC
    model. Both functions may also name `u` (this period's row of `inputs`), `u_prev` (the last
    period's), `y_prev` (the last observation, with zeros where it is missing) and `seen_prev` (1
    where it was observed).

    Args:
        transition: `transition(x, w)` returns the state, (states,), from the last one and the
            shocks, (shocks,).
        observation: `observation(x)` returns a scalar or vector distribution such as
            `pm.Normal.dist(...)`, or a tensor for a measurement without noise. A list of these
            gives the series their own families, independent given the state.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist`, which may be singular: the state at the
            first observation, before that observation is used.
        states: Names, or a count. By default `initial` gives the count.
        shocks: Names, or a count. By default there are as many as states.
        observed: Names, or a count. Named columns of the data are matched to these names. By
            default columns are taken in their order.
        shock_dist: The distribution of each shock, of mean 0 and variance 1. By default it is
            the standard normal.

    Attributes:
        states: The names of the states.
        shocks: The names of the shocks.

    Examples:
        >>> ssm = nlf.StateSpace(
        ...     transition=lambda x, w: 0.9 * x + 0.3 * w,
        ...     observation=lambda x: pm.Poisson.dist(pt.exp(1 + x[0])),
        ...     initial=pm.Normal.dist(0, 0.7),
        ...     states=["intensity"],
        ... )
        >>> nlf.Quadrature().loglik(ssm, [2, 0, 5]).eval().shape
        (3,)
    """

    def __init__(
        self,
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        initial: Any,
        *,
        states: Names = None,
        shocks: Names = None,
        observed: Names = None,
        shock_dist: Any = None,
    ) -> None:
        self._transition, self._observation = transition, observation
        self._initial, self._shock_dist = initial, shock_dist
        count = initial_size(initial)
        self.states = names_of(count if states is None else states, "states", "x")
        self.shocks = names_of(len(self.states) if shocks is None else shocks, "shocks", "w", 0)
        self._declare_observed(observed)
        self._declare_arguments(
            data_arguments(transition, "transition", ("x", "w")),
            data_arguments(observation, "observation", ("x",)),
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={list(self.states)}, shocks={list(self.shocks)})"

    def _trace(self, row: Row) -> TracedModel:
        tracer, n = Tracer(row), len(self.states)
        x = tracer.vector("x", symbols("x", n))
        w = tracer.vector("w", symbols("w", len(self.shocks)))
        observed = tracer.call_for_list(self._observation, "observation", x)
        if (count := sum(size_of(part, "the observation") for part in observed)) != row.n_observed:
            raise WrongSeriesCount(count, row.n_observed)
        following = tracer.call(self._transition, "transition", x, w)
        transition = np.atleast_1d(tracer.scalarize(following, "the transition"))
        if transition.shape != (n,):
            raise ModelError(
                f"transition must return a vector of the {n} states, not the shape "
                f"{transition.shape}. Join its elements with pt.stack, or check states=."
            )
        observation = trace_independent(
            observed, tracer.scalarize, row.y, row.seen, "the observation"
        )
        start = trace_initial(self._initial, self.states, tracer.scalarize)
        shock_dist = trace_shock_dist(self._shock_dist, tracer.scalarize, len(self.shocks))
        return self._assemble(tracer, transition, observation, *start, shock_dist=shock_dist)
