"""The ways to give `fit_many` its data sets, and each one's rows for the filter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.typing import DataFrameGroupBy, Expanding, Rolling, SeriesGroupBy

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.filters.op import FilterOp
from pymc_nlfilter.statespace.data import observations
from pymc_nlfilter.statespace.data.containers import as_frame
from pymc_nlfilter.statespace.data.tables import Table
from pymc_nlfilter.statespace.data.times import dates_in


def split(datasets: Any, n_series: int) -> tuple[pd.Index, list[Any]]:
    """The names of the data sets, and the data sets."""
    pairs = list(_named(datasets, n_series))
    if not pairs:
        raise DataError("datasets holds no data set.")
    names, items = zip(*pairs)
    return pd.Index(list(names)), list(items)


def _named(datasets: Any, n_series: int) -> Iterable[tuple[Any, Any]]:
    if isinstance(datasets, xr.Dataset) and "observed" in datasets:
        datasets = datasets["observed"]
    if isinstance(datasets, xr.DataArray):
        if "draw" not in datasets.dims:
            raise DataError("A DataArray of data sets needs a dimension named draw.")
        return _draws(datasets)
    if isinstance(datasets, Rolling | Expanding):
        return _windows(datasets)
    if isinstance(datasets, DataFrameGroupBy | SeriesGroupBy):
        return iter(datasets)
    is_matrix = isinstance(datasets, np.ndarray) and datasets.ndim == 2
    if is_matrix or hasattr(datasets, "collect_schema"):
        datasets = as_frame(datasets, "datasets")
    if isinstance(datasets, pd.DataFrame):
        return _columns(datasets, n_series)
    if isinstance(datasets, Mapping):
        return datasets.items()
    is_iterable = isinstance(datasets, Iterable) and not isinstance(datasets, str)
    items = list(datasets) if is_iterable else [None]
    if all(hasattr(item, "__len__") for item in items):
        return enumerate(items)
    raise DataError(
        "datasets must hold several data sets: a DataFrame's columns, a dict, a list, rolling "
        "windows or the result of simulate. For a single one, use fit_qml."
    )


def _draws(array: xr.DataArray) -> Iterable[tuple[Any, Any]]:
    """One data set for each draw, or for each chain and draw of a predictive sample."""
    dims = [dim for dim in ("chain", "draw") if dim in array.dims]
    array = array.transpose(*dims, ...)
    names = pd.MultiIndex.from_product([array.get_index(dim) for dim in dims])
    time = array.get_index(array.dims[len(dims)])
    paths = array.values.reshape(len(names), len(time), -1)
    columns = array.get_index(array.dims[-1]) if array.ndim > len(dims) + 1 else None
    frames = (pd.DataFrame(path, index=time, columns=columns) for path in paths)
    return zip(names if len(dims) > 1 else names.get_level_values(0), frames)


def _windows(windows: Any) -> Iterable[tuple[Any, Any]]:
    """The windows that are long enough for pandas, each named by its last label."""
    full = windows.window if isinstance(windows.window, int) else 1
    shortest = max(full if windows.min_periods is None else windows.min_periods, 1)
    return ((window.index[-1], window) for window in windows if len(window) >= shortest)


def _columns(frame: pd.DataFrame, n_series: int) -> Iterable[tuple[Any, Any]]:
    dated = [name for name, column in frame.items() if dates_in(column) is not None]
    if dated:
        frame = frame.set_index(dated[0])
    if n_series == 1:
        return frame.items()
    if frame.columns.nlevels == 1:
        raise DataError(
            f"The model observes {n_series} series, so a column is not a data set. Pass a dict "
            "of frames, or a frame whose columns have two levels: data set, then series."
        )
    return ((name, frame[name]) for name in frame.columns.unique(0))


def _is_cut_by_position(datasets: Any, periods: int) -> bool:
    """Whether these are windows or groups of `periods` rows without labels."""
    is_cut = isinstance(datasets, Rolling | Expanding | DataFrameGroupBy | SeriesGroupBy)
    return is_cut and datasets.obj.index.equals(pd.RangeIndex(periods))


def rows_of(op: FilterOp, y: Any, inputs: Any, datasets: Any) -> Floats:
    """Check `y`, one of `datasets`, as `loglik` would. Without `inputs` it gets the term's own."""
    table, own = observations.read(y, "y"), op.data
    # Named columns are matched to the model's names, or else to those of the term's own data.
    if table.columns and len(op.model.observed) > 1:
        has_names = set(op.model.observed) <= set(table.columns)
        table = observations.read(y, "y", op.model.observed if has_names else own.y.columns)
    given = observations.read_inputs(inputs)
    if given is None and op.model.row.n_inputs:
        given = Table(own.inputs, own.y.index, None)
    if given is not None and given.values.shape[1] != op.model.row.n_inputs:
        raise DataError(
            f"inputs has {given.values.shape[1]} columns, but the model takes "
            f"{op.model.row.n_inputs}."
        )
    if given is not None and _is_cut_by_position(datasets, len(given.index)):
        given = Table(given.values[table.index], table.index, given.columns)
    return observations.check(op.model, table, given).rows
