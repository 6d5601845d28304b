"""How many individuals each row of capture histories stands for, and in which groups."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from headcount.errors import InputError
from headcount.phrases import listed, suggest
from headcount.tables.cells import fold, to_text
from headcount.tables.table import Table

# For each name, its level in each group: as many levels as there are columns of frequencies.
Groups: TypeAlias = Mapping[str, Sequence[str | float]]
MAX_FREQUENCY = 10**12
FREQUENCY_HEADERS, POSSIBLE_FREQUENCY_HEADERS = ("freq", "frequency"), ("count", "n", "number")


def count_groups(groups: Groups) -> int | None:
    sizes = {len(levels) for levels in groups.values()}
    if len(sizes) > 1 or 0 in sizes:
        raise InputError(
            "groups must give each name one level for each column of frequencies, as in "
            '{ sex = ["m", "m", "f", "f"], site = ["A", "B", "A", "B"] }.'
        )
    return sizes.pop() if sizes else None


def columns_named_after(table: Table, groups: Groups) -> list[str]:
    """A column of frequencies for each group, such as `males` for male; or none, if any group has no such column."""
    labels = [" ".join(map(to_text, levels)) for levels in zip(*groups.values(), strict=True)]
    found = [table.find(label) or table.find(f"{label}s") for label in labels if not label.isdigit()]
    return [header for header in found if header] if all(found) and len(found) == len(labels) else []


def other_group_columns(table: Table, groups: Groups, spare: Sequence[str]) -> list[str]:
    """With other headers, the groups' frequencies are the only columns that nothing else explains."""
    if len(spare) != count_groups(groups):
        name = next(name for name in groups if table.find(name) is None)
        raise InputError(
            f"groups: {table.name} has no column {name!r}, nor a column of frequencies for each of "
            f"{listed(map(to_text, groups[name]))}. Add them, or remove groups."
        )
    levels = [" ".join(map(to_text, level)) for level in zip(*groups.values(), strict=True)]
    if sorted(fold(header)[:1] for header in spare) == sorted({fold(level)[:1] for level in levels}):
        spare = [next(header for header in spare if fold(header)[:1] == fold(level)[:1]) for level in levels]
    pairs = ", ".join(f"{header!r} for {level}" for header, level in zip(spare, levels, strict=True))
    table.note(f"took the frequencies from the columns {pairs}.")
    return list(spare)


def frequency_column(table: Table, spare: Collection[str], rows_differ: bool) -> list[str]:
    """A column called `count` may be each individual's captures, unless no history is listed twice."""
    for name in (*FREQUENCY_HEADERS, *POSSIBLE_FREQUENCY_HEADERS):
        header = table.find(name)
        if header is None or header not in spare:
            continue
        if name in FREQUENCY_HEADERS or rows_differ:
            table.note(f"took the column {header!r} as the number of individuals with each history.")
            return [header]
        table.note(f'counted each row once. If {header!r} is its number of individuals, set count = "{header}".')
    return []


def read_frequencies(table: Table, headers: Sequence[str]) -> np.ndarray:
    """[row, group]. A negative one counts individuals that were not released after their last capture."""
    if not headers:
        return np.ones((len(table), 1), np.int64)
    values = np.column_stack([table.numbers(header, whole=True) for header in headers])
    for row, group in np.argwhere(~(np.abs(values) <= MAX_FREQUENCY) | (values != np.rint(values)))[:1]:
        cell = to_text(table.column(headers[group])[row])
        raise InputError(
            f"{table.place(row)}, column {headers[group]!r}: {cell[:40]!r} is not a number of individuals. Give a "
            "whole number, negative for those lost on capture."
        )
    return values.astype(np.int64)


def as_levels(levels: Sequence[str | float]) -> np.ndarray:
    """Floats or text, as a covariate is."""
    if any(isinstance(level, str) for level in levels):
        return np.array([to_text(level) for level in levels], str)
    return np.array(levels, float)


def match_levels(table: Table, name: str, levels: Sequence[str | float]) -> np.ndarray | None:
    """Each row's place among `levels`, by its own column of that name; None if the file has its own names for them."""
    column, places = table.column(name), {fold(to_text(level)): place for place, level in enumerate(levels)}
    texts = [to_text(level) for level in column.levels]
    found = [places.get(fold(text)) for text in texts]
    if all(place is None for place in found):
        table.note(f"the column {name!r} has other levels than groups lists, and its own were kept.")
        return None
    for level in (level for level, place in enumerate(found) if place is None):
        raise InputError(
            f"{table.place(column.first_row(level))}, column {name!r}: {texts[level][:40]!r} is not one of the "
            f"groups. {suggest(texts[level], map(to_text, levels))}"
        )
    return np.array(found)[column.codes]
