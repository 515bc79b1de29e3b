"""Point estimates: `fit_qml` and `fit_map`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count, warn
from pymc_nlfilter.inference.fit import Fit
from pymc_nlfilter.inference.optimisation import covariance
from pymc_nlfilter.inference.optimisation.ascent import Point
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.optimisation.search import Summit, maximise
from pymc_nlfilter.inference.optimisation.starts import draw_start, read_starts
from pymc_nlfilter.inference.space import Space
from pymc_nlfilter.progress import track

_RESCUES = 2
# A value has no error if this share of its gradient lies along a flat direction.
_FLAT_SHARE = 1e-3


def fit_qml(
    *,
    cov: str | None = None,
    lags: int | None = None,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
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
    search = {"start": start, "restarts": restarts, "max_iterations": max_iterations}
    estimator = Estimator(pm.modelcontext(model), "qml", cov=cov, lags=lags, **search)
    return _with_warnings(estimator.fit(random_seed))


def fit_map(
    *,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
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
    search = {"start": start, "restarts": restarts, "max_iterations": max_iterations}
    return _with_warnings(Estimator(pm.modelcontext(model), "map", **search).fit(random_seed))


def _with_warnings(fit: Fit) -> Fit:
    for problem in fit.problems:
        warn(problem)
    return fit


class Options(NamedTuple):
    cov: str | None
    lags: int | None
    starts: list[Floats]
    restarts: int
    max_iterations: int


def check_options(
    space: Space,
    method: str,
    *,
    cov: str | None = None,
    lags: int | None = None,
    start: Any = None,
    restarts: int = 0,
    max_iterations: int = 1000,
) -> Options:
    """The options of `fit_qml` or `fit_map`, as far as they can be checked without a filter."""
    covariance.check_request(cov, lags)
    require_count("restarts", restarts, 0)
    require_count("max_iterations", max_iterations)
    if method == "map" and cov is not None:
        raise ValueError('cov= belongs to method="qml". The errors of a mode are Laplace\'s.')
    cov = "hessian" if method == "map" else cov
    return Options(cov, lags, read_starts(start, space), restarts, max_iterations)


class Estimator:
    """A model prepared for point estimates. It can fit again when its shared data have changed."""

    def __init__(self, model: pm.Model, method: str, **options: Any) -> None:
        self.objective, self._method = Objective(model, uses_priors=method == "map"), method
        self._options = check_options(self.objective.space, method, **options)
        self._cov = covariance.choose(self._options.cov, self.objective)

    def fit(self, random_seed: Any) -> Fit:
        rng, options = np.random.default_rng(random_seed), self._options
        starts = track(self._first_points(rng), "Fitting", len(options.starts) + options.restarts)
        summits = [self._climb(start) for start in starts]
        # A default start is often a special point, such as a scale of zero, and traps the search.
        for _ in range(_RESCUES):
            if not any(s.converged or s.iterations >= options.max_iterations for s in summits):
                summits.append(self._climb(draw_start(self.objective, options.starts[0], rng)))
        # Of two searches that end equally high, prefer the one that converged.
        return self._describe(max(summits, key=lambda s: s.point.value + 1e-4 * s.converged))

    def _first_points(self, rng: np.random.Generator) -> Iterator[Point]:
        for position in self._options.starts:
            point = self.objective(position)
            yield point if point.is_possible else draw_start(self.objective, position, rng)
        for _ in range(self._options.restarts):
            # Wide enough for a parameter to change its sign.
            yield draw_start(self.objective, self._options.starts[0], rng, spread=2.0)

    def _climb(self, start: Point) -> Summit:
        space, limit = self.objective.space, self._options.max_iterations
        # Far from the top, products of slopes overflow, which ends that ascent.
        with np.errstate(over="ignore", invalid="ignore"):
            return maximise(self.objective, start, space.home, space.is_transformed, limit)

    def _describe(self, summit: Summit) -> Fit:
        objective, space, position = self.objective, self.objective.space, summit.point.position
        curvature, n_free = summit.curvature, space.n_free_values
        # Next to its bound a value barely moves, so it takes a long step to show which one does.
        steps = np.where(
            summit.is_on_bound, 1.0, np.minimum(curvature.steps, curvature.units / 300)
        )
        jacobian = covariance.differentiate(space.values, position, steps).T

        def names(is_concerned: np.ndarray) -> tuple[str, ...]:
            return tuple(space.labels[i] for i in np.flatnonzero(is_concerned[:n_free]))

        is_moved = jacobian != 0
        is_on_bound = is_moved[:, summit.is_on_bound].any(axis=1)
        position_cov, flat = np.full((len(position),) * 2, np.nan), np.empty((len(position), 0))
        if summit.converged:
            lags = self._options.lags
            position_cov, flat = covariance.estimate(self._cov, lags, objective, summit)
        size = np.linalg.norm(jacobian * curvature.units, axis=1)
        is_flat = (np.linalg.norm(jacobian @ flat, axis=1) > _FLAT_SHARE * size) | (size == 0)
        is_flat &= ~is_on_bound
        cov = jacobian @ position_cov @ jacobian.T
        cov[is_on_bound | is_flat] = cov[:, is_on_bound | is_flat] = np.nan

        problems = _problems(
            summit.iterations,
            unsettled=names(is_moved[:, summit.is_unsettled].any(axis=1)),
            blocked=names(is_moved[:, curvature.is_blocked].any(axis=1)),
            on_bound=names(is_on_bound),
            unidentified=names(is_flat),
        )
        has_evidence = objective.uses_priors and not problems
        free_labels = space.labels[:n_free]
        return Fit(
            params=space.by_name(space.values(position)),
            se=space.by_name(np.sqrt(np.abs(np.diag(cov)))),
            cov=pd.DataFrame(cov[:n_free, :n_free], index=free_labels, columns=free_labels),
            loglik=objective.loglik(position),
            converged=summit.converged,
            on_bound=names(is_on_bound),
            unidentified=names(is_flat),
            problems=(*problems, *objective.diagnose(position)),
            method=self._method,
            cov_type=self._cov,
            filters=tuple(dict.fromkeys(node.op.filter for node in objective.nodes)),
            n_observations=objective.count_observations(position),
            log_marginal_likelihood=self._laplace(summit) if has_evidence else np.nan,
            _space=space,
            _position=position,
            _position_cov=position_cov,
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
