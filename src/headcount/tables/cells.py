"""Cells, and columns that hold each distinct cell once so that it is parsed once."""

from __future__ import annotations

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

# A number that a spreadsheet or a frame has typed stays a number: its decimal mark is not in doubt.
Cell = str | int | float

# Case matters among names and levels, where "Nan", "None" and "-" are real values.
MISSING_TEXT = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "."})
_MISSING_NUMBER = frozenset(mark.casefold() for mark in MISSING_TEXT) | {
    *("n.a.", "n.a", "n.d.", "nd", "k.a.", "#na", "#nv", "nat", "none", "missing", "unknown"),
    *("..", "...", "?", ":", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}"),
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([=+\-@\uff1d\uff0b\uff0d\uff20].*)""", re.DOTALL)


def is_missing(cell: Cell) -> bool:
    """Whether a cell in a column of numbers or times says that there is no value."""
    return isinstance(cell, str) and cell.casefold() in _MISSING_NUMBER


def tidy(text: str) -> str:
    """Text without stray spaces, invisible marks, or the guards that keep it text in a spreadsheet."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
    text = text.strip()
    if text.startswith(("=", "'")) and (guarded := _KEPT_AS_TEXT.fullmatch(text)):
        return guarded[1] or guarded[2] or ""
    return text


def fold(name: str) -> str:
    """A header as it is compared: without case, and with spaces and underscores alike."""
    plain = unicodedata.normalize("NFKC", tidy(name)).casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return " ".join(plain.replace("_", " ").split())


def count_expected(cells: Iterable[str], expect: Iterable[str]) -> int:
    """How many of the expected headers are among these cells."""
    return len({fold(cell) for cell in cells} & {fold(name) for name in expect})


def to_cell(value: object) -> Cell:
    """A value from a frame, a spreadsheet or a setting, as a cell."""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, pd.Period):
        value = value.end_time.date() if value.end_time.date() > value.start_time.date() else value.start_time
    if isinstance(value, dt.datetime):
        return value.isoformat()[:19].removesuffix("T00:00:00")
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def to_text(cell: Cell) -> str:
    """A cell as text, with 7.0 as "7"."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


@dataclass(frozen=True)
class Column:
    """Row i holds `levels[codes[i]]`. Levels are in order of first appearance, and all are in use."""

    codes: np.ndarray
    levels: list[Cell]

    @classmethod
    def of_text(cls, texts: np.ndarray) -> Column:
        codes, levels = pd.factorize(texts)
        joined = "".join(written := levels.tolist())
        is_plain = joined.isascii() and "=" not in joined and "'" not in joined
        return cls(codes, list(map(str.strip if is_plain else tidy, written)))

    @classmethod
    def stack(cls, columns: Sequence[Column]) -> Column:
        """One column after another."""
        level_codes, levels = pd.factorize(np.concatenate([column._level_array() for column in columns]))
        offsets = np.cumsum([0, *(len(column.levels) for column in columns)])
        codes = np.concatenate([column.codes + offset for column, offset in zip(columns, offsets, strict=False)])
        return cls(level_codes[codes], levels.tolist())

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> Cell:
        return self.levels[self.codes[row]]

    def take(self, rows: np.ndarray) -> Column:
        codes, used = pd.factorize(self.codes[rows])
        return Column(codes, self._level_array()[used].tolist())

    def test(self, holds: Callable[[Cell], object]) -> np.ndarray:
        """For each row, whether its cell passes."""
        return np.fromiter(map(holds, self.levels), bool, len(self.levels))[self.codes]

    def missing(self) -> np.ndarray:
        return self.test(is_missing)

    def filled(self) -> np.ndarray:
        return ~self.equals("")

    def equals(self, cell: Cell) -> np.ndarray:
        return (self._level_array() == cell)[self.codes]

    def first_row(self, level: int) -> int:
        return int(np.argmax(self.codes == level))

    def _level_array(self) -> np.ndarray:
        return np.fromiter(self.levels, object, len(self.levels))


class CellError(Exception):
    """One level of a column cannot be read. The table adds the file, the line and the value."""

    def __init__(self, level: int, problem: str) -> None:
        super().__init__(problem)
        self.level = level
