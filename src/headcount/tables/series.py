"""Columns of numbers over time, from one table or from several joined on time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from headcount.errors import InputError
from headcount.tables.merging import Rows, TimedColumn
from headcount.tables.opening import Timed
from headcount.tables.selection import within
from headcount.tables.times import format_time


@dataclass(frozen=True)
class TimeSeries:
    """Sorted, distinct times (datetime64[s] or float64), and each column's values, NaN where missing."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    headers: list[str]
    notes: list[str]
    columns: dict[str, TimedColumn] = field(repr=False)

    @classmethod
    def join(
        cls, times: Sequence[np.ndarray], columns: dict[str, TimedColumn], headers: list[str], notes: list[str]
    ) -> TimeSeries:
        """A column is missing at any of `times` that it lacks."""
        joined = np.unique(np.concatenate([*times, *(column.times for column in columns.values())]))
        columns = {name: column.at(joined) for name, column in columns.items()}
        values = {name: column.values for name, column in columns.items()}
        return cls(joined, values, headers, list(dict.fromkeys(notes)), columns)

    def place(self, name: str, index: int) -> str:
        """The file and line that `values[name][index]` came from."""
        return self.columns[name].place(index)


def require_one_kind(timed: Sequence[Timed]) -> None:
    by_kind = {part.times.dtype.kind: part.table.name for part in timed}
    if len(by_kind) > 1:
        raise InputError(
            f"{by_kind['M']} has dates and {by_kind['f']} has plain numbers for times, so they cannot be "
            "joined. Write the times of both one way."
        )


def stack_period(timed: Sequence[Timed], first: object, last: object) -> Rows:
    """Rows outside the period go before their values are read, so that a fault there does no harm."""
    kept = [np.flatnonzero(within(part.times, first, last)) for part in timed]
    if not any(map(len, kept)):
        raise no_rows_left(np.concatenate([part.times for part in timed]))
    pairs = list(zip(timed, kept, strict=True))
    tables = [part.table if len(rows) == len(part.table) else part.table.take(rows) for part, rows in pairs]
    rows = Rows.stack(tables, [part.times[rows] for part, rows in pairs])
    return replace(rows, periods=[part.period for part in timed])


def no_rows_left(times: np.ndarray) -> InputError:
    return InputError(
        f"from and until leave no rows: the data run from {format_time(times.min())} until {format_time(times.max())}."
    )


def on_whole_days(timed: Timed, *, combining: bool) -> Timed:
    """Daily bulletins are stamped with the hour at which they went out, which is not part of a daily model."""
    if timed.times.dtype.kind != "M":
        return timed
    days = timed.times.astype("datetime64[D]").astype(timed.times.dtype)
    if (days == timed.times).all():
        return timed
    # Readings through the day need a shorter step, but a bulletin sent out twice is a repeated date.
    if not combining and len(np.unique(timed.times)) >= 1.5 * len(np.unique(days)):
        return timed
    timed.table.note("the model steps by whole days, so the times of day were dropped.")
    return replace(timed, times=days)
