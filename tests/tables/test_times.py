import datetime as dt

import numpy as np
import pandas as pd
import pytest

from headcount.errors import InputError
from headcount.tables import ReadOptions, format_time, parse_time, read_table


def read(cells, dates=None, header="when"):
    return [format_time(time) for time in read_table({header: cells}, ReadOptions(dates=dates)).times(header)]


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y"),
        *("%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%G-W%V-%u"),
        *("%Y-%m-%dT%H:%M:%S+09:00", "%Y-%m-%d %H:%M:%S UTC", "%m/%d/%Y %I:%M:%S %p"),
    ],
)
def test_the_usual_ways_to_write_a_date(pattern):
    days = [dt.date(2020, 2, 3), dt.date(2020, 2, 13), dt.date(2020, 3, 1)]
    assert read([day.strftime(pattern) for day in days]) == [day.isoformat() for day in days]


@pytest.mark.parametrize(
    ("cells", "dates", "expected"),
    [
        (["01/02/2020"], "day-first", ["2020-02-01"]),
        (["01/02/2020"], "month-first", ["2020-01-02"]),
        (["01/01/2020"], None, ["2020-01-01"]),
        (["20/01/21"], "year-first", ["2020-01-21"]),
        (["3. März 2020", "1er août 2020", "Mar 3rd 2020"], None, ["2020-03-03", "2020-08-01", "2020-03-03"]),
        (["2020-02-24T18:00:00-05:00", "2020-02-25 06:30"], None, ["2020-02-24T18:00:00", "2020-02-25T06:30:00"]),
        (["2020-W53", "2021W01"], None, ["2021-01-03", "2021-01-10"]),
        (["2020-W53", "2021-W01"], "mmwr-week", ["2021-01-02", "2021-01-09"]),
        (["201552", "201553"], None, ["2015-12-27", "2016-01-03"]),
        (["201453"], None, ["2015-01-03"]),
        (["2020-01", "2020-02"], None, ["2020-01-31", "2020-02-29"]),
        (["Feb 2020", "03/2020"], None, ["2020-02-29", "2020-03-31"]),
        (["202002"], "month", ["2020-02-29"]),
        (["43851", "43851.75"], "excel", ["2020-01-21", "2020-01-21T18:00:00"]),
        (["43851"], "number", [43851]),
        (["0", "0.5", "1981"], None, [0, 0.5, 1981]),
        (pd.date_range("2020-01-01 18:00", periods=1, tz="Asia/Tokyo"), None, ["2020-01-01T18:00:00"]),
        (pd.period_range("2020-02", periods=1, freq="M"), None, ["2020-02-29"]),
    ],
)
def test_times(cells, dates, expected):
    assert read(cells, dates) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2020", "02/02/2020"], '"day-first" for 1 February 2020, or dates = "month-first" for 2 Jan'),
        (["20/01/21", "20/01/22"], '"year-first" for 21 January 2020'),
        (["13/02/2020", "02/14/2020"], "row 2.* is not a day-first date"),
        (["2020-11-02", "2020-12-02", "13/02/2020"], "row 3.* may have swapped"),
        (["202001", "202002"], '"month" for 31 January 2020, or dates = "iso-week"'),
        (["2020-12", "2020-13"], 'row 2.* dates = "iso-week"'),
        (["43851", "43852"], 'dates = "excel"'),
        (["2021-02-28", "2021-02-29"], "row 2.*'2021-02-29' is not a date"),
        (["2021-W52", "2021-W53"], "row 2.* is not a date"),
        (["Feb 20", "Feb 21"], "is not a date"),
        (["20200101", "20200102", "2020013"], "row 3"),
        (["202013", "202014", "202054"], "row 3"),
        (["1", "2", "three"], "row 3.* is not a number"),
        (["2020-01-01", ""], "row 2.* empty"),
    ],
)
def test_a_doubtful_time_is_explained(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


def test_a_column_called_week_is_not_read_as_months():
    with pytest.raises(InputError, match="iso-week"):
        read(["2020-01", "2020-02"], header="year_week")


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (dt.date(2020, 3, 6), "2020-03-06"),
        (dt.datetime(2020, 3, 6, 18, tzinfo=dt.UTC), "2020-03-06T18:00:00"),
        (np.datetime64("2020-03-06"), "2020-03-06"),
        ("2020-03-06", "2020-03-06"),
        (3.0, 3),
        ("2.5", 2.5),
    ],
)
def test_a_setting_survives_parsing_and_formatting(value, expected):
    formatted = format_time(parse_time(value))
    assert (formatted, type(formatted)) == (expected, type(expected))


@pytest.mark.parametrize("value", ["01/02/2020", "soon", True, float("nan"), dt.time(12)])
def test_a_setting_that_is_not_a_time(value):
    with pytest.raises(InputError, match="is not a time"):
        parse_time(value)
