"""A table whose columns are read as text, numbers or times on request."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from headcount.errors import InputError, suggest
from headcount.tables import numbers
from headcount.tables.cells import MISSING_TEXT, CellError, Column, fold, to_text
from headcount.tables.grid import Grid
from headcount.tables.options import ReadOptions
from headcount.tables.times import are_plain_numbers, parse_dates

_TRUTH = {"true": 1.0, "false": 0.0}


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

    def place(self, row: int) -> str:
        return self._grid.place(row)

    def note(self, remark: str) -> None:
        if (line := f"{self.name}: {remark}") not in self.notes:
            self.notes.append(line)

    def find(self, name: str) -> str | None:
        """The header that `name` means: itself, or else one that differs only in case and spacing."""
        matches = [header for header in self.headers if header == name]
        matches = matches or [header for header in self.headers if fold(header) == fold(name)]
        if len(matches) > 1:
            listed = ", ".join(map(repr, matches))
            raise InputError(f"{self.name} has several columns that match {name!r}: {listed}. Rename one.")
        return matches[0] if matches else None

    def column(self, name: str) -> Column:
        """A column's cells as they were written."""
        return self._grid.columns[self._position(name)]

    def text(self, name: str) -> np.ndarray:
        """A column as text, with "" for missing."""
        column = self.column(name)
        texts = ["" if level in MISSING_TEXT else to_text(level) for level in column.levels]
        return np.array(texts, dtype=str)[column.codes]

    def numbers(self, name: str, *, counts: bool = False) -> np.ndarray:
        """A column as floats, with NaN for missing. Counts must be whole and not negative."""
        column = self.column(name)
        with self._blaming(name, column):
            values = numbers.parse_numbers(column.levels, self._decimal_mark(name, counts), counts)
        if marks := sorted({str(column.levels[level]) for level in np.flatnonzero(np.isnan(values))} - {""}):
            self.note(f"read {', '.join(map(repr, marks))} in column {self.find(name)!r} as missing.")
        return values[column.codes]

    def covariate(self, name: str) -> np.ndarray:
        """A complete column: floats if it is numeric or true/false, otherwise text."""
        column = self.column(name)
        is_number = _is_number(column)
        present = is_number if is_number.all() else ~column.missing()
        if 2 * is_number.sum() > present.sum():
            self._require(name, present)
            return self.numbers(name)
        if 2 * column.test(lambda cell: str(cell).casefold() in _TRUTH).sum() > present.sum():
            self._require(name, present)
            with self._blaming(name, column):
                return _parse_truth(column)
        texts = self.text(name)
        self._require(name, texts != "")
        self._note_lookalikes(name, [to_text(level) for level in column.levels])
        return texts

    def times(self, name: str) -> np.ndarray:
        """A complete column of times: datetime64[s] for dates, floats for plain numbers."""
        column, style = self.column(name), self._options.dates
        self._require(name, ~column.missing())
        with self._blaming(name, column):
            if are_plain_numbers(column.levels, style):
                return self.numbers(name)
            moments, chosen = parse_dates(column.levels, style, name)
        if chosen:
            self.note(f'read column {self.find(name)!r} with dates = "{chosen}".')
        return moments[column.codes]

    @contextmanager
    def _blaming(self, name: str, column: Column) -> Iterator[None]:
        """Give an unreadable cell its file, line, column and value."""
        try:
            yield
        except CellError as error:
            place = self.place(column.first_row(error.level))
            value = to_text(column.levels[error.level])[:80]
            raise InputError(f"{place}, column {self.find(name)!r}: {value!r} {error}") from None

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
        cell = self.column(name)[row]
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
        levels = self.column(name).levels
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


def _is_number(column: Column) -> np.ndarray:
    values = numbers.read_all(column.levels, ".")
    for level in np.flatnonzero(np.isnan(values)).tolist():
        values[level] = numbers.read_number(column.levels[level], ",")
    return ~np.isnan(values)[column.codes]
