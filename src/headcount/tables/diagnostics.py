"""Signs that a table which reads without fault does not mean what it was read as."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import fold, to_text
from headcount.tables.margins import is_total_label
from headcount.tables.table import Table
from headcount.tables.times import DATE_HEADER, Period, format_time

# By the word in a header: the numbers after which it starts again from 1.
_CYCLES = {"week": (52, 53), "month": (12,), "day": (28, 29, 30, 31, 365, 366)}
_STAMP_HEADER = re.compile(r"timestamp|epoch|unix", re.IGNORECASE)
_START_HEADER = re.compile(r"start|begin|commenc|week of\b|montag|debut|inicio")
# Judgements, which decide only what earns a message: 9,999 days is 27 years, 1e8 seconds is 1973, and a mistyped year
# is over 300 days out.
_LARGEST_DAY_NUMBER, _LEAST_UNIX_TIME, _FAR_DAYS, _FEWEST = 9999, 1e8, 300, 3
_SIZE_HEADERS = ("count", "n", "number", "population", "pop", "freq", "frequency", "persons", "people", "individuals")


def check_numbered_times(table: Table, name: str, times: np.ndarray) -> None:
    """`times` are plain numbers, in the file's order."""
    if table.date_style == "number":
        return
    unlike_days = (times % 1 != 0) | (times > _LARGEST_DAY_NUMBER)
    is_stamp = _STAMP_HEADER.search(name) and times.min() > _LEAST_UNIX_TIME
    if is_stamp or (DATE_HEADER.search(name) and unlike_days.any()):
        fix = 'If it is Unix time, set dates = "unix".' if times.min() > _LEAST_UNIX_TIME else ""
        raise InputError(
            f"{table.name}, column {name!r}: {times[unlike_days.argmax()]:.15g} is a number and not a date. "
            f'{fix or "Write dates as year-month-day."} If the times are plain numbers, set dates = "number".'
        )
    _check_not_wrapping(table, name, times[np.sort(np.unique(times, return_index=True)[1])])


def _check_not_wrapping(table: Table, name: str, times: np.ndarray) -> None:
    """Weeks 51, 52, 1, 2 would be sorted into the wrong order."""
    unit = next((unit for unit in _CYCLES if unit in fold(name)), None)
    for changes in (np.diff(times), np.diff(times[::-1])):
        falls = changes[changes < 0]
        wraps = len(falls) == 1 < len(changes) and falls[0] == 1 - times.max()
        if unit and wraps and times.max() in _CYCLES[unit]:
            raise InputError(
                f"{table.name}: {name!r} starts again from 1 after {times.max():g}. Name the year too, as in "
                f'time = ["year", "week"], or number on. If {unit} 1 does come first, set dates = "number".'
            )


def note_odd_dates(table: Table, name: str, times: np.ndarray, period: Period) -> None:
    days = np.unique(times.astype("datetime64[D]"))
    if len(days) < _FEWEST:
        return
    gaps = np.diff(days).astype(int)
    for end, day in ((0, days[0]), (-1, days[-1])):
        if gaps[end] > max(_FAR_DAYS, 2 * (gaps.sum() - gaps[end])):
            table.note(f"{format_time(day)} is {gaps[end]:,} days from any other date. Check that it is not mistyped.")
    monthly = (days == days.astype("datetime64[M]")).all()
    weekly = not (gaps % 7).any() and _START_HEADER.search(_letters(fold(name), " "))
    if period is None and (monthly or weekly):
        unit = "month" if monthly else "week"
        table.note(
            f"each report is read as ending on its date. If the dates in {name!r} are the first days of the {unit}s "
            f'reported, set starts = "{unit}".'
        )


def note_near_misses(table: Table, name: str, texts: Sequence[str], matches: np.ndarray) -> None:
    """`where` leaves out a row whose label lacks an accent or carries a footnote's star."""
    kept = {_letters(text).casefold() for text, match in zip(texts, matches, strict=True) if match}
    for text, match in zip(texts, matches, strict=True):
        if not match and any(map(str.isalpha, text)) and _letters(text).casefold() in kept:
            table.note(f"left out the rows whose {name!r} is {text!r}. If they belong, list that in where too.")


def _letters(text: str, also: str = "") -> str:
    return "".join(char for char in unicodedata.normalize("NFKD", text) if char.isalnum() or char in also)


def note_totals_among_rows(table: Table) -> None:
    """For rows that are about to be added up."""
    for header, column in zip(table.headers, table.columns, strict=True):
        labels = [level for level in column.levels if isinstance(level, str) and is_total_label(level, or_all=True)]
        if labels and len(column.levels) > 1:
            table.note(
                f"the rows whose {header!r} is {labels[0]!r} are added to the rest. If they are the total of the "
                "rest, that counts everyone twice: keep one kind with where."
            )


def note_repeated_cases(table: Table) -> None:
    """For a line list."""
    for header, column in zip(table.headers, table.columns, strict=True):
        uses = np.bincount(column.codes) * [level != "" for level in column.levels]
        if fold(header) in ("id", "case id") and uses.max() > 1:
            example = to_text(column.levels[uses.argmax()])
            table.note(f"{(uses > 1).sum():,} ids are on several rows, such as {example!r}. Each row counts as a case.")


def note_unused_sizes(table: Table, used: Sequence[str]) -> None:
    """For a population whose every row was read as one agent."""
    for header in table.headers:
        if fold(header) in _SIZE_HEADERS and fold(header) not in map(fold, used):
            table.note(f'each row is one agent. If {header!r} is the number of agents, set count = "{header}".')
