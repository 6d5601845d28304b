"""The data, put on the model's steps."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from headcount.errors import InputError, located, suggest
from headcount.model.clock import MAX_STEPS, Clock, elapsed, is_dated, parse_duration
from headcount.model.expressions import Series
from headcount.model.files import locate, read_options
from headcount.model.schema import DataSection, ModelFile
from headcount.tables import TimeSeries, format_time, parse_time, read_series

_MONTHLY = re.compile(r"\s*(1\s*)?month(ly)?\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Reports:
    """One entry for each row kept. A missing value is NaN."""

    clock: Clock
    steps: np.ndarray
    columns: dict[str, np.ndarray]
    source: TimeSeries | None
    # For each observation, the reporting interval in steps; None is a calendar month.
    intervals: dict[str, int | None]
    accumulate: bool
    notes: list[str]

    @property
    def last_step(self) -> int:
        return int(self.steps[-1]) if len(self.steps) else 0

    def on_steps(self, name: str, last_step: int) -> np.ndarray:
        values = np.full(max(last_step, self.last_step) + 1, np.nan)
        values[self.steps] = self.columns.get(name, np.nan)
        return values[: last_step + 1]

    def series(self, series: Series, last_step: int) -> np.ndarray:
        """A value for each step from 0. Between its rows, a column keeps its latest value."""
        steps = np.maximum(np.arange(last_step + 1) + series.shift, 0)
        if series.kind == "step":
            return steps.astype(float)
        if series.kind == "report":
            return self.on_steps(series.name, last_step)
        known = ~np.isnan(self.columns[series.name])
        values = self.columns[series.name][known]
        if series.kind == "change":
            values = np.diff(values, prepend=values[:1])
        return values[np.maximum(np.searchsorted(self.steps[known], steps, side="right") - 1, 0)]

    def window_starts(self, name: str, last_step: int) -> np.ndarray:
        """For each step, the step after which `entered` begins to count for that observation."""
        steps = np.arange(last_step + 1)
        interval = self.intervals.get(name, 1)
        starts = steps - interval if interval else _month_before(self.clock, steps)
        reported = np.flatnonzero(~np.isnan(self.on_steps(name, last_step)))
        if self.accumulate and len(reported):
            starts[reported] = [starts[self.steps[0]], *reported[:-1]]
        return np.maximum(starts, 0)


def read_data(
    section: DataSection, folder: Path, observed: Collection[str], counts: Collection[str], others: Collection[str]
) -> TimeSeries | None:
    """Read the observed columns, and any of `others` that the file has."""
    for name in set(section.columns) - {*observed, *others}:
        raise InputError(f"[data] columns.{name}: the model does not use {name!r}. {suggest(name, observed)}")
    if section.file is None:
        if section.model_fields_set - {"every", "time", "gaps", "columns"}:
            raise InputError('[data]: a key is missing. Add file = "counts.csv".')
        return None
    files = section.file if isinstance(section.file, list) else [section.file]
    with located("[data]"):
        return read_series(
            [locate(file, folder) for file in files],
            time=section.time,
            columns={name: section.columns.get(name, name) for name in (*observed, *others)},
            counts=counts,
            optional=set(others) - set(observed) - set(section.columns),
            where=section.where,
            first=section.first,
            last=section.until,
            combine=section.combine,
            options=read_options(section),
        )


def place_reports(spec: ModelFile, data: TimeSeries | None, flows: Collection[str]) -> Reports:
    """Fix the clock and find each row's step. `flows` are the observations that use `entered`."""
    with located("[time] step"):
        step = 1.0 if spec.time.step is None else parse_duration(spec.time.step)
    with located("[time] start"):
        start = None if spec.time.start is None else parse_time(spec.time.start)
    accumulate = spec.data.gaps == "accumulate"
    if data is None:
        clock = Clock(0.0 if start is None else start, step)
        interval = _interval(spec.data.every, clock, np.empty(0), np.empty(0))
        return Reports(clock, np.empty(0, np.int64), {}, None, dict.fromkeys(flows, interval), accumulate, [])

    notes = list(data.notes)
    times = _drop_time_of_day(data.times, start, step, notes)
    clock = Clock(times[0] if start is None else start, step)
    steps = _steps_of(times, clock, data)
    reported = {name: ~np.isnan(data.values[name]) for name in flows}
    intervals = {name: _interval(spec.data.every, clock, steps[rows], steps) for name, rows in reported.items()}
    if start is None:
        lengths = [intervals[name] or -_month_before(clock, steps[:1])[0] for name in flows if reported[name][0]]
        lead = int(max(lengths, default=0))
        clock, steps = Clock(clock.times([-lead])[0], step), steps + lead
    if steps[-1] > MAX_STEPS:
        raise InputError(f"[time]: the data span {steps[-1]:,} steps, and the limit is {MAX_STEPS:,}. Lengthen step.")
    return Reports(clock, steps, data.values, data, intervals, accumulate, notes)


