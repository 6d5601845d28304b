"""Tables in wide format, whose dates are columns, reshaped to long so that each date is a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables.cells import Column, fold, to_text
from headcount.tables.dates import as_time, is_date
from headcount.tables.margins import is_figure
from headcount.tables.table import Table

TIME = "the header"


def has_dates_across(table: Table) -> bool:
    return sum(is_date(as_time(header)) for header in table.headers) >= 2


def split_headers(table: Table) -> tuple[list[int], list[int]]:
    """The positions of the columns of labels, and of those headed by times.

    A mistyped date still counts as a time, so that it is reported and not left out.
    """
    is_time = [is_figure(as_time(header)) or is_date(header) for header in table.headers]
    times = [position for position, timed in enumerate(is_time) if timed]
    if not times:
        raise InputError(f"{table.name} has no dates or numbers among its headers. Remove layout, or correct them.")
    labels = [position for position, timed in enumerate(is_time) if not timed]
    for position in (position for position in labels if times[0] < position < times[-1]):
        table.note(f"left out the column {table.headers[position]!r}, which stands among the dates but is not one.")
    return labels, times


def to_long(table: Table, headers: Sequence[str], required: Mapping[str, bool]) -> list[Table]:
    """A table for each of `headers` that labels some rows, with the columns `TIME` and that header.

    `required` lists the headers that no other file has, and whether the user wrote each out. If there is just one, and
    it was not, then it stands for all the rows.
    """
    labels, times = split_headers(table)
    turned = []
    for header in headers:
        rows = rows_labelled(table, header)
        if not len(rows) and header in required:
            if required[header] or len(required) > 1:
                raise _which_row(table, header, labels)
            rows = np.arange(len(table))
            table.note(f"the dates are columns, and {header!r} is read from {_describe(table, labels)}.")
        elif len(rows):
            table.note(f"the dates are columns, and {header!r} is read from the rows so labelled.")
        if len(rows):
            turned.append(_melted(table.take(rows), header, labels, times))
    return turned


def rows_labelled(table: Table, header: str) -> np.ndarray:
    wanted, found = fold(header), np.zeros(len(table), bool)
    for position in split_headers(table)[0]:
        found |= table.columns[position].test(lambda cell: fold(to_text(cell)) == wanted)
    return np.flatnonzero(found)


def _describe(table: Table, labels: list[int]) -> str:
    if len(table) > 1:
        return f"all {len(table):,} rows"
    words = [text for position in labels if not is_figure(text := to_text(table.columns[position][0])) and text]
    return table.line(0) + (f" ({words[-1]})" if words else "")


def _which_row(table: Table, header: str, labels: list[int]) -> InputError:
    known = [to_text(level) for position in labels for level in table.columns[position].levels[:1000]]
    words = [text for text in known if text and not is_figure(text)]
    return InputError(
        f"{table.name} has dates as columns, and no row labelled {header!r}. {suggest(header, words)} Give each "
        'observation its label, as in columns.cases = "Confirmed", or its own file, as in columns.cases.file = "a.csv".'
    )


def _melted(table: Table, header: str, labels: list[int], times: list[int]) -> Table:
    rows = np.tile(np.arange(len(table)), len(times))
    moments = np.array([as_time(table.headers[position]) for position in times], dtype=object)
    kept = [position for position in labels if fold(table.headers[position]) != fold(header)]
    columns = [
        *(table.columns[position].take(rows) for position in kept),
        Column.of_text(np.repeat(moments, len(table))),
        Column.stack([table.columns[position] for position in times]),
    ]
    names = [*(table.headers[position] for position in kept), TIME, header]
    return table.rearranged(names, columns, rows, np.repeat(moments, len(table)))
