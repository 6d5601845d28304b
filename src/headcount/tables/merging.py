"""One value per time, from rows that may repeat a time within a file or across files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.cells import to_text
from headcount.tables.diagnostics import note_totals_among_rows
from headcount.tables.table import Table
from headcount.tables.times import Period, format_time, list_times


@dataclass(frozen=True)
class Rows:
    """The rows kept from all the tables, end to end: each one's table, row there, and index into `times`."""

    tables: Sequence[Table]
    table: np.ndarray
    row: np.ndarray
    slot: np.ndarray
    times: np.ndarray
    periods: Sequence[Period] = ()

    @classmethod
    def stack(cls, tables: Sequence[Table], times: Sequence[np.ndarray]) -> Rows:
        lengths = [len(table) for table in tables]
        distinct, slot = np.unique(np.concatenate(times), return_inverse=True)
        row = np.concatenate([np.arange(length) for length in lengths])
        return cls(tables, np.repeat(np.arange(len(tables)), lengths), row, slot, distinct)

    def has(self, header: str) -> bool:
        return any(table.find(header) for table in self.tables)

    def place(self, index: int) -> str:
        return self.tables[self.table[index]].place(self.row[index])

    def first_at_each_time(self, *preferences: np.ndarray) -> np.ndarray:
        """For each time, the first row in the last of `preferences` that has one there."""
        chosen = np.zeros(len(self.times), dtype=int)
        for candidates in preferences:
            slots, first = np.unique(self.slot[candidates], return_index=True)
            chosen[slots] = candidates[first]
        return chosen


@dataclass(frozen=True)
class TimedColumn:
    """A value at each of some rising times. `origins` index `rows`, with -1 where no row stands behind a value.

    A value made by differencing covers the time `since` an earlier one; elsewhere that is its own time, or None.
    """

    header: str
    times: np.ndarray
    values: np.ndarray
    rows: Rows
    origins: np.ndarray
    since: np.ndarray | None = None
    period: Period = None

    @property
    def _table(self) -> Table:
        return next((table for table in self.rows.tables if table.find(self.header)), self.rows.tables[0])

    def place(self, index: int) -> str:
        return self._table.name if self.origins[index] < 0 else self.rows.place(self.origins[index])

    def note(self, remark: str) -> None:
        self._table.note(f"{self.header!r} {remark}")

    def take(self, kept: np.ndarray) -> TimedColumn:
        since = None if self.since is None else self.since[kept]
        return replace(self, times=self.times[kept], values=self.values[kept], origins=self.origins[kept], since=since)

    def at(self, times: np.ndarray, absent: float = np.nan) -> TimedColumn:
        """The same values among more times."""
        slots = np.searchsorted(times, self.times)
        values, origins, since = np.full(len(times), absent), np.full(len(times), -1), None
        values[slots], origins[slots] = self.values, self.origins
        if self.since is not None:
            since = times.copy()
            since[slots] = self.since
        return replace(self, times=times, values=values, origins=origins, since=since)


def merge(rows: Rows, header: str, counts: bool, combine: str | None) -> TimedColumn:
    """A column's value at each time. Negative counts are let through, for a policy to deal with."""
    has_column = np.array([table.find(header) is not None for table in rows.tables])
    values = np.concatenate(
        [
            table.numbers(header, counts=counts, signed=True) if has else np.full(len(table), np.nan)
            for table, has in zip(rows.tables, has_column, strict=True)
        ]
    )
    written, reported = np.flatnonzero(has_column[rows.table]), np.flatnonzero(~np.isnan(values))
    preferred = reported[::-1] if combine == "last" else reported
    origins = rows.first_at_each_time(np.arange(len(values)), written, preferred)
    period = rows.periods[int(has_column.argmax())]
    column = TimedColumn(header, rows.times, values[origins], rows, origins, period=period)
    if combine in ("sum", "mean"):
        column = replace(column, values=_aggregate(column, values, written, combine))
    if combine == "mean" and counts:
        _check_whole(column)
    if combine is None:
        _check_agreement(rows, values, reported, origins, header)
    repeated = rows.times[np.bincount(rows.slot[reported], minlength=len(rows.times)) > 1]
    if len(repeated):
        done = f'took the {combine} (combine = "{combine}")' if combine else "the values agree, so one of each was kept"
        column.note(f"repeats a time on {list_times(repeated)}: {done}.")
    return column


def _aggregate(column: TimedColumn, values: np.ndarray, written: np.ndarray, how: str) -> np.ndarray:
    groups = pd.Series(values[written]).groupby(column.rows.slot[written])
    merged, known, parts = groups.agg(how), groups.count(), groups.size()
    if how == "sum":
        for table in column.rows.tables if parts.max() > 1 else ():
            note_totals_among_rows(table)
        # Adding up what is left would count a missing part as zero.
        partial = merged.index[(known > 0) & (known < parts)]
        if len(partial):
            column.note(f"has no sum on {list_times(column.times[partial])}, because a part of it is missing.")
        merged = merged.mask(known < parts)
        short = merged.index[merged.notna() & (parts < parts.max())]
        if 0 < len(short) < len(merged) / 2:
            column.note(f"adds up fewer than the usual {parts.max()} rows on {list_times(column.times[short])}.")
    return np.array(merged.reindex(range(len(column.times))), dtype=float)


def _check_whole(column: TimedColumn) -> None:
    for slot in np.flatnonzero(column.values % 1 > 0)[:1]:
        raise InputError(
            f"{column.place(slot)}: the mean of {column.header!r} at {format_time(column.times[slot])} is "
            f'{column.values[slot]:g}, which is not a count. Set combine = "sum", "first" or "last".'
        )


def _check_agreement(rows: Rows, values: np.ndarray, reported: np.ndarray, origins: np.ndarray, header: str) -> None:
    kept = origins[rows.slot[reported]]
    differing = np.flatnonzero(values[reported] != values[kept])
    if not len(differing):
        return
    one, other = kept[differing[0]], reported[differing[0]]
    more = np.setdiff1d(rows.slot[reported[differing]], rows.slot[one])
    raise InputError(
        f"{header!r} has two values for {format_time(rows.times[rows.slot[one]])}: "
        f"{values[one]:.15g} ({rows.place(one)}) and {values[other]:.15g} ({rows.place(other)}). "
        + (f"It has two on {list_times(rows.times[more], 8)} too. " if len(more) else "")
        + _suggest_where(rows, one, other, header)
        + 'To merge such rows, set combine = "sum", "mean", "first" or "last".'
    )


def _suggest_where(rows: Rows, one: int, other: int, header: str) -> str:
    """Name the column with the fewest values that tells two rows apart, in plain letters if possible."""
    if rows.table[one] != rows.table[other]:
        return 'To read it from one file, write columns.name = { file = "...", column = "..." }. '
    table, first, second = rows.tables[rows.table[one]], rows.row[one], rows.row[other]
    own, uses = table.find(header), Counter(table.headers)
    names = [name for name in table.headers if name != own and uses[name] == 1]
    choices = [
        (value[:1].isdigit(), len(column.levels), not value.isascii(), name, value)
        for name in names
        if (column := table.written(name))[first] != column[second] and (value := to_text(column[first]))
    ]
    if not choices:
        return ""
    *_, name, value = min(choices)
    key = name if name.isascii() and name.isidentifier() else f'"{name}"'
    return f'The rows differ in {name!r}: to keep one kind, set where = {{ {key} = "{value}" }}. '
