"""Telling the header and the data from what surrounds them."""

import numpy as np
import pytest
from series import read_series

from headcount.errors import InputError
from headcount.tables import ReadOptions, read_table

CASES = "date,cases\n2020-02-01,3\n2020-02-02,5\n2020-02-03,8\n"
PEOPLE = "role,elderly,people\ncrew,0,1045\npassenger,0,501\npassenger,1,2165\n"

ABOVE = [
    "Daily report\n",
    "Daily report,,\n,,\n",
    "Report, 2020\n\n",
    "2020 outbreak\n",
    "cases\n\n",
    "# exported 2020-03-01\n# by: the port, Yokohama\n",
    "Country:,Japan\nUpdated:,2020-03-01\n\n",
]
BELOW = [
    "\n\n,\n",
    "Source: Ministry of Health\n",
    "Source: Ministry of Health, 2020\n",
    "\nNotes\nAll figures are provisional\n",
    "* provisional\n",
    "These figures may be revised later\n",
    "\nDownloaded on 3 March 2020\n",
    "# end\n",
]


@pytest.mark.parametrize("expect", [(), ("date", "cases", "people")])
@pytest.mark.parametrize("clean", [CASES, PEOPLE, CASES.replace(",", ";")], ids=["cases", "people", "semi"])
@pytest.mark.parametrize(("above", "below"), [*((a, "") for a in ABOVE), *(("", b) for b in BELOW)])
def test_titles_and_notes_are_left_out(write, clean, above, below, expect):
    if ";" in clean:
        above, below = above.replace(",,", ";;").replace(":,", ":;"), below.replace("\n,", "\n;")
    expected = read_table(write(clean))
    table = read_table(write(above + clean + below), expect=expect)
    assert table.headers == expected.headers
    for header in table.headers:
        assert table.text(header).tolist() == expected.text(header).tolist()


def test_an_expected_header_is_found_under_a_title_as_wide_as_the_table(write):
    table = read_table(write("Daily cases, Diamond Princess\n" + CASES), expect=["date"])
    assert table.numbers("cases").tolist() == [3, 5, 8]


@pytest.mark.parametrize("gap", ["", "\n"])
@pytest.mark.parametrize(
    "row", ["2020-02-04;9", "2020-02-04 9", "2020-02-0", "Feb 4th,9", "yesterday,9", "*2020-02-04,9", "#####,9", ",9"]
)
def test_a_damaged_last_row_is_not_taken_for_a_note(write, row, gap):
    with pytest.raises(InputError, match=f"line {5 + len(gap)}"):
        read_series([write(CASES + gap + row)], time="date", columns={"cases": "cases"})


@pytest.mark.parametrize(
    "row", ["passenger", "passenger 1 20", "passenger;1;20", "ship's medical staff,0,many", "first class guest"]
)
def test_a_damaged_row_that_starts_with_words_is_kept(write, row):
    with pytest.raises(InputError, match="line 5"):
        read_table(write(PEOPLE + row)).covariate("people")


@pytest.mark.parametrize("expect", [(), ("date", "cases")])
@pytest.mark.parametrize("row", ["2020-01-31", "2020-01-31;2", "yesterday,few", "2020-01-31,2,2"])
def test_a_damaged_first_row_is_not_taken_for_a_title(write, row, expect):
    try:
        table = read_table(write(CASES.replace("cases\n", f"cases\n{row}\n")), expect=expect)
    except InputError as error:
        assert "line 2" in str(error)
    else:
        assert (table.headers, len(table)) == (["date", "cases"], 4)


@pytest.mark.parametrize(
    "content",
    [
        "from node,to node\nann,bob\n1,2\n2,3\n",
        "source,target\nann,bob\nbob,total\ntotal,ann\n",
        "a,b\nann,bob\nbob,cy\n\nMary Ann van der Berg,bob\n",
        "a,b\n#1,#2\n#2,#3\n#3,#1\n",
    ],
)
def test_rows_of_names_are_all_data(write, content):
    assert len(read_table(write(content), expect=["weight", "time"])) == 3


@pytest.mark.parametrize(
    "content",
    [
        ",date,cases\n0,2020-02-01,3\n1,2020-02-02,5\n",
        "Unnamed: 0,date,cases\n0,2020-02-01,3\n1,2020-02-02,5\n",
        '"date" "cases"\n"1" 2020-02-01 3\n"2" 2020-02-02 5\n',
        "# date cases\n2020-02-01 3\n2020-02-02 5\n",
        "# date,cases\n2020-02-01,3\n2020-02-02,5\n",
        "date,cases\n2020-02-01,3\n\n,\ndate,cases\n2020-02-02,5\n",
        "date,cases\n,(people)\n2020-02-01,3\n2020-02-02,5\n",
        "date,cases\n2020-02-01,3\n2020-02-02,5\nTotal,8\n",
    ],
)
@pytest.mark.parametrize("expect", [(), ("date", "cases")])
def test_rows_and_columns_that_are_not_data_are_left_out(write, content, expect):
    table = read_table(write(content), expect=expect)
    assert table.headers == ["date", "cases"]
    assert table.numbers("cases").tolist() == [3, 5]


def test_a_total_does_not_double_the_population(write):
    table = read_table(write(PEOPLE + "Total,,3711\n"))
    assert table.numbers("people").sum() == 3711
    assert table.notes == ["data.csv: skipped the totals in line 5."]


def test_a_total_that_does_not_add_up_is_an_error(write):
    with pytest.raises(InputError, match="line 5: 'Total' looks like a row of totals"):
        read_table(write(PEOPLE + "Total,,3700\n"))


def test_a_split_number_is_an_error(write):
    with pytest.raises(InputError, match="line 5 has 3 cells, but the table has 2 columns"):
        read_table(write(CASES + "2020-02-04,1,204\n"))


def test_a_short_row_is_missing_its_last_cells(write):
    table = read_table(write(CASES + "2020-02-04\n"))
    np.testing.assert_array_equal(table.numbers("cases"), [3, 5, 8, np.nan])
    assert table.notes[0].startswith("data.csv, line 5: fewer cells")


def test_a_short_row_between_spaces_is_an_error(write):
    with pytest.raises(InputError, match="line 3 has 2 of 3 cells"):
        read_table(write("day cases deaths\n1 5 0\n2   1\n3 6 1\n"))


def test_a_file_without_a_header_needs_names(write):
    path = write("1426\t5B\tM\n1427\t5B\tF\n")
    with pytest.raises(InputError, match=r"line 1: .* looks like data.* names = "):
        read_table(path, expect=["id"])
    table = read_table(path, ReadOptions(names=["id", "class", "sex"]))
    assert table.text("id").tolist() == ["1426", "1427"]
    with pytest.raises(InputError, match=r"names lists 4 columns, but data\.csv has 3"):
        read_table(path, ReadOptions(names=["id", "class", "sex", "age"]))


def test_a_header_alone_is_an_error(write):
    with pytest.raises(InputError, match="a header but no rows"):
        read_table(write("date,cases\n"))
