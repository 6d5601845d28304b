"""Delimited text to a grid of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import Column, count_expected
from headcount.tables.grid import Grid
from headcount.tables.limits import check_shape
from headcount.tables.margins import is_figure
from headcount.tables.options import WHITESPACE

if TYPE_CHECKING:
    from _csv import Reader

# In order of preference: a comma or a space is the likeliest to be part of a value.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(r"""\s*(<[!?a-z][^,;\n]*[>\n]|\[\s*[\[{]|\{\s*")""", re.IGNORECASE)
_SAMPLE_LINES = 200

# All cells in one flat list, with the width and the first line of each record.
Records = tuple[list[str], np.ndarray, np.ndarray]


def split_text(text: str, name: str, separator: str | None, expect: Collection[str]) -> Grid:
    if _MARKUP.match(text):
        raise InputError(f"{name} holds a web page, XML or JSON rather than a table. Save the data as CSV.")
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _find_separator(text, expect)
    cells, widths, lines = _split_records(text, name, separator)
    check_shape(name, len(widths), int(widths.max(initial=0)))
    return Grid(name, _to_columns(cells, widths), lines, widths, separator)


def _split_records(text: str, name: str, separator: str) -> Records:
    if '"' not in text and separator != WHITESPACE:
        # Without quotes every line is a record, and splitting is several times faster than parsing.
        text = text.rstrip("\n")
        widths = np.fromiter(map(str.count, text.split("\n"), repeat(separator)), int) + 1
        check_shape(name, len(widths), int(widths.max()))
        return text.replace("\n", separator).split(separator), widths, np.arange(len(widths)) + 1
    try:
        return _parse_records(text, name, separator, strict=True)
    except InputError:
        # Text after a closing quote is harmless, unless a stray quote has swallowed whole lines.
        return _parse_records(text, name, separator, strict=False)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Reader:
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _parse_records(text: str, name: str, separator: str, strict: bool) -> Records:
    reader = _reader(io.StringIO(text), separator, strict)
    cells: list[str] = []
    widths, ends = [], [0]
    try:
        for record in reader:
            if not strict and reader.line_num > ends[-1] + 1:
                raise csv.Error
            cells += record
            widths.append(len(record))
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f'{name}, line {ends[-1] + 1}: a quotation mark (") is not closed. Close or remove it.'
        ) from None
    return cells, np.array(widths, dtype=int), np.array(ends[:-1], dtype=int) + 1


def _to_columns(cells: list[str], widths: np.ndarray) -> list[Column]:
    padded = np.fromiter(chain(cells, [""]), object, len(cells) + 1)
    starts = np.cumsum(widths) - widths
    return [
        Column.of_text(padded[np.where(position < widths, starts + position, -1)])
        for position in range(widths.max(initial=0))
    ]


def _find_separator(text: str, expect: Collection[str]) -> str:
    lines = [line for line in islice(io.StringIO(text[:1_000_000]), _SAMPLE_LINES) if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    scores = {separator: _score(lines, separator, expect) for separator in _SEPARATORS}
    # The words of a header such as "onset date" must not outvote a mark that parts the rows and the header alike.
    if any(score[1:3] == (True, True) for score in scores.values()):
        del scores[WHITESPACE]
    best = max(scores, key=scores.__getitem__)
    return best if any(scores[best]) else ","


def _score(lines: list[str], separator: str, expect: Collection[str]) -> tuple[int, ...]:
    """Rank a separator by the expected headers it reveals, then by how regular a table it makes."""
    rows = [next(_reader([line[: csv.field_size_limit()]], separator), []) for line in lines]
    tally = Counter(len(row) for row in rows if len(row) > 1)
    if not tally:
        return (0,)
    width, regular = max(tally.items(), key=lambda item: item[::-1])
    found = max(count_expected(row, expect) for row in rows if len(row) >= max(width - 1, 2))
    if separator == WHITESPACE:
        return (found, 0, 0, regular) if _is_spaced_table(lines, rows, regular, expect) else (0,)
    if tally.total() < len(rows) / 3 and not found:
        return (0,)
    has_header = not any(map(is_figure, next(row for row in rows if len(row) == width)))
    return (found, tally.total() > len(rows) / 2, has_header, regular)


def _is_spaced_table(lines: list[str], rows: list[list[str]], regular: int, expect: Collection[str]) -> bool:
    """Spaces also follow commas, and part the words of a title or of a single column of names."""
    punctuated = sum(any(cell.endswith((",", ";", "|")) for cell in row) for row in rows)
    lists_names = len(rows[0]) == 1 and not any(is_figure(cell) for row in rows for cell in row)
    return punctuated <= len(rows) / 2 < regular and not lists_names and not count_expected(lines, expect)
