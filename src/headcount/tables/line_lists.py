"""A list with one row for each case, counted by date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.tables.diagnostics import note_repeated_cases
from headcount.tables.merging import Rows, TimedColumn
from headcount.tables.opening import Timed
from headcount.tables.selection import read_bound
from headcount.tables.times import format_time

MAX_BINS = 1_000_000
_SECONDS_A_DAY = 86_400
# So many distinct dates on one weekday are weekly labels, and no accident: by chance, about 1 in 7^4 = 2,401.
_DATES_TO_TELL_WEEKS = 5


@dataclass(frozen=True)
class Bins:
    """Each bin runs from just after the end before it, up to and including its own."""

    ends: np.ndarray
    # Whether a case belongs to its date, whatever its time of day.
    by_date: bool
    words: str
    # The list's last time, if the last bin runs on past it.
    cut_short: np.datetime64 | float | None


def lay_bins(
    lists: Sequence[Timed], every: float | str | None, step: float, start: object, first: object, last: object
) -> Bins:
    """Bins over all the lists, stretched to `first` and `last`. `every` is a length, "month", or left to the data."""
    times = np.concatenate([part.span for part in lists])
    bounds = [read_bound(key, value, times) for key, value in (("from", first), ("until", last)) if value is not None]
    low, high = np.min([*times, *bounds]), np.max([*times, *bounds])
    if times.dtype.kind != "M":
        width = float(every or step)
        ends = np.round(_grid(low, high, start if isinstance(start, float) else 0.0, width), 10)
        return Bins(ends, False, f"{width:g} of time", high if high < ends[-1] and width > 1 else None)
    unit = _unit(lists)
    if every == "month" or (every is None and unit == "month"):
        months = np.arange(low.astype("datetime64[M]"), high.astype("datetime64[M]") + 1)
        ends = ((months + 1).astype("datetime64[D]") - 1).astype(times.dtype)
        return Bins(ends, True, "month", high if high < ends[-1] else None)
    if isinstance(unit, str) or float(every or unit) < unit:
        raise InputError("the cases are dated less finely than every, so they cannot be counted by it. Remove it.")
    # Weekly labels are the ends of their weeks, wherever the model starts.
    anchor = times.min() - _duration(unit) if unit > 1 else start
    return _even_bins(low, high, anchor, float(every or max(step, unit)))


def _even_bins(low: Any, high: Any, anchor: Any, days: float) -> Bins:
    by_date = days % 1 == 0
    if by_date:
        low, high = _midnight(low), _midnight(high)
    if not isinstance(anchor, np.datetime64):
        anchor = _midnight(low) - _duration(1 if by_date else 0)
    seconds = _grid(low.astype(np.int64), high.astype(np.int64), anchor.astype(np.int64), days * _SECONDS_A_DAY)
    ends = np.rint(seconds).astype(np.int64).astype("datetime64[s]")
    words = {1: "day", 7: "week"}.get(int(days), f"{days:g} days") if by_date else f"{days * 24:g} hours"
    return Bins(ends, by_date, words, high if by_date and high < _midnight(ends[-1]) else None)


def _unit(lists: Sequence[Timed]) -> float | str:
    """How finely the cases are dated: "month", or so many days."""
    periods = {part.period for part in lists}
    if "month" in periods:
        return "month"
    times = np.unique(np.concatenate([part.times for part in lists]))
    if (times != _midnight(times)).any():
        return 0
    on_one_weekday = len(times) >= _DATES_TO_TELL_WEEKS and not (np.diff(times) % _duration(7)).any()
    return 7 if "week" in periods or on_one_weekday else 1


def _midnight(times: Any) -> Any:
    return times.astype("datetime64[D]").astype("datetime64[s]")


def _duration(days: float) -> np.timedelta64:
    return np.timedelta64(round(days * _SECONDS_A_DAY), "s")


def _grid(low: float, high: float, anchor: float, width: float) -> np.ndarray:
    first, last = (np.ceil(np.round((time - anchor) / width, 9)) for time in (low, high))
    if not last - first < MAX_BINS:
        raise InputError(
            f"the cases span {last - first:,.0f} reports, and the limit is {MAX_BINS:,}. Look for a mistyped time, "
            "or lengthen every."
        )
    return anchor + width * np.arange(first, last + 1)


def count_cases(lists: Sequence[Timed], bins: Bins, name: str, weight: str | None, counts: bool) -> TimedColumn:
    """Each row counts once, or as many times as its `weight` says. A bin with no rows holds 0."""
    times = [_midnight(part.times) if bins.by_date else part.times for part in lists]
    slack = 0 if bins.ends.dtype.kind == "M" else 1e-9
    ends = [bins.ends[np.minimum(np.searchsorted(bins.ends, own - slack), len(bins.ends) - 1)] for own in times]
    rows = Rows.stack([part.table for part in lists], ends)
    weights = np.concatenate([_weights(part, weight, counts) for part in lists])
    origins = rows.first_at_each_time(np.arange(len(weights)))
    column = TimedColumn(name, rows.times, np.bincount(rows.slot, weights), rows, origins).at(bins.ends, absent=0.0)
    what = f"the sum of {weight!r} over" if weight else "the number of"
    column.note(
        f"is {what} rows in each {bins.words}, {len(weights):,} in all, from {format_time(bins.ends[0])} to "
        f"{format_time(bins.ends[-1])}. It is 0 at the {len(bins.ends) - len(rows.times):,} times that have none."
    )
    if weight is None and rows.has(name):
        column.note(f'counts each row once. To add up the column of that name, set columns.{name} = "{name}".')
    if bins.cut_short is not None:
        column.note(
            f"may be too low on {format_time(bins.ends[-1])}, since the list stops on {format_time(bins.cut_short)}. "
            "Leave that report out with until."
        )
    return column


def _weights(part: Timed, weight: str | None, counts: bool) -> np.ndarray:
    if weight is None:
        note_repeated_cases(part.table)
        return np.ones(len(part.table))
    weights = part.table.numbers(weight, counts=counts, signed=True)
    part.table.refuse(np.isnan(weights), f"{weight!r} is empty. Give the number of cases, or remove the row.")
    return weights
