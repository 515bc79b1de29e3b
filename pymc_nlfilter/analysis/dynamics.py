"""A model's transition at each of some draws of its parameters, for the analyses of shocks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.filters.diagnosis import why_unsolved
from pymc_nlfilter.statespace.closed_forms import ClosedForms
from pymc_nlfilter.statespace.data import observations
from pymc_nlfilter.statespace.model import Model, require_model
from pymc_nlfilter.statespace.parameters import parameter_values
from pymc_nlfilter.statespace.simulation import ByPath, all_seen, simulator
from pymc_nlfilter.statespace.traced import Hidden, TracedModel
from pymc_nlfilter.tracing.calculus import degree, jacobian
from pymc_nlfilter.tracing.expression import ZERO, depends_on

_MOST_ITERATIONS = 50


def _slopes(model: TracedModel) -> tuple[ByPath, np.ndarray]:
    """The entries of the transition's Jacobian that are not zero, and where they are."""
    entries = jacobian(model.transition, np.concatenate([model.x, model.w]))
    entries = entries.reshape(len(model.states), -1)
    return ByPath(model, [model.x, model.w], entries[entries != ZERO]), entries != ZERO


def _shape(model: TracedModel) -> tuple[bool, bool]:
    is_linear = degree(model.transition, [model.x, model.w]) <= 1
    return is_linear, depends_on(model.transition, model.row.symbols)


class Dynamics:
    """`model` is the one for results, and `parameters` has a row for each draw of `at`."""

    def __init__(self, ssm: Model, model: TracedModel, at: Any, limit: int, inputs: Floats) -> None:
        if not model.shocks:
            raise ModelError("The model has no shocks.")
        self.model, self.at, self.limit, self._inputs = model, at, limit, inputs
        self.forms: ClosedForms | None = ssm._closed_forms()
        self.parameters = parameter_values(model.leaves, at, limit)
        if not np.isfinite(self.parameters).all():
            cause = why_unsolved(model.leaves, at, limit) or "A parameter is not a finite number."
            raise ModelError(f"The model is undefined at these parameters. {cause}")
        self.shown = [i for i, name in enumerate(model.states) if not isinstance(name, Hidden)]
        self.is_linear, self.reads_data = model.once(_shape, _shape)
        self.has_feedback = self.reads_data and depends_on(model.transition, model.row.y_prev)

    @classmethod
    def without_data(cls, ssm: Model, at: Any, limit: int, inputs: Any) -> "Dynamics":
        require_model(ssm)
        table = observations.read_inputs(inputs)
        values = observations.align(table, table.index, False) if table else np.empty((1, 0))
        model = ssm._traced(None, values.shape[1])
        if model.for_results:
            model = model.for_results._traced(None, values.shape[1])
        return cls(ssm, model, at, limit, values)

    @property
    def has_fixed_matrices(self) -> bool:
        return self.is_linear and not self.reads_data

    def inputs(self, period: int) -> Floats:
        """`u` and `u_prev` as a column. The first row holds before, and the last thereafter."""
        return self._inputs[np.clip([period, period - 1], 0, len(self._inputs) - 1)].reshape(-1, 1)

    @functools.cached_property
    def no_data(self) -> tuple[Floats, Floats]:
        """The blocks of a row that holds zeros."""
        row = self.model.row
        return np.zeros((2 * row.n_observed, 1)), np.zeros((2 * row.n_inputs, 1))

    def slopes(self, parameters: Floats, row: Any, x: Floats, w: Floats) -> tuple[Floats, Floats]:
        """The transition's Jacobians in the state and in the shocks, one for each column."""
        function, is_entry = self.model.once(_slopes, _slopes)
        entries = function(parameters, *row, x, w)
        slopes = np.zeros((entries.shape[1], *is_entry.shape))
        slopes[:, is_entry] = entries.T
        return slopes[..., : len(x)], slopes[..., len(x) :]

    @functools.cached_property
    def matrices(self) -> tuple[Floats, Floats]:
        """Those of a linear transition, for each draw."""
        x, w = (np.zeros((len(names), 1)) for names in (self.model.states, self.model.shocks))
        matrices = self.slopes(self.parameters, self.no_data, x, w)
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise ModelError(
                "The transition is undefined at these parameters, as when a variance is negative."
            )
        return matrices

    def stepper(self, draw: int) -> Callable[[Any, Floats, Floats], Floats]:
        """The transition at one draw, from a row, states and shocks with a column for each path."""
        parameters, transition = self.parameters[draw : draw + 1], simulator(self.model).transition
        if not self.has_fixed_matrices:
            return lambda row, x, w: transition(parameters, *row, x, w)
        carry, impact = (np.ascontiguousarray(matrix[draw]) for matrix in self.matrices)
        drift = transition(parameters, *self.no_data, 0 * carry[:, :1], 0 * impact[:1].T)
        return lambda row, x, w: drift + carry @ x + impact @ w

    @functools.cached_property
    def steady_states(self) -> Floats:
        """Where the states rest without shocks or data, (draws, states).

        Along a unit root every point is one, or with a drift none is: there it is the start's mean.
        """
        if self.forms:
            return self.forms.steady_states(self.at, self.limit)
        steps, calm = simulator(self.model), np.zeros((len(self.model.shocks), 1))
        states = steps.first_means(self.parameters).copy()
        for _ in range(_MOST_ITERATIONS):
            gaps = steps.transition(self.parameters, *self.no_data, states.T, calm).T - states
            carry = self.slopes(self.parameters, self.no_data, states.T, calm)[0]
            if not np.isfinite(gaps).all() or not np.isfinite(carry).all():
                break
            change = (np.linalg.pinv(np.eye(states.shape[1]) - carry, 1e-10) @ gaps[..., None])[
                ..., 0
            ]
            states += change
            if np.allclose(change, 0, atol=1e-12 * (1 + np.abs(states).max())):
                return states
        raise ModelError("No steady state was found near the mean of the model's initial=.")

    def starts(self, start: Any) -> Floats | None:
        """The state before the first shock, for each draw; None if it is to be drawn."""
        if isinstance(start, str) and start in ("stationary", "steady_state"):
            return None if start == "stationary" else self.steady_states
        names = [self.model.states[i] for i in self.shown]
        levels: Any = dict(start) if hasattr(start, "keys") else {None: None}
        if not set(levels) <= set(names):
            raise ValueError(
                'start must be "stationary", "steady_state", or values by name for some of '
                f"{', '.join(names)}; not {start!r}."
            )
        if self.forms:
            return self.forms.moved(self.steady_states, levels)
        states = self.steady_states.copy()
        states[:, [self.model.states.index(name) for name in levels]] = list(levels.values())
        return states

    def labelled(self, values: Floats, name: str, **axes: Any) -> xr.DataArray:
        """`values` has the axes that are given, and then the states that are shown."""
        axes["state"] = [self.model.states[i] for i in self.shown]
        return xr.DataArray(values, list(axes.items()), name=name)


