"""`ConditionallyLinear`: a linear Gaussian model whose matrices follow a latent driver."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.arrays import (
    check_numbers,
    count_series,
    normal_observation,
    read_arrays,
    with_shape,
)
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.dimensions import dimension, plain_labels
from pymc_nlfilter.statespace.drivers import paths
from pymc_nlfilter.statespace.drivers.given import Given
from pymc_nlfilter.statespace.drivers.system import DrivenSystem
from pymc_nlfilter.statespace.functions import DATA_ARGUMENTS, Tracer, data_arguments, names_of
from pymc_nlfilter.statespace.initial import initial_parameters, initial_size, trace_initial
from pymc_nlfilter.statespace.model import Model, Names
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import ZERO, Exprs, depends_on, select, symbols, total
from pymc_nlfilter.tracing.matrices import cholesky, matmul, symmetric
from pymc_nlfilter.tracing.scalarize import shape_of

# What a period's data add to the precision of a driver of the observation, or of the states.
_OF_OBSERVATION, _OF_STATES = 0.25, 0.03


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

    def given(self, h: Any) -> Model:
        """The linear Gaussian model that this becomes on a path of the drivers, for `Kalman`.

        Its results have the drivers as states too, and its forecasts carry them on.

        Args:
            h: The path, (time, driver): numbers, or a tensor such as that of `driver_paths`.

        Examples:
            >>> ssm = nlf.models.ucsv(0.2, 0.2).given(np.zeros((3, 2)))
            >>> nlf.Kalman().smooth(ssm, [0.3, -1.2, 0.8])["state"].values.tolist()
            ['trend', 'h_cycle', 'h_trend']
        """
        return Given(self, self.drivers, h)

    def driver_paths(self, name: str, y: Any, *, information: Any = None) -> Variable:
        """Add the drivers' path to the enclosing `pm.Model`, under their own law, and return it.

        NUTS samples it in a well-conditioned basis, and the posterior holds the path itself.

        Args:
            name: The variable's name. Its dimensions are "time" and "driver".
            y: The data, whose labels the path takes.
            information: Roughly what one period's data add to each driver's precision. It shapes
                the basis, and so the speed of sampling, but not the posterior. By default it is
                0.25 for a driver of the observation and 0.03 for one of the states alone.

        Examples:
            >>> y = [0.3, -1.2, 0.8]
            >>> with pm.Model():
            ...     ssm = nlf.models.ucsv(pm.HalfNormal("sigma", 0.3), 0.2)
            ...     h = ssm.driver_paths("h", y)
            ...     term = pm.Potential("y", nlf.Kalman().loglik(ssm.given(h), y))
            >>> h.type.shape
            (3, 2)
        """
        context, table, m = pm.modelcontext(None), self._read(y, None)[0], len(self.drivers)
        if moving := [n for n, array in self._arrays.items() if "driver" in n and callable(array)]:
            raise ModelError(
                f"driver_paths needs a law that is the same in all periods, but {moving[0]} is a "
                "function. Create the path in PyMC yourself, and pass it to given."
            )
        is_seen, is_white = np.ones(m, dtype=bool), np.zeros(m, dtype=bool)
        if not self._takes_inputs:
            system = self._traced(table.values.shape[1], 0).capability(DrivenSystem)
            seen = [system.obs_intercept, system.design, system.obs_cov]
            is_seen = np.array([depends_on(seen, driver) for driver in system.h])
            is_white = (system.driver_transition == ZERO).all(axis=1)
            if ZERO in {*np.diagonal(system.driver_cov), *np.diagonal(system.driver_initial_cov)}:
                raise ModelError("A driver without variance has no path to sample. Give it some.")
        default = np.where(is_seen, _OF_OBSERVATION, _OF_STATES)
        weights = default if information is None else np.broadcast_to(information, m).astype(float)
        if not (weights > 0).all():
            raise ValueError(f"information must be positive, not {information!r}.")
        axes = {"time": plain_labels(table.index), "driver": pd.Index(self.drivers)}
        time, driver = (dimension(context, name, *axis) for axis in axes.items())
        return paths.register(
            name, (time, driver), len(table.index), self._law(), weights, is_white
        )

    def _law(self) -> list[Variable]:
        """For `paths.register`."""
        m, size = len(self.drivers), len(self.states)
        mean, spread = initial_parameters(self._initial, self.states)
        cov = spread[-m:, -m:] if spread.ndim == 2 else (spread**2 * np.ones(size))[-m:]
        arrays = []
        for name in ("driver_intercept", "driver_transition", "driver_cov"):
            array = self._arrays[name]
            arrays.append(with_shape(name, array, (m, m) if array.ndim == 2 else (m,)))
        law = (mean * np.ones(size))[-m:], cov, *arrays
        return [pt.specify_shape(array.astype("float64"), (m,) * array.ndim) for array in law]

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
