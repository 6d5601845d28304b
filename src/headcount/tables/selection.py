"""Choosing rows, by their values (`where`) and by their times (`from` and `until`)."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping

import numpy as np

from headcount.errors import InputError, located
from headcount.phrases import suggest
from headcount.tables.cells import fold, to_cell, to_text
from headcount.tables.diagnostics import note_near_misses
from headcount.tables.numbers import read_either_way, read_number
from headcount.tables.table import Table
from headcount.tables.times import format_time, parse_time


def rows_where(table: Table, where: Mapping[str, object]) -> np.ndarray:
    """The rows that meet each condition whose column this table has."""
    rows = np.arange(len(table))
    met: list[str] = []
    for name, value in where.items():
        if table.find(name) is None:
            continue
        column = table.written(name).take(rows)
        texts, matches = [to_text(level) for level in column.levels], np.zeros(len(column.levels), bool)
        choices = [to_text(to_cell(item)) for item in (value if isinstance(value, list | tuple) else [value])]
        for wanted in choices or [""]:
            found = _matching(texts, wanted)
            if not found.any():
                conditions = " and ".join([*met, f"{name} = {wanted!r}"])
                raise InputError(f"{table.name} has no row with {conditions}. {suggest(wanted, texts[:5000])}")
            matches |= found
        note_near_misses(table, name, texts, matches)
        met.append(f"{name} = {' or '.join(map(repr, choices))}")
        kept = matches[column.codes]
        _note_unlabelled(table, name, rows[1:][(kept[:-1] & ~kept[1:]) & ~column.filled()[1:]])
        rows = rows[kept]
    return rows


def _note_unlabelled(table: Table, name: str, rows: np.ndarray) -> None:
    """Sheets made for reading often label only the first row of each group."""
    if len(rows):
        first = table.line(rows[0])
        table.note(f"left out the rows with no {name!r}, such as {first}. If they go with the row above, fill it in.")


def _matching(texts: list[str], wanted: str) -> np.ndarray:
    """Case and spacing never matter. The id 007 matches the number 7 only if nothing is written 7."""
    folded, number = fold(wanted), read_number(wanted, ".")
    alike = np.array([fold(text) == folded for text in texts])
    return alike if alike.any() else np.array([read_either_way(text) == number for text in texts])


def within(times: np.ndarray, first: object, last: object) -> np.ndarray:
    """Whether each time lies from `first` until `last`. A last date includes the whole of that day."""
    inside = np.ones(len(times), dtype=bool)
    if first is not None:
        inside &= times >= read_bound("from", first, times)
    if last is not None:
        has_clock = isinstance(last, dt.datetime) or ":" in str(last)
        compared = times.astype("datetime64[D]") if times.dtype.kind == "M" and not has_clock else times
        inside &= compared <= read_bound("until", last, times)
    return inside


def read_bound(key: str, value: object, times: np.ndarray) -> np.datetime64 | float:
    with located(key):
        bound = parse_time(value)
    if isinstance(bound, np.datetime64) != (times.dtype.kind == "M"):
        kind = "dates" if times.dtype.kind == "M" else "numbers"
        raise InputError(
            f"{key} = {format_time(bound)}, but the times in the data are {kind}. "
            f"Write it as they are, as in {key} = {format_time(times[0])}."
        )
    return bound
