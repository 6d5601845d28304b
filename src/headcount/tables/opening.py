"""From files in any layout to tables with a time for each row."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables import wide_format
from headcount.tables.cells import fold, to_cell, to_text
from headcount.tables.header import NoHeaderError
from headcount.tables.margins import is_figure
from headcount.tables.options import DEFAULTS, ReadOptions
from headcount.tables.reading import Source, read_table
from headcount.tables.selection import rows_where
from headcount.tables.table import Table
from headcount.tables.time_columns import TIME_HEADERS, find_time_columns, is_time_column, read_times
from headcount.tables.times import Period

ACROSS, LINE_LIST = "dates-as-columns", "line-list"


@dataclass(frozen=True)
class Wanted:
    """What to look for. `spelt_out` holds the headers that the user gave, as against those taken from a name."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    spelt_out: Collection[str] = ()
    time: str | Sequence[str] | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    layout: str | None = None

    @property
    def headers(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    @property
    def time_headers(self) -> Sequence[str]:
        return [self.time] if isinstance(self.time, str) else self.time or ()


@dataclass(frozen=True)
class Timed:
    """The rows kept. `span` is the first and last time in the whole file, where that is known."""

    table: Table
    times: np.ndarray
    span: np.ndarray
    period: Period = None


def open_tables(sources: Sequence[Source], wanted: Wanted, options: ReadOptions = DEFAULTS) -> list[Table]:
    if isinstance(sources, str | os.PathLike) or not len(sources):
        raise InputError("file must name a data file, or list at least one.")
    return [_open(source, wanted, options) for source in sources]


def _open(source: Source, wanted: Wanted, options: ReadOptions) -> Table:
    expect = [*(wanted.time_headers or TIME_HEADERS), *wanted.headers, *wanted.where]
    try:
        return read_table(source, options, expect=expect, where=wanted.where, times_across=wanted.layout == ACROSS)
    except NoHeaderError as error:
        # A time and one count leave no doubt about which is which, and nor does a bare list of dates.
        names = [*(wanted.time_headers or ["time"]), *(wanted.required if wanted.layout != LINE_LIST else ())]
        if error.width != len(set(names)) or len(names) != 1 + (wanted.layout != LINE_LIST):
            raise
        table = read_table(source, replace(options, names=names))
        if not is_time_column(table, names[0]):
            raise
        table.note(f"there is no header, so the columns were taken to be {' and '.join(map(repr, names))}.")
        return table


def time_tables(tables: Sequence[Table], wanted: Wanted) -> list[Timed]:
    """Keep the rows that `where` asks for, and read their times."""
    if wanted.layout == LINE_LIST:
        require_columns(tables, [header for header in wanted.required if header in wanted.spelt_out])
        return [_timed_cases(table, wanted) for table in tables]
    wide = [table for table in tables if _is_wide(table, wanted)]
    long = [table for table in tables if table not in wide]
    if not wide:
        require_columns(long, wanted.required, _advise_on_layout(long, wanted))
    wide = [table.take(rows_where(table, wanted.where)) for table in wide]
    unplaced = {
        header: header in wanted.spelt_out
        for header in wanted.required
        if not any(table.find(header) for table in long)
        and not any(len(wide_format.rows_labelled(table, header)) for table in wide)
    }
    lengthened = [part for table in wide for part in wide_format.to_long(table, wanted.headers, unplaced)]
    taken = [*wanted.headers, *wanted.where]
    return [
        *(_timed_rows(table, find_time_columns(table, wanted.time, taken), wanted.where) for table in long),
        *(_timed_rows(table, [wide_format.TIME], {}) for table in lengthened),
    ]


def _is_wide(table: Table, wanted: Wanted) -> bool:
    if wanted.layout is not None:
        return wanted.layout == ACROSS
    has_time = bool(wanted.time) and all(table.find(name) for name in wanted.time_headers)
    return not has_time and wide_format.has_dates_across(table)


def all_headers(tables: Iterable[Table]) -> list[str]:
    return list(dict.fromkeys(header for table in tables for header in table.headers))


def require_columns(tables: Sequence[Table], names: Iterable[str], advice: str = "") -> None:
    for name in names:
        if not any(table.find(name) for table in tables):
            files = list(dict.fromkeys(table.name for table in tables))
            subject = f"{' and '.join(files)} {'has' if len(files) == 1 else 'have'}"
            raise InputError(f"{subject} no column {name!r}. {suggest(name, all_headers(tables))}{advice}")


def require_where(tables: Sequence[Table], where: Mapping[str, object]) -> None:
    for name, value in where.items():
        text = fold(to_text(to_cell(value)))
        header = next((header for header in all_headers(tables) if text and text in fold(header)), None)
        advice = f' Where each has its own column, name that instead, as in columns.cases = "{header}".'
        require_columns(tables, [name], advice if header else "")


def _advise_on_layout(tables: Sequence[Table], wanted: Wanted) -> str:
    advice = " Name its header with columns."
    for table in tables:
        if 2 * sum(map(is_figure, table.headers)) > len(table.headers):
            return f'{advice} If the headers are times, set layout = "dates-as-columns".'
        times = [name for name in wanted.time_headers or TIME_HEADERS if table.find(name)]
        if len(times) != 1 or len(table.written(times[0]).levels) < len(table):
            return f'{advice} If each row is one case, set layout = "line-list".'
    return advice


def _timed_rows(table: Table, names: list[str], where: Mapping[str, object]) -> Timed:
    rows = rows_where(table, where)
    kept = table if len(rows) == len(table) else table.take(rows)
    try:
        # The other rows may settle whether the day or the month comes first.
        times, period = read_times(table, names, rows)
    except InputError:
        if kept is table:
            raise
        (times, period), rows = read_times(kept, names), np.arange(len(kept))
    return Timed(kept, times[rows], np.array([times.min(), times.max()]), period)


def _timed_cases(table: Table, wanted: Wanted) -> Timed:
    """A case with no date cannot be counted: in a column of dates of death, that is most of them."""
    names = find_time_columns(table, wanted.time, [*wanted.spelt_out, *wanted.where])
    undated = np.any([table.column(name).missing() for name in names], axis=0)
    chosen = rows_where(table, wanted.where)
    left_out = chosen[undated[chosen]]
    label = ", ".join(map(repr, names))
    if len(left_out) == len(chosen):
        raise InputError(f"{table.name}: none of the rows has a time in {label}. Name another column with time.")
    if len(left_out):
        first = table.line(left_out[0])
        table.note(f"left out {len(left_out):,} of {len(chosen):,} rows, which have no {label}; the first is {first}.")
    return _timed_rows(table.take(np.flatnonzero(~undated)), names, wanted.where)
