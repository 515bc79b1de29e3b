"""Point estimates: `fit_qml` and `fit_map`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError, require_count, warn
from pymc_nlfilter.inference.checking.checker import SECONDS, check_fit
from pymc_nlfilter.inference.checking.verdict import NOT_RUN, warn_of_approximation
from pymc_nlfilter.inference.fit import Fit
from pymc_nlfilter.inference.optimisation import covariance
from pymc_nlfilter.inference.optimisation.estimate import Estimate, estimate_at
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.optimisation.search import Summit
from pymc_nlfilter.inference.optimisation.starts import read_starts, search
from pymc_nlfilter.inference.space import Space


def fit_qml(
    *,
    cov: str | None = None,
    lags: int | None = None,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
    check: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Fit:
    """Maximise the likelihood: the sum of the model's potentials and observed variables.

    The priors only say which values are allowed. A fit that does not converge, sits on a bound or
    is not identified warns, names the parameters, and gives NaN for their errors.

    Args:
        cov: The standard errors. "sandwich", the default, allows for a wrong density; "hac"
            (Newey-West) also for scores that are autocorrelated. "hessian" and "opg" assume that
            the likelihood is right. "information" is the sandwich from first derivatives alone,
            for Gaussian filters. With `NAIS` the default and only choice is "hessian".
        lags: For "hac". The default is 4 (periods / 100)^(2/9), rounded down.
        start: A dict of values by variable name, a `Fit`, or a list of these to try each.
            By default, and for variables without a value, PyMC's initial point.
        restarts: How many more starts to draw around the first, 0 by default. The best fit wins.
        max_iterations: The limit for each start, 1000 by default.
        check: Whether to estimate how far an exact filter would move each parameter, and to warn
            above half a standard error. True by default. The verdict is in `Fit.check`.
        random_seed: For the restarts, and for moving a start that is impossible. 0 by default.
        model: By default the enclosing `pm.Model`.

    Examples:
        >>> y = nlf.models.stochastic_volatility(0, 0.9, 0.4).simulate(500, random_seed=1)
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Flat("mu"), 0.9, pm.HalfFlat("sigma"))
        ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, y["observed"][0]))
        ...     fit = nlf.fit_qml(cov="hac")
        >>> bool(abs(fit.params["sigma"] - 0.4) < 3 * fit.se["sigma"])
        True
    """
    options = {"start": start, "restarts": restarts, "max_iterations": max_iterations}
    estimator = Estimator(pm.modelcontext(model), "qml", cov=cov, lags=lags, check=check, **options)
    return estimator.fit(random_seed, warns=True)


def fit_map(
    *,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
    check: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Fit:
    """Find the posterior mode, with Laplace's errors and marginal likelihood.

    The mode is that of the variables as written, not of their transforms, as in `pm.find_MAP`.

    Args:
        start: A dict of values by variable name, a `Fit`, or a list of these to try each.
            By default, and for variables without a value, PyMC's initial point.
        restarts: How many more starts to draw around the first, 0 by default. The best fit wins.
        max_iterations: The limit for each start, 1000 by default.
        check: Whether to estimate how far an exact filter would move each parameter, and to warn
            above half a standard error. True by default. The verdict is in `Fit.check`.
        random_seed: For the restarts, and for moving a start that is impossible. 0 by default.
        model: By default the enclosing `pm.Model`.

    Examples:
        >>> with pm.Model():
        ...     ssm = nlf.models.stochastic_volatility(pm.Normal("mu"), 0.9, 0.4)
        ...     term = pm.Potential("y", nlf.MixtureGaussian().loglik(ssm, [0.3, -1.2, 0.8]))
        ...     fit = nlf.fit_map()
        >>> bool(fit.log_marginal_likelihood < fit.loglik)
        True
    """
    options = {"start": start, "restarts": restarts, "max_iterations": max_iterations}
    estimator = Estimator(pm.modelcontext(model), "map", check=check, **options)
    return estimator.fit(random_seed, warns=True)


class Options(NamedTuple):
    cov: str | None
    lags: int | None
    starts: list[Floats]
    restarts: int
    max_iterations: int
    check: bool


def check_options(
    space: Space,
    method: str,
    *,
    cov: str | None = None,
    lags: int | None = None,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
    check: bool = True,
) -> Options:
    """The options of `fit_qml` or `fit_map`, as far as they can be checked without a filter."""
    covariance.check_request(cov, lags)
    require_count("restarts", restarts, 0)
    require_count("max_iterations", max_iterations)
    if method == "map" and cov is not None:
        raise ValueError('cov= belongs to method="qml". The errors of a mode are Laplace\'s.')
    cov = "hessian" if method == "map" else cov
    return Options(cov, lags, read_starts(start, space), restarts, max_iterations, check)


def _refuse_sampled_paths(model: pm.Model) -> None:
    """The joint density of a path from `driver_paths` has no top: it grows as a sigma vanishes."""
    transforms = model.rvs_to_transforms
    if paths := [v.name for v in model.free_RVs if getattr(transforms[v], "name", "") == "waves"]:
        raise ModelError(
            f"{', '.join(paths)} is a sampled path, whose joint mode with its sigmas estimates "
            "neither. Use nlf.sample, or fit the model itself with NAIS."
        )


class Estimator:
    """A model prepared for point estimates. It can fit again when its shared data have changed."""

    def __init__(self, model: pm.Model, method: str, **options: Any) -> None:
        _refuse_sampled_paths(model)
        self.objective, self._method = Objective(model, uses_priors=method == "map"), method
        self._options = check_options(self.objective.space, method, **options)
        self._cov = covariance.choose(self._options.cov, self.objective)

    def fit(self, random_seed: Any, *, seconds: float = SECONDS, warns: bool = False) -> Fit:
        """The check may take `seconds` of counted work, however little the search took."""
        objective, options, rng = self.objective, self._options, np.random.default_rng(random_seed)
        before = objective.n_evaluations
        summit, *_ = search(
            objective, options.starts, options.restarts, options.max_iterations, rng
        )
        estimate = estimate_at(objective, summit, self._cov, options.lags)
        fit, complaints = self._describe(estimate), objective.diagnose(summit.point.position)
        check = NOT_RUN
        if options.check:
            check = check_fit(objective, estimate, objective.n_evaluations - before, seconds)
        if warns:
            for problem in fit.problems:
                warn(problem)
            warn_of_approximation(complaints, check)
        return replace(fit, problems=(*fit.problems, *complaints), check=check)

    def _describe(self, estimate: Estimate) -> Fit:
        objective, space, summit = self.objective, self.objective.space, estimate.summit
        position, n_free = summit.point.position, space.n_free_values

        def names(is_concerned: np.ndarray) -> tuple[str, ...]:
            return tuple(space.labels[i] for i in np.flatnonzero(is_concerned[:n_free]))

        problems = _problems(
            summit.iterations,
            unsettled=names(estimate.is_moved_by(summit.is_unsettled)),
            blocked=names(estimate.is_moved_by(summit.curvature.is_blocked)),
            on_bound=names(estimate.is_on_bound),
            unidentified=names(estimate.is_flat),
        )
        has_evidence = objective.uses_priors and not problems
        free_labels = space.labels[:n_free]
        return Fit(
            params=space.by_name(estimate.values),
            se=space.by_name(estimate.se),
            cov=pd.DataFrame(estimate.cov[:n_free, :n_free], free_labels, free_labels),
            loglik=objective.loglik(position),
            converged=summit.converged,
            on_bound=names(estimate.is_on_bound),
            unidentified=names(estimate.is_flat),
            problems=tuple(problems),
            method=self._method,
            cov_type=self._cov,
            filters=tuple(dict.fromkeys(node.op.filter for node in objective.nodes)),
            n_observations=objective.count_observations(position),
            log_marginal_likelihood=self._laplace(summit) if has_evidence else np.nan,
            _space=space,
            _position=position,
            _position_cov=estimate.position_cov,
        )

    def _laplace(self, summit: Summit) -> float:
        log_volume = -np.linalg.slogdet(summit.curvature.matrix / (2 * np.pi)).logabsdet / 2
        log_jacobian = self.objective.log_jacobian(summit.point.position)
        return float(summit.point.value + log_volume + log_jacobian)


def _problems(iterations: int, **concerned: tuple[str, ...]) -> list[str]:
    sentences = {
        "unsettled": "The fit did not converge in {iterations} iterations: {names} had not "
        "settled. Try another start=, restarts= or a higher max_iterations=.",
        "blocked": "The fit did not converge: it stopped at a bound of {names}, beyond which the "
        "log density is -inf. Give the prior that bound, or try another start=.",
        "on_bound": "On a bound, so without a standard error: {names}. The other errors take it "
        "as known.",
        "unidentified": "Not identified, so without a standard error: {names}. The log density is "
        "flat in some direction. Fix one of them, or reparameterise.",
    }
    return [
        sentences[kind].format(names=", ".join(names), iterations=iterations)
        for kind, names in concerned.items()
        if names
    ]
