"""Looking over a user's file: its layout, its time, and which columns hold the counts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.model.clock import elapsed, is_dated
from headcount.phrases import listed
from headcount.tables import ReadOptions, Table
from headcount.tables.opening import LINE_LIST, Wanted, open_tables, require_columns, require_where, time_tables
from headcount.tables.time_columns import find_time_columns
from headcount.tables.wide_format import has_dates_across

_DEATHS = re.compile(r"death|dead|died|fatal|deced|d[ée]c[èe]s|tod|muert|fallec|[óo]bito", re.IGNORECASE)
# The likelier a word is to head the cases, the earlier it comes.
_CASES = ("new.?case|nuovi.?pos|neuerkr", "case|caso|f[äa]lle", "confirm|onset|incid|^inc$", "positiv|infect", "report")
_NOT_COUNTS = re.compile(r"^(id|uid|year|week|month|day|age|fips|code|index)$|populat", re.IGNORECASE)
_SECONDS_A_DAY, _FINEST = 86_400, 1_000_000


@dataclass(frozen=True)
class Profile:
    """`data` holds keys of `[data]`. `headers` gives each observation's column, or None if it has none of its own."""

    data: dict[str, Any]
    headers: dict[str, str | None]
    step: float | None
    weekly_numbers: bool
    notes: list[str]


def profile(file: Path, given: Mapping[str, Any], column: str | None, deaths: str | None, mortal: bool) -> Profile:
    """`given` holds the keys of `[data]` that the user set. Deaths are looked for if the model is `mortal`."""
    where, named = given.get("where", {}), [name for name in (column, deaths) if name]
    wanted = Wanted(named, spelt_out=named, time=given.get("time"), where=where)
    options = ReadOptions(**{key: given[key] for key in ("dates", "sheet", "decimal") if key in given})
    (table,) = open_tables([file], wanted if named else Wanted([], ["cases"], time=wanted.time, where=where), options)
    require_where([table], where)
    if not wanted.time and has_dates_across(table):
        return Profile(dict(given), _headers(column, deaths), None, False, [])
    require_columns([table], named)
    time = find_time_columns(table, wanted.time, [*named, *where])
    (timed,) = time_tables([table], Wanted([], time=time, where=where, layout=_layout_to_time(table, time)))
    data = {**given, "time": time[0] if len(time) == 1 else time}
    taken = [table.find(name) for name in (*time, *where)]
    others = [header for header in table.headers if header not in taken and table.headers.count(header) == 1]
    variety = {header: _distinct_counts(timed.table, header) for header in others if not _NOT_COUNTS.search(header)}
    counts = [name for name, n in variety.items() if n > 1] or [name for name, n in variety.items() if n]
    weekly = not is_dated(timed.times) and "week" in time[0].casefold()
    if len(np.unique(timed.times)) < 0.9 * len(timed.times) or not (counts or column):
        _require_a_list(timed.table, timed.times, others, counts, column)
        if deaths:
            raise InputError(
                f"each row of {table.name} is one case. Leave out --deaths, and give the deaths their own dates in the "
                'model, as in columns.deaths = { time = "date of death" }.'
            )
        note = "Each row was taken to be one case." if column is None else f"The rows of {column!r} were added by time."
        return Profile(data | {"layout": LINE_LIST}, {"cases": column}, None, weekly, [note])
    headers, notes = _choose(counts, column, deaths, mortal)
    return Profile(data, headers, _step(timed.times), weekly, notes)


def _layout_to_time(table: Table, time: list[str]) -> str:
    """Only a list of cases may have rows with no time."""
    return LINE_LIST if any(table.find(name) and table.column(name).missing().any() for name in time) else "rows"


def _distinct_counts(table: Table, header: str) -> int:
    """0 if it holds anything else."""
    with suppress(InputError):
        values = table.numbers(header, counts=True, signed=True)
        return len(np.unique(values[~np.isnan(values)]))
    return 0


def _require_a_list(table: Table, times: np.ndarray, others: list[str], counts: list[str], column: str | None) -> None:
    """Times also repeat in a table of regions, whose counts are not for us to add up: one may be their total."""
    texts = {header: table.text(header) for header in others if header not in counts and header != column}
    labels = {header: cells for header, cells in texts.items() if _is_label(cells)}
    repeats = len(np.unique(times)) < len(times)
    if (counts or column) and labels and not pd.DataFrame(labels | {"": times}).duplicated().any():
        header = next((name for name in labels if str(labels[name][0]).isascii()), next(iter(labels)))
        raise InputError(
            f"{table.name} has several rows for each time, by {listed(map(repr, labels))}. Choose one series, as in "
            f'--where "{header}={labels[header][0]}".'
        )
    if not repeats and any(map(_has_fractions, texts.values())):
        raise InputError(f"{table.name} has no column of whole numbers, and the starting models are of counts.")


def _is_label(cells: np.ndarray) -> bool:
    levels = np.unique(cells)
    return 1 < len(levels) <= len(cells) / 3 and not _has_fractions(levels)


def _has_fractions(cells: np.ndarray) -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d+", str(cell)) for cell in cells[:20])


def _choose(
    counts: list[str], column: str | None, deaths: str | None, mortal: bool
) -> tuple[dict[str, str | None], list[str]]:
    living, notes = [header for header in counts if not _DEATHS.search(header) and header != deaths] or counts, []
    if column is None:
        column = next((header for words in _CASES for header in living if re.search(words, header, re.I)), living[0])
        if rest := [repr(header) for header in counts if header != column]:
            notes.append(f"The cases were taken from {column!r}, and not from {listed(rest)}. Choose with --column.")
    if mortal and deaths is None:
        deaths = next((header for header in counts if _DEATHS.search(header) and header != column), None)
        found = f"The deaths were taken from {deaths!r}." if deaths else "No column of deaths was found."
        notes.append(f"{found} Choose with --deaths.")
    return _headers(column, deaths), notes


def _headers(column: str | None, deaths: str | None) -> dict[str, str | None]:
    return {"cases": column, "deaths": deaths} if deaths else {"cases": column}


def _step(times: np.ndarray) -> float | None:
    """The longest step on which every row falls, if a day or one unit will not do."""
    if is_dated(times) and len(np.unique(times.astype("datetime64[D]"))) == len(np.unique(times)):
        return None  # with one row a day, the time of day is dropped
    parts = _SECONDS_A_DAY if is_dated(times) else _FINEST
    common = int(np.gcd.reduce([parts, *np.rint(elapsed(times, times.min()) * parts).astype(np.int64)]))
    return None if common == parts else common / parts
