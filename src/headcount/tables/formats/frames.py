"""A data frame, or a mapping of columns, as headers and a grid of cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.cells import Column, to_cell, to_text
from headcount.tables.grid import Grid
from headcount.tables.limits import check_shape

_TELLING_INDEXES = ("datetime64", "datetime", "date", "period", "string")


def split_frame(source: Any, name: str) -> tuple[list[str], Grid]:
    frame = _to_frame(source, name)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    check_shape(name, *frame.shape)
    named = [*_index_columns(frame), *frame.items()]
    headers = [_to_header(header) for header, _ in named]
    columns = [_to_column(values) for _, values in named]
    return headers, Grid(name, columns, np.arange(len(frame)) + 1, np.full(len(frame), len(columns)))


def is_frame(source: Any) -> bool:
    """A pandas, Polars or Arrow table, or a NumPy array with named fields. None of them is imported to tell."""
    if isinstance(source, np.ndarray):
        return source.dtype.names is not None
    return isinstance(source, pd.Series) or any(hasattr(type(source), name) for name in ("columns", "collect_schema"))


def _to_frame(source: Any, name: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    columns = _named_columns(source)
    try:
        return pd.DataFrame({header: _keeping_integers(values) for header, values in columns.items()})
    except (ValueError, TypeError):
        raise InputError(f"{name}: each column must be a flat list, and all of the same length.") from None


def _named_columns(source: Any) -> Mapping[Any, Any]:
    if hasattr(source, "collect_schema"):  # Polars, lazy or not
        return {column.name: column.to_list() for column in source.lazy().collect().get_columns()}
    if hasattr(source, "column_names"):  # Arrow
        return {header: source.column(header).to_pylist() for header in source.column_names}
    if isinstance(source, np.ndarray) and source.dtype.names:
        return {header: source[header] for header in source.dtype.names}
    if isinstance(source, Mapping):
        return source
    raise InputError(f"A table is a file, a DataFrame or a mapping of names to columns, not {type(source).__name__}.")


def _keeping_integers(values: Any) -> Any:
    """pandas would turn long ids into floats if one were missing."""
    has_gap = isinstance(values, list) and any(value is None for value in values)
    return np.fromiter(values, object, len(values)) if has_gap else values


def _to_header(label: object) -> str:
    """The levels of a pivoted frame's header are joined with spaces."""
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(filter(None, (to_text(to_cell(part)) for part in parts)))


def _index_columns(frame: pd.DataFrame) -> list[tuple[object, pd.Index]]:
    """The index counts as a column if it has a name, or holds times or text."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [("index" if level.name is None else level.name, level) for level in levels]
    return [
        (name, level)
        for name, level in named
        if name not in frame.columns and (level.name is not None or level.inferred_type in _TELLING_INDEXES)
    ]


def _to_column(values: pd.Series | pd.Index) -> Column:
    try:
        codes, levels = pd.factorize(values, use_na_sentinel=False)
    except TypeError:
        # A column of lists does no harm unless it is used, and is then reported as any unreadable cell is.
        codes, levels = pd.factorize(values.map(repr), use_na_sentinel=False)
    if levels.dtype.kind in "iuf" and not levels.hasnans:
        return Column(codes, levels.tolist())
    return Column(codes, [to_cell(level) for level in levels.tolist()])
