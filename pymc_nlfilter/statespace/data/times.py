"""When each row is: dates however they are spelled, their order, and periods that are left out."""

import numbers
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as kinds
from pandas.tseries.api import guess_datetime_format

from pymc_nlfilter.errors import DataError

_MONTH_NAMES = "%b %Y", "%B %Y", "%b-%Y", "%Y-%b", "%Y %b", "%m/%Y", "%m.%Y", "%m-%Y", "%Y/%m"
_SHORT_YEARS = "%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%y", "%b-%y"
_OTHERS = "%b %d, %Y", "%B %d, %Y", "%d %b %Y", "%d %B %Y", "%d%b%Y"
# A year and the number of a part of it, and how many months or days such a part has.
_PARTS = {
    r"(?P<year>\d{4})[-:. _]?Q0?(?P<part>[1-4])": ("months", 3),
    r"Q(?P<part>[1-4])[-:./ _]?(?P<year>\d{4})": ("months", 3),
    r"(?P<part>[1-4])Q[- ]?(?P<year>\d{4})": ("months", 3),
    r"(?P<year>\d{4})[:.]0?(?P<part>[1-4])": ("months", 3),
    r"(?P<year>\d{4})(?:[-: _]?M|:)(?P<part>\d\d?)": ("months", 1),
    r"(?P<year>\d{4})[- ]?[HS](?P<part>[12])": ("months", 6),
    r"(?P<year>\d{4})[- ]?W(?P<part>\d\d?)": ("days", 7),
}
_NAME_OF_TIMES = re.compile(
    r"(.*[_ ])?(date|day|time|datetime|timestamp|month|year|period|yyyymm(dd)?)|index|unnamed: 0"
)
_YEARS = 1800, 2200


def label(value: Any) -> str:
    """One index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"label {value}" if isinstance(value, numbers.Integral) else str(value)


def is_dated(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def times_of(labels: pd.Index) -> pd.Index | None:
    """The labels as dates or numbers, missing where they are neither; None if most are neither.

    Text that has several readings, such as 01/02/2021, gets one that is in order if there is one.
    """
    if is_dated(labels) or kinds.is_numeric_dtype(labels) or kinds.is_timedelta64_dtype(labels):
        return labels
    text = labels.astype(str).str.strip()
    if not text[:50].str.contains(r"\d").any():
        return None
    best, best_merit = None, (len(labels) // 2 + 1, False, -np.inf)
    for reading in _readings(text):
        known = reading.dropna()
        # Month and day the wrong way round can be in order too, but then they step unevenly.
        merit = len(known), known.is_monotonic_increasing, -_unevenness(known)
        if merit > best_merit:
            best, best_merit = reading, merit
        if merit >= (len(labels), True, -1.2):
            break
    return best


def _unevenness(times: pd.Index) -> float:
    steps = abs(times[1:] - times[:-1])
    return steps.max() / steps.min() if len(steps) and times.is_unique else len(steps)


def _readings(text: pd.Index) -> Iterator[pd.Index]:
    for pattern, (unit, length) in _PARTS.items():
        if text[:50].str.fullmatch(pattern, case=False).any():
            yield _parts_of_years(text.str.extract(f"^{pattern}$", flags=re.I), unit, length)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        samples = text[[0, len(text) // 2, -1]]
        guesses = [guess_datetime_format(s, dayfirst=d) for s in samples for d in (False, True)]
    forms = ["ISO8601", *filter(None, guesses), *_MONTH_NAMES, *_OTHERS, *_SHORT_YEARS]
    for form in dict.fromkeys(forms):
        if pd.to_datetime(samples, format=form, errors="coerce", utc=True).notna().any():
            times = pd.to_datetime(text, format=form, errors="coerce", utc=True).tz_localize(None)
            yield _across_centuries(times) if form in _SHORT_YEARS else times
    yield pd.to_numeric(text, errors="coerce")


def _parts_of_years(found: pd.DataFrame, unit: str, length: int) -> pd.Index:
    passed = length * (found["part"].astype(float) - 1)
    month, days = (1 + passed, 0 * passed) if unit == "months" else (1 + 0 * passed, passed)
    fields = pd.DataFrame({"year": found["year"].astype(float), "month": month, "day": 1})
    return pd.Index(pd.to_datetime(fields, errors="coerce") + pd.to_timedelta(days, unit="D"))


def _across_centuries(times: pd.DatetimeIndex) -> pd.Index:
    """A year of two digits is in the century that keeps it next to its neighbours."""
    fields = pd.DataFrame({"year": times.year, "month": times.month, "day": times.day}, dtype=float)
    if times.notna().any():
        years = np.unwrap(fields["year"].dropna(), period=100)
        fields.loc[times.notna(), "year"] = years - 100 * (years.max() > 2068)
    return pd.Index(pd.to_datetime(fields, errors="coerce"))


def check_index(index: pd.Index, what: str) -> pd.Index | None:
    """Refuse labels that are absent, repeated or out of order, and return their `times_of`."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(f"{what} has a MultiIndex. Give it a single index of times.")
    if index.hasnans:
        raise DataError(f"Row {np.argmax(index.isna())} of {what} has no label. Drop or label it.")
    if index.has_duplicates:
        repeated = label(index[index.duplicated()][0])
        raise DataError(f"{what} has {repeated} more than once. Keep one row for each period.")
    times = times_of(index)
    if times is not None:
        remedy = " If the rows are in order and only their labels are not, drop the labels."
        _check_order(times, index, what, remedy)
    return times


