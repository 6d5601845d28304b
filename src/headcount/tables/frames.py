"""A data frame, or a mapping of columns, as headers and a grid of cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.cells import Column, to_cell, to_text
from headcount.tables.grid import Grid


def split_frame(source: Any, name: str) -> tuple[list[str], Grid]:
    frame = _to_frame(source, name)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    named = [*_index_columns(frame), *frame.items()]
    headers = [to_text(to_cell(header)) for header, _ in named]
    columns = [_to_column(values, f"{name}, column {header!r}") for header, values in named]
    return headers, Grid(name, columns, np.arange(len(frame)) + 1, np.full(len(frame), len(columns)))


def _to_frame(source: Any, name: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    if hasattr(source, "get_columns"):  # Polars, without importing it
        source = {column.name: column.to_list() for column in source.get_columns()}
    if not isinstance(source, Mapping):
        raise InputError(
            f"A table is a file, a DataFrame or a mapping of names to columns, not {type(source).__name__}."
        )
    try:
        return pd.DataFrame(dict(source))
    except (ValueError, TypeError):
        raise InputError(f"{name}: each column must be a flat list, and all of the same length.") from None


def _index_columns(frame: pd.DataFrame) -> list[tuple[object, pd.Index]]:
    """The index counts as a column if it has a name or holds times."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    return [
        ("index" if level.name is None else level.name, level)
        for level in levels
        if level.name not in frame.columns
        and (level.name is not None or level.inferred_type in ("datetime64", "datetime", "date", "period"))
    ]


def _to_column(values: pd.Series | pd.Index, place: str) -> Column:
    try:
        codes, levels = pd.factorize(values, use_na_sentinel=False)
    except TypeError:
        raise InputError(f"{place} holds lists or other collections. Give each cell one value.") from None
    if levels.dtype.kind in "iuf" and not levels.hasnans:
        return Column(codes, levels.tolist())
    return Column(codes, [to_cell(level) for level in levels.tolist()])
