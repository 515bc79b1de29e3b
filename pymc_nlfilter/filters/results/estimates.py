"""Filtered and smoothed results as labelled datasets, mixed over the draws of a posterior."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ModelError, warn
from pymc_nlfilter.filters.diagnosis import Diagnosis
from pymc_nlfilter.filters.engine import Engine, FilterFailure, FilterPass, first_failure
from pymc_nlfilter.progress import track
from pymc_nlfilter.statespace.simulation import labelled, owners

_MOMENTS = {
    "state": "state",
    "predicted_state": "state",
    "predicted_observed": "observed_state",
}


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


def doubles_filtered(case: Diagnosis, n_vectors: int) -> int:
    """What `filtered` holds at once. Mixing over a posterior takes a few copies."""
    n, k = len(case.model.states), len(case.model.observed)
    return len(case.data.rows) * (2 * n * (n + 1) + k * (k + 6)) * (1 if n_vectors == 1 else 4)


def doubles_smoothed(case: Diagnosis, n_vectors: int, draws: int) -> int:
    """Likewise for `smoothed`, which has the paths as noise, in parts, and joined."""
    n, k = len(case.model.states), len(case.model.observed)
    return len(case.data.rows) * (n * (n + 1) * (1 if n_vectors == 1 else 5) + draws * (3 * n + k))


def filtered(
    diagnosis: Diagnosis, engine: Engine, parameters: Floats, rng: np.random.Generator
) -> xr.Dataset:
    data = diagnosis.data
    mixers = {moment: MomentMixer() for moment in _MOMENTS}
    log_density = np.full(len(data.rows), -np.inf)
    log_tails: Any = -np.inf
    failures = []
    # NaN and -inf mark a failure here, which the warning below reports.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for draw in track(parameters, "Filtering"):
            run = engine.filter(draw, data.rows)
            if (period := first_failure(run.loglik)) is not None:
                failures.append((period, draw))
                _void_after(run, period)
            for moment, mixer in mixers.items():
                mixer.add(getattr(run, f"{moment}_mean"), getattr(run, f"{moment}_cov"))
            log_density = np.logaddexp(log_density, run.loglik)
            if run.tails is not None:
                weighted = np.repeat(run.tails[..., 2:], 3, axis=-1)
                weighted[..., :2] += np.log(run.tails[..., :2])
                log_tails = np.logaddexp(log_tails, weighted)
        predicted = mixers["predicted_observed"]
        variance = np.diagonal(predicted.cov, axis1=1, axis2=2)
        residual = (data.y.values - predicted.mean) / np.sqrt(variance)
    variables = {
        k: v for m, dim in _MOMENTS.items() for k, v in mixers[m].variables(m, dim).items()
    }
    variables["residual"] = ("time", "observed_state"), residual
    if np.ndim(log_tails):
        below, above = np.moveaxis(np.exp(log_tails[..., :2] - log_tails[..., 2:]), -1, 0)
        quantiles = _normal_scores(below, above, engine.model.observation.is_discrete, rng)
        quantiles[np.isnan(data.y.values)] = np.nan
        variables["quantile_residual"] = ("time", "observed_state"), quantiles
    unseen = np.isnan(data.y.values).all(axis=1) & np.isfinite(log_density)
    variables["loglik"] = "time", np.where(unseen, 0.0, log_density - np.log(len(parameters)))
    result = labelled(variables, data.y.index, engine.model.states, data.series)
    if failures:
        draws = f" for {len(failures)} of {len(parameters)} draws" if len(parameters) > 1 else ""
        period, draw = min(failures, key=lambda failure: failure[0])
        warn(diagnosis.message(period, draw, draws))
        result.attrs["failed_at"] = str(data.y.index[period])
    return result


def _normal_scores(
    below: Floats, above: Floats, is_discrete: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Normal quantiles from the nearer tail. A count's own probability is split at random."""
    if is_discrete.any():
        own, share = np.where(is_discrete, 1 - below - above, 0), rng.random(below.shape)
        below, above = below + share * own, above + (1 - share) * own
    return np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))


@contextlib.contextmanager
def explained(diagnosis: Diagnosis, parameters: Floats) -> Iterator[None]:
    """Turns a `FilterFailure` at these parameters into an error that gives its cause."""
    try:
        yield
    except FilterFailure as failure:
        raise ModelError(diagnosis.message(failure.period, parameters)) from None


def shares(parameters: Floats, draws: int, what: str) -> Iterator[tuple[Floats, int]]:
    """Each vector of parameters, and how many of `draws` paths it is to supply."""
    counts = np.bincount(owners(len(parameters), draws), minlength=len(parameters))
    return zip(track(parameters, what), counts.tolist())


def smoothed(
    diagnosis: Diagnosis, engine: Engine, parameters: Floats, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    data = diagnosis.data
    mixer, paths, diagnostics = MomentMixer(), [], []
    for draw, count in shares(parameters, draws, "Smoothing"):
        with explained(diagnosis, draw):
            run = engine.smooth(draw, data.rows, count, rng)
        mixer.add(run.mean, run.cov)
        paths.append(run.paths)
        diagnostics.append(run.diagnostics)
    variables = mixer.variables("state", "state")
    variables["states"] = ("draw", "time", "state"), np.concatenate(paths)
    variables |= {key: ((), np.mean([d[key] for d in diagnostics])) for key in diagnostics[0]}
    return labelled(variables, data.y.index, engine.model.states, data.series)
