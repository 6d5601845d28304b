"""The data, put on the model's steps."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from headcount.errors import InputError, located
from headcount.model.clock import MAX_STEPS, Clock, elapsed, is_monthly, parse_duration
from headcount.model.data.joining import join_data
from headcount.model.data.opening import Data
from headcount.model.data.spacing import WEEK, check_spacing, month_before, usual_gap
from headcount.model.formulas.expressions import Series
from headcount.model.schema import ModelFile
from headcount.tables import TimeSeries, format_time, parse_time
from headcount.tables.merging import TimedColumn

Spans = dict[str, tuple[np.ndarray, np.ndarray]]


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
    # For an observation made from totals, the steps of its reports and of the totals before them.
    differenced: Spans = field(default_factory=dict)

    @property
    def last_step(self) -> int:
        return int(self.steps[-1]) if len(self.steps) else 0

    def reported(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The steps at which a column has a value, and those values."""
        values = self.columns.get(name, np.empty(0))
        return self.steps[~np.isnan(values)], values[~np.isnan(values)]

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
        known, values = self.reported(series.name)
        if series.kind == "change":
            values = np.diff(values, prepend=values[:1])
        return values[np.maximum(np.searchsorted(known, steps, side="right") - 1, 0)]

    def window_starts(self, name: str, last_step: int) -> np.ndarray:
        """For each step, the step after which `entered` begins to count for that observation."""
        steps = np.arange(last_step + 1)
        interval = self.intervals.get(name, 1)
        starts = steps - interval if interval else month_before(self.clock, steps)
        reported = np.flatnonzero(~np.isnan(self.on_steps(name, last_step)))
        if self.accumulate and len(reported):
            starts[reported] = [starts[self.steps[0]], *reported[:-1]]
        if name in self.differenced:
            ends, begins = self.differenced[name]
            starts[ends[ends <= last_step]] = begins[ends <= last_step]
        return np.maximum(starts, 0)


def place_reports(spec: ModelFile, data: Data | None, flows: Collection[str], totals: Collection[str]) -> Reports:
    """Fix the clock and find each row's step. `flows` are the observations of entries, and `totals` cannot fall."""
    with located("[time] step"):
        step = 1.0 if spec.time.step is None else parse_duration(spec.time.step)
    with located("[time] start"):
        start = None if spec.time.start is None else parse_time(spec.time.start)
    accumulate = spec.data.gaps == "accumulate"
    if data is None:
        clock = Clock(0.0 if start is None else start, step)
        interval = _interval(spec.data.every, clock, np.empty(0), None)
        return Reports(clock, np.empty(0, np.int64), {}, None, dict.fromkeys(flows, interval), accumulate, [])

    with located("[data]"):
        series = join_data(data, spec.data, step, start, flows, totals)
    clock = Clock(series.times[0] if start is None else start, step)
    steps, columns = _steps_of(series.times, clock, series), {name: series.columns[name] for name in flows}
    intervals = {name: _interval(spec.data.every, clock, steps, column) for name, column in columns.items()}
    differenced = {name: _covered(column, clock, steps) for name, column in columns.items() if column.since is not None}
    if start is None:
        lead = _lead(clock, columns, intervals, differenced)
        clock, steps = Clock(clock.times([-lead])[0], step), steps + lead
        differenced = {name: (ends + lead, begins + lead) for name, (ends, begins) in differenced.items()}
    _check_length(steps[-1])
    with located("[data]"):
        spacing = [note for name in flows for note in check_spacing(columns[name], intervals[name], clock, spec.data)]
    return Reports(clock, steps, series.values, series, intervals, accumulate, series.notes + spacing, differenced)


def _covered(column: TimedColumn, clock: Clock, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert column.since is not None
    rows = ~np.isnan(column.values) & (column.since < column.times)
    return steps[rows], np.rint(clock.position(column.since[rows])).astype(np.int64)


def _lead(clock: Clock, columns: dict[str, TimedColumn], intervals: dict[str, int | None], differenced: Spans) -> int:
    """How many steps before the first row the earliest report of entries begins to count."""
    in_first_row = [name for name, column in columns.items() if not np.isnan(column.values[0])]
    lengths = [intervals[name] or -month_before(clock, np.zeros(1, np.int64))[0] for name in in_first_row]
    lengths += [-begins.min(initial=0) for _, begins in differenced.values()]
    return _check_length(max(lengths, default=0))


def _check_length(steps: float) -> int:
    if steps > MAX_STEPS:
        raise InputError(f"[time]: the data span {steps:,.0f} steps, and the limit is {MAX_STEPS:,}. Lengthen step.")
    return int(steps)


def _steps_of(times: np.ndarray, clock: Clock, data: TimeSeries) -> np.ndarray:
    with located("[time] start"):
        position = clock.position(times)
    start = format_time(clock.start)
    if position[0] < 0:
        raise InputError(
            f"[time] start: the model starts at {start}, after the data's first row ({format_time(times[0])}). "
            "Start earlier, or leave those rows out with [data] from."
        )
    _check_length(position[-1])
    for row in np.flatnonzero(position != np.rint(position))[:1]:
        place = next((f"{data.place(name, row)}: " for name in data.values), "")
        gap = float(elapsed(times[row], clock.start))
        raise InputError(
            f"[time] step: {place}{format_time(times[row])} is {gap:g} after the start ({start}), which is not "
            f"a whole number of steps of {clock.step:g}. Choose a step that divides it."
        )
    return position.astype(np.int64)


def _interval(every: str | float | None, clock: Clock, steps: np.ndarray, column: TimedColumn | None) -> int | None:
    with located("[data] every"):
        if every is not None:
            return None if clock.dated and is_monthly(every) else clock.whole_steps(parse_duration(every))
    reported = steps if column is None else steps[~np.isnan(column.values)]
    if len(reported) > 1:
        return usual_gap(clock, reported)
    if column is not None and column.period is not None:
        return None if column.period == "month" else max(round(WEEK / clock.step), 1)
    return usual_gap(clock, steps) if len(steps) > 1 else _check_length(max(round(1 / clock.step), 1))
