"""Any container of data as a DataFrame, with nothing lost: neither labels nor masks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.times import check_index

# The name of the first level of columns that were an axis of their own.
UNIT_LEVEL = "the second of three axes"


def as_frame(data: Any, what: str) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        return pd.DataFrame({c.name or 0: pd.Series(c.to_list(), dtype=object) for c in columns})
    if isinstance(data, xr.DataArray) and "time" in data.dims[1:2] and data.ndim == 2:
        raise DataError(f"{what} has time as its second dimension. Transpose it.")
    if library == "pyarrow" or (isinstance(data, xr.DataArray) and data.ndim in (1, 2)):
        data = data.to_pandas()
    if isinstance(data, pd.Series | pd.DataFrame):
        return pd.DataFrame(data)
    if isinstance(data, Mapping):
        return _from_columns(data, what)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_columns({name: data[name] for name in data.dtype.names}, what)
    return _from_array(data, what)


def _from_array(data: Any, what: str) -> pd.DataFrame:
    try:
        array = np.asarray(_unmasked(data), object if isinstance(data, list | tuple) else None)
    except ValueError as error:
        raise DataError(f"{what} cannot be read as a table: {error}") from None
    if array.ndim not in (1, 2):
        raise DataError(
            f"{what} must be an array, Series, DataFrame or dict of columns, of shape (periods,) "
            f"or (periods, series), not {type(data).__name__} of shape {array.shape}."
        )
    return pd.DataFrame(array)


def _unmasked(data: Any) -> Any:
    """NaN for what is masked, at any depth of lists: NumPy drops the masks of a list's items."""
    if isinstance(data, list | tuple):
        return [_unmasked(item) for item in data]
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.nan, np.asarray(data))[()]
    return data


def _from_columns(given: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """Labelled columns are joined by label, and the others by position."""
    columns = {
        name: _column(values, f"Column {name!r} of {what}") for name, values in given.items()
    }
    plain = {n: c for n, c in columns.items() if c.index.equals(pd.RangeIndex(len(c)))}
    labelled = {name: column for name, column in columns.items() if name not in plain}
    if len({column.index.dtype.kind for column in labelled.values()}) > 1:
        raise DataError(f"The columns of {what} have different kinds of labels. Give them one.")
    frame = pd.DataFrame(labelled or dict(list(plain.items())[:1]))
    for name, column in plain.items():
        if len(column) != len(frame):
            raise DataError(
                f"Column {name!r} of {what} has {len(column)} rows, but the others have "
                f"{len(frame)}. Pad it with NaN, or give each column as a Series with dates."
            )
        frame[name] = column.set_axis(frame.index)
    return frame[list(columns)]


def _column(values: Any, what: str) -> pd.Series:
    if isinstance(values, Variable):
        raise DataError(f"{what} is a tensor. Join the columns with pt.stack(columns, axis=1).")
    frame = as_frame(values, what)
    if frame.shape[1] != 1:
        raise DataError(f"{what} must be one series, not {frame.shape[1]}.")
    # Joining would sort the labels, and so hide that they were out of order.
    check_index(frame.index, what)
    return frame.iloc[:, 0]


def with_units_as_columns(data: Any) -> Any:
    """(periods, units, series) as a frame with two levels of columns. Others stay as they are."""
    if getattr(data, "ndim", None) != 3:
        return data
    if isinstance(data, xr.DataArray):
        time, *labels = (data.get_index(dim) for dim in data.dims)
    else:
        time, *labels = map(pd.RangeIndex, data.shape)
    values = np.reshape(np.asarray(_unmasked(data)), (len(time), -1))
    return pd.DataFrame(values, time, pd.MultiIndex.from_product(labels, names=[UNIT_LEVEL, None]))
