"""How far apart reports are, and the signs that they cover more or less time than they seem to."""

from __future__ import annotations

import numpy as np

from headcount.errors import InputError
from headcount.model.clock import Clock, elapsed
from headcount.model.schema import DataSection
from headcount.tables.merging import TimedColumn
from headcount.tables.times import format_time, list_times

WEEK = 7
# So many gaps in a row are a change of routine, and not a few lost reports. A judgement: fewer would refuse more
# sound files, and more would misread a short change.
RUN = 3


def usual_gap(clock: Clock, steps: np.ndarray) -> int | None:
    """The commonest gap between two or more steps; None is a calendar month."""
    gaps, frequency = np.unique(np.diff(steps), return_counts=True)
    if clock.dated and np.sum(month_before(clock, steps[1:]) == steps[:-1]) > frequency.max():
        return None
    return int(gaps[frequency.argmax()])


def absent_steps(clock: Clock, steps: np.ndarray) -> np.ndarray:
    """Where the usual gap would have put a report, between those at these steps."""
    if len(steps) < 2:
        return steps[:0]
    usual, absent = usual_gap(clock, steps), [steps[:0]]
    shortest = usual or 28 / clock.step
    for index in np.flatnonzero(np.diff(steps) >= 2 * shortest):
        before, after = steps[index : index + 2]
        if usual:
            absent.append(np.arange(before + usual, after - usual + 1, usual))
        while not usual and (after := month_before(clock, np.array([after]))[0]) >= before + shortest:
            absent.append(np.array([after]))
    return np.sort(np.concatenate(absent))


def month_before(clock: Clock, steps: np.ndarray) -> np.ndarray:
    """The step one calendar month earlier; from a month's last day, the last day of the month before."""
    days = clock.times(steps).astype("datetime64[D]")
    month = days.astype("datetime64[M]")
    previous_end = month.astype("datetime64[D]") - 1
    same_day = (month - 1).astype("datetime64[D]") + (days - month.astype("datetime64[D]"))
    at_end = (days + 1).astype("datetime64[M]") != month
    earlier = np.where(at_end, previous_end, np.minimum(same_day, previous_end))
    return steps - np.rint(elapsed(days, earlier) / clock.step).astype(np.int64)


def check_spacing(column: TimedColumn, interval: int | None, clock: Clock, section: DataSection) -> list[str]:
    """For a column of entries, each of which is taken to cover `interval` steps. Returns notes."""
    known = np.flatnonzero(~np.isnan(column.values))
    if section.every is not None or len(known) < 2:
        return []
    if clock.dated:
        _check_padding(column, known)
    if "gaps" in section.model_fields_set or column.since is not None:
        return []
    gaps = np.round(elapsed(column.times[known[1:]], column.times[known[:-1]]), 6)
    shortest, longest = (round(interval * clock.step, 6),) * 2 if interval else (28, 31)
    usual = clock.span(interval)
    changed = gaps >= WEEK if longest < WEEK else (gaps <= shortest / 2) | (longest == WEEK) & (gaps >= 28)
    if clock.dated and (first := _first_run(changed)) is not None:
        raise InputError(
            f"{column.place(known[first])}: the reports of {column.header!r} are mostly {usual} apart, but from "
            f"{format_time(column.times[known[first]])} they are {gaps[first]:g} days apart. If each covers the time "
            f'since the one before, set gaps = "accumulate"; if each covers {usual}, set gaps = "missing".'
        )
    notes = []
    for odd, how in ((gaps > longest, "follow a gap"), (gaps < shortest, "come early")):
        if odd.any():
            notes.append(
                f"The reports of {column.header!r} on {list_times(column.times[known[1:]][odd], 8)} {how}, and each is "
                f'read as covering {usual}. If it covers the time since the one before, set gaps = "accumulate".'
            )
    return notes


def _check_padding(column: TimedColumn, known: np.ndarray) -> None:
    """Some agencies keep a row for every day, and put the whole week's count in one of them."""
    filled = np.flatnonzero(column.values[known] != 0)
    days = elapsed(column.times[known[filled[1:]]], column.times[known[filled[:-1]]])
    weekly = (days == WEEK) & (np.diff(filled) == WEEK) & (column.values[known[filled[1:]]] >= RUN)
    if (first := _first_run(weekly)) is not None:
        index = known[filled[first]]
        raise InputError(
            f"{column.place(index)}: from {format_time(column.times[index])}, {column.header!r} has new counts on one "
            'day of each week only. If those are the whole week\'s, set zeros = "missing" and gaps = "accumulate"; '
            'if not, set every = "1 day".'
        )


def _first_run(holds: np.ndarray) -> int | None:
    """Where `RUN` in a row first hold."""
    if len(holds) < RUN:
        return None
    runs = np.lib.stride_tricks.sliding_window_view(holds, RUN).all(axis=1)
    return int(runs.argmax()) if runs.any() else None