class Twins:
    """Simulated paths of one draw, each in several versions that share their random numbers."""

    def __init__(
        self,
        dynamics: Dynamics,
        draw: int,
        starts: Floats | None,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        self._dynamics, self._rng, (self._versions, self._paths) = dynamics, rng, shape
        self._steps, self._step = simulator(dynamics.model), dynamics.stepper(draw)
        self._parameters = dynamics.parameters[draw : draw + 1]
        first = np.tile(starts[draw], (self._paths, 1)) if starts is not None else self._drawn()
        self._state, self._seen = np.tile(first.T, self._versions), dynamics.no_data[0]
        self._period = 0
        self._observe(())

    def _drawn(self) -> Floats:
        return self._steps.first_states(self._rng, self._parameters, self._paths)

    def shocks(self) -> Floats:
        """New ones, (shocks, paths)."""
        return self._steps.shocks(self._rng, self._parameters, self._paths).T

    def advance(self, shocks: Floats, own_noise: tuple[int, ...] = ()) -> Floats:
        """The next states that are shown, (states, versions, paths), for shocks of that form.

        The versions in `own_noise` do not share the observation's noise with the others.
        """
        row = self._seen, self._dynamics.inputs(self._period)
        self._state = self._step(row, self._state, shocks.reshape(len(shocks), -1))
        if not np.isfinite(self._state).all():
            raise ModelError(
                f"Simulated paths are not finite after {self._period + 1} periods: the model "
                "explodes or is undefined there. Use a shorter horizon."
            )
        self._observe(own_noise)
        self._period += 1
        return self._state[self._dynamics.shown].reshape(-1, self._versions, self._paths)

    def _observe(self, own_noise: tuple[int, ...]) -> None:
        if not self._dynamics.has_feedback:
            return
        seed, inputs = int(self._rng.integers(2**62)), self._dynamics.inputs(self._period)
        seen = np.broadcast_to(self._seen, (len(self._seen), self._state.shape[1]))
        blocks = zip(*(np.split(block, self._versions, axis=1) for block in (self._state, seen)))
        observed = []
        for version, (state, previous) in enumerate(blocks):
            rng = np.random.default_rng([seed, version * (version in own_noise)])
            row = previous, inputs
            observed.append(self._steps.observe(rng, self._parameters, row, state, self._period))
        self._seen = all_seen(np.vstack(observed).T)
