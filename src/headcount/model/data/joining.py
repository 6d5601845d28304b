"""From the opened tables to one corrected column for each name, joined on time."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from headcount.errors import InputError
from headcount.model.clock import is_dated, is_monthly, parse_duration
from headcount.model.data.opening import Data, Part, Request
from headcount.model.schema import DataSection
from headcount.tables import TimeSeries
from headcount.tables.corrections import TO_NEW, TO_TOTAL, Policies, correct, count_changes
from headcount.tables.line_lists import Bins, count_cases, lay_bins
from headcount.tables.merging import Rows, TimedColumn, merge
from headcount.tables.selection import within
from headcount.tables.series import no_rows_left, on_whole_days, stack_period
from headcount.tables.times import format_time

# A series is taken for a running total when it rises this often, and this many times for each fall. Judgements, which
# trade a needless note on a growing outbreak against totals that pass for new counts.
FEWEST_RISES, RISES_PER_FALL = 4, 10


def join_data(
    data: Data, section: DataSection, step: float, start: object, flows: Collection[str], totals: Collection[str]
) -> TimeSeries:
    """`flows` are the observations of entries, and `totals` those of something that cannot fall."""
    starts_in_the_day = is_dated(start) and np.asarray(start) != np.asarray(start).astype("datetime64[D]")
    by_day = step == round(step) and not starts_in_the_day
    bins = _bins(data, section, step, start)
    times: list[np.ndarray] = []
    merged: dict[Request, TimedColumn] = {}
    for part in data.parts:
        if bins is not None and part.is_line_list:
            merged |= _count(part, bins, section)
        else:
            merged |= _merge(part, section, by_day, times)
    columns = {}
    for request, column in merged.items():
        settings, is_flow = request.settings, request.name in flows
        accumulate = section.gaps == "accumulate" or settings.zeros == "missing"
        policies = Policies(
            settings.convert, settings.baseline, settings.negative, settings.falls, settings.zeros, accumulate
        )
        total = request.required and not is_flow and _is_total(column, request, request.name in totals, section)
        columns[request.name] = correct(column, policies, counts=request.counts, total=total, first=section.first)
        if is_flow and settings.convert != TO_NEW:
            _check_not_cumulative(columns[request.name], request)
    if not any(map(len, [*times, *(column.times for column in columns.values())])):
        raise no_rows_left(np.concatenate([timed.times for part in data.parts for timed in part.timed]))
    return TimeSeries.join(times, columns, data.headers, data.notes)


def _bins(data: Data, section: DataSection, step: float, start: object) -> Bins | None:
    """All line lists share their bins, so that a day with a case and no death has 0 deaths."""
    lists = [timed for part in data.parts if part.is_line_list for timed in part.timed]
    if not lists:
        return None
    every: float | str | None = None
    if section.every is not None:
        every = "month" if is_dated(lists[0].times) and is_monthly(section.every) else parse_duration(section.every)
    return lay_bins(lists, every, step, start, section.first, section.until)


def _count(part: Part, bins: Bins, section: DataSection) -> dict[Request, TimedColumn]:
    columns = {}
    for request in (request for request in part.requests if request.required):
        weights = request.headers if request.spelt_out else [None]
        column = _add([count_cases(part.timed, bins, request.name, weight, request.counts) for weight in weights])
        columns[request] = column.take(within(column.times, _first_needed(request, section), section.until))
    return columns


def _merge(part: Part, section: DataSection, by_day: bool, times: list[np.ndarray]) -> dict[Request, TimedColumn]:
    """Adds the times of the part's rows to `times`."""
    combining = any(request.settings.combine for request in part.requests)
    timed = [on_whole_days(item, combining=combining) if by_day else item for item in part.timed]
    times += [item.times[within(item.times, section.first, section.until)] for item in timed]

    @cache
    def rows(first: object) -> Rows:
        return stack_period(timed, first, section.until)

    columns = {}
    for request in part.requests:
        own = rows(_first_needed(request, section))
        if all(map(own.has, request.headers)):
            combine = request.settings.combine
            columns[request] = _add([merge(own, header, request.counts, combine) for header in request.headers])
    return columns


def _first_needed(request: Request, section: DataSection) -> object:
    return None if request.settings.convert in (TO_NEW, TO_TOTAL) else section.first


def _add(columns: list[TimedColumn]) -> TimedColumn:
    if len(columns) == 1:
        return columns[0]
    header = " + ".join(column.header for column in columns)
    return replace(columns[0], header=header, values=np.sum([column.values for column in columns], axis=0))


def looks_cumulative(values: np.ndarray) -> bool:
    rises, falls = count_changes(values)
    return rises >= max(FEWEST_RISES, RISES_PER_FALL * falls)


def _is_total(column: TimedColumn, request: Request, modelled_as_total: bool, section: DataSection) -> bool:
    entry = section.columns.get(request.name)
    rises, falls = count_changes(column.values)
    return bool(entry and entry.falls) or (modelled_as_total and rises >= falls) or looks_cumulative(column.values)


def _check_not_cumulative(column: TimedColumn, request: Request) -> None:
    policy = request.settings.looks_cumulative
    if request.settings.convert == TO_TOTAL:
        raise InputError(f"{request.name!r} is turned into totals, but entered counts new entries. Use ever instead.")
    if policy == "ignore" or not looks_cumulative(column.values):
        return
    known = ~np.isnan(column.values)
    times, values, (_, falls) = column.times[known], column.values[known], count_changes(column.values)
    problem = (
        f"looks cumulative: it {'hardly ever' if falls else 'never'} falls, from {values[0]:,.10g} on "
        f"{format_time(times[0])} to {values[-1]:,.10g} on {format_time(times[-1])}, but entered counts new entries "
        f'only. If these are totals, set convert = "{TO_NEW}" or use ever'
    )
    if policy == "error":
        raise InputError(f'{column.place(-1)}: {column.header!r} {problem}. If not, set looks_cumulative = "ignore".')
    column.note(f'{problem}. They were read as new counts (looks_cumulative = "note").')
