"""One value per time, from rows that may repeat a time within a file or across files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.cells import to_text
from headcount.tables.table import Table
from headcount.tables.times import format_time

COMBINATIONS = ("sum", "mean", "first", "last")


@dataclass(frozen=True)
class Rows:
    """The rows kept from all the tables, end to end: each one's table, row there, and index into `times`."""

    tables: Sequence[Table]
    table: np.ndarray
    row: np.ndarray
    slot: np.ndarray
    times: np.ndarray

    @classmethod
    def stack(cls, tables: Sequence[Table], times: Sequence[np.ndarray]) -> Rows:
        lengths = [len(table) for table in tables]
        distinct, slot = np.unique(np.concatenate(times), return_inverse=True)
        row = np.concatenate([np.arange(length) for length in lengths])
        return cls(tables, np.repeat(np.arange(len(tables)), lengths), row, slot, distinct)

    def place(self, index: int) -> str:
        return self.tables[self.table[index]].place(self.row[index])

    def first_at_each_time(self, *preferences: np.ndarray) -> np.ndarray:
        """For each time, the first row in the last of `preferences` that has one there."""
        chosen = np.zeros(len(self.times), dtype=int)
        for candidates in preferences:
            slots, first = np.unique(self.slot[candidates], return_index=True)
            chosen[slots] = candidates[first]
        return chosen


def merge(rows: Rows, header: str, counts: bool, combine: str | None) -> tuple[np.ndarray, np.ndarray]:
    """A column's value at each time, and the index of the row that it came from."""
    has_column = np.array([table.find(header) is not None for table in rows.tables])
    values = np.concatenate(
        [
            table.numbers(header, counts=counts) if has else np.full(len(table), np.nan)
            for table, has in zip(rows.tables, has_column, strict=True)
        ]
    )
    written, reported = np.flatnonzero(has_column[rows.table]), np.flatnonzero(~np.isnan(values))
    origins = rows.first_at_each_time(
        np.arange(len(values)), written, reported[::-1] if combine == "last" else reported
    )
    if combine in ("sum", "mean"):
        merged = _aggregate(rows, values, written, header, combine)
        if counts:
            _check_whole(rows, merged, origins, header)
        return merged, origins
    if combine is None:
        _check_agreement(rows, values, reported, origins, header)
    return values[origins], origins


def _aggregate(rows: Rows, values: np.ndarray, written: np.ndarray, header: str, how: str) -> np.ndarray:
    groups = pd.Series(values[written]).groupby(rows.slot[written])
    merged = groups.agg(how)
    if how == "sum":
        # Adding up what is left would count a missing part as zero.
        incomplete = groups.count() < groups.size()
        if partial := int((incomplete & (groups.count() > 0)).sum()):
            rows.tables[rows.table[written[0]]].note(
                f"the sum of {header!r} is missing at {partial} of the times, because a part of it is."
            )
        merged = merged.mask(incomplete)
    return np.array(merged.reindex(range(len(rows.times))), dtype=float)


def _check_whole(rows: Rows, merged: np.ndarray, origins: np.ndarray, header: str) -> None:
    for slot in np.flatnonzero(merged % 1 > 0)[:1]:
        raise InputError(
            f"{rows.place(origins[slot])}: the mean of {header!r} at {format_time(rows.times[slot])} is "
            f'{merged[slot]:g}, which is not a count. Set combine = "sum", "first" or "last".'
        )


def _check_agreement(rows: Rows, values: np.ndarray, reported: np.ndarray, origins: np.ndarray, header: str) -> None:
    kept = origins[rows.slot[reported]]
    for index in np.flatnonzero(values[reported] != values[kept])[:1]:
        one, other = kept[index], reported[index]
        raise InputError(
            f"{header!r} has two values for {format_time(rows.times[rows.slot[one]])}: "
            f"{values[one]:.15g} ({rows.place(one)}) and {values[other]:.15g} ({rows.place(other)}). "
            f"{_suggest_where(rows, one, other, header)}"
            'To merge such rows, set combine = "sum", "mean", "first" or "last".'
        )
    if repeats := np.count_nonzero(kept != reported):
        table = rows.tables[rows.table[reported[np.argmax(kept != reported)]]]
        table.note(f"{header!r} repeats a time with the same value in {repeats} of the rows; kept one of each.")


def _suggest_where(rows: Rows, one: int, other: int, header: str) -> str:
    """Name the column with the fewest values that tells two rows apart, in plain letters if possible."""
    if rows.table[one] != rows.table[other]:
        return ""
    table, first, second = rows.tables[rows.table[one]], rows.row[one], rows.row[other]
    names = [name for name in table.headers if name != table.find(header) and table.headers.count(name) == 1]
    choices = [
        (value[:1].isdigit(), len(column.levels), not value.isascii(), name, value)
        for name in names
        if (column := table.column(name))[first] != column[second] and (value := to_text(column[first]))
    ]
    if not choices:
        return ""
    *_, name, value = min(choices)
    key = name if name.isascii() and name.isidentifier() else f'"{name}"'
    return f'The rows differ in {name!r}: to keep one kind, set where = {{ {key} = "{value}" }}. '
