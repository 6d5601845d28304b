"""Writing a table that is safe to open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import IO

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # the last are full-width
_PLAIN_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def write_csv(frame: pd.DataFrame, destination: Path | str | IO[str]) -> None:
    """Write UTF-8 without the index. Text that a spreadsheet would run as a formula gets an apostrophe."""
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            cells = frame.iloc[:, position].astype(object)
            safe.isetitem(position, pd.Series(map(_guard, cells), index=frame.index, dtype=object))
    safe.columns = [_guard(header) for header in frame.columns]
    safe.to_csv(destination, index=False, encoding="utf-8", lineterminator="\n")


def read_written_csv(path: Path, text_columns: Collection[str]) -> pd.DataFrame:
    """Undo `write_csv`. Ids such as 007 or NA in `text_columns` stay text."""
    converters = dict.fromkeys(text_columns, _unguard)
    return pd.read_csv(path, encoding="utf-8", converters=converters)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _guard(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    is_formula = cell.startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(cell)
    # The csv module does not quote a bare carriage return, which would start a row with unguarded text.
    return ("'" if is_formula else "") + cell.replace("\r\n", "\n").replace("\r", "\n")
