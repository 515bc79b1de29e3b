"""`ConditionallyLinear`: a linear Gaussian model whose matrices follow a latent driver."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.arrays import (
    check_numbers,
    count_series,
    normal_observation,
    read_arrays,
    with_shape,
)
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.functions import DATA_ARGUMENTS, Tracer, data_arguments, names_of
from pymc_nlfilter.statespace.initial import initial_size, trace_initial
from pymc_nlfilter.statespace.model import Model, Names
from pymc_nlfilter.statespace.traced import Capability, TracedModel
from pymc_nlfilter.tracing.expression import ZERO, Exprs, select, symbols, total
from pymc_nlfilter.tracing.matrices import cholesky, matmul, symmetric
from pymc_nlfilter.tracing.scalarize import shape_of


@dataclass(frozen=True, eq=False)
class DrivenSystem(Capability):
    """What a `ConditionallyLinear` declares: n linear states, m drivers, k series.

    The model's states are the linear states and then the drivers, and so are its shocks.

        h[0]        ~ N(driver_initial_mean, driver_initial_cov)
        h[t]        ~ N(driver_intercept + driver_transition @ h[t-1], driver_cov)
        x[0] given h ~ N(initial_mean, initial_cov)                         at h[0]
        x[t] given h ~ N(state_intercept + transition @ x[t-1], state_cov)  at h[t-1]
        y[t] given h ~ N(obs_intercept + design @ x[t], obs_cov)            at h[t]

    The arrays of the last three lines are expressions in the symbols `h`, which stand for the
    drivers of the period on the right. So h[t] shapes y[t] and x[t+1]. Whatever produces period t
    reads row t of the data: the step to x[t] pairs h[t-1] with row t. Initial moments read no data.

    Covariances are symmetric and may be singular. Structural zeros are `ZERO`.
    """

    driver_initial_mean: Exprs  # (m,)
    driver_initial_cov: Exprs  # (m, m)
    driver_intercept: Exprs  # (m,)
    driver_transition: Exprs  # (m, m)
    driver_cov: Exprs  # (m, m)
    initial_mean: Exprs  # (n,), free of h unless `initial` correlates states and drivers
    initial_cov: Exprs  # (n, n), free of h
    state_intercept: Exprs  # (n,)
    transition: Exprs  # (n, n)
    state_cov: Exprs  # (n, n)
    obs_intercept: Exprs  # (k,)
    design: Exprs  # (k, n)
    obs_cov: Exprs  # (k, k)

    @property
    def x(self) -> Exprs:
        """The symbols of the linear states: the first of the model's."""
        return symbols("x", len(self.initial_mean))

    @property
    def h(self) -> Exprs:
        """The symbols of the drivers: the last of the model's states."""
        return symbols("x", len(self.driver_initial_mean), start=len(self.initial_mean))


