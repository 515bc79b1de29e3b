"""Forecasts: the periods that follow the data, and paths drawn over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError, require_count
from pymc_nlfilter.filters.diagnosis import Diagnosis
from pymc_nlfilter.filters.engine import Engine
from pymc_nlfilter.filters.results.estimates import explained, shares
from pymc_nlfilter.statespace.data.observations import Data, align
from pymc_nlfilter.statespace.data.requirements import Requirements
from pymc_nlfilter.statespace.data.rows import with_previous
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import check_index, following_labels, label
from pymc_nlfilter.statespace.model import Model, read_observations
from pymc_nlfilter.statespace.simulation import labelled_paths, simulator, spread


@dataclass(frozen=True, eq=False)
class Horizon:
    """The future's labels and inputs, and the inputs of the sample before it."""

    index: pd.Index
    inputs: Floats
    past_inputs: Table | None

    def blocks(self, data: Data) -> Floats:
        """The future's `u` and `u_prev`."""
        return with_previous(np.vstack([data.inputs[-1:], self.inputs]))[1:]


def plan(ssm: Model, y: Any, periods: Any, inputs: Table | None) -> Horizon:
    sample = read_observations(ssm, y)
    if np.ndim(periods):
        count, index = len(periods), _given_labels(periods, sample.index)
    else:
        require_count("periods", periods)
        count, index = periods, following_labels(sample.index, periods)
    past = future = None
    if inputs is not None:
        by_label = sample.has_labels and inputs.has_labels
        past, future = _split(inputs, sample.index, by_label)
        if by_label and index is not None and len(future.index):
            future = Table(align(future, index, by_label=True), index, future.columns)
        if len(future.index) < count:
            raise DataError(
                f"A forecast of {count} periods needs future inputs, but inputs has "
                f"{len(future.index)} rows after the sample. Append the future's rows."
            )
        future = Table(future.values[:count], future.index[:count], future.columns)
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
    past = Table(inputs.values[:end], inputs.index[:end], inputs.columns)
    return past, Table(inputs.values[end:], inputs.index[end:], inputs.columns)


def last_seen(data: Data) -> Floats:
    """The last period's `y` and `seen`, as a column."""
    return data.rows[-1, : 2 * len(data.series), None]


def draw(
    diagnosis: Diagnosis,
    engine: Engine,
    horizon: Horizon,
    parameters: Floats,
    draws: int,
    rng: np.random.Generator,
) -> xr.Dataset:
    model, data, starts = engine.model, diagnosis.data, []
    Requirements.of(model).check_gaps(data.y)
    for vector, count in shares(parameters, draws, "Forecasting"):
        with explained(diagnosis, vector):
            starts.append(engine.last_states(vector, data.rows, count, rng))
    paths = simulator(model).run(
        rng,
        spread(parameters, draws),
        np.concatenate(starts),
        horizon.blocks(data)[..., None],
        last_seen=last_seen(data),
    )
    return labelled_paths(paths, horizon.index, model.states, data.series)
