"""Dates as columns, a column for each region, columns with their own settings, and line lists."""

import datetime as dt

import pandas as pd
import pytest
from table_forms import write_xlsx

import headcount as hc
from headcount.results.storage.inputs import save_inputs

DAYS = ["2020-03-12", "2020-03-13", "2020-03-14"]
WIDE = "county,state,lat,3/12/20,3/13/20,3/14/20\nClark,NV,36.2,1,4,9\nNye,NV,38.0,0,1,1\nClark,WA,45.8,2,,3\n"
REGIONS = "date,North,South\n2020-03-12,1,10\n2020-03-13,2,\n2020-03-14,3,30\n"
CASES = (
    "id,onset,died,ward,n\n1,2020-03-02,,a,2\n2,2020-03-02 23:30,2020-03-06,b,1\n3,2020-03-04,,a,5\n4,,2020-03-05,a,1\n"
)


def test_dates_as_columns_need_only_where(check):
    result = check(WIDE, where={"county": "Clark", "state": "NV"}, time="date")
    assert result.data == {"time": DAYS, "cases": [1, 4, 9]}
    assert "'cases' is read from line 2" in result.notes[0]


def test_rows_of_dates_as_columns_are_added_only_on_request(check):
    assert check(WIDE, where={"state": "NV"}, combine="sum").data["cases"] == [1, 5, 10]
    with pytest.raises(hc.InputError, match=r"line 2, under '3/12/20'.*where = \{ state = \"NV\" \}"):
        check(WIDE, where={"county": "Clark"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3/13/20", "3/33/20", "'3/33/20' is not a date"),
        ("0,1,1", "0,one,1", "line 3, under '3/13/20'.*'one' is not a number"),
        ("3/13/20,3/14/20", "4/12/20,5/12/20", 'dates = "day-first"'),
    ],
)
def test_a_fault_among_dates_as_columns_is_located(check, old, new, message):
    with pytest.raises(hc.InputError, match=message):
        check(WIDE.replace(old, new), where={"county": "Nye"})


def test_headers_that_r_made_into_names(check):
    assert check("X,X3.12.20,X3.13.20,X3.14.20,Total\na,1,2,3,6\n").data == {"time": DAYS, "cases": [1, 2, 3]}


def test_numbered_days_as_columns_need_the_layout(check):
    text = "Counts by day\nseries,0,1,2\ncases,5,6,7\ndeaths,0,0,1\n"
    result = check(text, ["cases", "deaths"], layout="dates-as-columns")
    assert result.data == {"time": [0, 1, 2], "cases": [5, 6, 7], "deaths": [0, 0, 1]}


def test_two_observations_never_share_one_unlabelled_row(check, write):
    with pytest.raises(hc.InputError, match=r"no row labelled 'cases'.*columns\.cases\.file"):
        check(WIDE, ["cases", "deaths"], where={"county": "Nye"})
    deaths = write(WIDE.replace("0,1,1", "0,0,1"), "deaths.csv")
    result = check(WIDE, ["cases", "deaths"], where={"county": "Nye"}, columns={"deaths": {"file": deaths}})
    assert (result.data["cases"], result.data["deaths"]) == ([0, 1, 1], [0, 0, 1])


def test_a_column_for_each_region(check):
    assert check(REGIONS, columns={"cases": "north"}).data["cases"] == [1, 2, 3]
    assert check(REGIONS, columns={"cases": ["North", "South"]}).data["cases"] == [11, None, 33]
    model = check(REGIONS, columns={"cases": "{region}"}, where={"region": "North"}).model
    assert hc.check(model, where={"region": "South"}).data["cases"] == [10, None, 30]
    with pytest.raises(hc.InputError, match=r'no column .region.*columns\.cases = "South"'):
        check(REGIONS, where={"region": "South"})


def test_where_takes_several_values(check):
    assert check(WIDE, where={"lat": [36.2, 38]}, combine="sum").data["cases"] == [1, 5, 10]
    with pytest.raises(hc.InputError, match="no row with county = 'Nyee'"):
        check(WIDE, where={"county": ["Clark", "Nyee"]}, combine="sum")


def test_one_header_in_two_files_and_the_copy_of_such_a_model(check, write, tmp_path):
    deaths = pd.DataFrame({"North": [7, 8]}, index=pd.to_datetime(["2020-03-13 18:00", "2020-03-15 17:00"]))
    columns = {"cases": "North", "deaths": {"file": deaths, "column": "North"}}
    result = check(REGIONS, ["cases", "deaths"], columns=columns)
    assert result.data == {"time": [*DAYS, "2020-03-15"], "cases": [1, 2, 3, None], "deaths": [None, 7, None, 8]}
    save_inputs(result.model, tmp_path / "copy")
    assert hc.check(tmp_path / "copy" / "model.toml").data == result.data
    with pytest.raises(hc.InputError, match="nothing is read from it"):
        check(REGIONS, ["deaths"], columns={"deaths": columns["deaths"]})


