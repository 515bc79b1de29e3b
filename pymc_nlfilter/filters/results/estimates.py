"""Filtered and smoothed results as labelled datasets, mixed over the draws of a posterior."""

from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import warn
from pymc_nlfilter.filters.engine import FilterPass, first_failure
from pymc_nlfilter.filters.results import risk
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.statespace.simulation import labelled

_MOMENTS = {
    "state": "state",
    "predicted_state": "state",
    "predicted_observed": "observed_state",
}
# Short runs are mixed many at a time, which spares NumPy's overhead.
_DOUBLES_AT_ONCE = 500_000


class MomentMixer:
    """The mean and covariance of a mixture, one component at a time, without cancellation."""

    def __init__(self) -> None:
        self._weight = 0.0
        self.mean: Any = 0.0
        self.cov: Any = 0.0

    def add(self, mean: Floats, cov: Floats, weight: float = 1.0) -> None:
        self._weight += weight
        share = weight / self._weight
        if share == 1:
            self.mean, self.cov = mean, cov
            return
        gap = mean - self.mean
        between = share * (1 - share) * gap[..., :, None] * gap[..., None, :]
        self.mean = self.mean + share * gap
        self.cov = (1 - share) * self.cov + share * cov + between

    def add_all(self, means: Floats, covs: Floats) -> None:
        """Components of weight 1, along the first axis."""
        if len(means) == 1:
            return self.add(means[0], covs[0])
        gaps = np.moveaxis(means - means.mean(axis=0), 0, -1)
        between = gaps @ np.swapaxes(gaps, -1, -2) / len(means)
        return self.add(means.mean(axis=0), covs.mean(axis=0) + between, len(means))

    def variables(self, name: str, dim: str) -> dict[str, tuple[Any, Any]]:
        return {
            f"{name}_mean": (("time", dim), self.mean),
            f"{name}_cov": (("time", dim, f"{dim}_aux"), self.cov),
        }


def _void_after(run: FilterPass, period: int) -> None:
    """Blank what a failed filter did not compute."""
    run.loglik[period:] = np.where(run.outlives_failure, run.loglik[period:], -np.inf)
    run.loglik[np.isnan(run.loglik)] = -np.inf
    if not run.outlives_failure:
        for name in _MOMENTS:
            getattr(run, f"{name}_mean")[period:] = np.nan
            getattr(run, f"{name}_cov")[period:] = np.nan
    if run.tails is not None:
        run.tails[period:] = np.nan


def doubles_filtered(case: Case) -> int:
    """What `filtered` holds at once. Mixing over a posterior takes a few copies."""
    n, k = len(case.model.states), len(case.model.observed)
    copies = 1 if len(case.parameters) == 1 else 4
    return len(case.data.rows) * (2 * n * (n + 1) + k * (k + 6)) * copies


def doubles_smoothed(case: Case, draws: int) -> int:
    """Likewise for `smoothed`, which has the paths as noise, in parts, and joined."""
    n, k = len(case.model.states), len(case.model.observed)
    copies = 1 if len(case.parameters) == 1 else 5
    return len(case.data.rows) * (n * (n + 1) * copies + draws * (3 * n + k))


