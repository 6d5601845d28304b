"""The cells of a file, before the header and the data have been told from what surrounds them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.tables.cells import Column, to_text


@dataclass(frozen=True)
class Grid:
    """Columns of equal length, with each row's line in the file and its number of cells as written."""

    name: str
    columns: list[Column]
    lines: np.ndarray
    widths: np.ndarray
    separator: str | None = None  # None where cells are not cut from text
    # Where a table was turned, the header that each row's value stood under.
    origins: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        """One row as text, without its trailing empty cells."""
        cells = [to_text(column[index]) for column in self.columns[: self.widths[index]]]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def take(self, rows: np.ndarray) -> Grid:
        columns = [column.take(rows) for column in self.columns]
        origins = None if self.origins is None else self.origins[rows]
        return replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows], origins=origins)

    def without_empty_rows(self) -> Grid:
        filled = np.zeros(len(self), dtype=bool)
        for column in self.columns:
            filled |= column.filled()
            if filled.all():
                return self
        return self.take(np.flatnonzero(filled))

    def follows_gap(self, index: int) -> bool:
        return 0 < index < len(self) and self.lines[index] > self.lines[index - 1] + 1

    @property
    def unit(self) -> str:
        return "row" if self.separator is None else "line"

    def place(self, index: int) -> str:
        under = "" if self.origins is None else f", under {self.origins[index]!r}"
        return f"{self.name}, {self.unit} {self.lines[index]}{under}"

    def span(self, first: int, last: int) -> str:
        """Words for the rows from `first` to `last`, both included."""
        if first == last:
            return f"{self.unit} {self.lines[first]}"
        return f"{self.unit}s {self.lines[first]} to {self.lines[last]}"
