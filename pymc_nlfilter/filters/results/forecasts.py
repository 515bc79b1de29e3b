"""Forecasts: the periods that follow the data, and paths drawn over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError, require_count
from pymc_nlfilter.filters.results import risk
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.filters.results.estimates import MixedRuns, MomentMixer
from pymc_nlfilter.statespace.data.observations import align
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import check_index, following_labels, label
from pymc_nlfilter.statespace.simulation import labelled, owners, simulator, spread
from pymc_nlfilter.statespace.traced import Continuation, TracedModel
from pymc_nlfilter.tracing.expression import depends_on


@dataclass(frozen=True, eq=False)
class Horizon:
    """The future's labels and inputs, and the inputs of the sample before it."""

    index: pd.Index
    inputs: Floats
    past_inputs: Table | None


def plan(sample: Table, periods: Any, inputs: Table | None, calendar: pd.Index) -> Horizon:
    """`calendar` is the sample's index, with any earlier labels before it."""
    if np.ndim(periods):
        count, index = len(periods), _given_labels(periods, sample.index)
    else:
        require_count("periods", periods)
        count, index = periods, following_labels(calendar, periods)
    past = future = None
    if inputs is not None and inputs.n_own == inputs.values.shape[1]:
        # The model's own inputs end with the sample, and nothing reads them after it.
        past, future = inputs, Table(np.zeros((count, inputs.n_own)), pd.RangeIndex(count), None)
    elif inputs is not None:
        by_label = sample.has_labels and inputs.has_labels
        past, future = _split(inputs, sample.index, by_label)
        if by_label and index is not None and len(future.index):
            future = replace(future, values=align(future, index, by_label=True), index=index)
        if len(future.index) < count:
            raise DataError(
                f"A forecast of {count} periods needs future inputs, but inputs has "
                f"{len(future.index)} rows after the sample. Append the future's rows."
            )
        future = future.cut(slice(count))
        index = future.index if index is None and by_label else index
    index = pd.RangeIndex(1, count + 1) if index is None else index
    return Horizon(index, align(future, index, by_label=False), past)


def _given_labels(periods: Any, sample: pd.Index) -> pd.Index:
    index = pd.Index(periods)
    if not len(index):
        raise DataError("periods has no labels. Give the future's labels, or their number.")
    if isinstance(sample, pd.DatetimeIndex) and index.inferred_type in ("string", "date"):
        index = pd.DatetimeIndex(index, tz=sample.tz)
    check_index(index, "periods")
    if index.dtype.kind == sample.dtype.kind and sample.dtype.kind != "O":
        check_index(sample[-1:].append(index), "The sample followed by periods")
    return index


def _split(inputs: Table, sample: pd.Index, by_label: bool) -> tuple[Table, Table]:
    """The inputs up to the end of the sample, and those after it."""
    end = inputs.index.get_indexer(sample[-1:])[0] + 1 if by_label else len(sample)
    if not end:
        raise DataError(f"inputs has no row for {label(sample[-1])}. It must cover every period.")
    return inputs.cut(slice(end)), inputs.cut(slice(end, None))


def free_paths(case: Case, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """States and observations, (draws, periods, ...)."""
    starts = []
    for draw, count in case.shares(draws, "Forecasting"):
        with case.explained(draw):
            starts.append(case.last_states(draw, count, rng))
    seen = _by_path(case, draws, lambda draw: case.last_seen(draw)[:, 0])
    return continued(case, np.concatenate(starts), seen, 0, rng)


def continued(
    case: Case, states: Floats, seen: Floats, first: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Paths from the future's period `first` on, after these states and observations."""
    inputs, steps = (
        _by_path(case, len(states), case.future_blocks),
        simulator(case.engine.model.onward),
    )
    return steps.run(
        rng, spread(case.parameters, len(states)), states, inputs[first:], last_seen=seen
    )


def _by_path(case: Case, draws: int, of_draw: Callable[[int], Floats]) -> Floats:
    """With a last axis for the paths, of length 1 unless the data depend on the parameters."""
    own = owners(len(case.parameters), draws) if case.model.row.varies else [0]
    return np.stack([of_draw(draw) for draw in own], axis=-1)


@dataclass(frozen=True, eq=False)
class ForecastExtras:
    """What is asked of a forecast beside its paths."""

    levels: Floats
    moments: bool
    cumulative: bool


def result(
    case: Case,
    index: pd.Index,
    paths: tuple[Floats, Floats],
    request: ForecastExtras,
    means: tuple[Floats, Floats] | None = None,
) -> xr.Dataset:
    """The filter itself describes as many periods as it can, and the paths describe the others.

    `means` are those of the states and the observations under conditions.
    """
    states, observed = paths[0], np.cumsum(paths[1], axis=1) if request.cumulative else paths[1]
    variables: dict[str, tuple[Any, Any]] = {
        "states": (("draw", "time", "state"), states),
        "observed": (("draw", "time", "observed_state"), observed),
    }
    n_known = 0
    if means is not None:
        observed_mean = np.cumsum(means[1], axis=0) if request.cumulative else means[1]
        variables["state_mean"] = ("time", "state"), means[0]
        variables["observed_mean"] = ("time", "observed_state"), observed_mean
    elif (request.moments or len(request.levels)) and not case.model.offers(Continuation):
        n_known = 1 if request.cumulative or _reads_y_prev(case.model) else len(index)
        longer, first = case.extended(n_known), len(case.rows[0])
    if request.moments:
        variables |= _drawn_moments(states, "predicted_state", "state")
        variables |= _drawn_moments(observed, "predicted_observed", "observed_state")
    if request.moments and n_known:
        known = MixedRuns(longer, first).variables("predicted_state", "predicted_observed")
        for name, (_, values) in known.items():
            variables[name][1][:n_known] = values
    if len(request.levels):
        figures = risk.of_paths(observed, request.levels)
        if n_known:
            exact = risk.of_predictions(longer, request.levels, first)
            for figure, values in zip(figures, (*exact, np.zeros(1), np.zeros(1))):
                figure[:n_known] = values
        names = [*risk.NAMES, *(f"{name}_se" for name in risk.NAMES)]
        variables |= {name: (risk.DIMS, figure) for name, figure in zip(names, figures)}
    return labelled(variables, index, case.model.states, case.data.series, request.levels)


def _drawn_moments(paths: Floats, name: str, dim: str) -> dict[str, tuple[Any, Any]]:
    mixer, gaps = MomentMixer(), np.moveaxis(paths - paths.mean(axis=0), 0, -1)
    mixer.add(paths.mean(axis=0), gaps @ np.swapaxes(gaps, 1, 2) / len(paths))
    return mixer.variables(name, dim)


def _reads_y_prev(model: TracedModel) -> bool:
    """If so, a period without data is not the same as one whose data are yet to be drawn."""
    lagged = [model.row.y_prev, model.row.seen_prev]
    return depends_on([model.transition, *model.observation.parameters], lagged)
