"""One sheet of an Excel or OpenDocument workbook as a grid of cells."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.phrases import list_some, suggest
from headcount.tables.cells import Column, count_expected, fold, to_cell
from headcount.tables.formats.unpacking import refusing
from headcount.tables.grid import Grid
from headcount.tables.header import HEADER_SEARCH_ROWS
from headcount.tables.limits import MAX_CELLS, check_shape

Rows = list[list[object]]
_SHEET_PART = re.compile(r"xl/worksheets/[^/]+\.xml")
_STATED_EXTENT = re.compile(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')
_VALUELESS_CELL = re.compile(rb'<c r="(\w+)"(?:[^>]* t="e"|[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)')


def is_workbook(raw: bytes) -> bool:
    """Judged by the contents, since exports often call text .xls."""
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(raw: bytes, name: str, sheet: str | int | None, expect: Collection[str], notes: list[str]) -> Grid:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    advice = "it is damaged or has a password. Save it again as .xlsx or CSV."
    with refusing(f"{name} cannot be read as a spreadsheet: {advice}"):
        for xml in _sheets_as_xml(raw):
            _check_extent(xml, name)
            notes += _valueless_cells(xml, name)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = [item.name for item in workbook.sheets_metadata if item.typ == SheetTypeEnum.WorkSheet]
        chosen = _likely_sheet(workbook, titles, name, expect) if sheet is None else _named_sheet(titles, name, sheet)
        contents = workbook.get_sheet_by_name(chosen)
        rows = _rows_of(contents, name)
        _repeat_merged_labels(rows, contents.merged_cell_ranges or ())
    if sheet is None and len(titles) > 1:
        notes.append(f"{name}: read the sheet {chosen!r}.")
    columns = [_to_column(values) for values in zip(*rows, strict=True)]
    return Grid(name, columns, np.arange(len(rows)) + 1, np.full(len(rows), len(columns)))


def _sheets_as_xml(raw: bytes) -> Iterator[bytes]:
    if raw.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        yield from map(archive.read, filter(_SHEET_PART.fullmatch, archive.namelist()))


def _check_extent(xml: bytes, name: str) -> None:
    """The reader fills the whole rectangle that a sheet's values span, so one far-off cell could exhaust memory."""
    stated = _STATED_EXTENT.search(xml[:4096])
    if stated and _column_number(stated[1]) * int(stated[2]) <= MAX_CELLS:
        return
    # A stated extent also takes in cells that are only formatted.
    filled = _FILLED_CELL.findall(xml)
    rows = max((int(row) for _, row in filled), default=0)
    check_shape(name, rows, max(map(_column_number, {letters for letters, _ in filled}), default=0))


def _valueless_cells(xml: bytes, name: str) -> list[str]:
    """The reader gives an error, or a formula that no spreadsheet has yet worked out, as an empty cell."""
    cells = [found[1].decode() for found in _VALUELESS_CELL.finditer(xml) if b't="str"' not in found[0]]
    problem = "an error or a formula with no stored value, which counts as missing"
    return [f"{name}: one sheet has {problem}, in {list_some(cells[:5], len(cells))}."] if cells else []


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _rows_of(contents: Any, name: str, most: int | None = None) -> Rows:
    if contents.end is None:
        return []
    check_shape(name, contents.end[0] + 1, contents.end[1] + 1)
    return contents.to_python(skip_empty_area=False, nrows=most and contents.start[0] + most)


def _repeat_merged_labels(rows: Rows, merged: Iterable[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """A label or a date merged down several rows belongs to each. A count so merged stands once."""
    for (top, left), (bottom, _) in merged:
        if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], int | float):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _named_sheet(titles: list[str], name: str, sheet: str | int) -> str:
    alike = [title for title in titles if fold(title) == fold(str(sheet))]
    if alike:
        return str(sheet) if str(sheet) in alike else alike[0]
    if isinstance(sheet, int) and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    raise InputError(f"{name} has no sheet {sheet!r}. {suggest(str(sheet), titles)}")


def _likely_sheet(workbook: Any, titles: list[str], name: str, expect: Collection[str]) -> str:
    """The only sheet with anything in it, or the only one with the most of the expected headers."""
    if len(titles) == 1:
        return titles[0]
    tops = {title: _rows_of(workbook.get_sheet_by_name(title), name, HEADER_SEARCH_ROWS) for title in titles}
    scores = {title: max(count_expected(map(str, row), expect) for row in rows) for title, rows in tops.items() if rows}
    if not scores:
        raise InputError(f"{name} is empty.")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{name} has several sheets that could hold the data: {', '.join(map(repr, best))}. "
            f'Choose one, as in sheet = "{best[0]}".'
        )
    return best[0]


def _to_column(values: Sequence[object]) -> Column:
    codes, levels = pd.factorize(np.array([to_cell(value) for value in values], dtype=object))
    return Column(codes, levels.tolist())