def test_a_label_merged_down_a_sheet_belongs_to_each_row(check, tmp_path):
    rows = [["region", "date", "cases"], ["north", dt.date(2020, 3, 12), 1], [None, dt.date(2020, 3, 13), 2]]
    merged = write_xlsx(tmp_path / "merged.xlsx", {"Data": rows}, merged=["A2:A3"])
    assert check(merged, where={"region": "north"}).data["cases"] == [1, 2]
    blank = check(write_xlsx(tmp_path / "blank.xlsx", {"Data": rows}), where={"region": "north"})
    assert any("no 'region', such as row 3" in note for note in blank.notes)


@pytest.mark.parametrize("text", ["2020-03-12,4\n2020-03-13,6\n2020-03-14,1\n", "0\t4\n1\t6\n2\t1\n"])
def test_a_time_and_one_count_need_no_header(check, text):
    assert check(text, time="date").data["cases"] == [4, 6, 1]
    with pytest.raises(hc.InputError, match="names = "):
        check("4,0\n6,1\n1,2\n", time="date")


def test_weeks_that_start_again_are_not_sorted_as_numbers(check):
    text = "year,week,cases\n2020,52,1\n2020,53,2\n2021,1,3\n"
    with pytest.raises(hc.InputError, match=r'time = \["year", "week"\]'):
        check(text, time="week")
    assert check(text, dates="iso-week").data["time"] == ["2020-12-27", "2021-01-03", "2021-01-10"]


def test_times_in_two_columns(check):
    assert check("year,month,cases\n2020,1,5\n2020,2,6\n").data["time"] == ["2020-01-31", "2020-02-29"]
    text = "date,hour,cases\n13.03.2020,06:00,1\n13.03.2020,12:00,2\n"
    result = check(text, time=["date", "hour"], clock={"step": "6 hours"})
    assert result.data["time"] == ["2020-03-13T06:00:00", "2020-03-13T12:00:00"]


def test_a_line_list_is_counted_by_date(check):
    columns = {"deaths": {"time": "died"}}
    result = check(CASES, ["cases", "deaths"], "entered(I)", layout="line-list", time="onset", columns=columns)
    assert result.data["time"] == [f"2020-03-0{day}" for day in range(2, 7)]
    assert (result.data["cases"], result.data["deaths"]) == ([2, 0, 1, 0, 0], [0, 0, 0, 1, 1])
    assert result.to_dict()["start"] == "2020-03-01"
    assert any("left out 1 of 4 rows, which have no 'onset'; the first is line 5" in note for note in result.notes)


@pytest.mark.parametrize(
    ("settings", "times", "counts"),
    [
        ({"where": {"ward": "b"}}, ["03-02", "03-03", "03-04"], [1, 0, 0]),
        ({"columns": {"cases": "n"}}, ["03-02", "03-03", "03-04"], [3, 0, 5]),
        ({"convert": "new-to-cumulative", "from": "2020-03-03"}, ["03-03", "03-04"], [2, 3]),
        ({"from": "2020-03-01", "until": "2020-03-03"}, ["03-01", "03-02", "03-03"], [0, 2, 0]),
        ({"every": "2 days"}, ["03-03", "03-05"], [2, 1]),
        ({"clock": {"start": "2020-02-25", "step": "1 week"}}, ["03-03", "03-10"], [2, 1]),
        ({"every": "month"}, ["03-31"], [3]),
    ],
)
def test_a_line_lists_settings(check, settings, times, counts):
    result = check(CASES, layout="line-list", time="onset", **settings)
    assert result.data == {"time": [f"2020-{time}" for time in times], "cases": counts}


def test_cases_dated_by_week_are_counted_by_week(check):
    result = check("week\n2020-W10\n2020-W10\n2020-W12\n", of="entered(I)", layout="line-list")
    assert result.data == {"time": ["2020-03-08", "2020-03-15", "2020-03-22"], "cases": [2, 0, 1]}
    assert result.model.reports.intervals == {"cases": 7}


def test_a_line_list_with_numbered_days_or_no_header(check):
    assert check({"day": [3, 1, 3, 2.5]}, layout="line-list").data == {"time": [1, 2, 3], "cases": [1, 0, 3]}
    assert check("2020-03-12\n2020-03-14\n2020-03-14\n", layout="line-list").data["cases"] == [1, 0, 2]


def test_a_line_list_is_never_assumed(check):
    with pytest.raises(hc.InputError, match='layout = "line-list"'):
        check(CASES.replace(" 23:30", ""), time="onset")
    with pytest.raises(hc.InputError, match="would count the same rows"):
        check(CASES, ["cases", "deaths"], layout="line-list", time="onset")
