"""`Fit`: a point estimate with its errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from pymc_nlfilter._compat import inference_data
from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.inference.checking.verdict import NOT_RUN, Check
from pymc_nlfilter.inference.display import Printable, Report
from pymc_nlfilter.inference.space import Space, flatten
from pymc_nlfilter.statespace.distributions.sampling import normal_draws

_TITLES = {"qml": "Quasi-maximum likelihood", "map": "Posterior mode"}
_ERRORS = {
    "sandwich": "sandwich",
    "hac": "Newey-West",
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "information": "sandwich from first derivatives",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """The result of `fit_qml` or `fit_map`. Pass it as `at=` to a filter's methods.

    Attributes:
        params: The estimates by variable name, on the variables' own scale: the free variables,
            and each `pm.Deterministic` of them that has at most 50 elements.
        se: Their standard errors. NaN where there is none to be trusted; `problems` says why.
        cov: The covariance of the free variables' elements, as a labelled square table.
        loglik: The log-likelihood at the estimate.
        converged: Whether the search reached a maximum, which may be on a bound or a ridge.
        on_bound: The elements that sit on a bound.
        unidentified: The elements that the data do not determine.
        problems: A sentence for each thing that is wrong with the fit; empty for a sound one.
        method: "qml" or "map".
        cov_type: How the errors were estimated, as in `fit_qml(cov=)`.
        filters: The model's filters.
        n_observations: The periods with data, plus the values of other observed variables.
        log_marginal_likelihood: The Laplace approximation, from `fit_map` at a proper mode;
            otherwise NaN.
        check: Whether the filters' approximation held: its `verdict`, the `referee`, the `shifts`
            in standard errors, and a `message`.

    Examples:
        >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(500, random_seed=1)
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
        ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, y["observed"][0]))
        ...     fit = nlf.fit_qml()
        >>> fit.converged, list(fit.params), fit.n_observations
        (True, ['mu'], 500)
    """

    params: dict[str, Any]
    se: dict[str, Any]
    cov: pd.DataFrame
    loglik: float
    converged: bool
    on_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    problems: tuple[str, ...]
    method: str
    cov_type: str
    filters: tuple[Any, ...]
    n_observations: int
    log_marginal_likelihood: float
    _space: Space
    # The estimate and its covariance in the unconstrained coordinates of the search.
    _position: Floats
    _position_cov: Floats
    # Also what a fit that was stored without one gets.
    check: Check = NOT_RUN

    @property
    def aic(self) -> float:
        """Akaike's criterion: 2 parameters - 2 loglik.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
            ...     fit = nlf.fit_map()
            >>> round(fit.aic + 2 * fit.loglik, 4)
            2.0
        """
        return 2 * len(self._position) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion: parameters log(n_observations) - 2 loglik.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
            ...     fit = nlf.fit_map()
            >>> round(fit.bic + 2 * fit.loglik, 4)
            1.0986
        """
        return float(len(self._position) * np.log(self.n_observations) - 2 * self.loglik)

    def _elements(self) -> tuple[Floats, Floats]:
        """The estimates and their errors, one for each of the space's labels."""
        return flatten(list(self.params.values())), flatten(list(self.se.values()))

    def summary(self) -> Report:
        """The fit as a table to print, with the log-likelihood, AIC, BIC and any problems.

        Returns:
            An object to print, with a `title`, `notes`, and a `table` that has a row for each
            element: `estimate`, `se`, `z`, and the two-sided `p` value of zero.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
            ...     list(nlf.fit_map().summary().table.columns)
            ['estimate', 'se', 'z', 'p']
        """
        table = pd.DataFrame(dict(zip(("estimate", "se"), self._elements())), self._space.labels)
        table["z"] = table["estimate"] / table["se"]
        table["p"] = 2 * scipy.special.ndtr(-table["z"].abs())
        notes = [
            f"Log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"Observations: {self.n_observations}. Errors: {_ERRORS[self.cov_type]}.",
        ]
        if np.isfinite(self.log_marginal_likelihood):
            notes.append(f"Log marginal likelihood (Laplace) {self.log_marginal_likelihood:.4f}")
        if self.check != NOT_RUN:
            notes.append(self.check.message)
        title = f"{_TITLES[self.method]} with {', '.join(map(str, self.filters))}"
        return Report(title, table, [*notes, *self.problems], {"z": ".2f", "p": ".3f"})

    def to_idata(self, *, draws: int = 1000, random_seed: Any = None) -> Any:
        """Draws from the fit's normal approximation, for ArviZ or for `at=`.

        They are normal in PyMC's transformed variables, so they respect every bound of a prior.

        Args:
            draws: The number of draws, 1000 by default.
            random_seed: A seed or a NumPy generator. None by default.

        Returns:
            What `pm.sample` returns, with a `posterior` of one chain.

        Examples:
            >>> with pm.Model():
            ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
            ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
            ...     nlf.fit_map().to_idata(draws=50)["posterior"]["mu"].shape
            (1, 50)
        """
        require_count("draws", draws)
        if self.cov.isna().to_numpy().any():
            raise ValueError(f"This fit has no normal approximation. {' '.join(self.problems)}")
        rng, shape = np.random.default_rng(random_seed), (draws, len(self._position))
        positions = normal_draws(rng, shape, self._position, self._position_cov)
        values = self._space.values(positions)
        posterior = self._space.dataset(values[None]).assign_attrs(approximation="normal")
        return inference_data({"posterior": posterior})
