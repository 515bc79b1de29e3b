"""Paths drawn from a model, each with its own parameters."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.program import ArrayFunction, Function, Program
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.native.calls import evaluate_columns
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.statespace.diffuse import DiffuseStart
from pymc_nlfilter.statespace.distributions.sampling import normal_draws
from pymc_nlfilter.statespace.initial import UNDEFINED_START
from pymc_nlfilter.statespace.traced import Hidden, TracedModel
from pymc_nlfilter.tracing.expression import flatten


class ByPath:
    """Expressions in the parameters, a row of data and `inputs`, for many paths at once.

    Arguments and results have a column for each path, or one for all. The row comes in two blocks:
    the last period's `y` and `seen`, and `u` with `u_prev`.
    """

    def __init__(self, model: TracedModel, inputs: Any, outputs: Any) -> None:
        row = model.row
        self._parameters, self._outputs = model.parameters, flatten(outputs)
        self._inputs = flatten([row.y_prev, row.seen_prev, row.u, row.u_prev, inputs])

    @functools.cached_property
    def _with_own_parameters(self) -> ArrayFunction:
        return ArrayFunction([self._parameters, self._inputs], self._outputs)

    @functools.cached_property
    def _with_shared_parameters(self) -> tuple[Program, int]:
        function = Function(self._inputs, self._outputs, differentiable=False)
        program = Program(self._parameters, [], [function])
        return program, program.addresses()[0, 0]

    def __call__(self, parameters: Floats, *blocks: Floats) -> Floats:
        if len(parameters) > 1:
            return self._with_own_parameters(parameters.T, *blocks)
        # A DSGE model has thousands of parameters, which are not worth copying for every path.
        program, address = self._with_shared_parameters
        count = max(block.shape[1] for block in blocks)
        points, start = np.zeros((len(self._inputs), padded(count))), 0
        for block in blocks:
            points[start : start + len(block), :count], start = block, start + len(block)
        theta = program.theta(parameters[0])
        return evaluate_columns(address, theta, np.empty(0), points, len(self._outputs))[:, :count]


class Simulator:
    """Steps many paths at once. `parameters` is (draws, parameters), or has one row for all."""

    def __init__(self, model: TracedModel) -> None:
        self._model = model
        self._start = ArrayFunction(model.parameters, [model.initial_mean, model.initial_cov])
        self.transition = ByPath(model, [model.x, model.w], model.transition)
        self._observation = ByPath(model, model.x, model.observation.parameters)
        shock_parameters = model.shock_dist.parameters if model.shock_dist else ()
        self._shock_parameters = ArrayFunction(model.parameters, shock_parameters)

    def first_means(self, parameters: Floats) -> Floats:
        return self._start(parameters.T).T[:, : len(self._model.states)]

    def first_states(self, rng: np.random.Generator, parameters: Floats, draws: int) -> Floats:
        n = len(self._model.states)
        moments = self._start(parameters.T).T
        if not np.isfinite(moments).all():
            raise ModelError(UNDEFINED_START)
        return normal_draws(rng, (draws, n), moments[:, :n], moments[:, n:].reshape(-1, n, n))

    def shocks(self, rng: np.random.Generator, parameters: Floats, draws: int) -> Floats:
        """One period's shocks, (draws, shocks)."""
        if self._model.shock_dist is None:
            return rng.standard_normal((draws, len(self._model.shocks)))
        values = self._shock_parameters(parameters.T)
        return self._model.shock_dist.draw(rng, np.broadcast_to(values, (len(values), draws)))

    def run(
        self,
        rng: np.random.Generator,
        parameters: Floats,
        state: Floats,
        inputs: Floats,
        *,
        last_seen: Floats | None = None,
        shocks: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """States and observations, (draws, periods, ...), for as many periods as `inputs` has.

        That holds `u` and `u_prev`, (periods, 2 inputs, paths or 1).
        `state` is the first period's or, given `last_seen`, the one before it. That is its `y`
        and `seen`, with a column for each path or one for all.
        """
        draws, periods, k = len(state), len(inputs), len(self._model.observed)
        states, observed = np.empty((draws, periods, state.shape[1])), np.empty((draws, periods, k))
        previous = np.zeros((2 * k, 1)) if last_seen is None else last_seen
        for t in range(periods):
            row = previous, inputs[t]
            if t or last_seen is not None:
                w = self.shocks(rng, parameters, draws) if shocks is None else shocks[:, t]
                state = self.transition(parameters, *row, state.T, w.T).T
            states[:, t] = state
            observed[:, t] = self.observe(rng, parameters, row, state.T, t)
            previous = all_seen(observed[:, t].T)
        return states, observed

    def observe(
        self, rng: np.random.Generator, parameters: Floats, row: Any, state: Floats, t: int
    ) -> Floats:
        """Draws, (paths, series), of period `t`'s observation."""
        try:
            return self._model.observation.draw(rng, self._observation(parameters, *row, state))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise ModelError(
                f"The observation of simulated period {t} cannot be drawn ({error}). "
                "Check the parameters, and that the states do not explode."
            ) from None


def require_first_state(model: TracedModel) -> None:
    if model.offers(DiffuseStart):
        raise ModelError(
            "A diffuse start gives nothing to draw the first state from. To simulate, give "
            "initial= a distribution."
        )


def all_seen(y: Floats) -> Floats:
    """The block of a row for observations, (series, paths), without gaps."""
    return np.vstack([y, np.ones_like(y)])


def simulator(model: TracedModel) -> Simulator:
    return model.once(Simulator, Simulator)


def owners(n_vectors: int, draws: int) -> Integers:
    """For each of `draws` paths, which of a posterior's vectors of parameters it takes."""
    return ((np.arange(draws) + 0.5) * n_vectors / max(draws, 1)).astype(int)


def spread(parameters: Floats, draws: int) -> Floats:
    """Parameters for `draws` paths, taken evenly from a posterior's."""
    return parameters if len(parameters) == 1 else parameters[owners(len(parameters), draws)]


def labelled(
    variables: dict[str, tuple[Any, Any]],
    index: pd.Index,
    states: Sequence[str],
    series: Sequence[str],
    levels: Any = (),
) -> xr.Dataset:
    """A dataset of `(dimensions, values)` pairs, with labels for the dimensions that it uses."""
    sizes = {
        d: n for dims, values in variables.values() for d, n in zip(_tuple(dims), np.shape(values))
    }
    labels = {
        "time": index.rename("time"),
        "draw": np.arange(sizes.get("draw", 0)),
        "level": levels,
    }
    labels |= dict.fromkeys(("state", "state_aux"), np.array(states))
    labels |= dict.fromkeys(("observed_state", "observed_state_aux"), np.array(series))
    result = xr.Dataset(variables, {dim: labels[dim] for dim in labels if dim in sizes})
    shown = [i for i, name in enumerate(states) if not isinstance(name, Hidden)]
    if len(shown) == len(states):
        return result
    return result.isel(state=shown, state_aux=shown, missing_dims="ignore")


def _tuple(dims: Any) -> tuple[str, ...]:
    return (dims,) if isinstance(dims, str) else dims


def labelled_paths(
    paths: tuple[Floats, Floats], index: pd.Index, states: Sequence[str], series: Sequence[str]
) -> xr.Dataset:
    variables = {
        "states": (("draw", "time", "state"), paths[0]),
        "observed": (("draw", "time", "observed_state"), paths[1]),
    }
    return labelled(variables, index, states, series)
