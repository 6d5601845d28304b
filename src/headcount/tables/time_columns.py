"""The time of each row: from one column, from three, or from the only column that could be meant."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import fold, is_missing, to_text
from headcount.tables.dates import YEAR_LAST, month_number, read_date
from headcount.tables.numbers import read_number
from headcount.tables.table import Table

TIME_HEADERS = ("date", "time", "day", "week", "month", "year", "step", "t", "datetime", "timestamp")
_SAMPLE_LEVELS = 20


def find_time_columns(table: Table, time: str | Sequence[str] | None, taken: Sequence[str]) -> list[str]:
    """One header, or those of the year, month and day. `taken` holds the headers with another use."""
    if time is None:
        return _obvious_time_columns(table, taken)
    names = [time] if isinstance(time, str) else list(time)
    if len(names) not in (1, 3):
        raise InputError('time must name one column, or three, as in time = ["year", "month", "day"].')
    return names


def _obvious_time_columns(table: Table, taken: Sequence[str]) -> list[str]:
    used = {fold(name) for name in taken}
    free = [header for header in table.headers if fold(header) not in used]
    named = {fold(header): header for header in free if fold(header) in TIME_HEADERS}
    found = [header for header in free if _holds_dates(table, header)] or list(named.values())
    for parts in (("year", "month", "day"), ("year", "month", "date")):
        if len(found) == 3 and set(parts) == set(named):
            table.note(f"took the time from the columns {', '.join(repr(named[part]) for part in parts)}.")
            return [named[part] for part in parts]
    if len(found) != 1:
        listed = ", ".join(map(repr, (found or table.headers)[:12]))
        raise InputError(
            f'{table.name}: it is not clear which column holds the time. Set time = "..." to one of {listed}.'
        )
    table.note(f"took the time from the column {found[0]!r}.")
    return found


def _holds_dates(table: Table, header: str) -> bool:
    if table.headers.count(header) > 1:
        return False
    texts = [to_text(cell) for cell in table.column(header).levels[:_SAMPLE_LEVELS] if not is_missing(cell)]
    dates = [text for text in texts if YEAR_LAST.match(text) or read_date(text, None)]
    return 2 * len(dates) > len(texts)


def read_times(table: Table, names: Sequence[str]) -> np.ndarray:
    return table.times(names[0]) if len(names) == 1 else _from_parts(table, names)


def _from_parts(table: Table, names: Sequence[str]) -> np.ndarray:
    columns = [table.column(name) for name in names]
    keys = np.ravel_multi_index([c.codes for c in columns], [len(c.levels) for c in columns])
    _, rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    days = []
    for row in rows.tolist():
        year, month, day = (to_text(column[row]) for column in columns)
        if not (date := _to_date(year, month, day)):
            raise InputError(
                f"{table.place(row)}: year {year!r}, month {month!r} and day {day!r} are not a date. "
                "Correct them, and check that time lists the four-digit year, the month and the day in turn."
            )
        days.append(date)
    return np.array(days, dtype="datetime64[s]")[codes]


def _to_date(year: str, month: str, day: str) -> dt.date | None:
    parts = [read_number(year, "."), month_number(month) or read_number(month, "."), read_number(day, ".")]
    if any(part % 1 != 0 for part in parts) or parts[0] < 1000:
        return None
    try:
        return dt.date(*map(int, parts))
    except (ValueError, OverflowError):
        return None