class MixedRuns:
    """The runs of a case's filter, from period `first` on, mixed over its draws."""

    def __init__(self, case: Case, first: int = 0) -> None:
        self.mixers = {moment: MomentMixer() for moment in _MOMENTS}
        self.failures: list[tuple[int, int]] = []
        self.lasts: list[Floats | None] = []
        self.log_density: Any = -np.inf
        self.log_tails: Any = -np.inf
        self._first = first
        size, runs = max(_DOUBLES_AT_ONCE // doubles_filtered(case), 1), []
        # NaN and -inf mark a failure here, which `failures` reports.
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            for draw in case.draws("Filtering"):
                runs.append(case.run(draw))
                if len(runs) == size or draw + 1 == len(case.parameters):
                    self._add(runs)
                    runs = []

    def _add(self, runs: list[FilterPass]) -> None:
        def stacked(name: str) -> Floats:
            arrays = [getattr(run, name)[self._first :] for run in runs]
            return np.array(arrays) if len(arrays) > 1 else arrays[0][None]

        if first_failure(np.concatenate([run.loglik for run in runs])) is not None:
            for draw, run in enumerate(runs, len(self.lasts)):
                if (period := first_failure(run.loglik)) is not None:
                    self.failures.append((period, draw))
                    _void_after(run, period)
        self.lasts += [run.last for run in runs]
        for moment, mixer in self.mixers.items():
            mixer.add_all(stacked(f"{moment}_mean"), stacked(f"{moment}_cov"))
        self.log_density = np.logaddexp(self.log_density, np.logaddexp.reduce(stacked("loglik")))
        if runs[0].tails is not None:
            tails = stacked("tails")
            weighted = np.repeat(tails[..., 2:], 3, axis=-1)
            weighted[..., :2] += np.log(tails[..., :2])
            self.log_tails = np.logaddexp(self.log_tails, np.logaddexp.reduce(weighted))

    def variables(self, *moments: str) -> dict[str, tuple[Any, Any]]:
        return {k: v for m in moments for k, v in self.mixers[m].variables(m, _MOMENTS[m]).items()}


def filtered(
    case: Case, levels: Floats, rng: np.random.Generator, first: int = 0
) -> tuple[xr.Dataset, list[Floats | None]]:
    """The result from period `first` on, and each draw's last state."""
    runs, count, index = MixedRuns(case, first), len(case.parameters), case.data.y.index
    samples = case.rows if case.data.y.varies else case.rows[:1]
    y = np.mean([case.model.row.y_in(rows[first:]) for rows in samples], axis=0)
    variables, predicted = runs.variables(*_MOMENTS), runs.mixers["predicted_observed"]
    with np.errstate(invalid="ignore", divide="ignore"):
        residual = (y - predicted.mean) / np.sqrt(np.diagonal(predicted.cov, axis1=1, axis2=2))
        variables["residual"] = ("time", "observed_state"), residual
        if np.ndim(runs.log_tails):
            below, above = np.moveaxis(
                np.exp(runs.log_tails[..., :2] - runs.log_tails[..., 2:]), -1, 0
            )
            scores = _normal_scores(below, above, case.model.observation.is_discrete, rng)
            variables["quantile_residual"] = ("time", "observed_state"), scores + 0 * y
    unseen = np.isnan(y).all(axis=1) & np.isfinite(runs.log_density)
    variables["loglik"] = "time", np.where(unseen, 0.0, runs.log_density - np.log(count))
    if len(levels):
        for name, values in zip(risk.NAMES, risk.of_predictions(case, levels, first)):
            values[np.isneginf(runs.log_density)] = np.nan
            variables[name] = risk.DIMS, values
    result = labelled(variables, index[first:], case.model.states, case.data.series, levels)
    if runs.failures:
        (period, draw), share = min(runs.failures), f" for {len(runs.failures)} of {count} draws"
        warn(case.message(period, case.parameters[draw], share if count > 1 else ""))
        result.attrs["failed_at"] = str(index[period])
    return result, runs.lasts


def _normal_scores(
    below: Floats, above: Floats, is_discrete: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Normal quantiles from the nearer tail. A count's own probability is split at random."""
    if is_discrete.any():
        own, share = np.where(is_discrete, 1 - below - above, 0), rng.random(below.shape)
        below, above = below + share * own, above + (1 - share) * own
    return np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))


def smoothed(case: Case, draws: int, rng: np.random.Generator) -> xr.Dataset:
    mixer, paths, diagnostics = MomentMixer(), [], []
    for draw, count in case.shares(draws, "Smoothing"):
        with case.explained(draw):
            run = case.engine.smooth(case.parameters[draw], case.rows[draw], count, rng)
        mixer.add(run.mean, run.cov)
        paths.append(run.paths)
        diagnostics.append(run.diagnostics)
    variables = mixer.variables("state", "state")
    variables["states"] = ("draw", "time", "state"), np.concatenate(paths)
    variables |= {key: ((), np.mean([d[key] for d in diagnostics])) for key in diagnostics[0]}
    return labelled(variables, case.data.y.index, case.model.states, case.data.series)
