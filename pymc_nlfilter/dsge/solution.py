"""`Solution`: a model solved at one set of parameters."""

import itertools
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.tape import Tape
from pymc_nlfilter.dsge import paths
from pymc_nlfilter.dsge.moments import Stationary
from pymc_nlfilter.dsge.perturbation import Policy, permutations
from pymc_nlfilter.dsge.specification import Specification
from pymc_nlfilter.errors import DataError, ModelError, require_count
from pymc_nlfilter.statespace.data import observations


class Solution:
    """A pruned perturbation solution, as `DSGE.solve` returns it.

    Attributes:
        order: 1, 2 or 3.
        params: A Series of every parameter's value, after `steady_state_model` has run.
        steady_state: A Series of every variable's deterministic steady state.

    Examples:
        >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 1 + 0.5*x(-1) + e; end;")
        >>> model.solve().steady_state
        x    2.0
        dtype: float64
    """

    order: int
    params: pd.Series
    steady_state: pd.Series

    def __init__(self, model: Specification, order: int, policy: Policy, values: Floats) -> None:
        self._policy, self._source = policy, model.source
        self._variables = pd.Index(model.variables[: model.declared])
        self._shocks = model.shocks
        self._arguments = [*(f"{model.variables[i]}(-1)" for i in policy.states), *model.shocks]
        self.order = order
        self.params = pd.Series(values, pd.Index(model.parameters))
        self.steady_state = pd.Series(policy.steady[: model.declared], self._variables, copy=True)

    def __repr__(self) -> str:
        return f"<Solution of {self._source} at order {self.order}>"

    def _frame(self, values: Any, index: Any) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(values)[:, : len(self._variables)], index, self._variables)

    def decision_rule(self) -> pd.DataFrame:
        """The policy's Taylor coefficients, (terms, variables).

        A term such as `k(-1)*e` is a product of lagged states, less their steady state, and shocks
        in their own units. `risk` marks the corrections for the variance of future shocks.

        Examples:
            >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 1 + 0.5*x(-1) + e; end;")
            >>> model.solve().decision_rule()["x"].to_dict()
            {'steady_state': 2.0, 'x(-1)': 0.5, 'e': 1.0}
        """
        policy, rows = self._policy, {}
        tensors = [(["steady_state"], policy.steady), ([], policy.first), (["risk"], policy.risk)]
        tensors += [([], policy.second), (["risk"], policy.risk_slope), ([], policy.third)]
        positions = range(len(self._arguments))
        for prefix, tensor in (pair for pair in tensors if pair[1] is not None):
            for term in itertools.combinations_with_replacement(positions, tensor.ndim - 1):
                label = "*".join([*prefix, *(self._arguments[i] for i in term)])
                rows[label] = permutations(term) * tensor[:, *term]
        return self._frame(list(rows.values()), list(rows))

    def simulate(
        self,
        shocks: Any,
        *,
        units: Literal["sd", "own"] = "sd",
        initial: Any = None,
        random_seed: Any = None,
    ) -> pd.DataFrame:
        """The pruned path of every variable, in levels, (periods, variables).

        Args:
            shocks: (periods, shocks). Named columns are matched by name, and the index is kept.
                Or a number of periods, for which the model's Gaussian shocks are drawn.
            units: `"sd"`, the default, takes each shock in its own standard deviations. `"own"`
                takes it as it enters the equations, which is how `smooth` gives it.
            initial: The levels of `DSGE.predetermined` in the period before row 0, as a dict or
                Series that may hold more. By default, the deterministic steady state.
            random_seed: A seed or a NumPy generator, for drawn shocks. None by default.

        Examples:
            >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.5*x(-1) + e; end;")
            >>> solution = model.solve(params={"stderr_e": 2})
            >>> solution.simulate([1, 0, 0])["x"].tolist()
            [2.0, 1.0, 0.5]
            >>> solution.simulate([1, 0, 0], units="own", initial={"x": 6})["x"].tolist()
            [4.0, 2.0, 1.0]
        """
        if units not in ("sd", "own"):
            raise ValueError(f'units must be "sd" or "own", not {units!r}.')
        loadings, start = self._policy.loadings, 0.0 if initial is None else self._start(initial)
        if not hasattr(shocks, "__len__"):
            require_count("shocks, as a number of periods,", shocks)
            draws = np.random.default_rng(random_seed).standard_normal((shocks, len(loadings)))
            return self._frame(paths.realised(self._policy, draws @ loadings.T, start), None)
        table = observations.read(shocks, "shocks", self._shocks)
        if table.values.shape[1] != len(loadings) or np.isnan(table.values).any():
            raise DataError(
                f"shocks must have a row for each period and a column for each of "
                f"{', '.join(self._shocks)}, with no gaps. Its shape is {table.values.shape}."
            )
        scaled = table.values * (np.linalg.norm(loadings, axis=1) if units == "sd" else 1)
        return self._frame(paths.realised(self._policy, scaled, start), table.index)

    def _start(self, initial: Any) -> Floats:
        """How far the levels `initial` put the states from their steady state."""
        states = self._policy.states
        names = [name.removesuffix("(-1)") for name in self._arguments[: len(states)]]
        levels = initial.to_series() if hasattr(initial, "to_series") else initial
        if not hasattr(levels, "keys"):
            raise DataError(f"initial must be a dict or Series by name, not {initial!r}.")
        if missing := [name for name in names if not np.isfinite(levels.get(name, np.nan))]:
            raise DataError(f"initial needs a number for {', '.join(missing)}.")
        return np.array([levels[name] for name in names], dtype=float) - self._policy.steady[states]

    def impulse_responses(
        self,
        periods: int = 40,
        *,
        size: float = 1.0,
        start: Literal["stationary", "steady_state"] = "stationary",
    ) -> pd.DataFrame:
        """How an impulse in period 0 changes each variable's expected path.

        Beyond first order these are generalised responses: the impulse comes on top of the random
        shocks of all periods. They are exact for the pruned system, and need no simulation.
        Correlated shocks are orthogonalised in their order, as in Dynare.

        Args:
            periods: The horizon, 40 by default.
            size: The impulse in standard deviations, 1 by default. It may be negative.
            start: Where the economy is before it, which matters only at order 3: on average over
                the `"stationary"` distribution, the default, or at the `"steady_state"`.

        Returns:
            A row for each period, and columns by shock and then by variable.

        Examples:
            >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.5*x(-1) + e; end;")
            >>> model.solve(params={"stderr_e": 2}).impulse_responses(3)["e"]["x"].tolist()
            [2.0, 1.0, 0.5]
        """
        by_shock = paths.responses(self._policy, periods, size, start)
        if not self._shocks:
            raise ModelError(f"{self._source} has no shocks to respond to. Declare one in varexo.")
        responses = {name: self._frame(path, None) for name, path in zip(self._shocks, by_shock)}
        return pd.concat(responses, axis=1, names=["shock", "variable"]).rename_axis("period")

    def _moments(self, lags: int) -> tuple[Floats, Floats]:
        """The mean, and the autocovariances from lag 0. A variable with a unit root has NaN."""
        policy, has_trend = paths.without_trends(self._policy.untied or self._policy)
        tape, n = Tape(), len(self._variables)
        system = Stationary(policy.map(lambda values: 1 * tape.constant(values)))
        mean, weights = system.of(range(n), [(1, 2, 3)] * n)
        covariances = system.autocovariances(weights, lags)
        tape.finish()
        memory, blank = tape.run(), np.where(has_trend[:n], np.nan, 0.0)
        stacked = np.array([cov.read(memory) for cov in covariances])
        return policy.steady[:n] + mean.read(memory) + blank, stacked + blank + blank[:, None]

    def moments(self, lags: int = 1) -> pd.DataFrame:
        """Each variable's exact `mean`, `sd` and `autocorrelation_1`, ... under Gaussian shocks.

        They are NaN for a variable that has a unit root.

        Args:
            lags: The number of autocorrelations, 1 by default.

        Returns:
            A row for each variable.

        Examples:
            >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.6*x(-1) + e; end;")
            >>> model.solve(params={"stderr_e": 0.8}).moments().round(6)
               mean   sd  autocorrelation_1
            x   0.0  1.0                0.6
        """
        require_count("lags", lags, 0)
        mean, covariances = self._moments(lags)
        variance, *lagged = np.diagonal(covariances, axis1=1, axis2=2)
        # Rounding can leave a constant with a variance just below zero.
        variance = np.where(variance <= 0, 0.0, variance)
        columns = {"mean": mean, "sd": np.sqrt(variance)}
        for lag, covariance in enumerate(lagged, 1):
            columns[f"autocorrelation_{lag}"] = covariance / np.where(variance, variance, np.nan)
        return pd.DataFrame(columns, self._variables)

    def covariance(self, lag: int = 0) -> pd.DataFrame:
        """The exact covariance of each variable (rows) with each one `lag` periods earlier.

        Args:
            lag: 0 by default.

        Returns:
            (variables, variables).

        Examples:
            >>> model = nlf.dsge.parse_mod("var x; varexo e; model; x = 0.6*x(-1) + e; end;")
            >>> model.solve(params={"stderr_e": 0.8}).covariance(2).round(6)
                  x
            x  0.36
        """
        require_count("lag", lag, 0)
        return self._frame(self._moments(lag)[1][lag], self._variables)
