"""`LinearQuadratic`: Gaussian linear dynamics, measured through quadratic forms."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.arrays import (
    ROUNDING,
    check_numbers,
    count_series,
    normal_observation,
    read_arrays,
    with_shape,
)
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.diffuse import diffuse_moments
from pymc_nlfilter.statespace.functions import Tracer, data_arguments, names_of
from pymc_nlfilter.statespace.initial import initial_size, trace_initial
from pymc_nlfilter.statespace.model import Model, Names
from pymc_nlfilter.statespace.stationary import StationaryStart, stationary_moments
from pymc_nlfilter.statespace.traced import Capability, TracedModel
from pymc_nlfilter.tracing import matrices
from pymc_nlfilter.tracing.expression import Exprs, as_exprs, elementwise, symbols
from pymc_nlfilter.tracing.operations import numbers
from pymc_nlfilter.tracing.scalarize import shape_of

_DYNAMICS = ("state_intercept", "transition", "state_cov")


class LinearQuadratic(Model):
    """Linear Gaussian states, and observations that are linear or quadratic in them.

        x[t] = state_intercept + transition @ x[t-1] + noise
        y[t, k] = obs_intercept[k] + design[k] @ x[t] + x[t] @ quadratic[k] @ x[t] + noise

    Each array holds numbers or variables of the PyMC model. It may instead be a function that
    names any of `u` (this period's row of `inputs`), `y_prev` (the last observation, with zeros
    where it is missing) and `seen_prev` (1 where it was observed), and returns the array.
    Axes of length 1 may be left out. A square matrix may be given by its diagonal, and a scalar
    stands for that number all along a diagonal or an intercept.

    Args:
        transition: (states, states).
        state_cov: The covariance of the states' noise, (states, states). It may be singular.
            The shocks `w` of `simulate` multiply its lower Cholesky factor.
        design: (series, states).
        obs_cov: The covariance of the observations' noise, (series, series). Gaussian filters
            allow it to be singular.
        quadratic: (series, states, states). By default the model is linear.
        state_intercept: (states,), zero by default.
        obs_intercept: (series,), zero by default.
        initial: A `pm.Normal.dist` or `pm.MvNormal.dist`, which may be singular: the state at the
            first observation, before that observation is used. The default is the stationary
            distribution. A draw that has none gets a log-likelihood of -inf. "diffuse" is the exact
            start without a prior in the directions of the transition's unit roots, and stationary
            in the others. It needs a linear model and a Gaussian filter.
        states: Names, or a count. By default the arrays give the count.
        observed: Names, or a count. Named columns of the data are matched to these names. By
            default columns are taken in their order.

    Attributes:
        states: The names of the states.
        shocks: The names of the shocks, one for each state.

    Examples:
        >>> ssm = nlf.LinearQuadratic(
        ...     transition=[[0.9]], state_cov=[[0.2]], design=[[0.5]], obs_cov=[[0.1]],
        ...     quadratic=[[[1.0]]],
        ... )
        >>> ssm.simulate(50, random_seed=1)["observed"].shape
        (1, 50, 1)
    """

    # What to say of an array that is not finite, if its name would mean nothing to the user.
    _undefined: str | None = None
    _is_diffuse = False

    def __init__(
        self,
        transition: Any,
        state_cov: Any,
        design: Any,
        obs_cov: Any,
        *,
        quadratic: Any = None,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        initial: Any = None,
        states: Names = None,
        observed: Names = None,
    ) -> None:
        given = read_arrays(
            transition=transition,
            state_cov=state_cov,
            design=design,
            obs_cov=obs_cov,
            state_intercept=state_intercept,
            obs_intercept=obs_intercept,
            **({} if quadratic is None else {"quadratic": quadratic}),
        )
        self._arrays = {name: a for name, a in given.items() if isinstance(a, Variable)}
        self._functions = {name: f for name, f in given.items() if name not in self._arrays}
        self._is_diffuse = isinstance(initial, str)
        if self._is_diffuse and initial != "diffuse":
            raise ModelError(f'initial= must be a distribution or "diffuse", not {initial!r}.')
        self._initial = None if self._is_diffuse else initial
        arguments = {name: data_arguments(f, name, ()) for name, f in self._functions.items()}
        if initial is None and (varying := [name for name in _DYNAMICS if arguments.get(name)]):
            raise ModelError(
                f"{varying[0]} changes with the data, so the states have no stationary "
                "distribution. Give their start with initial=."
            )
        self.states = names_of(self._count_states() if states is None else states, "states", "x")
        self.shocks = names_of(len(self.states), "shocks", "w")
        self._declare_observed(observed)
        self._declare_arguments(*arguments.values())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={list(self.states)})"

    def _count_states(self) -> int:
        """The last axis of the first array that has an axis of states."""
        axes = {"transition": 1, "state_cov": 1, "state_intercept": 1, "design": 2, "quadratic": 2}
        for name, least_axes in axes.items():
            if name in self._arrays and self._arrays[name].ndim >= least_axes:
                return shape_of(self._arrays[name])[-1]
        return 1 if self._initial is None else initial_size(self._initial)

    def _shaped_arrays(self, tracer: Tracer) -> dict[str, Variable]:
        """This period's arrays, each with all its axes."""
        given = self._arrays | {name: tracer.call(f, name) for name, f in self._functions.items()}
        n = len(self.states)
        m = count_series(given["design"], n, tracer.row)
        shapes = {
            "transition": (n, n),
            "state_cov": (n, n),
            "state_intercept": (n,),
            "design": (m, n),
            "obs_cov": (m, m),
            "obs_intercept": (m,),
            "quadratic": (m, n, n),
        }
        return {k: with_shape(k, given[k], shape) for k, shape in shapes.items() if k in given}

    def _trace(self, row: Row) -> TracedModel:
        tracer, n = Tracer(row), len(self.states)
        tensors = self._shaped_arrays(tracer)
        arrays = {name: tracer.scalarize(tensor, name) for name, tensor in tensors.items()}
        for name, array in arrays.items():
            check_numbers(name, array, self._undefined)
        x, w = symbols("x", n), symbols("w", n)
        loadings = matrices.cholesky(_symmetrised(arrays["state_cov"]), singular=True)
        drift = arrays["state_intercept"] + matrices.matmul(arrays["transition"], x)
        signal = arrays["obs_intercept"] + matrices.matmul(arrays["design"], x)
        if "quadratic" in arrays:
            signal = signal + _quadratic_forms(arrays["quadratic"], x)
        mean, cov, capabilities = self._start(tensors, tracer)
        observation = normal_observation(signal, _symmetrised(arrays["obs_cov"]), row)
        transition = drift + matrices.matmul(loadings, w)
        return self._assemble(tracer, transition, observation, mean, cov, capabilities=capabilities)

    def _start(
        self, tensors: dict[str, Variable], tracer: Tracer
    ) -> tuple[Exprs, Exprs, tuple[Capability, ...]]:
        if self._initial is not None:
            return *trace_initial(self._initial, self.states, tracer.scalarize), ()
        intercept, transition, noise = (tensors[name] for name in _DYNAMICS)
        noise = (noise + noise.T) / 2
        if self._is_diffuse:
            mean, cov, start = diffuse_moments(intercept, transition, noise, tracer)
            return mean, cov, (start,)
        _require_stable(tracer.scalarize(transition))
        mean, cov = stationary_moments(intercept, transition, noise, tracer.scalarize)
        return mean, cov, (StationaryStart(),)


def _require_stable(transition: Exprs) -> None:
    if (known := numbers(transition, "float64")) is None:
        return
    if (radius := np.abs(np.linalg.eigvals(known)).max()) > 1 - ROUNDING:
        raise ModelError(
            f"transition has an eigenvalue of modulus {radius:.6g}, so the states have no "
            'stationary distribution. Give their start with initial=, as in initial="diffuse".'
        )


def _symmetrised(matrix: Exprs) -> Exprs:
    """The mean of the matrix and its transpose."""
    result, below = matrix.copy(), np.tril_indices(len(matrix), -1)
    means = elementwise(lambda a, b: a if a is b else 0.5 * (a + b), matrix[below], matrix.T[below])
    result[below] = result.T[below] = means
    return result


def _quadratic_forms(forms: Exprs, x: Exprs) -> Exprs:
    """x @ forms[k] @ x, through products of states that all series share."""
    i, j = np.tril_indices(len(x))
    coefficients = forms[:, i, j] + forms[:, j, i] * as_exprs(i != j)
    return matrices.matmul(coefficients, x[i] * x[j])
