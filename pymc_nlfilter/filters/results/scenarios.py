"""Conditional forecasts: what is pinned, which shocks may adjust, and the labelled result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import ApproximationWarning, DataError, ModelError, warn
from pymc_nlfilter.filters.engine import require_success
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.filters.results.forecasts import continued
from pymc_nlfilter.filters.results.steering import Paths, Steering, Unmet
from pymc_nlfilter.kernels.spectra import root_of
from pymc_nlfilter.statespace.data import observations
from pymc_nlfilter.statespace.data.requirements import Requirements
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import label
from pymc_nlfilter.statespace.model import Model
from pymc_nlfilter.statespace.simulation import all_seen
from pymc_nlfilter.statespace.traced import Hidden

# Weighted paths: how many for each one asked for, the fewest, and the least useful share.
_OVERSAMPLING, _FEWEST_PATHS, _COLLAPSE = 10, 200, 0.02


@dataclass(frozen=True, eq=False)
class Scenario:
    """`targets` is (periods, states and then series), with NaN where they are free.

    `directions`, (draws, shocks, adjusting shocks), are orthonormal in `w`. None if all adjust.
    """

    targets: Floats
    directions: Floats | None


def read(ssm: Model, case: Case, future: pd.Index, conditions: Any, using: Any) -> Scenario:
    if conditions is None:
        raise ValueError("using= names the shocks that meet conditions, so it needs conditions=.")
    if case.data.units is not None:
        raise ModelError("Conditions are for one unit. Forecast that unit with its own model.")
    model, series = case.model, case.data.series
    table = observations.read(conditions, "conditions")
    # A name that is both a series and a state, as in a DSGE model, pins the series.
    places = {name: i for i, name in enumerate(model.states) if not isinstance(name, Hidden)}
    places |= {name: len(model.states) + i for i, name in enumerate(series)}
    if not table.columns or not set(table.columns) <= set(places):
        raise DataError(
            f"conditions must have columns named after series or states, not {table.columns}. "
            f"Choose from {', '.join(places)}."
        )
    rows = _periods_of(table, future)
    targets = np.full((rows.max() + 1, len(model.states) + len(series)), np.nan)
    targets[np.ix_(rows, [places[name] for name in table.columns])] = table.values
    pinned = Table(targets[:, len(model.states) :], future[: len(targets)], series)
    Requirements.of(model).check_values(pinned)
    if using is None and model.shock_dist is not None:
        raise ModelError(
            "The distribution given conditions is known for normal shocks only, and the model has "
            "shock_dist=. Name the shocks that adjust with using=."
        )
    return Scenario(targets, None if using is None else _directions(ssm, case, using))


def _periods_of(table: Table, future: pd.Index) -> np.ndarray:
    if not table.has_labels:
        if len(table.index) > len(future):
            raise DataError(
                f"conditions has {len(table.index)} rows for a forecast of {len(future)} periods."
            )
        return np.arange(len(table.index))
    rows = future.get_indexer(table.index)
    if (rows < 0).any():
        rows = future.astype(str).get_indexer(table.index.astype(str))
    if (rows < 0).any():
        raise DataError(
            f"conditions has a row for {label(table.index[np.argmax(rows < 0)])}, but the forecast "
            f"runs from {label(future[0])} to {label(future[-1])}. Use those labels, or none."
        )
    return rows


def _directions(ssm: Model, case: Case, using: Any) -> Floats:
    shocks, names = case.model.shocks, [using] if isinstance(using, str) else list(using)
    if not names or not set(names) <= set(shocks):
        raise ValueError(f"using must be some of {', '.join(shocks)}, not {using!r}.")
    forms = ssm._closed_forms()
    loadings = forms.loadings(case.at, case.limit) if forms else np.eye(len(shocks))[None]
    chosen = [i for i, name in enumerate(shocks) if name in names]
    if not loadings[:, chosen].any(axis=-1).all():
        raise ModelError(f"A shock in using={using!r} has no variance, so it cannot adjust.")
    return np.linalg.qr(np.linalg.pinv(loadings)[..., chosen]).Q


def steered_paths(
    case: Case, future: pd.Index, scenario: Scenario, draws: int, rng: np.random.Generator
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """The states and the observations, and the means of both."""
    model, parts = case.engine.model.onward, []
    for draw, count in case.shares(draws, "Forecasting"):
        given = case.parameters[draw], case.last_seen(draw), case.future_blocks(draw)
        steering = Steering(model, *given, scenario.targets, rng)
        directions = None if scenario.directions is None else _own(scenario.directions, draw)
        try:
            with case.explained(draw):
                parts.append(_steer(steering, case, draw, directions, count))
        except Unmet as unmet:
            names = [[*model.states, *case.data.series][place] for place in unmet.places]
            raise ModelError(
                f"The conditions on {', '.join(names)} at {label(future[unmet.period])} "
                f"cannot be met: {unmet.reason}."
            ) from None
    if (share := min(part.effective_share for part in parts)) < _COLLAPSE:
        warn(
            f"The conditions are so unlikely that the paths' weights are worth {share:.1%} "
            "of their number. Pin less, or name the shocks that adjust with using=.",
            ApproximationWarning,
        )
    paths, n = np.concatenate([part.paths for part in parts]), len(model.states)
    later = continued(case, paths[:, -1, :n], all_seen(paths[:, -1, n:].T), paths.shape[1], rng)
    paths = np.concatenate([paths, np.concatenate(later, axis=-1)], axis=1)
    mean = np.mean(paths if parts[0].mean is None else [part.mean for part in parts], axis=0)
    return (paths[..., :n], paths[..., n:]), (mean[:, :n], mean[:, n:])


def _own(directions: Floats, draw: int) -> Floats:
    return directions[draw if len(directions) > 1 else 0]


def _steer(
    steering: Steering, case: Case, draw: int, directions: Floats | None, count: int
) -> Paths:
    if steering.model.has_gaussian_future and len(case.rows[draw]):
        if case.lasts is None:
            mean, cov = case.engine.last_moments(case.parameters[draw], case.rows[draw])
        else:
            require_success((run := case.run(draw)).loglik)
            mean, cov = run.state_mean[-1], run.state_cov[-1]
        return steering.linear(mean, root_of(cov, cov), directions, count)
    if directions is not None:
        return steering.by_surprises(case.last_states(draw, count, steering.rng).T, directions)
    starts = case.last_states(draw, max(_OVERSAMPLING * count, _FEWEST_PATHS), steering.rng)
    return steering.by_weights(starts.T, count)
