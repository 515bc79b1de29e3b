"""`DSGE`: a model read from a .mod file, to solve or to estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_nlfilter.compiler.program import ArrayFunction
from pymc_nlfilter.dsge import parameters
from pymc_nlfilter.dsge.estimation.priors import priors
from pymc_nlfilter.dsge.parameters import SteadyStateFunction
from pymc_nlfilter.dsge.solution import Solution
from pymc_nlfilter.dsge.solver import Solver
from pymc_nlfilter.dsge.specification import Skipped, Specification
from pymc_nlfilter.dsge.state_space import DSGEStateSpace
from pymc_nlfilter.errors import ModelError
from pymc_nlfilter.statespace.functions import names_of
from pymc_nlfilter.statespace.model import Model


def _checked_order(order: Any) -> int:
    if isinstance(order, bool) or not hasattr(order, "__index__") or order not in (1, 2, 3):
        raise ValueError(f"order must be 1, 2 or 3, not {order!r}.")
    return int(order)


class DSGE:
    """A dynamic stochastic general equilibrium model, as `read_mod` and `parse_mod` return it.

    The standard deviation of a shock or measurement error `e` is the parameter `stderr_e`.

    Attributes:
        variables: The names of the declared variables.
        shocks: The names of the shocks.
        observed: The names in `varobs`.
        long_names: The `long_name` of each name that has one.
        skipped: The statements that were not carried out, each with `file`, `line` and `text`.

    Examples:
        >>> model = nlf.dsge.parse_mod('''
        ...     var price dividend; varexo e; parameters beta rho; beta = 0.95; rho = 0.8;
        ...     model; price = beta*(price(+1) + exp(dividend(+1)));
        ...     dividend = rho*dividend(-1) + e; end;
        ...     shocks; var e; stderr 0.1; end; varobs price;''')
        >>> model.solve(order=2).steady_state.round(6).to_dict()
        {'price': 19.0, 'dividend': 0.0}
    """

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    observed: tuple[str, ...]
    long_names: Mapping[str, str]
    skipped: tuple[Skipped, ...]

    def __init__(
        self, specification: Specification, steady_state: SteadyStateFunction | None = None
    ) -> None:
        if steady_state is not None and not callable(steady_state):
            raise ModelError(
                "steady_state= must be a function from a dict of parameters to a dict of "
                f"variables, not {type(steady_state).__name__}."
            )
        self._specification, self._steady_state = specification, steady_state
        self.variables = specification.variables[: specification.declared]
        self.shocks, self.observed = specification.shocks, specification.observed
        self.long_names, self.skipped = specification.long_names, specification.skipped
        self._solvers: dict[tuple[str, ...], Solver] = {}

    def __repr__(self) -> str:
        sizes = f"{len(self.variables)} variables, {len(self.shocks)} shocks"
        return f"<DSGE model {self._specification.source}: {sizes}>"

    @property
    def params(self) -> dict[str, float]:
        """The file's value of each parameter; NaN if it gives none. `params=` overrides them.

        Examples:
            >>> nlf.dsge.parse_mod("var x; parameters a; a = 2; model; x = a; end;").params
            {'a': 2.0}
        """
        return dict(zip(self._specification.parameters, self._specification.values.tolist()))

    @property
    def predetermined(self) -> tuple[str, ...]:
        """The variables that appear with a lag, auxiliary ones included: those of `initial=`.

        Examples:
            >>> nlf.dsge.parse_mod("var x y; model; x = 0.5*x(-1); y = x; end;").predetermined
            ('x',)
        """
        states = self._solver(self.observed).structure.states
        return tuple(self._specification.variables[i] for i in states)

    def _solver(self, observed: tuple[str, ...]) -> Solver:
        if observed not in self._solvers:
            model = parameters.observing(self._specification, observed)
            self._solvers[observed] = Solver(model, takes_start=self._steady_state is not None)
        return self._solvers[observed]

    def solve(self, order: int = 1, params: Mapping[str, Any] | None = None) -> Solution:
        """Solve the model by perturbation around its deterministic steady state.

        Args:
            order: 1, the default, 2 or 3.
            params: Numbers by name, in place of the file's values. None by default.

        Raises:
            ModelError: There is no steady state, or no unique stable solution. It says why.

        Examples:
            >>> model = nlf.dsge.parse_mod(
            ...     "var x; varexo e; parameters rho; model; x = rho*x(-1) + e; end;")
            >>> model.solve(params={"rho": 0.5, "stderr_e": 1}).simulate([1, 0])["x"].tolist()
            [1.0, 0.5]
        """
        order, solver = _checked_order(order), self._solver(self.observed)
        values = parameters.resolve(solver, params, self._steady_state)
        if any(map(parameters.is_symbolic, values)):
            raise ModelError(
                "solve takes numbers in params. For variables of a PyMC model, use state_space."
            )
        if order not in solver.plans:
            tape, policy = solver.record(order)
            tape.finish()
            calibrate = ArrayFunction(solver.inputs, solver.specification.calibration)
            solver.plans[order] = tape, policy, calibrate
        tape, policy, calibrate = solver.plans[order]
        memory, column = tape.run(values), np.reshape(values, (-1, 1))
        numbers = policy.map(lambda array: array.read(memory))
        return Solution(self._specification, order, numbers, calibrate(column)[:, 0])

    def state_space(
        self,
        order: int = 1,
        params: Mapping[str, Any] | None = None,
        *,
        observed: Sequence[str] | None = None,
        shock_dist: Any = None,
        initial: Any = None,
    ) -> Model:
        """The pruned solution as a model for the filters, differentiable in `params`.

        Results label every variable, in levels, and every shock, in its own units, as a state.
        Parameters without a steady state or a unique stable solution have a likelihood of -inf.

        Args:
            order: 1, the default, 2 or 3.
            params: Numbers or scalar PyMC variables by name, in place of the file's values.
                `stderr_y` gives any observed variable `y` a measurement error; 0 removes it.
                None by default.
            observed: The variables that the data measure. By default, those of `varobs`.
            shock_dist: The distribution of each standardised shock, of mean 0 and variance 1.
                By default it is the standard normal.
            initial: A `pm.Normal.dist` or `pm.MvNormal.dist` for the lagged states that enter the
                first period: the levels of `predetermined`. By default the start has the mean and
                covariance of the stationary distribution, which a unit root rules out.

        Returns:
            A model with `states`, `shocks` and `simulate`, like a `StateSpace`.

        Examples:
            >>> model = nlf.dsge.parse_mod(
            ...     "var x; varexo e; parameters rho; model; x = rho*x(-1) + e; end; varobs x;")
            >>> with pm.Model():
            ...     ssm = model.state_space(params={"rho": pm.Beta("rho", 2, 2), "stderr_e": 1})
            ...     term = pm.Potential("y", nlf.Kalman().loglik(ssm, [0.3, -1.2, 0.8]))
        """
        order = _checked_order(order)
        if observed is None and not self.observed:
            raise ModelError(
                f"{self._specification.source} has no varobs. Name the variables that the data "
                "measure with observed=."
            )
        names = self.observed if observed is None else names_of(observed, "observed", "y")
        parameters.require_known(names, self.variables, "observed", "variable")
        solver = self._solver(names)
        values = parameters.resolve(solver, params, self._steady_state)
        return DSGEStateSpace(solver, order, values, shock_dist, initial)

    def priors(self) -> dict[str, Any]:
        """The priors of `estimated_params`, as variables of the enclosing `pm.Model`, by name.

        They have Dynare's parameterisation, and start at the file's values.

        Examples:
            >>> model = nlf.dsge.parse_mod(
            ...     "var x; varexo e; parameters rho; model; x = rho*x(-1) + e; end;"
            ...     "estimated_params; rho, beta_pdf, 0.5, 0.2; end;")
            >>> with pm.Model():
            ...     list(model.priors())
            ['rho']
        """
        return priors(self._specification)
