"""Data as people have it, turned into a clean array of doubles with its labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.cells import as_numbers
from pymc_nlfilter.statespace.data.containers import as_frame
from pymc_nlfilter.statespace.data.times import check_index, check_time_columns, is_dated, label


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (periods, columns), with NaN for missing. It never shares the caller's memory."""

    values: Floats
    index: pd.Index
    columns: tuple[str, ...] | None
    # The rows' dates or numbers, from the index or from a column of dates, if there are any.
    times: pd.Index | None = None
    # The columns' labels as they were given, and for a panel the units whose columns these are.
    header: pd.Index | None = None
    units: pd.Index | None = None
    # If so, the data depend on the PyMC model's variables, and `values` shows only their gaps.
    varies: bool = False
    # How many of the last columns the model itself added to its inputs.
    n_own: int = 0
    # Whether the rows follow earlier ones, and whether their index was made to continue those.
    continues: bool = False
    is_numbered: bool = False

    def cut(self, rows: slice) -> "Table":
        times = None if self.times is None else self.times[rows]
        return replace(self, values=self.values[rows], index=self.index[rows], times=times)

    @property
    def has_labels(self) -> bool:
        return not self.is_numbered and not self.index.equals(pd.RangeIndex(len(self.index)))

    def locate(self, mask: np.ndarray) -> str:
        """Where `mask` is first true, in the user's terms."""
        row, column = np.argwhere(mask)[0]
        name = repr(self.columns[column]) if self.columns else column
        where = f"at {label(self.index[row])}"
        return where if mask.shape[1] == 1 and not self.columns else f"in column {name} {where}"


def read_table(data: Any, what: str, names: Sequence[str] | None = None) -> Table:
    """Read `data`, called `what` in errors. Named columns are picked and ordered by `names`."""
    if isinstance(data, Table):
        return data
    whole = as_frame(data, what)
    if not whole.size:
        raise DataError(f"{what} has no {'columns' if len(whole) else 'rows'}.")
    if is_dated(whole.columns):
        raise DataError(f"{what} has dates as columns. Transpose it, so that time comes first.")
    times = check_index(whole.index, what)
    if times is None or not is_dated(times):
        in_column = check_time_columns(whole, what)
        times = times if in_column is None else in_column
    frame = _pick(whole, names, what) if names and (len(names), whole.shape[1]) != (1, 1) else whole
    is_named = all(isinstance(name, str) for name in frame.columns)
    if is_named and frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"{what} has two columns named {repeated!r}. Rename or drop one.")
    columns = [as_numbers(column, f"Column {name!r} of {what}") for name, column in frame.items()]
    labels = tuple(frame.columns) if is_named else None
    table = Table(np.column_stack(columns), frame.index, labels, times, frame.columns)
    if np.isinf(table.values).any():
        raise DataError(
            f"{what} is infinite {table.locate(np.isinf(table.values))}. "
            "Correct the value, or mark it as missing with NaN."
        )
    return table


def _pick(frame: pd.DataFrame, names: Sequence[str], what: str) -> pd.DataFrame:
    """The columns of these names, from whichever level has them; all, if none has a name."""
    levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
    if not any(isinstance(name, str | tuple) for level in levels for name in level):
        return frame
    level = max(levels, key=lambda level: sum(name in level for name in names))
    if missing := [name for name in names if name not in level]:
        raise DataError(
            f"{what} has no column named {', '.join(map(repr, missing))}. The model needs "
            f"{list(names)} and {what} has {list(frame.columns)}. Rename the columns, or pass an "
            "array to match them by position."
        )
    picked = frame.set_axis(level, axis=1)[list(names)]
    if len(levels) > 1 and picked.columns.has_duplicates:
        repeated = picked.columns[picked.columns.duplicated()][0]
        raise DataError(
            f"{what} has several columns named {repeated!r}: "
            f"{list(frame.columns[level == repeated])}. Select one from the other level first."
        )
    return picked