def _check_order(times: pd.Index, labels: pd.Index, what: str, remedy: str = "") -> None:
    times, labels = times[times.notna()], labels[times.notna()]
    if not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1]))
        raise DataError(
            f"{what} is not in ascending order: {label(labels[row + 1])} follows "
            f"{label(labels[row])}. Put the table in order of date as you downloaded it, before "
            "you compute returns, growth rates or lags. Those of a newest-first table have the "
            f"wrong sign, which sorting them afterwards does not mend.{remedy}"
        )


def dates_in(column: pd.Series) -> pd.Index | None:
    """The times in a column of dates, or of text that spells them; None for any other column."""
    if kinds.is_numeric_dtype(column) or not column.notna().any():
        return None
    is_present = column.notna().to_numpy()
    values = pd.Index(column[is_present].tolist(), tupleize_cols=False)
    is_text = values.inferred_type == "string"
    if is_text and pd.to_numeric(values, errors="coerce").notna().mean() > 0.5:
        return None
    times = times_of(values) if is_text or is_dated(values) else None
    if times is None or not is_dated(times):
        return None
    return pd.Index(pd.Series(times, np.flatnonzero(is_present)).reindex(range(len(column))))


def check_time_columns(frame: pd.DataFrame, what: str) -> pd.Index | None:
    """Refuse rows that are out of order by their own dates, and return those dates."""
    dated, numbered = [], []
    for name, column in frame.items():
        if (times := dates_in(column)) is not None:
            dated += [(name, times, pd.Index(column))] if times.nunique() > 1 else []
        elif _NAME_OF_TIMES.fullmatch(str(name).strip().lower()):
            numbered.append((name, pd.Index(pd.to_numeric(column, errors="coerce"))))
    # Other dates, such as those of a bond's maturity, need not be in order.
    for _, times, _ in dated:
        if times.dropna().is_monotonic_increasing:
            return times
    for name, times, labels in dated:
        _check_order(times, labels, f"{what}, by its column {name!r},")
    # Under such a name there may also be a duration, so only a steady fall is taken for dates.
    for name, times in numbered:
        if times.dropna().is_monotonic_decreasing and times.min() >= _YEARS[0]:
            _check_order(times, times, f"{what}, by its column {name!r},")
    return next((t for _, t in numbered if t.is_unique and t.is_monotonic_increasing), None)


def left_out(times: pd.Index) -> tuple[str, int] | None:
    """The first week, month, quarter or year that a calendar of them skips, and how many it does.

    Days are not judged, because markets close.
    """
    calendar = _calendar(times) if len(times) > 2 and not times.hasnans else None
    if calendar is None:
        return None
    numbers, unit = calendar
    steps = np.diff(numbers)
    step, usual = int(steps.min()), (7,) if unit == "D" else (1, 3, 6, 12)
    if step not in usual or (steps % step).any() or not 0 < (steps > step).mean() <= 0.5:
        return None
    first = pd.Period(ordinal=int(numbers[np.argmax(steps > step)]) + step, freq=unit)
    return str(first.asfreq({3: "Q", 12: "Y"}.get(step, unit))), int((steps // step - 1).sum())


def _calendar(times: pd.Index) -> tuple[np.ndarray, str] | None:
    """Each time's number of months, "M", or else of days, "D", since 1970."""
    if kinds.is_numeric_dtype(times):
        return _calendar_of_numbers(times.to_numpy(dtype=float))
    if not is_dated(times):
        return None
    dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if not isinstance(dates, pd.DatetimeIndex):
        dates = pd.to_datetime(dates, utc=True, errors="coerce")
    dates = dates.tz_localize(None)
    months = dates.to_period("M").asi8
    # The first or last trading day of a month moves by a few days.
    is_anchored = any(np.ptp(day) <= 4 for day in (dates.day, dates.days_in_month - dates.day))
    if is_anchored and np.diff(months).all():
        return months, "M"
    return dates.to_period("D").asi8, "D"


def _calendar_of_numbers(numbers: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Years, which may have fractions, as in 1995.25, or dates written as 199504 or 19950430."""
    if _YEARS[0] <= numbers[0] and numbers[-1] <= _YEARS[1]:
        months = 12 * (numbers - 1970)
        return (months.round(), "M") if np.allclose(months, months.round(), 0, 0.07) else None
    for form, scale in (("%Y%m", 1e2), ("%Y%m%d", 1e4)):
        if _YEARS[0] <= numbers[0] / scale and numbers[-1] / scale <= _YEARS[1]:
            dates = pd.to_datetime(numbers.astype(int).astype(str), format=form, errors="coerce")
            return None if dates.hasnans else _calendar(dates)
    return None


def following_labels(index: pd.Index, periods: int) -> pd.Index | None:
    """The labels that continue a regular index; None if it is irregular."""
    if isinstance(index, pd.DatetimeIndex):
        step = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        return pd.date_range(index[-1], periods=periods + 1, freq=step)[1:] if step else None
    if isinstance(index, pd.PeriodIndex):
        following = pd.period_range(index[0], periods=len(index) + periods, freq=index.freq)
        return following[len(index) :] if following[: len(index)].equals(index) else None
    if not kinds.is_numeric_dtype(index):
        return None
    steps = np.diff(index.to_numpy()) if len(index) > 1 else np.ones(1, dtype=int)
    is_regular = np.allclose(steps, steps[0], rtol=1e-9, atol=0)
    return pd.Index(index[-1] + steps[0] * np.arange(1, periods + 1)) if is_regular else None


def plottable(index: pd.Index) -> Any:
    """Labels that matplotlib can place on an axis."""
    if index.inferred_type == "period":
        return pd.PeriodIndex(index).to_timestamp()
    if index.inferred_type == "string":
        dates = times_of(index)
        return np.arange(len(index)) if dates is None or dates.hasnans else dates
    return index
