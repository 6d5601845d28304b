import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from series import read_series
from support import sir

from headcount.errors import InputError
from headcount.tables import format_time

REGIONS = "date,region,cases\n2020-02-02,north,5\n2020-02-01,north,3\n2020-02-01,south,4\n2020-02-02,south,\n"


def read(*sources, time="date", columns=("cases",), **settings):
    return read_series(sources, time=time, columns={name: name for name in columns}, **settings)


def times(series):
    return [format_time(time) for time in series.times]


def test_rows_are_sorted_and_empty_counts_are_kept(write):
    path = write("Date,New Cases\n2020-02-03,0\n2020-02-01,\n2020-02-02,7\n")
    series = read_series([path], time="date", columns={"seen": "new_cases"}, counts=["seen"])
    assert series.times.dtype == "datetime64[s]"
    assert times(series) == ["2020-02-01", "2020-02-02", "2020-02-03"]
    assert_array_equal(series.values["seen"], [np.nan, 7, 0])
    assert [series.place("seen", index) for index in range(3)] == [f"data.csv, line {n}" for n in (3, 4, 2)]


def test_files_are_joined_on_time(write):
    cases = write("date,cases\n2020-02-13,1\n2020-02-14,2\n", "cases.csv")
    deaths = write("date;deaths\n14.02.2020;3\n15.02.2020;4\n", "deaths.csv")
    series = read(cases, deaths, columns=["cases", "deaths", "tests"], optional=["tests"])
    assert list(series.values) == ["cases", "deaths"]
    assert_array_equal(series.values["cases"], [1, 2, np.nan])
    assert_array_equal(series.values["deaths"], [np.nan, 3, 4])
    assert series.place("deaths", 1) == "deaths.csv, line 2"
    assert series.headers == ["date", "cases", "deaths"]


def test_dates_cannot_be_joined_to_numbers():
    with pytest.raises(InputError, match="cannot be joined"):
        read({"date": ["2020-01-01"], "cases": [1]}, {"date": [1], "cases": [1]})


def test_two_values_for_one_time_suggest_where_and_combine(write):
    with pytest.raises(InputError) as error:
        read(write(REGIONS))
    assert "2020-02-01: 3 (data.csv, line 3) and 4 (data.csv, line 4)" in str(error.value)
    assert 'where = { region = "north" }' in str(error.value)
    assert 'combine = "sum"' in str(error.value)


def test_a_repeated_value_is_kept_once():
    series = read({"date": [1, 1, 1], "cases": [4, None, 4]})
    assert series.values["cases"].tolist() == [4]
    assert "repeats a time" in series.notes[0]


@pytest.mark.parametrize(
    ("combine", "expected"), [("sum", [7, np.nan]), ("mean", [3.5, 5]), ("first", [3, 5]), ("last", [4, 5])]
)
def test_combining(write, combine, expected):
    assert_array_equal(read(write(REGIONS), combine=combine).values["cases"], expected)


def test_a_mean_must_still_be_a_count(write):
    with pytest.raises(InputError, match=r"is 3\.5, which is not a count"):
        read(write(REGIONS), combine="mean", counts=["cases"])


def test_where_ignores_case_and_suggests_the_nearest_value(write):
    assert read(write(REGIONS), where={"Region": "North"}).values["cases"].tolist() == [3, 5]
    with pytest.raises(InputError, match=r"no row with region = 'nrth'\. Did you mean 'north'"):
        read(write(REGIONS), where={"region": "nrth"})
    with pytest.raises(InputError, match="no column 'regoin'"):
        read(write(REGIONS), where={"regoin": "north"})


@pytest.mark.parametrize(("value", "cases"), [("007", 1), (7, 2), ("7", 2), ("8", 3), (True, 4)])
def test_where_compares_text_before_numbers(value, cases):
    source = {"date": [1] * 4, "site": ["007", "7", "8.0", "TRUE"], "cases": [1, 2, 3, 4]}
    assert read(source, where={"site": value}).values["cases"].tolist() == [cases]


def test_rows_left_out_settle_the_date_order_but_are_not_checked(write):
    path = write("date,region,cases\n01/02/2020,north,3\n13/02/2020,south,many\n")
    assert times(read(path, where={"region": "north"})) == ["2020-02-01"]


def test_the_period_includes_both_ends_and_the_whole_last_day():
    source = {"date": pd.date_range("2020-02-01 18:00", periods=4), "cases": [-1, 1, 2, 3]}
    series = read(source, first="2020-02-02", last=dt.date(2020, 2, 3), counts=["cases"])
    assert series.values["cases"].tolist() == [1, 2]
    assert read(source, last=dt.datetime(2020, 2, 2, 12)).values["cases"].tolist() == [-1]
    assert times(read({"date": [0, 1, 2, 3], "cases": [0] * 4}, first=1, last="2")) == [1, 2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"first": 3}, "from = 3, but the times in the data are dates"),
        ({"last": "2019-01-01"}, "the data run from 2020-02-01 until 2020-02-02"),
        ({"time": ["date"] * 4}, "one column, or the parts of a date"),
        ({"columns": ["case"]}, "Did you mean 'cases'"),
    ],
)
def test_a_bad_setting_is_explained(write, settings, message):
    with pytest.raises(InputError, match=message):
        read(write(REGIONS), **settings)


def test_a_date_in_three_columns(write):
    path = write("year,month,day,cases\n2020,2,29,1\n2020,Mar,1,2\n")
    assert times(read(path, time=["year", "month", "day"])) == ["2020-02-29", "2020-03-01"]
    assert times(read(path, time=None)) == ["2020-02-29", "2020-03-01"]
    with pytest.raises(InputError, match="line 2: year '29'"):
        read(path, time=["day", "month", "year"])


def test_the_one_obvious_time_column_is_found(write):
    series = read(write("Meldedatum,cases\n2020-02-01,1\n"), time=None)
    assert series.notes == ["data.csv: took the time from the column 'Meldedatum'."]
    frame = pd.DataFrame({"cases": [1]}, index=pd.date_range("2020-02-01", periods=1))
    assert times(read(frame, time=None)) == ["2020-02-01"]
    with pytest.raises(InputError, match="one of 'onset', 'report'"):
        read(write("onset,report,cases\n2020-02-01,2020-02-03,1\n"), time=None)


def test_an_unknown_way_of_combining_is_refused():
    with pytest.raises(InputError, match=r"\[data\] combine: .*'sum'.*not 'total'"):
        sir(data={"file": {"day": [1, 2], "cases": [2, 3]}, "time": "day", "combine": "total"})
