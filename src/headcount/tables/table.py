"""A table whose columns are read as text, numbers or times on request."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables import numbers
from headcount.tables.cells import MISSING_TEXT, CellError, Column, fold, to_cell, to_text
from headcount.tables.grid import Grid
from headcount.tables.limits import MAX_TEXT_LENGTH
from headcount.tables.options import ReadOptions
from headcount.tables.times import Period, are_plain_numbers, last_days, parse_dates, period_of

_TRUTH = {"true": 1.0, "false": 0.0}
_PADDED_CODE = re.compile(r"0\d{2,}")


class Table:
    """Headers and data rows. `notes` lists each correction made, and grows as columns are read."""

    def __init__(
        self, headers: list[str], grid: Grid, options: ReadOptions, notes: list[str], whole: Grid | None = None
    ) -> None:
        self.name = grid.name
        self.headers = headers
        self.notes = notes
        self._grid = grid
        self._options = options
        self._whole = whole or grid  # rows that were left out still show how the file writes numbers

    def __len__(self) -> int:
        return len(self._grid)

    def take(self, rows: np.ndarray) -> Table:
        """Some of the rows, which keep their places in the file and share this table's notes."""
        return Table(self.headers, self._grid.take(rows), self._options, self.notes, self._whole)

    def rearranged(
        self, headers: list[str], columns: list[Column], rows: np.ndarray, origins: np.ndarray | None = None
    ) -> Table:
        """Other columns made of this table's cells, which came from these `rows` and from under these headers."""
        grid = replace(
            self._grid, columns=columns, lines=self._grid.lines[rows], widths=self._grid.widths[rows], origins=origins
        )
        return Table(headers, grid, self._options, self.notes, self._whole)

    @property
    def columns(self) -> list[Column]:
        return self._grid.columns

    @property
    def date_style(self) -> str | None:
        return self._options.dates

    def place(self, row: int) -> str:
        return self._grid.place(row)

    def line(self, row: int) -> str:
        """Its place, without the file's name."""
        return self.place(row).removeprefix(f"{self.name}, ")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise at the first row that is wrong, if any is."""
        if wrong.any():
            raise InputError(f"{self.place(int(wrong.argmax()))}: {problem}")

    def note(self, remark: str) -> None:
        if (line := f"{self.name}: {remark}") not in self.notes:
            self.notes.append(line)

    def find(self, name: str) -> str | None:
        """The header that `name` means: itself, or else one that differs only in case and spacing."""
        matches = [header for header in self.headers if header == name]
        matches = matches or self._by_folded.get(fold(name), [])
        if len(matches) > 1:
            listed = ", ".join(map(repr, matches))
            raise InputError(f"{self.name} has several columns that match {name!r}: {listed}. Rename one.")
        return matches[0] if matches else None

    def written(self, name: str) -> Column:
        """A column's cells as they were written."""
        return self._grid.columns[self._position(name)]

    def column(self, name: str) -> Column:
        """A column's cells, made empty where `missing` lists them."""
        column = self.written(name)
        return self._without_listed(name, column) if self._options.missing else column

    def text(self, name: str) -> np.ndarray:
        """A column as text, with "" for missing."""
        levels, codes = self.coded_text(name)
        return np.array(levels, dtype=str)[codes]

    def coded_text(self, name: str) -> tuple[list[str], np.ndarray]:
        """The texts in a column, and each row's index among them."""
        column = self.written(name)
        texts = ["" if level in MISSING_TEXT else to_text(level) for level in column.levels]
        if max(map(len, texts), default=0) > MAX_TEXT_LENGTH:
            with self._blaming(name, column):
                longest = texts.index(max(texts, key=len))
                raise CellError(longest, f"is longer than {MAX_TEXT_LENGTH:,} characters, the limit. Shorten it.")
        return texts, column.codes

    def numbers(self, name: str, *, counts: bool = False, signed: bool = False, whole: bool = False) -> np.ndarray:
        """A column as floats, with NaN for missing. Counts must be whole and, unless `signed`, not negative.

        `whole` reads 1,204 as counts do, and leaves the checking to the caller.
        """
        column = self.column(name)
        with self._blaming(name, column):
            values = numbers.parse_numbers(column.levels, self._decimal_mark(name, counts or whole), counts, signed)
        if marks := sorted({str(column.levels[level]) for level in np.flatnonzero(np.isnan(values))} - {""}):
            self.note(f"read {', '.join(map(repr, marks))} in column {self.find(name)!r} as missing.")
        return values[column.codes]

    def covariate(self, name: str) -> np.ndarray:
        """A complete column: floats if it is numeric or true/false, otherwise text."""
        column = self.column(name)
        if set(map(type, column.levels)) == {float} and np.isfinite(typed := np.array(column.levels)).all():
            return typed[column.codes]  # a frame's millions of measurements need none of the care that text does
        is_number = _is_number(column)
        present = is_number if is_number.all() else ~column.missing()
        if 2 * is_number.sum() > present.sum() and not _holds_codes(column):
            self._require(name, present)
            return self.numbers(name)
        if 2 * column.test(lambda cell: str(cell).casefold() in _TRUTH).sum() > present.sum():
            self._require(name, present)
            with self._blaming(name, column):
                return _parse_truth(column)
        texts = self.text(name)
        self._require(name, (texts != "") & column.filled())
        self._note_lookalikes(name, [to_text(level) for level in column.levels])
        return texts

    def times(self, name: str) -> np.ndarray:
        """A complete column of times: datetime64[s] for dates, floats for plain numbers."""
        return self.periods(name)[0]

    def periods(self, name: str) -> tuple[np.ndarray, Period]:
        """`times`, and whether they are written as weeks or months."""
        column, style = self.written(name), self._options.dates
        self._require(name, ~column.missing())
        with self._blaming(name, column):
            if are_plain_numbers(column.levels, style, name):
                return numbers.parse_numbers(column.levels, self._decimal_mark(name, False), False)[column.codes], None
        return self.dates(str(self.find(name)), column, style)

    def dates(self, label: str, column: Column, style: str | None) -> tuple[np.ndarray, Period]:
        """As `periods`, for any cells that stand for this table's rows."""
        with self._blaming(label, column):
            moments, chosen = parse_dates(column.levels, style, label)
        if chosen:
            self.note(f'read column {label!r} with dates = "{chosen}".')
        period = period_of(to_text(column.levels[0]), style or chosen)
        if period is None and (period := self._options.starts):
            moments = last_days(moments, period)
            self.note(f'moved each date to the last day of its {period} (starts = "{period}").')
        return moments[column.codes], period

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for header in self.headers:
            headers.setdefault(fold(header), []).append(header)
        return headers

    def _without_listed(self, name: str, column: Column) -> Column:
        marks = [to_text(to_cell(mark)) for mark in self._options.missing or ()]
        words, values = {mark.casefold() for mark in marks}, {numbers.read_number(mark, ".") for mark in marks}
        listed = [
            to_text(level).casefold() in words or numbers.read_either_way(level) in values for level in column.levels
        ]
        if not any(listed):
            return column
        self.note(f"read {' and '.join(map(repr, marks))} in column {self.find(name)!r} as missing.")
        return Column(column.codes, ["" if gone else level for level, gone in zip(column.levels, listed, strict=True)])

    @contextmanager
    def _blaming(self, name: str, column: Column) -> Iterator[None]:
        """Give an unreadable cell its file, line, column and value."""
        try:
            yield
        except CellError as error:
            place = self.place(column.first_row(error.level))
            value = to_text(column.levels[error.level])[:80]
            raise InputError(f"{place}, column {self.find(name) or name!r}: {value!r} {error}") from None

    def _position(self, name: str) -> int:
        header = self.find(name)
        if header is None:
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.headers)}")
        if header != name:
            self.note(f"took the column {header!r} for {name!r}.")
        return self.headers.index(header)

    def _require(self, name: str, present: np.ndarray) -> None:
        if present.all():
            return
        row = int(np.argmin(present))
        cell = self.written(name)[row]
        problem = f"{cell!r} means missing" if cell else "the cell is empty"
        raise InputError(
            f"{self.place(row)}, column {self.find(name)!r}: {problem}, but every row needs a value here. "
            "Fill it in, or remove the row."
        )

    def _note_lookalikes(self, name: str, levels: list[str]) -> None:
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(fold(level).rstrip("."), level)) != level:
                self.note(f"{other!r} and {level!r} in column {self.find(name)!r} count as different values.")
                return

    def _decimal_mark(self, name: str, counts: bool) -> str:
        if self._options.decimal:
            return self._options.decimal
        levels = self.written(name).levels
        mark = numbers.proven_mark(levels)
        if mark is None and (doubtful := numbers.find_two_readings(levels)) is not None:
            mark = self._mark_elsewhere() or numbers.customary_mark(levels, doubtful, self._grid.separator, counts)
            value = numbers.read_number(levels[doubtful], mark)
            if mark not in str(levels[doubtful]):
                self.note(f"read {levels[doubtful]!r} in column {self.find(name)!r} as {value:.0f}.")
        if mark == ",":
            self.note("read numbers with a decimal comma.")
        return mark or "."

    def _mark_elsewhere(self) -> str | None:
        """The decimal mark that the file's numeric columns agree on."""
        marks = {
            mark
            for column in self._whole.columns
            if (mark := numbers.proven_mark(column.levels)) and (_is_number(column) | column.missing()).all()
        }
        return marks.pop() if len(marks) == 1 else None


def _parse_truth(column: Column) -> np.ndarray:
    words = [str(level).casefold() for level in column.levels]
    for level, word in enumerate(words):
        if word not in _TRUTH:
            raise CellError(level, "is neither true nor false, as the other rows are. Correct it.")
    return np.array([_TRUTH[word] for word in words])[column.codes]


def _holds_codes(column: Column) -> bool:
    """Whether reading it as numbers would lose something: the zeros of 007, or the difference between two ids."""
    digits = [level for level in map(str, column.levels) if level.isascii() and level.isdigit()]
    return any(map(_PADDED_CODE.fullmatch, digits)) or len(set(map(float, digits))) < len(set(digits))


def _is_number(column: Column) -> np.ndarray:
    values = numbers.read_all(column.levels, ".")
    for level in np.flatnonzero(np.isnan(values)).tolist():
        values[level] = numbers.read_number(column.levels[level], ",")
    return ~np.isnan(values)[column.codes]
