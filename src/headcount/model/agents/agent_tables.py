"""The population's file as a table with one row for each agent or kind, and the model's names for its columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from headcount.errors import InputError, located
from headcount.model.files import locate, read_options
from headcount.model.schema import PopulationSection, as_list
from headcount.tables import Table, read_table
from headcount.tables.cells import Column, fold, to_text
from headcount.tables.opening import require_columns
from headcount.tables.selection import rows_where

ID = "id"


def read_agents(section: PopulationSection, folder: Path, names_in_use: Collection[str]) -> tuple[Table, str | None]:
    """The table, and its column of ids."""
    ids = as_list(section.id)
    columns = {name: as_list(headers) for name, headers in section.columns.items()}
    named = [*ids, *section.where, *(header for headers in columns.values() for header in headers)]
    expected = {*names_in_use, *named, *as_list(section.count)}
    with located("[population] file"):
        table = read_table(locate(section.file, folder), read_options(section), expect=expected, where=section.where)
        if section.names is None and not any(map(table.find, expected)):
            _check_header(table)
        require_columns([table], [*section.where])
        if section.where:
            table = table.take(rows_where(table, section.where))
    with located("[population] columns"):
        for name, headers in columns.items():
            if len(headers) != max(len(ids), 1):
                raise InputError(f"{name} must name {max(len(ids), 1)} of the columns: one for each that id names.")
            require_columns([table], headers)
    if len(ids) > 1:
        with located("[population] id"):
            return _from_mentions(table, {ID: ids} | columns), ID
    return _with_names(table, columns), section.id and ids[0]


def _check_header(table: Table) -> None:
    """In a file of words, a first row that recurs below is an agent and not a header."""
    for header, column in zip(table.headers, table.columns, strict=True):
        if header in column.levels:
            raise InputError(
                f"{table.name} seems to have no header, since {header!r} is also a value below it. "
                f"List the names of its {len(table.headers)} columns in names = [...]."
            )


def _with_names(table: Table, columns: Mapping[str, list[str]]) -> Table:
    if not columns:
        return table
    hidden = set(map(fold, columns))
    own = dict(zip(table.headers, table.columns, strict=True))
    kept = [header for header in table.headers if fold(header) not in hidden]
    added = [table.written(headers[0]) for headers in columns.values()]
    return table.rearranged([*kept, *columns], [*map(own.__getitem__, kept), *added], np.arange(len(table)))


def _from_mentions(table: Table, columns: Mapping[str, list[str]]) -> Table:
    """The agents that a list of contacts mentions, in order of first mention, with what it says of each."""
    ends = len(columns[ID])
    by_row = np.arange(ends * len(table)).reshape(ends, -1).T.ravel()
    stacked = {
        name: Column.stack([table.written(header) for header in headers]).take(by_row)
        for name, headers in columns.items()
    }
    mentions = table.rearranged(list(stacked), list(stacked.values()), by_row % len(table))
    agent = _identities(stacked[ID])
    first = np.unique(agent, return_index=True)[1]
    for name, column in stacked.items():
        values = _identities(column)
        for row in np.flatnonzero(values != values[first[agent]])[:1]:
            earlier = first[agent[row]]
            raise InputError(
                f"{mentions.place(row)}: the {name} of {to_text(stacked[ID][row])!r} is {to_text(column[row])!r}, but "
                f"was {to_text(column[earlier])!r} at {mentions.place(earlier)}. Correct one of them."
            )
    table.note(f"the population is the {len(first):,} ids in {' and '.join(map(repr, columns[ID]))}.")
    return mentions.take(first)


def _identities(column: Column) -> np.ndarray:
    """A number for each row that is the same where the text is."""
    return pd.factorize(np.array([to_text(level) for level in column.levels], dtype=object))[0][column.codes]
