"""A column of times. Its style is decided from all of its values, and never guessed when two fit."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from headcount.errors import InputError
from headcount.phrases import list_some
from headcount.tables.cells import Cell, CellError, to_cell, to_text
from headcount.tables.dates import WEEK_STYLES, YEAR_LAST, from_excel, from_unix, names_week, read_date
from headcount.tables.numbers import read_either_way, read_number

Period = Literal["week", "month"] | None
MOST_LISTED = 20

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?(?:Z|[-+]\d\d:?\d\d)?)?)?", re.ASCII)
_COMPACT_DATE = re.compile(r"(18|19|20)\d{6}")
_COMPACT_PERIOD = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_BARE_PERIOD = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_WEEK_HEADER = re.compile(r"week|woche|semaine|semana|settimana|\bkw\b|\bwk\b", re.IGNORECASE)
DATE_HEADER = re.compile(r"date|datum|fecha|\bdata\b|дата|日付|日期", re.IGNORECASE)
_MONTH_HEADER = re.compile(r"month|monat|\bmois\b|\bmes\b|\bmese\b|maand", re.IGNORECASE)
_CALENDAR_HEADERS = {
    "mmwr-week": re.compile("mmwr|cdc", re.IGNORECASE),
    "iso-week": re.compile(r"\biso", re.IGNORECASE),
}
_MONTH_ALONE = re.compile(r"\d{4}[-/mM年]\d\d?月?|\d\d?[-/]\d{4}|\D+\d{4}|\d{4}\D+")
_EXCEL_YEARS_1970_TO_2064 = (25569, 60000)
_SAMPLE_LEVELS = 1000
_FROM_NUMBERS = {"excel": from_excel, "unix": from_unix}
_ORDERS = ("day-first", "month-first", "year-first")


def parse_time(value: object) -> np.datetime64 | float:
    """The time that one setting gives: a date, a datetime, a number, or text for one of them."""
    cell = to_cell(value)
    if np.isfinite(number := read_number(cell, ".")):
        return number
    if moment := read_date(to_text(cell), None):
        return np.datetime64(moment, "s")
    raise InputError(f"{value!r} is not a time. Write a date as year-month-day (2020-03-06), or a number.")


def format_time(value: np.datetime64 | float) -> str | int | float:
    """An ISO date, with the time of day unless it is midnight; or a number, as an int if it is whole."""
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]")).removesuffix("T00:00:00")
    return int(value) if float(value).is_integer() else float(value)


def list_times(times: np.ndarray, most: int = MOST_LISTED) -> str:
    return list_some([str(format_time(time)) for time in times[:most]], len(times))


def period_of(text: str, style: str | None) -> Period:
    """Whether a time so written stands for a whole week or month."""
    if names_week(text):
        return "week"
    if _MONTH_ALONE.fullmatch(text) or _COMPACT_PERIOD.fullmatch(text):
        return "week" if style in WEEK_STYLES else "month"
    return None


def last_days(first_days: np.ndarray, period: Period) -> np.ndarray:
    """Of the weeks or months that begin on these days."""
    days = first_days.astype("datetime64[D]")
    following = days + 7 if period == "week" else (days.astype("datetime64[M]") + 1).astype(days.dtype)
    return (following - 1).astype(first_days.dtype)


def are_plain_numbers(levels: Sequence[Cell], style: str | None, header: str) -> bool:
    """Whether a time column counts steps or other units, rather than naming dates."""
    if style == "number":
        return True
    if style in ("excel", "unix", "month", *WEEK_STYLES):
        return False
    texts = [to_text(cell) for cell in levels[:_SAMPLE_LEVELS]]
    if _mostly(_COMPACT_DATE, texts) or _mostly(_COMPACT_PERIOD, texts):
        return False
    sample = np.array([read_either_way(cell) for cell in levels[:_SAMPLE_LEVELS]])
    if _are_serials(sample):
        if DATE_HEADER.search(header):
            return False
        raise CellError(
            0,
            f"may be a spreadsheet's number for {from_excel(sample[0]):%Y-%m-%d}. "
            'Set dates = "excel" if so, or dates = "number" if not.',
        )
    return bool(np.isfinite(sample).mean() > 0.5)


def _are_serials(values: np.ndarray) -> bool:
    low, high = _EXCEL_YEARS_1970_TO_2064
    return bool(((low <= values) & (values <= high)).all())


def parse_dates(levels: Sequence[Cell], style: str | None, header: str) -> tuple[np.ndarray, str | None]:
    """Each level as a datetime64, and the style that was chosen if there was a choice."""
    texts = [to_text(cell) for cell in levels]
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):  # a day that does not exist is among them, and is reported below
            return np.array([text[:19] for text in texts], dtype="datetime64[s]"), None
    styles = [style] if style else _possible_styles(texts, header)
    readings = {candidate: _read_until_failure(texts, candidate) for candidate in styles}
    fitting = {candidate: moments for candidate, moments in readings.items() if len(moments) == len(texts)}
    if not fitting:
        raise _unreadable(texts, readings)
    chosen = _only_style(fitting)
    return np.array(fitting[chosen], dtype="datetime64[s]"), None if style else chosen


def _mostly(form: re.Pattern[str], texts: list[str]) -> bool:
    """One mistyped date must not turn the whole column into plain numbers."""
    return 2 * sum(bool(form.fullmatch(text)) for text in texts) > len(texts)


def _possible_styles(texts: list[str], header: str) -> Sequence[str | None]:
    if _are_serials(np.array([read_either_way(text) for text in texts[:_SAMPLE_LEVELS]])):
        return ("excel",)
    named = [style for style, form in _CALENDAR_HEADERS.items() if form.search(header.replace("_", " "))]
    weeks, says_weeks = named or WEEK_STYLES, bool(_WEEK_HEADER.search(header))
    if _mostly(_COMPACT_PERIOD, texts):
        return weeks if says_weeks else ("month",) if _MONTH_HEADER.search(header) else ("month", *weeks)
    if all(map(_BARE_PERIOD.fullmatch, texts)):
        return weeks if says_weeks else ("month",)
    if named and names_week(texts[0]):
        return named
    needs_order = [read_date(text, None) is None and bool(YEAR_LAST.search(text)) for text in texts]
    if not any(needs_order):
        return (None,)
    _check_not_half_converted(texts, needs_order)
    return _ORDERS


def _check_not_half_converted(texts: list[str], needs_order: list[bool]) -> None:
    """A spreadsheet set to the other order converts the dates up to the 12th, swapping day and month."""
    converted = [read_date(text, None) for text, left in zip(texts, needs_order, strict=True) if not left]
    if len(converted) > 1 and all(moment and moment.day <= 12 for moment in converted):
        raise CellError(
            needs_order.index(True),
            f"is written differently from {texts[needs_order.index(False)]!r}, whose day and month a "
            "spreadsheet may have swapped. Check the dates, and write them all one way.",
        )


def _read_until_failure(texts: list[str], style: str | None) -> list[dt.datetime]:
    moments = []
    for text in texts:
        moment = _FROM_NUMBERS[style](read_either_way(text)) if style in _FROM_NUMBERS else None
        if not (moment := moment or read_date(text, style)):
            break
        moments.append(moment)
    return moments


def _only_style(fitting: dict[str | None, list[dt.datetime]]) -> str | None:
    spans = {style: max(moments) - min(moments) for style, moments in fitting.items()}
    # A two-digit year rarely comes first, so that is a rival only where it brings the dates closer together.
    others = [span for style, span in spans.items() if style != "year-first"]
    rivals = [style for style in fitting if style != "year-first" or all(spans[style] < span for span in others)]
    for level, moments in enumerate(zip(*(fitting[style] for style in rivals), strict=True)):
        if len(set(moments)) > 1:
            choices = [
                f'dates = "{style}" for {moment.day} {moment:%B %Y}'
                for style, moment in zip(rivals, moments, strict=True)
            ]
            raise CellError(level, f"is ambiguous, and no other row settles it. Set {', or '.join(choices)}.")
    return rivals[0]


def _unreadable(texts: list[str], readings: dict[str | None, list[dt.datetime]]) -> CellError:
    style = max(readings, key=lambda candidate: len(readings[candidate]))
    level = len(readings[style])
    if style in _ORDERS and any(read_date(texts[level], order) for order in _ORDERS[:2]):
        cause = "the earlier rows have it" if len(readings) > 1 else f'dates = "{style}" says'
        return CellError(level, f"is not a {style} date, as {cause}. Write all the dates one way.")
    if style not in WEEK_STYLES and any(read_date(texts[level], week) for week in WEEK_STYLES):
        return CellError(level, 'is not a date. For weeks, set dates = "iso-week" or dates = "mmwr-week".')
    if style is None and read_date(texts[level], "month"):
        return CellError(level, 'is not a date. Add its year or, if it is a month and its year, set dates = "month".')
    if style in WEEK_STYLES:
        return CellError(level, f'is not a year and one of its weeks, as dates = "{style}" counts them.')
    fix = ', or set dates = "number" if the times are not dates' if texts[level].isdigit() else ""
    return CellError(level, f"is not a date. Write it as year-month-day, as in 2020-03-06{fix}.")
