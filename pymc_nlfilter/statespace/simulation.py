"""Paths drawn from a model, each with its own parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.initial import UNDEFINED_START
from pymc_nlfilter.statespace.sampling import normal_draws
from pymc_nlfilter.statespace.traced import Hidden, TracedModel


class Simulator:
    """Steps many paths at once. `parameters` is (draws, parameters), or has one row for all."""

    def __init__(self, model: TracedModel) -> None:
        self._model = model
        shared = [model.parameters, model.row.symbols, model.x]
        self._start = ArrayFunction(model.parameters, [model.initial_mean, model.initial_cov])
        self._transition = ArrayFunction([*shared, model.w], model.transition)
        self._observation = ArrayFunction(shared, model.observation.parameters)
        shock_parameters = model.shock_dist.parameters if model.shock_dist else ()
        self._shock_parameters = ArrayFunction(model.parameters, shock_parameters)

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
        last_row: Floats | None = None,
        shocks: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """States and observations, (draws, periods, ...), for as many periods as `inputs` has.

        `state` is the first period's or, given the `last_row` of a sample, that row's.
        """
        draws, periods, k = len(state), len(inputs), len(self._model.observed)
        states, observed = np.empty((draws, periods, state.shape[1])), np.empty((draws, periods, k))
        columns, current = parameters.T, np.zeros((2 * k, 1))
        previous = current if last_row is None else last_row[: 2 * k, None]
        for t in range(periods):
            shared = columns, current, previous, inputs[t, :, None]
            if t or last_row is not None:
                w = self.shocks(rng, parameters, draws) if shocks is None else shocks[:, t]
                state = self._transition(*shared, state.T, w.T).T
            states[:, t] = state
            observed[:, t] = self._observe(rng, self._observation(*shared, state.T), t)
            previous = np.vstack([observed[:, t].T, np.ones((k, draws))])
        return states, observed

    def _observe(self, rng: np.random.Generator, values: Floats, t: int) -> Floats:
        try:
            return self._model.observation.draw(rng, values)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise ModelError(
                f"The observation of simulated period {t} cannot be drawn ({error}). "
                "Check the parameters, and that the states do not explode."
            ) from None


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
) -> xr.Dataset:
    """A dataset of `(dimensions, values)` pairs, with labels for the dimensions that it uses."""
    result = xr.Dataset(variables)
    labels = {"time": index.rename("time"), "draw": np.arange(result.sizes.get("draw", 0))}
    labels |= dict.fromkeys(("state", "state_aux"), np.array(states))
    labels |= dict.fromkeys(("observed_state", "observed_state_aux"), np.array(series))
    result = result.assign_coords({dim: labels[dim] for dim in labels if dim in result.dims})
    shown = [i for i, name in enumerate(states) if not isinstance(name, Hidden)]
    if len(shown) == len(states):
        return result
    return result.isel(state=shown, state_aux=shown, missing_dims="ignore")


def labelled_paths(
    paths: tuple[Floats, Floats], index: pd.Index, states: Sequence[str], series: Sequence[str]
) -> xr.Dataset:
    variables = {
        "states": (("draw", "time", "state"), paths[0]),
        "observed": (("draw", "time", "observed_state"), paths[1]),
    }
    return labelled(variables, index, states, series)
