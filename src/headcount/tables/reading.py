"""From a file or a frame to a table."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from headcount.tables.formats.decoding import decode
from headcount.tables.formats.delimited import split_text
from headcount.tables.formats.frames import split_frame
from headcount.tables.formats.parquet import is_parquet, read_parquet
from headcount.tables.formats.spreadsheets import is_workbook, read_sheet
from headcount.tables.formats.unpacking import read_bytes
from headcount.tables.layout import cut_table
from headcount.tables.options import DEFAULTS, ReadOptions
from headcount.tables.table import Table

Source: TypeAlias = Path | pd.DataFrame | Mapping[str, Any]


def read_table(
    source: Source,
    options: ReadOptions = DEFAULTS,
    *,
    expect: Collection[str] = (),
    where: Mapping[str, object] | None = None,
    times_across: bool = False,
) -> Table:
    """Read a file or a frame. `expect` holds headers that may be there, to help find the header row.

    Those and the values in `where` also help to tell the code page.
    """
    notes: list[str] = []
    if not isinstance(source, str | os.PathLike):
        return Table(*split_frame(source, "the data frame"), options, notes)
    path = Path(source)
    raw = read_bytes(path)
    if is_parquet(raw):
        return Table(*split_frame(read_parquet(raw, path.name), path.name), options, notes)
    if is_workbook(raw):
        grid = read_sheet(raw, path.name, options.sheet, expect, notes)
    else:
        values = (where or {}).values()
        labels = [str(item) for value in values for item in (value if isinstance(value, list | tuple) else [value])]
        text = decode(raw, path.name, options.encoding, [*expect, *labels], notes)
        grid = split_text(text, path.name, options.delimiter, expect)
    return Table(*cut_table(grid, options.names, expect, notes, times_across), options, notes)
