"""A filter's last state, stored in its result so that a later call can go on from there.

It is one attribute of plain text, because that adds no dimension and survives every netCDF writer:
base64 of a NumPy archive without pickles. Only the filter that wrote a state knows its meaning.
"""

import base64
import io
import itertools
import zipfile
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.errors import DataError, ModelError, warn
from pymc_nlfilter.filters.results.cases import Case
from pymc_nlfilter.native import cache
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import following_labels, is_dated, label, left_out
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import linearize

ATTRIBUTE, _FORMAT = "last_state", 1
# So many of the sample's first and last rows are kept, to recognise them and their calendar.
_KEPT_ROWS = 8
_AGAIN = "Run filter on the whole sample again."


@dataclass(frozen=True, eq=False)
class Stored:
    format: Any
    filter: Any
    model: Any
    # For each draw, a number that changes with any parameter.
    marks: Floats
    # Every unit's and draw's state, end to end, and where each ends.
    states: Floats
    ends: Integers
    last_rows: Floats
    first_values: Floats
    last_values: Floats
    last_times: np.ndarray


def _structure(model: TracedModel) -> str:
    observation = model.observation
    parts = [model.transition, *observation.parameters, model.initial_mean, model.initial_cov]
    return cache.digest(observation.family, model.states, linearize(parts))


def _marks(parameters: Floats) -> Floats:
    weights = 2 + np.sin(np.arange(parameters.shape[1]))
    return np.arcsinh(1e3 * parameters) @ weights


def _as_numbers(times: pd.Index | None, count: int) -> np.ndarray:
    """Dates as UTC, or numbers. Other labels are counted."""
    if times is None or times.hasnans or times.dtype.kind == "m":
        return np.arange(count)
    if not is_dated(times):
        return times.to_numpy()
    dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy()


def store(result: xr.Dataset, case: Case, lasts: list[list[Any]], before: Stored | None) -> None:
    """`lasts` has each unit's list of `FilterPass.last`. Without all of them, nothing is stored."""
    states, y = [last for unit in lasts for last in unit], case.data.y
    if "failed_at" in result.attrs or case.model.row.varies or any(last is None for last in states):
        return
    times, values = _as_numbers(y.times, len(y.index)), y.values
    if before is not None and before.last_times.dtype.kind == times.dtype.kind:
        times, values = np.append(before.last_times, times), np.vstack([before.last_values, values])
    stored = Stored(
        format=_FORMAT,
        filter=case.name,
        model=case.model.once(_structure, _structure),
        marks=_marks(case.parameters),
        states=np.concatenate(states),
        ends=np.cumsum([len(last) for last in states]),
        last_rows=case.rows[0].reshape(len(lasts), len(y.index), -1)[:, -1],
        first_values=y.values[:_KEPT_ROWS] if before is None else before.first_values,
        last_values=values[-_KEPT_ROWS:],
        last_times=times[-_KEPT_ROWS:],
    )
    archive = io.BytesIO()
    np.savez(archive, **vars(stored))
    result.attrs[ATTRIBUTE] = base64.b64encode(archive.getbuffer()).decode()


def read(earlier: Any) -> Stored:
    if not isinstance(earlier, xr.Dataset) or "predicted_state_mean" not in earlier:
        raise TypeError("resume= takes an earlier result of filter.")
    if ATTRIBUTE not in earlier.attrs:
        raise ValueError(
            "This result holds no last state to resume from. It was made by an earlier release, by "
            f"NAIS, by a filter that failed, or it has lost its attrs. {_AGAIN}"
        )
    try:
        archive = np.load(io.BytesIO(base64.b64decode(earlier.attrs[ATTRIBUTE])))
        stored = Stored(**{field.name: archive[field.name] for field in fields(Stored)})
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"The last state in this result is damaged. {_AGAIN}") from None
    if stored.format > _FORMAT:
        raise ValueError("This result was made by a later release. Upgrade pymc_nlfilter.")
    return stored


def new_rows(y: Table, earlier: xr.Dataset, stored: Stored) -> Table:
    """`y`, checked to follow the earlier rows. Without labels of its own it continues theirs."""
    y, old = replace(y, continues=True), stored.last_times
    if not y.has_labels:
        _refuse_repeats(y.values, stored)
        index = following_labels(earlier.get_index("time")[-_KEPT_ROWS:], len(y.index))
        return y if index is None else replace(y, index=index, times=index, is_numbered=True)
    times = _as_numbers(y.times, 0)
    if not len(times) or (times.dtype.kind == "M") != (old.dtype.kind == "M"):
        _refuse_repeats(y.values, stored)
    elif times[0] <= old[-1]:
        raise DataError(
            f"y starts at {label(y.index[0])}, which overlaps the earlier rows: they end at "
            f"{label(pd.Index(old)[-1])}. Give resume= only the rows after that."
        )
    elif not left_out(pd.Index(old)) and (skipped := left_out(pd.Index([*old, times[0]]))):
        warn(f"There is no row for {skipped[0]} between the earlier rows and y. Add one of NaN.")
    return y


def _refuse_repeats(values: Floats, stored: Stored) -> None:
    """Without labels, an overlap shows only in values that are too varied to recur by chance."""
    old = stored.last_values
    for known in (stored.first_values, *(old[start:] for start in range(len(old)))):
        is_varied = (np.nan_to_num(known) % 1 != 0).sum() > 1 or len(np.unique(known)) > 5
        if is_varied and np.array_equal(values[: len(known)], known, equal_nan=True):
            raise DataError(
                "y starts with rows that the earlier result has seen, so they overlap. Give "
                "resume= only the new rows."
            )


def restore(case: Case, stored: Stored) -> list[Case]:
    """`case.by_unit()`, each going on from its stored state."""
    if str(stored.filter) != case.name:
        raise ModelError(f"The earlier result is from {stored.filter}, not from {case.name}.")
    units = case.by_unit()
    is_same = str(stored.model) == case.model.once(_structure, _structure)
    if not is_same or len(units) != len(stored.last_rows):
        raise ModelError(
            f"The earlier result is from another model, or from other parameter values. {_AGAIN}"
        )
    marks = _marks(case.parameters)
    if marks.shape != stored.marks.shape or not np.allclose(marks, stored.marks, 1e-12, 1e-9):
        raise ModelError(
            "The earlier result is from other parameter values. Pass the same at= and "
            f"posterior_draws=. For new parameters: {_AGAIN}"
        )
    bounds = np.append(0, stored.ends).tolist()
    lasts, count = [stored.states[a:b] for a, b in itertools.pairwise(bounds)], len(marks)
    return [
        replace(
            unit,
            rows=[unit.model.row.following(row, unit.rows[0])] * count,
            lasts=lasts[i * count : (i + 1) * count],
            row_before=row,
        )
        for i, (unit, row) in enumerate(zip(units, stored.last_rows))
    ]
