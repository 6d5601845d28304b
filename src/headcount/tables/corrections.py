"""What is done about negative counts and falling totals, and turning totals into new counts or back.

Nothing is changed silently: each policy leaves a note with the dates that it met.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.errors import InputError
from headcount.phrases import list_some
from headcount.tables.merging import TimedColumn
from headcount.tables.selection import within
from headcount.tables.times import MOST_LISTED, format_time, list_times

TO_NEW, TO_TOTAL = "cumulative-to-new", "new-to-cumulative"
_NEGATIVE = {"missing": "read as missing", "zero": "read as 0", "keep": "kept as written"}
_FALLS = {
    "missing": "missing there",
    "zero": "each fall counts as no change",
    "hold": "held at its peak until it passes it",
    "revise": "the earlier totals were lowered to match",
    "keep": "kept as written",
}
# Reports this many times as far apart as usual have one missing between them. It is midway between 1 and 2, and
# months differ by less.
_GAP = 1.5


@dataclass(frozen=True)
class Policies:
    """None leaves the choice to the kind of column."""

    convert: str | None = None
    baseline: float | None = None
    negative: str | None = None
    falls: str | None = None
    zeros: str | None = None
    accumulate: bool = False


def correct(
    column: TimedColumn, policies: Policies, *, counts: bool, total: bool = False, first: object = None
) -> TimedColumn:
    """`total` says that the column should never fall. To be converted, it should also hold the rows before `first`."""
    if policies.convert == TO_NEW:
        return _to_new(column, policies, counts, first)
    if policies.zeros == "missing":
        column = _without(column, column.values == 0, "is 0")
    column = _treat_negatives(column, policies.negative, counts)
    if policies.convert == TO_TOTAL:
        column = _to_total(column, policies)
        column, total = column.take(within(column.times, first, None)), True
    return _treat_falls(column, policies.falls or "keep") if total else column


def count_changes(values: np.ndarray) -> tuple[int, int]:
    """How often the known values rise, and how often they fall."""
    changes = np.diff(values[~np.isnan(values)])
    return int((changes > 0).sum()), int((changes < 0).sum())


def _without(column: TimedColumn, unreported: np.ndarray, what: str) -> TimedColumn:
    if unreported.any():
        column.note(f'{what} on {list_times(column.times[unreported])}: read as no report (zeros = "missing").')
    return replace(column, values=np.where(unreported, np.nan, column.values))


def _treat_negatives(column: TimedColumn, policy: str | None, counts: bool) -> TimedColumn:
    values = column.values
    found = np.flatnonzero(values < 0)
    is_measurement = not counts and bool((values % 1 > 0).any())
    if not len(found) or (policy is None and is_measurement):
        return column
    cases = [f"{format_time(column.times[index])} ({values[index]:.10g})" for index in found[:MOST_LISTED]]
    problem = f"is negative on {list_some(cases, len(found))}"
    policy = policy or ("error" if counts else "keep")
    if policy == "error":
        raise InputError(
            f"{column.place(found[0])}: {column.header!r} {problem}, which a count cannot be. Correct it, or set "
            'negative = "missing" or negative = "zero".'
        )
    column.note(f'{problem}: {_NEGATIVE[policy]} (negative = "{policy}").')
    if policy == "keep":
        return column
    return replace(column, values=np.where(values < 0, np.nan if policy == "missing" else 0.0, values))


def _treat_falls(column: TimedColumn, policy: str, *, before_differencing: bool = False) -> TimedColumn:
    known = np.flatnonzero(~np.isnan(column.values))
    totals = column.values[known]
    found = np.flatnonzero(np.diff(totals) < 0) + 1
    if not len(found):
        return column
    cases = [
        f"{format_time(column.times[known[index]])} (from {totals[index - 1]:.10g} to {totals[index]:.10g})"
        for index in found[:MOST_LISTED]
    ]
    problem = f"is a running total, but falls on {list_some(cases, len(found))}"
    if policy == "error":
        raise InputError(
            f"{column.place(known[found[0]])}: {column.header!r} {problem}. Correct it, or set falls to one of "
            f"{', '.join(map(repr, _FALLS))}."
        )
    column.note(f'{problem}: {_FALLS[policy]} (falls = "{policy}").')
    values = column.values.copy()
    if policy == "hold":
        values[known] = np.maximum.accumulate(totals)
    elif policy == "revise":
        values[known] = np.minimum.accumulate(totals[::-1])[::-1]
    elif policy == "zero":
        values[known[1:]] = totals[0] + np.cumsum(np.maximum(np.diff(totals), 0))
    elif policy == "missing" and not before_differencing:
        values[known[totals < np.maximum.accumulate(totals)]] = np.nan
    return replace(column, values=values)


def _to_new(column: TimedColumn, policies: Policies, counts: bool, first: object) -> TimedColumn:
    """Each difference covers the time since the total before it, however long ago that was."""
    needed = within(column.times, first, None)
    needed[np.flatnonzero(~needed & ~np.isnan(column.values))[-1:]] = True
    column = _treat_negatives(column.take(needed), policies.negative, counts)
    falls = policies.falls or "missing"
    column = _treat_falls(column, falls, before_differencing=True)
    known = np.flatnonzero(~np.isnan(column.values))
    if policies.zeros == "missing":
        unchanged = np.zeros(len(column.times), bool)
        unchanged[known[1:]] = np.diff(column.values[known]) == 0
        column = _without(column, unchanged, "is unchanged")
        known = known[~unchanged[known]]
    new, since = np.full(len(column.times), np.nan), column.times.copy()
    new[known[1:]], since[known[1:]] = np.diff(column.values[known]), column.times[known[:-1]]
    if falls == "missing":
        new[new < 0] = np.nan
    inside = within(column.times, first, None)
    column.note(f'was turned from totals into new counts (convert = "{TO_NEW}").')
    if len(known) and inside[known[0]]:
        new[known[0]] = _first_new(column, known[0], policies.baseline)
    return replace(column, values=new, since=since).take(inside)


def _first_new(column: TimedColumn, index: int, baseline: float | None) -> float:
    total, time = column.values[index], format_time(column.times[index])
    if baseline is None and total != 0:
        column.note(
            f"starts at {total:.10g} on {time}, with no total before it, so that report is missing. "
            "If they were all new then, set baseline = 0."
        )
        return np.nan
    if total < (baseline or 0):
        raise InputError(f"{column.place(index)}: the first total, {total:.10g}, is below baseline. Lower baseline.")
    return total - (baseline or 0)


def _to_total(column: TimedColumn, policies: Policies) -> TimedColumn:
    known = ~np.isnan(column.values)
    gaps = np.diff(column.times[known]).astype(float)
    if len(gaps) and not policies.accumulate:
        lengths, frequency = np.unique(gaps, return_counts=True)
        late = np.flatnonzero(known)[1:][gaps > _GAP * lengths[frequency.argmax()]]
        if len(late):
            raise InputError(
                f"{column.place(late[0])}: {column.header!r} lacks reports before {list_times(column.times[late])}, so "
                'its total is unknown from there on. If each report covers the gap before it, set gaps = "accumulate".'
            )
    baseline = policies.baseline or 0
    if known.any():
        start = format_time(column.times[known][0])
        column.note(f'was added up from {start}, on top of baseline = {baseline:.10g} (convert = "{TO_TOTAL}").')
    return replace(column, values=np.where(known, baseline + np.nancumsum(column.values), np.nan))
