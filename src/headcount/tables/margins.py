"""What surrounds the data: comments, units, notes below it and a row of totals.

Dropping a damaged data row would change a result silently, so a row is left out only on positive
evidence. Any other stays, and is reported when its cells are read.
"""

from __future__ import annotations

import math
import re

import numpy as np

from headcount.errors import InputError
from headcount.tables.cells import Cell, is_missing, to_text
from headcount.tables.grid import Grid
from headcount.tables.numbers import read_either_way

_LETTER = r"[^\W\d_]"
_FIGURE = re.compile(rf"[-+<>~(\N{{MINUS SIGN}}]?[.,]?\d(?!.*{_LETTER}{{2}}.*\s{_LETTER}{{3}})")
_LABEL = re.compile(rf"[*†‡©※]|(\(\w\)|\[\w\]|\w\))\s*{_LETTER}|{_LETTER}[^:\d]*:(\s|$|//)")
_COMMENT = re.compile(rf"#+\s|#$|#+{_LETTER}+[\s:]")
_WORD = re.compile(rf"(?<!\w){_LETTER}{{2,}}(?!\w)|[\u3040-\u9fff]{{2}}")
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal|合計|計|合计|итого", re.IGNORECASE)
_ALL = re.compile(r"(all|total|both) \w+|all|alle|overall|全国", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]\D.*[)\]]")
_MOST_NOTES = 200


def is_figure(cell: str) -> bool:
    """Whether a cell starts as a number or a date does, well formed or not."""
    return bool(_FIGURE.match(cell))


def is_total_label(cell: str, *, or_all: bool = False) -> bool:
    return bool(_TOTAL.fullmatch(cell.rstrip(": ")) or (or_all and _ALL.fullmatch(cell)))


def is_comment(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("#") and bool(_COMMENT.match(cell))


def is_labelled(cell: str) -> bool:
    """Whether a cell starts as "Source: ..." and "* provisional" do."""
    return bool(_LABEL.match(cell)) and not is_figure(cell.lstrip("*†‡ "))


def count_words(cell: str) -> int:
    return len(_WORD.findall(cell))


def is_units(row: list[str], below: list[str]) -> bool:
    """Whether a row has only bracketed words, as in "(people)", while the next row has figures."""
    return all(map(_UNIT.fullmatch, _filled(row))) and any(map(is_figure, below))


def find_notes(grid: Grid, start: int) -> int:
    """The first row of the notes below data that begin at `start`; the grid's length if there are none."""
    # The first row may lack its last cells, so the fullest of the first few stands for the data.
    model = max((grid.row(index) for index in range(start, min(start + 5, len(grid)))), key=_figures_in)
    top = len(grid)
    while top - 1 > max(start, len(grid) - _MOST_NOTES) and _could_be_note(grid.row(top - 1), model):
        top -= 1
    openings = (row for row in range(top, len(grid)) if _opens_notes(grid, row, model))
    return next(openings, len(grid))


def _figures_in(row: list[str]) -> int:
    return sum(map(is_figure, row))


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _is_marked(row: list[str], model: list[str]) -> bool:
    first = _filled(row)[0]
    return (is_labelled(first) or is_comment(first)) and not is_labelled(_filled(model)[0])


def _could_be_note(row: list[str], model: list[str]) -> bool:
    if _is_marked(row, model):
        return True
    cells = _filled(row)
    if any(is_figure(cell) or is_missing(cell) for cell in cells):
        return False
    return any(map(is_figure, model)) or len(cells) < len(model)


def _opens_notes(grid: Grid, index: int, model: list[str]) -> bool:
    row = grid.row(index)
    if _is_marked(row, model):
        return True
    cells, usual = _filled(row), _filled(model)[0]
    extra_words = count_words(cells[0]) - count_words(usual)
    if grid.follows_gap(index) and len(cells) == 1 < len(model):
        return extra_words > 0 or cells[0].casefold() in ("notes", "legend")
    return extra_words >= (2 if is_figure(usual) else 3) and (len(cells) == 1 or is_figure(usual))


def is_total(grid: Grid, rows: np.ndarray) -> bool:
    """Whether the last of `rows` is called a total, and either adds the others up or stands among dates."""
    last = grid.row(rows[-1])
    label = _filled(last)[0]
    if len(rows) < 2 or not is_total_label(label) or not any(map(is_figure, last)):
        return False
    labels = grid.columns[last.index(label)].take(rows[:-1]).levels
    if label in labels:
        return False
    values = (np.array([*map(_as_summand, column.levels)])[column.codes[rows]] for column in grid.columns)
    if all(is_figure(to_text(cell)) for cell in labels) or any(map(_adds_up, values)):
        return True
    raise InputError(
        f"{grid.place(rows[-1])}: {label!r} looks like a row of totals, but the rows above do not add up to "
        "it. Check them, and remove this row or rename it."
    )


def _as_summand(cell: Cell) -> float:
    """Without any marks between digits, counts add up however their thousands are written."""
    return read_either_way(re.sub(r"[.,](?=\d{3}\b)", "", cell) if isinstance(cell, str) else cell)


def _adds_up(values: np.ndarray) -> bool:
    return values[-1] > 0 and math.isclose(np.nansum(values[:-1]), values[-1])
