"""Cutting the headers and the data rows out of a file's grid."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import Column, to_text
from headcount.tables.grid import Grid
from headcount.tables.header import find_first_row, find_header
from headcount.tables.margins import find_notes, is_comment, is_total, is_units
from headcount.tables.options import WHITESPACE

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")


def cut_table(
    grid: Grid, names: Sequence[str] | None, expect: Collection[str], notes: list[str], times_across: bool = False
) -> tuple[list[str], Grid]:
    grid = grid.without_empty_rows()
    if not len(grid):
        raise InputError(f"{grid.name} is empty.")
    if names is None:
        headers, top = find_header(grid, expect, times_across)
        start = top + 1
    else:
        headers = list(names)
        top = start = find_first_row(grid, names)
    if top:
        notes.append(f"{grid.name}: skipped {grid.span(0, top - 1)} above the table.")
    body = grid.take(_data_rows(grid, start, headers, notes))
    if names is None and _has_row_names(body, len(headers)):
        headers = ["", *headers]
    if names is not None and body.widths.max() < len(names):
        raise InputError(f"names lists {len(names)} columns, but {grid.name} has {body.widths.max()}.")
    _check_long_rows(body, len(headers), notes)
    _check_short_rows(body, len(headers), notes)
    return _name_columns(headers, body, notes)


def _data_rows(grid: Grid, start: int, headers: list[str], notes: list[str]) -> np.ndarray:
    rows = np.arange(start, len(grid))
    comments = grid.columns[0].test(is_comment)[rows]
    if comments.any() and not comments.all():
        notes.append(f"{grid.name}: skipped comments, from {grid.span(*rows[comments][[0, 0]])}.")
        rows = rows[~comments]
    if start:
        rows = _without_repeated_header(grid, rows, start - 1, headers, notes)
    if start and len(rows) > 1 and is_units(grid.row(rows[0]), grid.row(rows[1])):
        notes.append(f"{grid.name}: skipped the units in {grid.span(rows[0], rows[0])}.")
        rows = rows[1:]
    if not len(rows):
        raise InputError(f"{grid.name} has a header but no rows.")
    end = find_notes(grid, rows[0])
    if end <= rows[-1]:
        notes.append(f"{grid.name}: skipped {grid.span(end, len(grid) - 1)} as notes below the table.")
        rows = rows[rows < end]
    if is_total(grid, rows):
        notes.append(f"{grid.name}: skipped the totals in {grid.span(rows[-1], rows[-1])}.")
        rows = rows[:-1]
    return rows


def _without_repeated_header(
    grid: Grid, rows: np.ndarray, top: int, headers: list[str], notes: list[str]
) -> np.ndarray:
    """Files that were joined end to end repeat their header."""
    repeats = np.full(len(rows), len(headers) > 1)
    for column in grid.columns[: len(headers)]:
        if repeats.any():
            repeats &= column.equals(column[top])[rows]
    if repeats.any():
        notes.append(f"{grid.name}: skipped the header repeated in {grid.span(*rows[repeats][[0, 0]])}.")
    return rows[~repeats]


def _is_row_numbers(column: Column) -> bool:
    return len(column.levels) == len(column) and all(to_text(cell).isdigit() for cell in column.levels)


def _has_row_names(body: Grid, width: int) -> bool:
    """R writes row numbers with no header cell. With commas, a split number would look the same."""
    if body.separator in (",", None) or (body.widths != width + 1).any():
        return False
    return bool(body.columns[width].filled().any()) and _is_row_numbers(body.columns[0])


def _check_long_rows(body: Grid, width: int, notes: list[str]) -> None:
    overflowing = np.flatnonzero(np.any([column.filled() for column in body.columns[width:]], axis=0))
    if not len(overflowing):
        return
    row = overflowing[0]
    if body.separator is None:
        notes.append(f"{body.name}: ignored cells with no header, from {body.span(row, row)}.")
        return
    raise InputError(
        f"{body.place(row)} has {len(body.row(row))} cells, but the table has {width} columns: "
        f"{_as_written(body, row)!r}. Put quotes around a value that contains {body.separator!r}, "
        "or set separator if that is not what parts the columns."
    )


def _check_short_rows(body: Grid, width: int, notes: list[str]) -> None:
    short = np.flatnonzero(body.widths < width)
    if not len(short):
        return
    row = short[0]
    if body.separator == WHITESPACE:
        raise InputError(
            f"{body.place(row)} has {body.widths[row]} of {width} cells: {_as_written(body, row)!r}. "
            "Spaces do not show which is missing, so write NA there."
        )
    others = f" and {len(short) - 1} more" if len(short) > 1 else ""
    notes.append(f"{body.place(row)}{others}: fewer cells than columns; read the last ones as missing.")


def _as_written(body: Grid, row: int) -> str:
    return (body.separator or ",").join(body.row(row))[:80]


def _name_columns(headers: list[str], body: Grid, notes: list[str]) -> tuple[list[str], Grid]:
    """Drop the unnamed columns that are empty or number the rows, and name the others by position."""
    names: list[str] = []
    columns: list[Column] = []
    for position, (header, column) in enumerate(zip(headers, body.columns, strict=False)):
        if _UNNAMED.fullmatch(header):
            if not column.filled().any():
                continue
            if not columns and _is_row_numbers(column):
                notes.append(f"{body.name}: ignored the unnamed column of row numbers.")
                continue
            header = f"column {position + 1}"
        names.append(" ".join(header.split("\n")))
        columns.append(column)
    return names, replace(body, columns=columns)
