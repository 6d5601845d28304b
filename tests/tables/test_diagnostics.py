"""Tables that read without fault, and would still mislead."""

import datetime as dt

import pytest
from support import sir

import headcount as hc


def table(header, *times):
    return f"{header},cases\n" + "".join(f"{time},{count}\n" for count, time in enumerate(times, 1))


def noted(result, part):
    return any(part in note for note in result.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("date", "13.03", "14.03"), "13.03 is a number and not a date"),
        (table("Datum", 13032020, 14032020), "13032020 is a number and not a date"),
        (table("timestamp", 1583020800, 1583107200), 'set dates = "unix"'),
        (table("week", 51, 52, 1, 2), "starts again from 1 after 52"),
        (table("week", *range(39, 0, -1), *range(53, 39, -1)), "starts again from 1 after 53"),
        (table("month", 11, 12, 1), "starts again from 1 after 12"),
        (table("month", "Jan-20", "Feb-20"), 'set dates = "month"'),
        ("region,43901,43902,43903\nnorth,1,2,3\n", 'set layout = "dates-as-columns"'),
    ],
)
def test_numbers_that_may_be_dates_are_not_taken_for_steps(check, text, message):
    with pytest.raises(hc.InputError, match=message):
        check(text)


def test_the_settings_that_settle_them(check):
    for stamps in ((1583020800, 1583107200), (1583020800000, 1583107200000)):
        assert check(table("date", *stamps), dates="unix").data["time"] == ["2020-03-01", "2020-03-02"]
    assert check(table("week", 51, 52, 1), dates="number").data["time"] == [1, 51, 52]
    assert check(table("week", *range(52, 0, -1))).data["cases"][0] == 52
    assert check(table("date", 1, 2)).data["time"] == [1, 2]


@pytest.mark.parametrize(
    ("header", "written", "unit", "meant"),
    [
        ("week_start", ["2020-03-02", "2020-03-09", "2020-03-16"], "week", ["2020-03-08", "2020-03-15", "2020-03-22"]),
        ("date", ["2020-01-01", "2020-02-01", "2020-03-01"], "month", ["2020-01-31", "2020-02-29", "2020-03-31"]),
    ],
)
def test_reports_dated_by_their_first_day(check, header, written, unit, meant):
    assert noted(check(table(header, *written), of="entered(I)"), f'set starts = "{unit}"')
    result = check(table(header, *written), of="entered(I)", starts=unit)
    assert (result.data["time"], noted(result, "set starts")) == (meant, False)


def test_a_date_far_from_the_rest(check):
    assert noted(check(table("date", "2020-03-01", "2002-03-02", "2020-03-03")), "2002-03-02 is 6,574 days from any")
    assert not noted(check(table("date", "2018-12-31", "2019-12-31", "2020-12-31")), "mistyped")


def test_a_label_that_nearly_matches(check):
    text = "day,town,cases\n1,Zürich,3\n2,Zurich,4\n3,Zürich*,1\n3,Zug,1\n"
    notes = [note for note in check(text, where={"town": "Zürich"}).notes if "left out" in note]
    assert [note.split("'")[3] for note in notes] == ["Zurich", "Zürich*"]


@pytest.mark.parametrize(("town", "other", "encoding"), [("Łódź", "Kraków", "cp1250"), ("武汉", "上海", "gbk")])
def test_a_value_of_where_settles_the_code_page(check, write, town, other, encoding):
    file = write(f"day,town,cases\n1,{town},3\n1,{other},4\n".encode(encoding))
    assert check(file, where={"town": town}).data["cases"] == [3]


def test_a_total_among_rows_that_are_added(check):
    text = "day,region,cases\n1,Total,7\n1,a,3\n1,b,4\n"
    assert noted(check(text, combine="sum"), "counts everyone twice")
    assert not noted(check(text, combine="sum", where={"region": ["a", "b"]}), "twice")


def test_dates_as_columns_that_nothing_uses(check):
    with pytest.raises(hc.InputError, match="uses none of the rows"):
        check("region,3/12/20,3/13/20\nnorth,1,4\n", observed=())


def test_a_case_that_is_listed_twice(check):
    assert noted(check("id,day\n7,1\n7,1\n8,2\n", layout="line-list"), "several rows, such as '7'")


def test_sizes_that_were_not_named():
    assert noted(sir(population={"file": {"Population": [9] * 5}}), 'set count = "Population"')


def test_cells_of_a_workbook_that_have_no_value(check, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for day, cases in [(None, "cases"), (1, 3), (2, "=B2+1"), (3, "#DIV/0!")]:
        book.active.append([dt.date(2020, 3, day) if day else "date", cases])
    book.save(tmp_path / "a.xlsx")
    result = check(tmp_path / "a.xlsx")
    assert (result.data["cases"], noted(result, "counts as missing, in B3, B4")) == ([3, None, None], True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"contacts": {"network": "random(in_state(1))"}}, "must be numbers"), ({"derived": {"time": "t"}}, "built in")],
)
def test_what_would_have_failed_later(changes, message):
    with pytest.raises(hc.InputError, match=message):
        sir(**changes)
