"""Data as people have it, turned into a clean array of doubles with its labels."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types as kinds

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (periods, columns), with NaN for missing. It never shares the caller's memory."""

    values: Floats
    index: pd.Index
    columns: tuple[str, ...] | None

    @property
    def has_labels(self) -> bool:
        return not self.index.equals(pd.RangeIndex(len(self.index)))

    def locate(self, mask: np.ndarray) -> str:
        """Where `mask` is first true, in the user's terms."""
        row, column = np.argwhere(mask)[0]
        name = repr(self.columns[column]) if self.columns else column
        where = f"at {label(self.index[row])}"
        return where if mask.shape[1] == 1 and not self.columns else f"in column {name} {where}"


def label(value: Any) -> str:
    """One index label as users write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"label {value}" if isinstance(value, numbers.Integral) else str(value)


def read_table(data: Any, what: str, names: Sequence[str] | None = None) -> Table:
    """Read `data`, called `what` in errors. Named columns are picked and ordered by `names`."""
    frame = _as_frame(data, what)
    if not frame.size:
        raise DataError(f"{what} has no {'columns' if len(frame) else 'rows'}.")
    if _is_dated(frame.columns):
        raise DataError(f"{what} has dates as columns. Transpose it, so that time comes first.")
    is_named = all(isinstance(name, str) for name in frame.columns)
    if is_named and frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"{what} has two columns named {repeated!r}. Rename or drop one.")
    if is_named and names and (len(names), frame.shape[1]) != (1, 1):
        frame = _pick(frame, names, what)
    check_index(frame.index, what)
    columns = [_as_numbers(column, f"Column {name!r} of {what}") for name, column in frame.items()]
    table = Table(np.column_stack(columns), frame.index, tuple(frame.columns) if is_named else None)
    if np.isinf(table.values).any():
        raise DataError(
            f"{what} is infinite {table.locate(np.isinf(table.values))}. "
            "Correct the value, or mark it as missing with NaN."
        )
    return table


def _as_frame(data: Any, what: str) -> pd.DataFrame:
    if type(data).__module__.partition(".")[0] == "polars":
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        data = pd.DataFrame({c.name or 0: pd.Series(c.to_list(), dtype=object) for c in columns})
    if isinstance(data, xr.DataArray) and data.ndim in (1, 2):
        if "time" in data.dims[1:]:
            raise DataError(f"{what} has time as its second dimension. Transpose it.")
        data = data.to_pandas()
    if isinstance(data, pd.Series | pd.DataFrame):
        return pd.DataFrame(data)
    try:
        array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    except ValueError as error:
        raise DataError(f"{what} cannot be read as a table: {error}") from None
    if array.ndim not in (1, 2):
        raise DataError(
            f"{what} must be an array, Series or DataFrame of shape (periods,) or "
            f"(periods, series), not {type(data).__name__} of shape {array.shape}."
        )
    if np.ma.isMaskedArray(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    return pd.DataFrame(array)


def _pick(frame: pd.DataFrame, names: Sequence[str], what: str) -> pd.DataFrame:
    if missing := [name for name in names if name not in frame.columns]:
        raise DataError(
            f"{what} has no column named {', '.join(map(repr, missing))}. The model needs "
            f"{list(names)} and {what} has {list(frame.columns)}. Rename the columns, or pass an "
            "array to match them by position."
        )
    return frame[list(names)]


def _is_dated(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def check_index(index: pd.Index, what: str) -> None:
    """Refuse labels that are absent, repeated or out of order."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(f"{what} has a MultiIndex. Give it a single index of times.")
    if index.hasnans:
        raise DataError(f"Row {np.argmax(index.isna())} of {what} has no label. Drop or label it.")
    if index.has_duplicates:
        repeated = label(index[index.duplicated()][0])
        raise DataError(f"{what} has {repeated} more than once. Keep one row for each period.")
    times = index
    if index.inferred_type == "string":
        times = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    is_ordered = _is_dated(times) or kinds.is_numeric_dtype(times)
    if is_ordered and not times.hasnans and not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1]))
        raise DataError(
            f"{what} is not in ascending order: {label(index[row + 1])} follows "
            f"{label(index[row])}. Use sort_index(), or reset_index(drop=True) if the rows are "
            "in time order already."
        )


def _as_numbers(column: pd.Series, what: str) -> Floats:
    if kinds.is_numeric_dtype(column) and not kinds.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    present = column.dropna()
    if _is_dated(pd.Index(present.head())):
        raise DataError(f"{what} holds dates. Make it the index with set_index, or drop it.")
    is_number = np.array([_is_number(value) for value in present], dtype=bool)
    if not is_number.all():
        others = present[~is_number].astype(object)
        unreadable = others[pd.to_numeric(others.astype(str), errors="coerce").isna()]
        culprits = unreadable if len(unreadable) else others
        raise DataError(
            f"{what} holds {culprits.iloc[0]!r} at {label(culprits.index[0])}, which is not a "
            "real number. If it came from a CSV file, read it with na_values= and thousands=."
        )
    return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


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
