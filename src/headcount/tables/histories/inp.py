"""Program MARK's .inp format: a history, a frequency for each group, any covariates, and a semicolon."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import Column, tidy
from headcount.tables.grid import Grid
from headcount.tables.numbers import read_either_way
from headcount.tables.options import WHITESPACE, ReadOptions
from headcount.tables.table import Table

HISTORY, LABEL = "ch", "comment on the line"
_PIECE = re.compile(r"/\*.*?(?:\*/|\Z)|\*/|;|\n|(?:(?!/\*|\*/)[^\s;])+", re.DOTALL)
_RECORD = re.compile(r"^[ \t]*(?:/\*[^\n*]*\*/[ \t]*)?[\w.]{2,}(?:[ \t]+[-+]?[\d.]+)+[ \t]*;[ \t]*(?:/\*|$)", re.M)
_STATEMENT = re.compile(r"proc$|[gl]label|time$", re.IGNORECASE)


@dataclass(frozen=True)
class _Record:
    line: int
    fields: list[str]
    label: str


def looks_like_inp(text: str) -> bool:
    start = text[:20_000]
    return start.lstrip().startswith("/*") or bool(_RECORD.search(start))


def read_inp(
    text: str, name: str, groups: int | None, covariates: Sequence[str] | None, options: ReadOptions, notes: list[str]
) -> tuple[Table, list[str]]:
    """The records as a table, and the headers of its frequencies. `groups` is their number, if the model gives it."""
    records = _without_statements(_split_records(text, name, notes), name, notes)
    if not records:
        raise InputError(f'{name} holds no capture histories. Each takes a line such as "0110 1;".')
    _check_widths(records, name)
    cells = np.array([record.fields for record in records], object)
    columns = [Column.of_text(cells[:, position]) for position in range(cells.shape[1])]
    groups = _count_groups(columns[1:], groups, covariates, f"{name}, line {records[0].line}")
    frequencies = ["frequency"] if groups == 1 else [f"frequency {number + 1}" for number in range(groups)]
    if covariates is None:
        covariates = [f"covariate{number + 1}" for number in range(len(columns) - 1 - groups)]
        if covariates:
            notes.append(f"{name}: called the numbers after the frequencies {', '.join(covariates)}. See covariates.")
    headers = [HISTORY, *frequencies, *covariates]
    if len(set(headers)) < len(headers):
        raise InputError(f"covariates must all differ, and none can be called {HISTORY!r} or 'frequency'.")
    labels = [record.label for record in records]
    if all(labels) and len(set(labels)) == len(labels) > 1:
        headers.append(LABEL)
        columns.append(Column.of_text(np.array(labels, object)))
    lines = np.array([record.line for record in records])
    grid = Grid(name, columns, lines, np.full(len(lines), len(columns)), WHITESPACE)
    return Table(headers, grid, options, notes), frequencies


def _split_records(text: str, name: str, notes: list[str]) -> list[_Record]:
    """A record may run over several lines. Its label is a comment before it on its first line."""
    pieces = _PIECE.findall(text)
    end = ";" if ";" in pieces else "\n"
    records: list[_Record] = []
    line, label, current = 1, "", None
    for piece in pieces:
        if piece == end:
            current = None
        if piece in ("\n", ";"):
            line, label = line + (piece == "\n"), ""
        elif piece.startswith("/*"):
            if len(piece) < 4 or not piece.endswith("*/"):
                raise InputError(f"{name}, line {line}: a comment is opened with /* and never closed. End it with */.")
            line, label = line + piece.count("\n"), "" if "\n" in piece else piece[2:-2].strip()
        elif piece == "*/":
            raise InputError(f"{name}, line {line}: */ closes a comment that is not open. Remove it, or add /*.")
        elif field := tidy(piece):
            if current is None:
                records.append(current := _Record(line, [], label))
            current.fields.append(field)
    if records and end != ";":
        notes.append(f"{name} has no semicolons, so each line was read as one record.")
    return records


def _without_statements(records: list[_Record], name: str, notes: list[str]) -> list[_Record]:
    """Files made for RELEASE, and those that MARK writes, have statements around the histories."""
    kept = []
    for record in records:
        if _STATEMENT.match(record.fields[0]):
            notes.append(f"{name}, line {record.line}: skipped the statement {' '.join(record.fields)[:40]!r}.")
        else:
            kept.append(record)
    return kept


def _check_widths(records: list[_Record], name: str) -> None:
    widths = np.array([len(record.fields) for record in records])
    usual = int(np.bincount(widths).argmax())
    for row in np.flatnonzero(widths != usual)[:1]:
        record = records[row]
        raise InputError(
            f"{name}, line {record.line}: {' '.join(record.fields)[:60]!r} has {len(record.fields)} fields, but other "
            f"records have {usual}. End each record with a semicolon, and put any remark between /* and */."
        )


def _count_groups(numbers: list[Column], groups: int | None, covariates: Sequence[str] | None, place: str) -> int:
    """Nothing in the file says where the frequencies end and the covariates begin."""
    named = len(covariates or ())
    if groups is None and covariates is None:
        return _evident_groups(numbers, place)
    if groups is None:
        groups = max(len(numbers) - named, 1)
    if len(numbers) < groups + named or (covariates is not None and len(numbers) > groups + named):
        raise InputError(
            f"{place} has {len(numbers)} number{'s' * (len(numbers) != 1)} after the history, but the model expects "
            f"{groups + named}: {groups} for the groups' frequencies and {named} for covariates. Correct groups or "
            "covariates."
        )
    if covariates is None and len(numbers) > groups and _are_frequencies(numbers[: groups + 1]):
        raise InputError(
            f"{place}: the first {groups + 1} numbers after each history look like frequencies, but groups lists "
            f'{groups}. List every group, or name the later numbers with covariates = ["weight", ...].'
        )
    return groups


def _evident_groups(numbers: list[Column], place: str) -> int:
    whole = next((index for index, column in enumerate(numbers) if index and not _is_whole(column)), len(numbers))
    if whole <= 1 or _are_frequencies(numbers[:whole]):
        return whole
    raise InputError(
        f"{place}: the {len(numbers)} numbers after the history could be groups' frequencies or covariates. Say "
        'which, with groups = { sex = ["male", "female"] } and covariates = ["weight"], or covariates = [] for none.'
    )


def _is_whole(column: Column) -> bool:
    return all(math.isfinite(value) and value % 1 == 0 for value in map(read_either_way, column.levels))


def _are_frequencies(columns: list[Column]) -> bool:
    """Where each record belongs to at most one of them, they can only be groups."""
    used = np.array([column.test(lambda cell: read_either_way(cell) != 0) for column in columns])
    return all(map(_is_whole, columns)) and bool((used.sum(axis=0) <= 1).all() and used[-1].any())