def _drop_time_of_day(times: np.ndarray, start: object, step: float, notes: list[str]) -> np.ndarray:
    """Daily bulletins are stamped with the hour at which they went out, which is not part of the model."""
    if not is_dated(times) or step != round(step):
        return times
    days = times.astype("datetime64[D]").astype(times.dtype)
    starts_in_the_day = is_dated(start) and np.asarray(start) != np.asarray(start).astype("datetime64[D]")
    if (days == times).all() or len(np.unique(days)) < len(days) or starts_in_the_day:
        return times
    notes.append("The data have one row a day, so their times of day were dropped.")
    return days


def _steps_of(times: np.ndarray, clock: Clock, data: TimeSeries) -> np.ndarray:
    with located("[time] start"):
        position = clock.position(times)
    start = format_time(clock.start)
    if position[0] < 0:
        raise InputError(
            f"[time] start: the model starts at {start}, after the data's first row ({format_time(times[0])}). "
            "Start earlier, or leave those rows out with [data] from."
        )
    for row in np.flatnonzero(position != np.rint(position))[:1]:
        place = next((f"{data.place(name, row)}: " for name in data.values), "")
        gap = float(elapsed(times[row], clock.start))
        raise InputError(
            f"[time] step: {place}{format_time(times[row])} is {gap:g} after the start ({start}), which is not "
            f"a whole number of steps of {clock.step:g}. Choose a step that divides it."
        )
    return np.minimum(position, 2.0**60).astype(np.int64)


def _interval(every: str | float | None, clock: Clock, reported: np.ndarray, rows: np.ndarray) -> int | None:
    if every is not None:
        with located("[data] every"):
            monthly = clock.dated and _MONTHLY.fullmatch(str(every))
            return None if monthly else clock.whole_steps(parse_duration(every))
    steps = reported if len(reported) > 1 else rows
    if len(steps) < 2:
        return max(round(1 / clock.step), 1)
    gaps, frequency = np.unique(np.diff(steps), return_counts=True)
    if clock.dated and np.mean(_month_before(clock, steps[1:]) == steps[:-1]) > frequency.max() / frequency.sum():
        return None
    return int(gaps[frequency.argmax()])


def _month_before(clock: Clock, steps: np.ndarray) -> np.ndarray:
    """The step one calendar month earlier; from a month's last day, the last day of the month before."""
    days = clock.times(steps).astype("datetime64[D]")
    month = days.astype("datetime64[M]")
    previous_end = month.astype("datetime64[D]") - 1
    same_day = (month - 1).astype("datetime64[D]") + (days - month.astype("datetime64[D]"))
    at_end = (days + 1).astype("datetime64[M]") != month
    earlier = np.where(at_end, previous_end, np.minimum(same_day, previous_end))
    return steps - np.rint(elapsed(days, earlier) / clock.step).astype(np.int64)