class ConditionallyLinear(Model):
    """A linear Gaussian model whose arrays are functions of latent drivers, such as log variances.

        h[t] = driver_intercept + driver_transition @ h[t-1] + N(0, driver_cov)
        x[t] = state_intercept + transition @ x[t-1] + N(0, state_cov)
        y[t] = obs_intercept + design @ x[t] + N(0, obs_cov)

    Any array of the last two lines may be a function of the drivers `h`, (drivers,). As in a
    `StateSpace`, the dynamics see the last period's, h[t-1], and the observation sees h[t]. Any
    array may also be a function of `u`, `y_prev` and `seen_prev`. For a square matrix, a vector
    means its diagonal and a scalar that multiple of the identity.

    Results list the linear states and then the drivers. `NAIS` and `Particle` integrate the linear
    states out exactly; to the other filters this is an ordinary `StateSpace`.

    Args:
        transition: (states, states).
        state_cov: (states, states). Like every covariance here, it may be singular.
        design: (series, states). A vector is its only row or, for one state, its only column.
        obs_cov: (series, series).
        driver_transition: (drivers, drivers).
        driver_cov: (drivers, drivers).
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for the linear states and then the
            drivers, at the first observation.
        state_intercept: (states,), zero by default.
        obs_intercept: (series,), zero by default.
        driver_intercept: (drivers,), zero by default.
        states: Names of the linear states, or a count. By default `initial` gives the count.
        drivers: Names, or a count. By default `driver_cov` gives the count.
        observed: Names, or a count. Named columns of the data are matched to these names. By
            default columns are taken in their order.

    Attributes:
        states: The names of the linear states, and then of the drivers.
        shocks: The same names, because each has a shock.
        drivers: The names of the drivers.

    Examples:
        >>> ssm = nlf.ConditionallyLinear(
        ...     transition=1,
        ...     state_cov=0.1,
        ...     design=1,
        ...     obs_cov=lambda h: pt.exp(h[0]),
        ...     driver_transition=0.9,
        ...     driver_cov=0.2,
        ...     initial=pm.Normal.dist(0, [10, 1]),
        ...     states=["level"],
        ...     drivers=["log_variance"],
        ... )
        >>> ssm.simulate(50, random_seed=1)["states"].shape
        (1, 50, 2)
    """

    drivers: tuple[str, ...]

    def __init__(
        self,
        transition: Any,
        state_cov: Any,
        design: Any,
        obs_cov: Any,
        *,
        driver_transition: Any,
        driver_cov: Any,
        initial: Any,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        driver_intercept: Any = None,
        states: Names = None,
        drivers: Names = None,
        observed: Names = None,
    ) -> None:
        self._arrays = read_arrays(
            transition=transition,
            state_cov=state_cov,
            design=design,
            obs_cov=obs_cov,
            driver_transition=driver_transition,
            driver_cov=driver_cov,
            state_intercept=state_intercept,
            obs_intercept=obs_intercept,
            driver_intercept=driver_intercept,
        )
        self._initial = initial
        if drivers is None:
            shape = () if callable(driver_cov) else shape_of(self._arrays["driver_cov"])
            drivers = shape[0] if shape else 1
        self.drivers = names_of(drivers, "drivers", "h")
        count = max(initial_size(initial) - len(self.drivers), 1)
        linear = names_of(count if states is None else states, "states", "x")
        self.states = self.shocks = names_of([*linear, *self.drivers], "states with drivers", "x")
        self._declare_observed(observed)
        functions = {name: array for name, array in self._arrays.items() if callable(array)}
        self._declare_arguments(
            *(data_arguments(f, name, _leading(f, name)) for name, f in functions.items())
        )

    def __repr__(self) -> str:
        linear = list(self.states[: -len(self.drivers)])
        return f"{type(self).__name__}(states={linear}, drivers={list(self.drivers)})"

    def _trace(self, row: Row) -> TracedModel:
        tracer, size = Tracer(row), len(self.states)
        mean, cov = trace_initial(self._initial, self.states, tracer.scalarize)
        system = self._system(tracer, mean, cov)
        x, h = system.x, system.h
        x_shocks, h_shocks = np.split(symbols("w", size), [len(x)])
        transition = [
            _step(system.state_intercept, system.transition, x, system.state_cov, x_shocks),
            _step(
                system.driver_intercept, system.driver_transition, h, system.driver_cov, h_shocks
            ),
        ]
        signal = system.obs_intercept + matmul(system.design, x)
        observation = normal_observation(signal, system.obs_cov, row)
        return self._assemble(
            tracer, np.concatenate(transition), observation, mean, cov, capabilities=(system,)
        )

    def _system(self, tracer: Tracer, mean: Exprs, cov: Exprs) -> DrivenSystem:
        m = len(self.drivers)
        n = len(self.states) - m
        h = symbols("x", m, start=n)
        drivers = tracer.vector("h", h)
        given = {
            name: tracer.call(array, name, *[drivers] * len(_leading(array, name)))
            if callable(array)
            else array
            for name, array in self._arrays.items()
        }
        k = count_series(given["design"], n, tracer.row)
        arrays = {}
        for name, tensor in given.items():
            size = {"driver": m, "obs": k}.get(name.partition("_")[0], n)
            shape = (k, n) if name == "design" else (size,) * (1 if "intercept" in name else 2)
            array = tracer.scalarize(with_shape(name, tensor, shape), name)
            check_numbers(name, array)
            arrays[name] = symmetric(array) if name.endswith("cov") else array
        return DrivenSystem(mean[n:], cov[n:, n:], **_given_drivers(mean, cov, h), **arrays)


def _leading(function: Any, name: str) -> tuple[str, ...]:
    """The positional arguments of an array's function: the drivers, if it takes them."""
    takes_drivers = any(
        p.name == "h" or (p.name not in DATA_ARGUMENTS and p.default is p.empty)
        for p in inspect.signature(function).parameters.values()
    )
    if takes_drivers and name.startswith("driver"):
        raise ModelError(
            f"{name} may be a function of u, y_prev and seen_prev only, because the drivers are "
            "linear and Gaussian. Write other dynamics as an nlf.StateSpace."
        )
    return ("h",) if takes_drivers else ()


def _step(intercept: Exprs, transition: Exprs, last: Exprs, cov: Exprs, shocks: Exprs) -> Exprs:
    return intercept + matmul(transition, last) + matmul(cholesky(cov, singular=True), shocks)


def _given_drivers(mean: Exprs, cov: Exprs, h: Exprs) -> dict[str, Exprs]:
    """The first linear state's moments given the first drivers, from their joint moments."""
    n = len(mean) - len(h)
    if all(entry is ZERO for entry in cov[n:, :n].flat):
        return {"initial_mean": mean[:n], "initial_cov": cov[:n, :n]}
    factor = cholesky(np.roll(cov, len(h), axis=(0, 1)), singular=True)
    standardised = h - mean[n:]
    for i in range(len(h)):
        rest = standardised[i] - total(factor[i, :i] * standardised[:i])
        standardised[i] = select(factor[i, i], rest / factor[i, i], 0)
    cross, own = np.hsplit(factor[len(h) :], [len(h)])
    return {
        "initial_mean": mean[:n] + matmul(cross, standardised),
        "initial_cov": matmul(own, own.T),
    }
