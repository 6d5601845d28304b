"""Encodings, separators and containers."""

import datetime as dt
import gzip
import subprocess
import sys
import zipfile

import pytest

from headcount.errors import InputError
from headcount.tables import ReadOptions, read_table

CLEAN = "région,people\nGenève,1204\nZürich,7\n"

FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("è", "e\u0300"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "quotes": '"région", "people"\n"Genève" , "1,204"\n"Zürich", "7"\n',
    "thousands among semicolons": "région;people\nGenève;1,204\nZürich;7",
}


@pytest.mark.parametrize("expect", [(), ("people",)])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(write, form, expect):
    table = read_table(write(FORMS[form]), expect=expect)
    assert table.headers == ["région", "people"]
    assert table.text("région").tolist() == ["Genève", "Zürich"]
    assert table.numbers("people", counts=True).tolist() == [1204, 7]


@pytest.mark.parametrize(("header", "encoding"), [("陽性者数", "cp932"), ("случаи", "cp1251")])
def test_an_expected_header_settles_the_code_page(write, header, encoding):
    table = read_table(write(f"day,{header}\n1,5\n".encode(encoding)), expect=[header])
    assert table.numbers(header).tolist() == [5]
    assert f'guessed encoding = "{encoding}"' in table.notes[0]


def test_a_stated_encoding_is_used_without_a_note(write):
    table = read_table(write("city,n\nŁódź,1\n".encode("cp1250")), ReadOptions(encoding="cp1250"))
    assert (table.text("city").tolist(), table.notes) == (["Łódź"], [])


@pytest.mark.parametrize("expect", [(), ("role",)])
def test_one_column_with_spaces_is_not_split(write, expect):
    table = read_table(write("role\nship crew\nfirst class\nsecond class\n"), expect=expect)
    assert table.text("role").tolist() == ["ship crew", "first class", "second class"]


def test_lines_are_counted_through_a_quoted_line_break(write):
    table = read_table(write('id,remark\n1,"two\nlines"\n\n2,x\n'))
    assert table.text("remark").tolist() == ["two\nlines", "x"]
    assert table.place(1) == "data.csv, line 5"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "data.csv is empty"),
        ('id,role\n1,"crew\n2,guest\n3,guest\n', "line 2: a quotation mark"),
        ('id,role\n1,"crew\n2,"guest"\n3,guest\n', "line 2: a quotation mark"),
        (CLEAN.encode() + b"Li\xe8ge,3\n", "line 4: the byte 0xE8 is not utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
        (b"PAR1\x15\x00\x15\xfe\x01", "incomplete Parquet"),
        (b"\x89PNG\x15\x00\x15\xfe\x01", "neither text nor a spreadsheet"),
        (b"PK\x03\x04 broken", "cannot be read as a spreadsheet"),
        ("<!DOCTYPE html>\n<html></html>", "web page"),
    ],
)
def test_a_broken_file_is_explained(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


def test_a_mistyped_file_name_gets_the_nearest(write):
    with pytest.raises(InputError, match=r"Did you mean 'cases\.csv'"):
        read_table(write(CLEAN, "cases.csv").with_name("case.csv"))


@pytest.mark.parametrize(
    "setting", [{"encoding": "utf-9"}, {"separator": ";;"}, {"decimal": ";"}, {"dates": "dayfirst"}, {"names": "a"}]
)
def test_a_bad_option_is_named(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))}"):
        ReadOptions(**setting)


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_keeps_its_types_and_row_numbers(tmp_path):
    rows = [
        ["Daily report"],
        [],
        [None, "date", "id", "weight"],
        [None, dt.date(2020, 2, 1), "007", 1.204],
        [None, dt.datetime(2020, 2, 2, 18), 8, 950],
    ]
    table = read_table(workbook(tmp_path / "a.xlsx", about=[["Read me"]], daily=rows), expect=["date"])
    assert table.headers == ["date", "id", "weight"]
    assert table.times("date").tolist() == [dt.datetime(2020, 2, 1), dt.datetime(2020, 2, 2, 18)]
    assert table.text("id").tolist() == ["007", "8"]
    assert table.numbers("weight").tolist() == [1.204, 950]
    assert table.place(1) == "a.xlsx, row 5"


def test_an_opendocument_sheet(tmp_path):
    cells = [
        '<table:table-cell office:value-type="string"><text:p>cases</text:p></table:table-cell>',
        '<table:table-cell office:value-type="float" office:value="12"/>',
    ]
    rows = "".join(f"<table:table-row>{cell}</table:table-row>" for cell in cells)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="daily">{rows}</table:table>')
    assert read_table(tmp_path / "a.ods").numbers("cases").tolist() == [12]


def test_two_likely_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", north=[["n"], [1]], south=[["n"], [2]])
    with pytest.raises(InputError, match='sheet = "north"'):
        read_table(path, expect=["n"])
    with pytest.raises(InputError, match="Did you mean 'south'"):
        read_table(path, ReadOptions(sheet="suoth"))
    assert read_table(path, ReadOptions(sheet="south")).numbers("n").tolist() == [2]


def test_importing_loads_no_optional_reader():
    code = "import sys, headcount.tables; print({'python_calamine', 'charset_normalizer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
