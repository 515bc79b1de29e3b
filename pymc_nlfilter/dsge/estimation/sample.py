"""The data as the likelihood takes them: selected, logged and demeaned as the options say."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_nlfilter.dsge.estimation.datafiles import period_of
from pymc_nlfilter.dsge.estimation.options import CommandOptions
from pymc_nlfilter.errors import DataError, warn
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import is_dated, label


class SelectedSample(NamedTuple):
    """The data, and what the slopes of trends are multiplied by in their first period."""

    y: pd.DataFrame
    first_time: float


def _span(date: Any) -> pd.Period | None:
    """The year, quarter, month or day that a date names."""
    try:
        return period_of(date) or pd.Period(str(date).removesuffix(" 00:00:00"))
    except ValueError:
        return None


def _number(table: Table, name: str, place: Any) -> int:
    """Dynare's number, from 1, of the observation that a number or a date stands for."""
    if isinstance(place, int):
        return place
    times, period = table.times, _span(place)
    if period is not None and times is not None and is_dated(times):
        is_periods = isinstance(times, pd.PeriodIndex)
        starts = times.to_timestamp() if is_periods else pd.DatetimeIndex(times).tz_localize(None)
        rows = np.flatnonzero((starts >= period.start_time) & (starts <= period.end_time))
        if len(rows):
            return int(rows[0 if name == "first_obs" else -1]) + 1
    raise DataError(
        f"{name} is {place}, but the data, which run from {label(table.index[0])} to "
        f"{label(table.index[-1])}, have no such date. Give the number of an observation, from 1."
    )


def _rows(table: Table, options: CommandOptions) -> slice:
    first, count = _number(table, "first_obs", options.first_obs), len(table.values)
    ends = {first + options.nobs - 1} if options.nobs else set()
    if options.last_obs is not None:
        ends.add(_number(table, "last_obs", options.last_obs))
    if len(ends) > 1:
        raise DataError("nobs and last_obs end the sample in different periods. Drop one.")
    last = max(ends, default=count)
    if not first <= last <= count:
        raise DataError(
            f"first_obs, nobs and last_obs ask for observations {first} to {last}, but the data "
            f"have {count}. The options apply to data= too: override them if it is cut already."
        )
    if options.presample > last - first:
        raise DataError(
            f"presample={options.presample} leaves none of the {last - first + 1} periods for the "
            "likelihood. Lower it."
        )
    return slice(first - 1, last)


def prepared(table: Table, names: tuple[str, ...], options: CommandOptions) -> SelectedSample:
    if table.values.shape[1] != len(names):
        raise DataError(
            f"The data have {table.values.shape[1]} columns, but varobs has {len(names)}: "
            f"{', '.join(names)}. Give one column each, with the periods as rows."
        )
    rows = _rows(table, options)
    # Dates may come from a column.
    index = table.index if table.has_labels or table.times is None else table.times
    chosen = Table(table.values[rows], index[rows], names)
    y, first_time = pd.DataFrame(chosen.values, chosen.index, list(names)), rows.start + 1.0
    if empty := [name for name in names if y[name].isna().all()]:
        warn(f"The data have no value of {', '.join(empty)} in the periods that are used.")
    if options.loglinear and not options.logdata:
        if (chosen.values <= 0).any():
            raise DataError(
                f"loglinear takes the logarithm of the data, but they are not positive "
                f"{chosen.locate(chosen.values <= 0)}. If they are in logarithms already, add "
                "logdata."
            )
        y = np.log(y)
    if options.prefilter:
        # Trends are centred too.
        y, first_time = y - y.mean(), (1 - len(y)) / 2
    return SelectedSample(y, first_time)
