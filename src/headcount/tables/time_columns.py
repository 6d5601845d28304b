"""The time of each row: from one column, from two or three, or from the only column that could be meant."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.cells import Column, fold, is_missing, to_text
from headcount.tables.dates import YEAR_LAST, month_number, read_date
from headcount.tables.diagnostics import check_numbered_times, note_odd_dates
from headcount.tables.numbers import read_all, read_number
from headcount.tables.table import Table
from headcount.tables.times import DATE_HEADER, Period

TIME_HEADERS = ("date", "time", "day", "week", "month", "year", "step", "t", "datetime", "timestamp")
_SAMPLE_LEVELS = 20
_IN_PARTS = (("year", "month", "day"), ("year", "month", "date"), ("year", "week"), ("year", "month"))


def find_time_columns(table: Table, time: str | Sequence[str] | None, taken: Sequence[str]) -> list[str]:
    """One header, or those of a time's parts. `taken` holds the headers with another use."""
    if time is None:
        return _obvious_time_columns(table, taken)
    names = [time] if isinstance(time, str) else list(time)
    if len(names) > 3:
        raise InputError('time must name one column, or the parts of a date, as in time = ["year", "month", "day"].')
    return names


def _obvious_time_columns(table: Table, taken: Sequence[str]) -> list[str]:
    used = {fold(name) for name in taken}
    free = [header for header in table.headers if fold(header) not in used]
    named = {fold(header): header for header in free if fold(header) in TIME_HEADERS}
    found = [header for header in free if _holds_dates(table, header)] or list(named.values())
    found = found or [header for header in free if DATE_HEADER.search(header)]
    for parts in _IN_PARTS:
        if len(found) == len(parts) and set(parts) == set(named):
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
    texts = [to_text(cell) for cell in table.written(header).levels[:_SAMPLE_LEVELS] if not is_missing(cell)]
    dates = [text for text in texts if YEAR_LAST.match(text) or read_date(text, None)]
    return 2 * len(dates) > len(texts)


def is_time_column(table: Table, header: str) -> bool:
    """Whether a column holds dates, or numbers that rise evenly."""
    column = table.written(header)
    gaps = np.diff(read_all(column.levels, ".")[column.codes])
    return _holds_dates(table, header) or (len(gaps) > 1 and gaps[0] > 0 and bool((gaps == gaps[0]).all()))


def read_times(table: Table, names: Sequence[str], used: np.ndarray | None = None) -> tuple[np.ndarray, Period]:
    """Each row's time, and whether those are whole weeks or months. `used` are the rows that will be kept."""
    if len(names) == 3:
        return _from_three(table, names), None
    if len(names) == 2:
        return _from_two(table, names)
    times, period = table.periods(names[0])
    used = np.arange(len(times)) if used is None else used
    if times.dtype.kind == "f":
        _check_not_a_part(table, names[0], times, used)
        check_numbered_times(table, names[0], times[used])
    else:
        note_odd_dates(table, names[0], times[used], period)
    return times, period


def _check_not_a_part(table: Table, name: str, times: np.ndarray, used: np.ndarray) -> None:
    """Weeks 50, 51, 52, 1, 2 of one winter would be sorted into the wrong order."""
    for parts in _IN_PARTS:
        if fold(name) != parts[-1] or not all(map(table.find, parts)):
            continue
        columns = [table.written(part) for part in parts[:-1]]
        larger = [read_all(column.levels, ".")[column.codes][used] for column in columns]
        in_order = times[used][np.lexsort([times[used], *reversed(larger)])]
        if (np.diff(in_order) < 0).any():
            listed = ", ".join(f'"{table.find(part)}"' for part in parts)
            raise InputError(f"{table.name}: {name!r} starts again in each {parts[-2]}. Set time = [{listed}].")


def _distinct_rows(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of cells, and each row's combination."""
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = pd.factorize(keys * len(column.levels) + column.codes)[0]
    return np.unique(keys, return_index=True)[1], keys


def _from_two(table: Table, names: Sequence[str]) -> tuple[np.ndarray, Period]:
    """A year and its week or month, or else a date and its time of day."""
    first, second = (table.written(name) for name in names)
    rows, codes = _distinct_rows([first, second])
    pairs = [(to_text(first[row]), to_text(second[row])) for row in rows.tolist()]
    texts = [f"{one} {other}" if ":" in other else _period_text(one, other) for one, other in pairs]
    return table.dates(" and ".join(names), Column(codes, list(texts)), table.date_style)


def _period_text(year: str, part: str) -> str:
    if month := month_number(part):
        return f"{year}-{month}"
    numbers = [read_number(year, "."), read_number(part, ".")]
    are_whole = all(number.is_integer() for number in numbers)
    return f"{numbers[0]:.0f}{numbers[1]:02.0f}" if are_whole and 0 < numbers[1] < 54 else f"{year}-{part}"


def _from_three(table: Table, names: Sequence[str]) -> np.ndarray:
    columns = [table.written(name) for name in names]
    rows, codes = _distinct_rows(columns)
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
