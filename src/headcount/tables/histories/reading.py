"""Capture histories from a MARK .inp file, a table with a `ch` column, or one with a column for each occasion."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables.cells import Column, fold, to_text
from headcount.tables.formats.decoding import decode
from headcount.tables.formats.unpacking import read_bytes
from headcount.tables.histories import groups as grouping
from headcount.tables.histories.inp import HISTORY, LABEL, looks_like_inp, read_inp
from headcount.tables.histories.occasions import HISTORY_HEADERS, Symbols, find_symbols, to_codes
from headcount.tables.options import DEFAULTS, ReadOptions
from headcount.tables.reading import Source, read_table
from headcount.tables.selection import rows_where
from headcount.tables.table import Table

_ID_HEADERS = ("id", "individual", "animal", "tag", "ring", "band")


@dataclass(frozen=True)
class HistoryOptions:
    """The keys of `[data]` that describe capture histories."""

    groups: grouping.Groups = field(default_factory=dict)
    covariates: Sequence[str] | None = None
    occasions: int | str | Sequence[str] | None = None
    codes: Sequence[str] | None = None
    count: str | None = None
    id: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class HistoryTable:
    """One row for each history and group in the file that has any individuals. `table` has their other columns."""

    # [row, occasion]: 0 for not seen, from 1 for seen, and `UNSURVEYED`.
    codes: np.ndarray
    counts: np.ndarray
    # Not released after the last capture.
    lost: np.ndarray
    ids: np.ndarray
    # For each name in `groups`, each row's level, and the levels in the order given.
    groups: dict[str, np.ndarray]
    levels: dict[str, list[str | float]]
    table: Table


def read_histories(
    source: Source,
    given: HistoryOptions,
    options: ReadOptions = DEFAULTS,
    *,
    expect: Collection[str] = (),
    states: Sequence[str] = (),
) -> HistoryTable:
    """`expect` are the covariates that the model uses. Letters in the histories are numbered as `states` are."""
    groups, text = given.groups, _inp_text(source, options, notes := list[str]())
    if text is not None:
        name = Path(source).name  # type: ignore[arg-type]
        table, headers = read_inp(text, name, grouping.count_groups(groups), given.covariates, options, notes)
        symbols = find_symbols(table, given.occasions if isinstance(given.occasions, int) else HISTORY, ())
        id_header = table.find(given.id or LABEL)
        if len(headers) > 1 and not groups:
            groups = {"group": list(range(1, len(headers) + 1))}
            table.note(f"read {len(headers)} groups, and numbered them in the column 'group'. See groups.")
    else:
        table = _read_table(source, given, options, expect)
        id_header = given.id or next(filter(None, map(table.find, _ID_HEADERS)), None)
        symbols, headers = _find_columns(table, given, [*expect, *filter(None, [id_header])])
    codes = to_codes(table, symbols, given.codes, states)
    frequencies = grouping.read_frequencies(table, headers)
    rows, group = np.nonzero(frequencies * _selected(table, codes, frequencies, given.where, groups)[:, None])
    places = _places_among_levels(table, groups, rows, group, len(headers))
    levels = {name: grouping.as_levels(groups[name]) for name in places}
    columns = {name: levels[name][place] for name, place in places.items()}
    ids = _read_ids(table, id_header, rows, columns, required=given.id is not None)
    cells = [Column(place, levels[name].tolist()) for name, place in places.items()]
    kept = rows_where(table.rearranged(list(columns), cells, rows), given.where)
    rows, frequency = rows[kept], frequencies[rows, group][kept]
    columns = {name: values[kept] for name, values in columns.items()}
    in_use = {name: pd.unique(levels[name][np.isin(levels[name], columns[name])]).tolist() for name in columns}
    return HistoryTable(codes[rows], np.abs(frequency), frequency < 0, ids[kept], columns, in_use, table.take(rows))


def _inp_text(source: Source, options: ReadOptions, notes: list[str]) -> str | None:
    """The text of a file in MARK's format, whatever it is called."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source)
    raw = read_bytes(path)
    if ".inp" in map(str.lower, path.suffixes[-2:]):
        return decode(raw, path.name, options.encoding, (), notes)
    with suppress(InputError):  # a workbook, or a fault that reading it as a table will report
        if options.names is None and b";" in raw:
            text = decode(raw, path.name, options.encoding, (), notes)
            return text if looks_like_inp(text) else None
    return None


