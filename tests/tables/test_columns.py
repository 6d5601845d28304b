"""Finding a column, and reading it as text, numbers or a covariate."""

import numpy as np
import pandas as pd
import pytest

from headcount.errors import InputError
from headcount.tables import ReadOptions, read_table


@pytest.fixture
def column(write):
    """A table whose column x holds the given cells."""

    def read(cells, separator=",", **options):
        rows = [f'r{row}{separator}"{cell}"' for row, cell in enumerate(cells)]
        return read_table(write("\n".join([f"id{separator}x", *rows])), ReadOptions(**options))

    return read


def test_headers_match_exactly_first_and_then_loosely(write):
    table = read_table(write("n,N, In  Bed \n1,2,3\n"))
    assert [table.find(name) for name in ("n", "N", "in_bed", "out")] == ["n", "N", "In  Bed", None]
    with pytest.raises(InputError, match="Did you mean 'In  Bed'"):
        table.numbers("in bad")


def test_a_repeated_header_is_an_error_only_when_used(write):
    table = read_table(write("day,x,x\n1,2,3\n"))
    assert table.numbers("day").tolist() == [1]
    with pytest.raises(InputError, match="several columns that match 'x'"):
        table.numbers("x")


@pytest.mark.parametrize(
    ("cells", "separator", "counts", "expected"),
    [
        (["1,204", "12.0", "1e3"], ",", True, [1204, 12, 1000]),
        (["1,204", "7"], ";", True, [1204, 7]),
        (["1 204", "1\u202f204", "1'204", "12,34,567"], ",", True, [1204, 1204, 1204, 1234567]),
        (["1.204", "1.204.000"], ";", True, [1204, 1204000]),
        (["12.000", "7.000"], ",", True, [12, 7]),
        (["1,204", "0,5"], ";", False, [1.204, 0.5]),
        (["1.204,5", "3"], ";", False, [1204.5, 3]),
        (["1.204", "2.500"], ",", False, [1.204, 2.5]),
        (["1,204", "950"], ",", False, [1204, 950]),
        (["\N{MINUS SIGN}2", "+3", ".5", "\uff11\uff12"], ",", False, [-2, 3, 0.5, 12]),
        (["4", "", "NA", "n/a", ".", "-", "NaN", "null"], ",", True, [4] + [np.nan] * 7),
    ],
)
def test_numbers(column, cells, separator, counts, expected):
    np.testing.assert_array_equal(column(cells, separator).numbers("x", counts=counts), expected)


@pytest.mark.parametrize(
    ("cells", "separator", "counts", "message"),
    [
        (["2", "1,204"], ";", False, 'Set decimal = "." or decimal = ","'),
        (["2", "1.204"], ";", False, "Set decimal"),
        (["950", "1.000"], ",", True, "Set decimal"),
        (["2.000", "1.204"], ",", True, 'set decimal = ","'),
        (["0.5", "1,5"], ";", False, "one way"),
        (["2", "2.5"], ",", True, "not a whole number"),
        (["2", "-1"], ",", True, "negative"),
        *((["2", cell], ",", False, "not a number") for cell in ("<5", "inf", "1e999", "1_0", "12²", "1 2")),
    ],
)
def test_a_doubtful_number_is_located(column, cells, separator, counts, message):
    with pytest.raises(InputError, match=rf"data\.csv, line 3, column 'x': '{cells[1]}' .*{message}"):
        column(cells, separator).numbers("x", counts=counts)


def test_the_decimal_mark_comes_from_the_setting_or_another_column(column, write):
    assert column(["1.204"], ";", decimal=",").numbers("x").tolist() == [1204]
    assert column(["1.204"], ";", decimal=".").numbers("x").tolist() == [1.204]
    assert read_table(write("x;rate\n1.204;0,5\n")).numbers("x").tolist() == [1204]


def test_ids_stay_text(column):
    assert column(["007", "7", "1e3", "NA", "Nan"]).text("x").tolist() == ["007", "7", "1e3", "", "Nan"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["1", "2,5"], [1.0, 2.5]), (["TRUE", "false"], [1.0, 0.0]), (["5B", "None", "F"], ["5B", "None", "F"])],
)
def test_covariates(column, cells, expected):
    assert column(cells).covariate("x").tolist() == expected


@pytest.mark.parametrize(
    "cells", [["1", "", "2"], ["a", "NA", "b"], ["true", "", "false"], ["1", "old", "2"], ["true", "ture", "false"]]
)
def test_a_gap_or_a_stray_word_in_a_covariate_is_an_error(column, cells):
    with pytest.raises(InputError, match="line 3, column 'x'"):
        column(cells).covariate("x")


def test_levels_that_differ_only_in_case_are_noted(column):
    table = column(["crew", "Crew"])
    assert table.covariate("x").tolist() == ["crew", "Crew"]
    assert table.notes == ["data.csv: 'crew' and 'Crew' in column 'x' count as different values."]


def test_a_frame_keeps_its_types():
    frame = pd.DataFrame(
        {
            "id": [7.0, None],
            "long": [2**60 + 1, 2],
            "weight": [1.204, 950],
            "n": pd.array([1, None], dtype="Int64"),
            "old": [True, False],
            "role": pd.Categorical(["crew", "guest"]),
        },
        index=pd.Index(["a", "b"], name="cabin"),
    )
    table = read_table(frame)
    assert table.text("cabin").tolist() == ["a", "b"]
    assert table.text("id").tolist() == ["7", ""]
    assert table.text("long")[0] == str(2**60 + 1)
    assert table.numbers("weight").tolist() == [1.204, 950]
    np.testing.assert_array_equal(table.numbers("n", counts=True), [1, np.nan])
    assert table.covariate("old").tolist() == [1, 0]
    assert table.covariate("role").tolist() == ["crew", "guest"]


def test_a_mapping_needs_columns_of_one_length():
    assert read_table({"x": np.arange(2), "y": ["a", "b"]}).place(1) == "the data frame, row 2"
    with pytest.raises(InputError, match="same length"):
        read_table({"x": [1, 2], "y": [1]})
