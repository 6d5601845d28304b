"""One sheet of an Excel or OpenDocument workbook as a grid of cells."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from headcount.errors import InputError, suggest
from headcount.tables.cells import Column, count_expected, to_cell
from headcount.tables.grid import Grid
from headcount.tables.header import HEADER_SEARCH_ROWS

Rows = Sequence[Sequence[object]]


def is_workbook(raw: bytes) -> bool:
    """Judged by the contents, since exports often call text .xls."""
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(raw: bytes, name: str, sheet: str | int | None, expect: Collection[str], notes: list[str]) -> Grid:
    sheets = _read_sheets(raw, name)
    if sheet is not None:
        chosen = _named_sheet(list(sheets), name, sheet)
    else:
        chosen = _likely_sheet(sheets, name, expect)
        if len(sheets) > 1:
            notes.append(f"{name}: read the sheet {chosen!r}.")
    rows = sheets[chosen]
    columns = [_to_column(values) for values in zip(*rows, strict=True)]
    return Grid(name, columns, np.arange(len(rows)) + 1, np.full(len(rows), len(columns)))


def _read_sheets(raw: bytes, name: str) -> dict[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        return {
            title: workbook.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in workbook.sheet_names
        }
    except CalamineError:
        raise InputError(
            f"{name} cannot be read as a spreadsheet: it is damaged, has a password, or is a zip archive. "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from None


def _named_sheet(titles: list[str], name: str, sheet: str | int) -> str:
    if str(sheet) in titles:
        return str(sheet)
    if isinstance(sheet, int) and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    raise InputError(f"{name} has no sheet {sheet!r}. {suggest(str(sheet), titles)}")


def _likely_sheet(sheets: dict[str, Rows], name: str, expect: Collection[str]) -> str:
    """The only sheet with anything in it, or the only one with the most of the expected headers."""
    scores = {
        title: max(count_expected(map(str, row), expect) for row in rows[:HEADER_SEARCH_ROWS])
        for title, rows in sheets.items()
        if rows
    }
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