def _read_table(source: Source, given: HistoryOptions, options: ReadOptions, expect: Collection[str]) -> Table:
    occasions = [given.occasions] if isinstance(given.occasions, str) else given.occasions
    named = [*(occasions if isinstance(occasions, list | tuple) else HISTORY_HEADERS), given.count, given.id]
    headers = [*expect, *given.groups, *given.where, *filter(None, named)]
    try:
        return read_table(source, options, expect=headers)
    except InputError:
        with suppress(InputError):  # a header of years looks like data
            return read_table(source, options, expect=[*headers, *map(str, range(1900, 2100))])
        raise


def _find_columns(table: Table, given: HistoryOptions, used: list[str]) -> tuple[Symbols, list[str]]:
    """The histories, and the headers of the frequencies."""
    grouping.count_groups(given.groups)
    in_columns = all(table.find(name) for name in given.groups)
    frequencies = [] if in_columns else grouping.columns_named_after(table, given.groups)
    names = [*used, *given.groups, *given.where, *(given.covariates or ()), *frequencies, given.count or ""]
    taken = set(filter(None, map(table.find, names)))
    symbols = find_symbols(table, given.occasions, taken)
    spare = [header for header in table.headers if header not in {*taken, *symbols.headers}]
    if not in_columns:
        if given.count:
            raise InputError(f"count: {table.name} needs a column for each name in groups too. Add it, or remove one.")
        return symbols, frequencies or grouping.other_group_columns(table, given.groups, spare)
    if given.count:
        return symbols, [given.count]
    described = np.column_stack([symbols.index, *(table.column(header).codes for header in taken)])
    return symbols, grouping.frequency_column(table, spare, not pd.DataFrame(described).duplicated().any())


def _selected(
    table: Table, codes: np.ndarray, frequencies: np.ndarray, where: Mapping[str, object], groups: grouping.Groups
) -> np.ndarray:
    """The rows that meet `where` and hold a capture."""
    for name in where:
        if table.find(name) is None and fold(name) not in map(fold, groups):
            raise InputError(f"where: {table.name} has no column {name!r}. {suggest(name, [*groups, *table.headers])}")
    selected = np.zeros(len(table), bool)
    selected[rows_where(table, where)] = True
    selected &= frequencies.any(axis=1)
    never = selected & ~(codes > 0).any(axis=1)
    if not (selected & ~never).any():
        raise InputError(f"{table.name} has no individual that was ever seen. Check the histories and frequencies.")
    if never.any():
        table.note(f"left out {never.sum():,} histories with no capture, from {table.line(int(never.argmax()))}.")
    return selected & ~never


def _places_among_levels(
    table: Table, groups: grouping.Groups, rows: np.ndarray, group: np.ndarray, frequency_columns: int
) -> dict[str, np.ndarray]:
    if frequency_columns > 1 or not all(table.find(name) for name in groups):
        return dict.fromkeys(groups, group)
    places = {name: grouping.match_levels(table.take(rows), name, levels) for name, levels in groups.items()}
    return {name: place for name, place in places.items() if place is not None}


def _read_ids(
    table: Table, header: str | None, rows: np.ndarray, groups: Mapping[str, np.ndarray], *, required: bool
) -> np.ndarray:
    """The file's own, or else its rows' numbers. A row that holds several groups adds each one's levels."""
    ids = np.arange(1, len(table) + 1).astype(str)
    if header is not None:
        own, used = table.text(header), np.unique(rows)
        faulty = used[(own[used] == "") | pd.Index(own[used]).duplicated()]
        if len(faulty):
            problem = f"the id {str(own[faulty[0]])!r} is empty or used twice"
            if required:
                raise InputError(f"{table.place(faulty[0])}: {problem}. Give each row an id of its own.")
            table.notes.append(f"{table.place(faulty[0])}: {problem}, so the rows are numbered instead.")
        else:
            ids = own
    ids = ids[rows].astype(object)
    for row in np.flatnonzero(np.bincount(rows)[rows] > 1):
        ids[row] = " ".join([ids[row], *(to_text(values[row].item()) for values in groups.values())])
    return ids.astype(str)
