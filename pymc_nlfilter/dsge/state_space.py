"""A DSGE model as the filters see it: its solution is one Op, whose results are the parameters."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_nlfilter.dsge.moments import NOT_STATIONARY
from pymc_nlfilter.dsge.parameters import is_symbolic
from pymc_nlfilter.dsge.solver import Solver
from pymc_nlfilter.dsge.system import System, build_system
from pymc_nlfilter.errors import ModelError, warn
from pymc_nlfilter.ops.tape import TapeOp
from pymc_nlfilter.statespace import distribution
from pymc_nlfilter.statespace.data.rows import Row
from pymc_nlfilter.statespace.functions import Tracer
from pymc_nlfilter.statespace.initial import initial_moments
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import PARAMETER, ZERO, Exprs, substitute, symbols
from pymc_nlfilter.tracing.matrices import matmul


class DSGEStateSpace(Model):
    """What `DSGE.state_space` returns. `states` are the model's variables, then its shocks."""

    def __init__(
        self, solver: Solver, order: int, values: list[Any], shock_dist: Any, initial: Any
    ) -> None:
        model = solver.specification
        self.states = (*model.variables[: model.declared], *model.shocks)
        self.shocks = model.shocks
        self._declare_observed(model.observed)
        self._solver, self._order, self._shock_dist = solver, order, shock_dist
        lagged = [model.variables[i] for i in solver.structure.states]
        self._start = None
        if initial is not None:
            mean, cov = initial_moments(initial, lagged)
            self._start = pt.concatenate([mean, cov.ravel()]).astype("float64")
        self._n_essential: int | None = None
        # A parameter without a value is harmless if unused, but a NaN would count as extreme.
        is_used = [*solver.is_used, *[True] * (len(values) - len(solver.is_used))]
        self._values: list[Any] = [value if used else 0.0 for value, used in zip(values, is_used)]
        self._try_out()

    def __repr__(self) -> str:
        return f"<State space of {self._solver.specification.source} at order {self._order}>"

    @property
    def _system(self) -> System:
        key = self._order, self._start is not None, self._n_essential is not None
        if key not in self._solver.plans:
            self._solver.plans[key] = build_system(self._solver, *key)
        return self._solver.plans[key]

    def _try_out(self) -> None:
        """Say now what a likelihood of -inf could not, using the file's values for variables."""
        model, n_states = self._solver.specification, len(self._solver.structure.states)
        defaults = [*model.values, *model.guess]
        numbers = [old if is_symbolic(new) else new for new, old in zip(self._values, defaults)]
        start = np.zeros(0 if self._start is None else n_states * (n_states + 1))
        is_fixed, tape = not any(map(is_symbolic, self._values)), self._system.tape
        try:
            tape.run([*numbers, *start])
        except ModelError as error:
            if str(error) != NOT_STATIONARY:
                if is_fixed:
                    warn(f"The likelihood will be -inf. {error}")
            elif is_fixed:
                raise
            else:
                warn(f"The likelihood is -inf at the file's values, and perhaps at all. {error}")

    def _inputs(self) -> Variable:
        free = {i: value for i, value in enumerate(self._values) if is_symbolic(value)}
        vector = pt.constant([0.0 if is_symbolic(v) else v for v in self._values], dtype="float64")
        if free:
            vector = vector[list(free)].set(pt.stack([v.astype("float64") for v in free.values()]))
        return vector if self._start is None else pt.concatenate([vector, self._start])

    def _observation(self, mean: Exprs, loadings: Exprs, row: Row) -> distribution.Distribution:
        pairs = zip(self._solver.inputs, self._values)
        fixed = {symbol: value for symbol, value in pairs if not is_symbolic(value)}
        sd = substitute(self._solver.specification.measurement_sd, fixed)
        is_noisy = np.array([item is not ZERO for item in sd])
        if not is_noisy.any():
            return distribution.exact(mean)
        loadings = np.where(is_noisy[:, None], loadings, np.array(ZERO))
        normal = distribution.elliptical(mean, matmul(loadings, loadings.T), row.y, row.seen)
        return normal if is_noisy.all() else replace(normal, log_densities=None, tails=None)

    @functools.cached_property
    def _fuller(self) -> "DSGEStateSpace":
        """The same model, with every variable and shock in its state."""
        fuller = copy.copy(self)
        fuller._n_essential = len(self._system.states)
        return fuller

    def _trace(self, row: Row) -> TracedModel:
        system, tracer = self._system, Tracer(row)
        solve = TapeOp(f"The solution at order {self._order}", system.tape)
        results = solve(self._inputs(), np.zeros((system.n_results, 1)))[0]
        tracer.scalarize.leaves[results] = symbols("parameter", system.n_results, PARAMETER)
        shock_dist = distribution.trace_shock_dist(
            self._shock_dist, tracer.scalarize, len(self.shocks)
        )
        return self._assemble(
            tracer,
            system.transition,
            self._observation(system.observed_mean, system.error_loadings, row),
            system.initial_mean,
            system.initial_cov,
            states=system.states,
            shock_dist=shock_dist,
            for_results=None if self._n_essential else self._fuller,
            n_essential=self._n_essential,
        )

    @functools.wraps(Model.simulate)
    def simulate(self, periods: int, **options: Any) -> xr.Dataset:
        return Model.simulate(self._fuller, periods, **options)
