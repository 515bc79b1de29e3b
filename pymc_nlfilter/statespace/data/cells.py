"""A column's cells as numbers, or the reason why they are none and a remedy that is safe."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as kinds

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import DataError
from pymc_nlfilter.statespace.data.times import dates_in, label

_THOUSANDS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_BARE_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")


def as_numbers(column: pd.Series, what: str) -> Floats:
    if kinds.is_numeric_dtype(column) and not kinds.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    present = column.dropna()
    is_number = np.array([_is_number(value) for value in present], dtype=bool)
    if is_number.all():
        return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
    if dates_in(column) is not None:
        raise DataError(f"{what} holds dates. Make it the index, or leave it out.")
    others = present[~is_number].astype(object)
    text = pd.Series([str(value).strip() for value in others], others.index, dtype=object)
    is_unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    first = np.argmax(is_unreadable)
    raise DataError(
        f"{what} holds {others.iloc[first]!r} at {label(others.index[first])}, which is not a "
        f"real number. {_remedy(text[is_unreadable].tolist(), text[~is_unreadable].tolist())}"
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def _remedy(unreadable: list[str], readable: list[str]) -> str:
    """Each kind of text that the column has gets its own sentence."""
    if not unreadable:
        return "It is a number written as text: convert the column with pd.to_numeric."
    figures = [cell for cell in unreadable if re.search(r"\d", cell)]
    markers = sorted({cell for cell in unreadable if not re.search(r"\d", cell)})
    advice = []
    if markers:
        advice.append(
            f"If {', '.join(map(repr, markers[:3]))} marks a missing value, read the file with "
            f"na_values={markers[:3]}. If it is a title or a note, skip that row."
        )
    if any("%" in cell for cell in figures):
        advice.append(
            'Remove the percent signs with .str.rstrip("% "), which leaves the numbers in percent.'
        )
    bare = [cell.rstrip("% ") for cell in figures]
    commas = [c for c in bare if _THOUSANDS_COMMA.fullmatch(c) or _DECIMAL_COMMA.fullmatch(c)]
    if commas:
        advice.append(_about_commas(commas, readable))
    rest = pd.Series(sorted(set(bare) - set(commas)), dtype=object)
    if odd := rest[pd.to_numeric(rest, errors="coerce").isna()].tolist():
        advice.append(
            f"Write {odd[0]!r} as a plain number: without a unit, a currency or spaces, and with "
            "a hyphen as its minus sign."
        )
    return " ".join(advice)


def _about_commas(cells: list[str], readable: list[str]) -> str:
    has_decimal_point = any("." in cell and not _BARE_GROUPS.fullmatch(cell) for cell in readable)
    may_group = all(map(_THOUSANDS_COMMA.fullmatch, cells))
    may_be_decimal = all(map(_DECIMAL_COMMA.fullmatch, cells)) and not has_decimal_point
    if may_group and may_be_decimal:
        return (
            f"{cells[0]!r} can be read in two ways. Read the file with decimal=',' if that is a "
            "decimal comma, or with thousands=',' if it separates thousands."
        )
    if may_group:
        return "Its commas separate thousands: read the file with thousands=','."
    if may_be_decimal:
        points = " and thousands='.'" if any("." in cell for cell in cells + readable) else ""
        return f"It has a decimal comma: read the file with decimal=','{points}."
    return "The column mixes ways to write decimals and thousands. Correct it in the file."
