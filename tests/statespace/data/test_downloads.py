"""A table as people download or type it gives the clean result, or a message that says why not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_nlfilter as nlf
from pymc_nlfilter.statespace.data.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = np.array([0.3, -0.1, 0.8, 1.5, -0.7, 0.2])
DAYS = pd.date_range("2020-12-29", periods=6)
QUARTERS = pd.period_range("1994Q3", periods=6, freq="Q")
MONTHS = pd.period_range("1968-10", periods=6, freq="M")
CLEAN = pd.DataFrame({"a": A, "b": A * A}, DAYS)
PAIR = nlf.LinearQuadratic(0.8, 0.5, [[1.0], [2.0]], 0.3, observed=["a", "b"])

DAY_FORMS = "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%y", "%m/%d/%y", "%Y%m%d"
MORE_FORMS = "%Y/%m/%d", "%d %B %Y", "%m/%d/%Y %H:%M", "%Y-%m-%d %H:%M:%S-05:00", " %d.%m.%y"
SPELLINGS = [
    *(DAYS.strftime(form) for form in DAY_FORMS + MORE_FORMS),
    *(QUARTERS.strftime(form) for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%Y:%q", "%Yq%q")),
    *(MONTHS.strftime(form) for form in ("%YM%m", "%b %Y", "%b-%y", "%Y-%m", "%m/%Y", "%Y:%m")),
]


def values(table):
    return read_table(table, "y", ["a", "b"]).values


@pytest.mark.parametrize("dates", SPELLINGS, ids=lambda dates: dates[0])
def test_dates_as_text_are_welcome_in_order_and_refused_newest_first(dates):
    table = CLEAN.set_axis(dates)
    nlf.Kalman().loglik(PAIR, table)
    for form in (lambda table: table, pd.DataFrame.reset_index):
        np.testing.assert_array_equal(values(form(table)), CLEAN)
        with pytest.raises(nlf.DataError, match=r"ascending order.*before you compute returns"):
            values(form(table[::-1]))


@pytest.mark.parametrize(
    "table",
    [
        CLEAN[::-1].reset_index(),
        CLEAN.iloc[[0, 1, 3, 2, 4, 5]].reset_index(),
        CLEAN.assign(year=range(1995, 1989, -1)).reset_index(drop=True),
        pl.DataFrame({"day": DAYS.date.tolist()[::-1], "a": A, "b": A}),
        pl.LazyFrame({"day": DAYS.strftime("%m/%d/%Y").tolist()[::-1], "a": A, "b": A}),
        {"a": CLEAN["a"][::-1], "b": CLEAN["b"]},
        CLEAN[::-1].set_axis([*DAYS[::-1].strftime("%m/%d/%Y")[:5], "Source: a bank"]),
    ],
)
def test_rows_out_of_order_are_refused_wherever_their_dates_are(table):
    with pytest.raises(nlf.DataError, match="ascending order"):
        values(table)


@pytest.mark.parametrize(
    "table",
    [
        pd.concat({"Close": CLEAN[["b", "a"]]}, axis=1),
        pd.concat({"b": CLEAN[["b"]].set_axis(["X"], axis=1), "a": CLEAN[["a"]]}, axis=1).rename(
            columns={"X": "Y"}, level=1
        ),
        CLEAN[["b", "a"]].assign(c=1).rename(columns={"c": 0}),
        CLEAN.reset_index().assign(maturity=DAYS[::-1], vintage=DAYS[0], note="n1"),
        {"b": A * A, "a": A.tolist()},
        {"b": CLEAN["b"], "a": A},
        xr.Dataset.from_dataframe(CLEAN[["b", "a"]]),
        CLEAN[["b", "a"]].to_records(index=False),
        pl.LazyFrame({"day": DAYS.date.tolist(), "b": A * A, "a": A}),
    ],
)
def test_columns_are_found_by_name_in_any_container(table):
    np.testing.assert_array_equal(values(table), CLEAN)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat({"Close": CLEAN, "Open": CLEAN}, axis=1), "several columns named 'a'"),
        (pd.concat({"Close": CLEAN.add_prefix("x")}, axis=1), "no column named 'a', 'b'"),
        ({"a": A, "b": A[:4]}, "'b' of y has 4 rows"),
    ],
)
def test_columns_that_cannot_be_matched(table, message):
    with pytest.raises(nlf.DataError, match=message):
        values(table)


def test_masks_and_labels_survive_in_lists_and_dicts():
    gapped = CLEAN.mask(CLEAN == 1.5)
    masked = np.ma.masked_equal(CLEAN.to_numpy(), 1.5)
    for table in (
        list(masked),
        [list(row) for row in masked],
        {"a": masked[:, 0], "b": masked[:, 1]},
        {"a": gapped["a"].dropna(), "b": gapped["b"]},
    ):
        np.testing.assert_array_equal(values(table), gapped)


@pytest.mark.parametrize(
    ("index", "missing"),
    [
        (QUARTERS, "1995Q1"),
        (QUARTERS.to_timestamp(), "1995Q1"),
        (QUARTERS.astype(str), "1995Q1"),
        (1994.5 + np.arange(6) / 4, "1995Q1"),
        (MONTHS.strftime("%d/%m/%Y"), "1968-12"),
        (MONTHS.to_timestamp().strftime("%d/%m/%Y"), "1968-12"),
        (MONTHS.strftime("%Y%m").astype(int), "1968-12"),
        (pd.date_range("2021-01-01", periods=6, freq="BME", tz="Asia/Tokyo"), "2021-03"),
        (pd.date_range("2021-01-01", periods=6, freq="W-FRI"), "2021-01-15"),
        (np.arange(1990, 1996), "1992"),
    ],
)
def test_a_period_that_is_left_out_is_named(index, missing):
    table = CLEAN.set_axis(index)
    nlf.Kalman().loglik(PAIR, table)
    table = table.drop(table.index[2])
    for form in (table, table.rename_axis("date").reset_index()):
        with pytest.warns(UserWarning, match=f"no row for {missing},"):
            nlf.Kalman().loglik(PAIR, form)


def test_trading_days_leave_nothing_out():
    nlf.Kalman().loglik(PAIR, CLEAN.set_axis(pd.bdate_range("2021-03-25", periods=6)))


@pytest.mark.parametrize(
    ("cells", "advised", "unsafe"),
    [
        ("1,1789|1,1790|0,5", "decimal=','", "thousands"),
        ("1.234,5|987,25", "decimal=',' and thousands='.'", "thousands=','"),
        ("1,234.5|987.25", "thousands=','", "decimal"),
        ("1,234|2,345", "two ways", "na_values"),
        ("1.5%|-0.2%", "percent", "thousands"),
        ("1,5 %|-0,2 %|n.a.", "na_values=.'n.a.'.*percent.*decimal=','", "thousands"),
        ("$12.5|$13", "currency", "na_values"),
        ("03/26/2021|03/29/2021", "holds dates", "thousands"),
    ],
)
def test_advice_on_text_is_safe_to_follow(cells, advised, unsafe):
    table = pd.read_csv(io.StringIO("a\n" + cells.replace("|", "\n")), sep=";")
    with pytest.raises(nlf.DataError, match=advised) as caught:
        read_table(table, "y")
    assert unsafe not in str(caught.value)


@pytest.mark.parametrize("shape", [(6, 1, 2), (6, 2)])
def test_a_design_for_each_period_is_told_of_inputs(shape):
    with pytest.raises(ValueError, match="inputs="):
        start = pm.Normal.dist(np.zeros(2), 1)
        nlf.Kalman().loglik(nlf.LinearQuadratic(np.eye(2), 1, np.ones(shape), 1, initial=start), A)
