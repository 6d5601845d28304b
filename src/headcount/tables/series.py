"""Columns of numbers over time, from one table or from several joined on time."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from headcount.errors import InputError, suggest
from headcount.tables.merging import COMBINATIONS, Rows, merge
from headcount.tables.options import DEFAULTS, ReadOptions
from headcount.tables.reading import Source, read_table
from headcount.tables.selection import rows_where, within
from headcount.tables.table import Table
from headcount.tables.time_columns import TIME_HEADERS, find_time_columns, read_times
from headcount.tables.times import format_time


@dataclass(frozen=True)
class TimeSeries:
    """Sorted, distinct times (datetime64[s] or float64), and each column's values, NaN where missing."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    headers: list[str]
    notes: list[str]
    _rows: Rows = field(repr=False)
    _origins: dict[str, np.ndarray] = field(repr=False)

    def place(self, name: str, index: int) -> str:
        """The file and line that `values[name][index]` came from."""
        return self._rows.place(self._origins[name][index])


def read_series(
    sources: Sequence[Source],
    *,
    time: str | Sequence[str] | None,
    columns: Mapping[str, str],
    counts: Collection[str] = (),
    optional: Collection[str] = (),
    where: Mapping[str, object] | None = None,
    first: object = None,
    last: object = None,
    combine: str | None = None,
    options: ReadOptions = DEFAULTS,
) -> TimeSeries:
    """Read `columns`, a map from our names to headers, for the rows that `where`, `first` and `last` keep."""
    if combine is not None and combine not in COMBINATIONS:
        raise InputError(f'combine = "{combine}" is not known. {suggest(combine, COMBINATIONS)}')
    where = where or {}
    wanted = [*columns.values(), *where]
    time_headers = [time] if isinstance(time, str) else time or TIME_HEADERS
    tables = _read_tables(sources, options, expect=[*time_headers, *wanted])
    _require_columns(tables, [*where, *(header for name, header in columns.items() if name not in optional)])
    timed = [_timed_rows(table, find_time_columns(table, time, wanted), where) for table in tables]
    rows = _stack_period(timed, first, last)
    merged = {
        name: merge(rows, header, name in counts, combine)
        for name, header in columns.items()
        if any(table.find(header) for table in tables)
    }
    return TimeSeries(
        times=rows.times,
        values={name: values for name, (values, _) in merged.items()},
        headers=_all_headers(tables),
        notes=[note for table in tables for note in table.notes],
        _rows=rows,
        _origins={name: origins for name, (_, origins) in merged.items()},
    )


def _read_tables(sources: Sequence[Source], options: ReadOptions, expect: Collection[str]) -> list[Table]:
    if isinstance(sources, str | os.PathLike) or not len(sources):
        raise InputError("file must name a data file, or list at least one.")
    return [read_table(source, options, expect=expect) for source in sources]


def _all_headers(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(header for table in tables for header in table.headers))


def _require_columns(tables: Sequence[Table], names: Iterable[str]) -> None:
    for name in names:
        if not any(table.find(name) for table in tables):
            files = " and ".join(table.name for table in tables)
            verb = "has" if len(tables) == 1 else "have"
            raise InputError(f"{files} {verb} no column {name!r}. {suggest(name, _all_headers(tables))}")


def _timed_rows(table: Table, names: list[str], where: Mapping[str, object]) -> tuple[Table, np.ndarray]:
    rows = rows_where(table, where)
    if len(rows) == len(table):
        return table, read_times(table, names)
    kept = table.take(rows)
    try:
        # The other rows may settle whether the day or the month comes first.
        return kept, read_times(table, names)[rows]
    except InputError:
        return kept, read_times(kept, names)


def _stack_period(timed: Sequence[tuple[Table, np.ndarray]], first: object, last: object) -> Rows:
    """Rows outside the period go before their values are read, so that a fault there does no harm."""
    by_kind = {times.dtype.kind: table.name for table, times in timed}
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind['M']} has dates and {by_kind['f']} has plain numbers for times, so they cannot be "
            "joined. Write the times of both one way."
        )
    kept = [(table, times, np.flatnonzero(within(times, first, last))) for table, times in timed]
    if not any(len(rows) for _, _, rows in kept):
        everything = np.concatenate([times for _, times in timed])
        raise InputError(
            f"from and until leave no rows: the data run from {format_time(everything.min())} "
            f"until {format_time(everything.max())}."
        )
    tables = [table if len(rows) == len(table) else table.take(rows) for table, _, rows in kept]
    return Rows.stack(tables, [times[rows] for _, times, rows in kept])
