"""Finding the header row, under whatever title stands above it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from statistics import median_low

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import count_expected, fold, is_missing
from headcount.tables.dates import as_time, is_date
from headcount.tables.grid import Grid
from headcount.tables.margins import count_words, is_comment, is_figure, is_labelled
from headcount.tables.options import WHITESPACE

# Judgements, which trade the time to open a file against a header under a longer title.
HEADER_SEARCH_ROWS = 100
_TITLE_ROWS, _DATES_TRIED = 20, 40


class NoHeaderError(InputError):
    """The first row is like the rest. A caller who knows what its `width` columns must be can name them."""

    width = 0


def find_header(grid: Grid, expect: Collection[str], times_across: bool = False) -> tuple[list[str], int]:
    """The headers, and the row that they are in. With `times_across`, plain numbers may be among them."""
    rows = [grid.row(index) for index in range(min(len(grid), HEADER_SEARCH_ROWS))]
    dated = next((index for index in range(min(len(rows), _TITLE_ROWS)) if _heads_with_dates(rows, index)), None)
    if dated is None and times_across:
        dated = next((index for index, row in enumerate(rows) if sum(map(is_figure, row)) >= 2), 0)
    if dated is not None:
        return rows[dated], dated
    index = _first_table_row(grid, rows)
    headers = [_without_comment_mark(row, grid.separator) for row in rows]
    found = [count_expected(header, expect) for header in headers]
    if _is_like_next(rows, index) and not found[index]:
        if index and is_comment(rows[index - 1][0]) and len(headers[index - 1]) == len(rows[index]):
            return headers[index - 1], index - 1
        if not any(found):
            raise _no_header(grid, index)
    # A row further down may be the header, but not one below rows that are already data.
    limit = next((row for row in range(index + 1, len(rows)) if _starts_data(rows, row)), len(rows))
    candidates = [row for row in range(limit) if row >= index or _may_head_table(rows[row], rows[index])]
    best = max(candidates, key=lambda row: (found[row], row >= index, -row))
    if not found[best] and _is_like_next(rows, best):
        raise _no_header(grid, best)
    return headers[best], best


def find_first_row(grid: Grid, names: Sequence[str]) -> int:
    """Where the data start in a file whose columns the user has named."""
    rows = [grid.row(index) for index in range(min(len(grid), HEADER_SEARCH_ROWS))]
    index = next((index for index, row in enumerate(rows) if not _is_plainly_title(row, len(names))), 0)
    return index + ([fold(cell) for cell in rows[index]] == [fold(name) for name in names])


def _heads_with_dates(rows: list[list[str]], index: int) -> bool:
    """Whether a row has dates over columns that hold numbers and no dates."""
    last = list(enumerate(rows[index]))[-_DATES_TRIED:]
    dates = [position for position, cell in last if is_date(as_time(cell))]
    below = [row[position] for row in rows[index + 1 : index + 6] for position in dates if position < len(row)]
    values = [cell for cell in below if not is_missing(cell)]
    are_numbers = [is_figure(cell) and not is_date(cell) for cell in values]
    return len(dates) >= 2 and 2 * sum(are_numbers) > len(values) and are_numbers[0]


def _first_table_row(grid: Grid, rows: list[list[str]]) -> int:
    data = [row for row in rows if any(map(is_figure, row)) and not is_comment(row[0])] or rows
    width = median_low(sum(map(bool, row)) for row in data[len(data) // 2 :])
    return next((index for index in range(len(rows)) if not _is_title(grid, rows, index, width)), 0)


def _is_plainly_title(row: list[str], width: int) -> bool:
    lone_text = len(row) == 1 < width and count_words(row[0]) > 1
    return lone_text or is_comment(row[0])


def _is_title(grid: Grid, rows: list[list[str]], index: int, width: int) -> bool:
    row, below = rows[index], rows[index + 1 : index + 3]
    filled = [cell for cell in row if cell]
    if is_comment(row[0]) or len(row) == 1 < width or _is_property(row, below):
        return True
    if not below:
        return False
    words_below = not any(map(is_figure, below[0]))
    if len(filled) < width - 1 or len(filled) == 1 < width - (not row[0]):
        return words_below or any(map(is_figure, row)) or is_labelled(filled[0])
    if is_labelled(filled[0]) and not is_labelled(below[0][0]) and words_below:
        return True
    # A title with a comma in it can be as wide as the table, but then a second row of words follows.
    stands_apart = len(row) != len(below[0]) or grid.follows_gap(index + 1) > grid.follows_gap(index + 2)
    has_figures = any(is_figure(cell) for later in rows[index + 2 : index + 6] for cell in later)
    return words_below and stands_apart and has_figures


def _is_property(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row is like "Updated:, 2020-03-01", rather than a header whose cells end in colons."""
    return row[0].endswith(":") and not row[-1].endswith(":") and bool(below) and not is_figure(below[0][0])


def _may_head_table(row: list[str], table_row: list[str]) -> bool:
    """A comment may be the header, and so may a row that is too short; a title of one cell may not."""
    return len(row) > 1 or len(table_row) <= 2


def _starts_data(rows: list[list[str]], index: int) -> bool:
    run = rows[index : index + 3]
    return all(is_figure(row[0]) for row in run) and _is_like_next(rows, index)


def _is_like_next(rows: list[list[str]], index: int) -> bool:
    """Whether a row has figures just where the next one has."""
    below = rows[min(index + 1, len(rows) - 1)]
    pairs = [(is_figure(a), is_figure(b)) for a, b in zip(rows[index], below, strict=False) if a and b]
    return (True, True) in pairs and (False, True) not in pairs


def _without_comment_mark(row: list[str], separator: str | None) -> list[str]:
    if separator == WHITESPACE and row[0] == "#":
        return row[1:]
    return [re.sub(r"^#\s+(?!of\b)", "", row[0]), *row[1:]]


def _no_header(grid: Grid, index: int) -> InputError:
    cells = grid.row(index)
    error = NoHeaderError(
        f"{grid.place(index)}: {', '.join(cells[:6])[:200]} looks like data, not a header. "
        f"Add a header, or list the names of the {len(cells)} columns in names = [...]."
        + (' If those are times, set layout = "dates-as-columns".' if len(cells) > 3 else "")
    )
    error.width = int(max(len(cells), np.median(grid.widths[index:]) if grid.separator else 0))
    return error
