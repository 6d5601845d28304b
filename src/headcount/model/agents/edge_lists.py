"""Opening a list of edges, and finding the agent at each end."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.model.files import read_options
from headcount.model.schema import ContactsSection
from headcount.phrases import suggest
from headcount.tables import Source, Table, read_table
from headcount.tables.header import NoHeaderError

_ENDS = ["one", "other"]
_WHOLE_WITH_POINT = re.compile(r"(?<=\d)\.0+$")


def open_edges(source: Source, section: ContactsSection, ids: np.ndarray) -> Table:
    """Two columns of ids need no header."""
    options = read_options(section)
    named = [name for name in (section.weight, section.time, *(section.ends or ())) if name]
    may_lack_header = isinstance(source, Path) and not named and options.names is None
    try:
        table = read_table(source, options, expect=named)
        first_row = table.headers[:2]
        if not may_lack_header or not np.isin(first_row, ids).any():
            return table
        # Agents called a and b could also be the header a, b.
        if len(table.headers) != 2 or not np.isin(first_row, ids).all() or min(map(len, first_row)) < 2:
            raise InputError(
                f"{table.name} seems to have no header, since its first row holds an id. If so, name its columns with "
                f'names = ["one", "other", ...]. If not, set ends = {first_row}.'
            )
    except NoHeaderError as error:
        if not may_lack_header or error.width != 2:
            raise
    table = read_table(source, replace(options, names=_ENDS))
    table.note("there is no header, so the first row is an edge too.")
    if [column[0] for column in table.columns] == ["0", "1"]:
        table.note("its first row, 0 and 1, is also the header that pandas writes. If it is that, remove it.")
    return table


def find_agents(table: Table, ends: list[str], ids: np.ndarray, has_ids: bool) -> list[np.ndarray]:
    """For each end, the row of the population that each edge names."""
    if len(ends) < 2:
        raise InputError(f"{table.name} needs two columns of ids, one for each end of an edge.")
    columns = [table.coded_text(name) for name in ends]
    if not has_ids and any("0" in texts or "0.0" in texts for texts, _ in columns):
        ids = np.arange(len(ids)).astype(str)
        table.note("the edges number the agents from 0, and the results number them from 1.")
    index, found = pd.Index(ids, dtype=object), []
    for texts, codes in columns:
        rows = _look_up(index, texts, table)[codes]
        for row in np.flatnonzero(rows < 0)[:1]:
            unknown = texts[codes[row]]
            advice = suggest(unknown, ids[:5000].tolist()) if has_ids else "Name the ids' column with [population] id."
            raise InputError(f"{table.place(row)}: no agent has the id {unknown!r}. {advice}")
        found.append(rows)
    return found


def _look_up(index: pd.Index, texts: list[str], table: Table) -> np.ndarray:
    rows = index.get_indexer(pd.Index(texts, dtype=object))
    unknown = np.flatnonzero(rows < 0)
    if len(unknown):
        # A column that passed through floating point has 7.0 for 7.
        rows[unknown] = index.get_indexer([_WHOLE_WITH_POINT.sub("", texts[level]) for level in unknown])
        table.note(f"read ids such as {texts[unknown[0]]!r} without their decimal point.")
    return rows
