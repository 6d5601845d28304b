"""Numbers as people write them, with either decimal mark and with separators between thousands."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from headcount.tables.cells import Cell, CellError, is_missing

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}{_GROUPING}])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"\d+|{grouped}" + (f"|{lakhs}" if thousands == "," else "")
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _GROUPING), ",": str.maketrans(",", ".", "." + _GROUPING)}
_LARGEST = 1e308
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-]")


def read_number(cell: Cell, decimal: str) -> float:
    """The cell's value under one decimal mark, or NaN."""
    if not isinstance(cell, str):
        return float(cell) if abs(cell) < _LARGEST else math.inf
    if not cell.isascii():
        # Not NFKC throughout, which would turn a footnote's superscript into a digit.
        cell = "".join(map(_to_ascii, cell))
    return float(cell.translate(_TO_PLAIN[decimal])) if _GRAMMARS[decimal].fullmatch(cell) else math.nan


def _to_ascii(character: str) -> str:
    if character.isspace():
        return " "
    if character in "\N{MINUS SIGN}\N{EN DASH}":
        return "-"
    is_wide = unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def read_either_way(cell: Cell) -> float:
    """The cell's value with a decimal point, or failing that with a decimal comma."""
    value = read_number(cell, ".")
    return read_number(cell, ",") if math.isnan(value) else value


def read_all(levels: Sequence[Cell], decimal: str) -> np.ndarray:
    """Each level's value under one decimal mark, or NaN."""
    if decimal == ".":
        plain = [math.nan if level in ("", "NA") else level for level in levels]
        if not _NOT_PLAIN.search("".join([level for level in plain if isinstance(level, str)])):
            with suppress(ValueError, OverflowError):  # something like "1.2.3" is among them: read them one by one
                return np.array(plain, dtype=float)
    return np.array([read_number(level, decimal) for level in levels], dtype=float)


def _both_readings(levels: Sequence[Cell]) -> Iterator[tuple[int, float, float]]:
    """For each level that holds a mark: its index, and its value with a decimal point and with a decimal comma."""
    for index, level in enumerate(levels):
        if isinstance(level, str) and ("." in level or "," in level):
            yield index, read_number(level, "."), read_number(level, ",")


def proven_mark(levels: Sequence[Cell]) -> str | None:
    """The decimal mark shown by the first cell that can be read in only one way."""
    failures = ((math.isnan(point), math.isnan(comma)) for _, point, comma in _both_readings(levels))
    return next(("," if no_point else "." for no_point, no_comma in failures if no_point != no_comma), None)


def find_two_readings(levels: Sequence[Cell]) -> int | None:
    """The first level, such as 1,204, whose value depends on the decimal mark."""
    return next((index for index, point, comma in _both_readings(levels) if abs(point - comma) > 0), None)


def customary_mark(levels: Sequence[Cell], doubtful: int, separator: str | None, counts: bool) -> str:
    """The decimal mark for a column that nothing in the file settles, where custom leaves no real doubt."""
    cell = str(levels[doubtful])
    whole = [float(level) for level in levels if isinstance(level, str) and level.isascii() and level.isdigit()]
    # 950 beside 1.204 suggests thousands, whatever the custom.
    suggests_thousands = any(value >= 100 for value in whole)
    if "," in cell and (counts or (separator == "," and suggests_thousands)):
        return "."
    if "." in cell and separator != ";" and not suggests_thousands and not (counts and whole):
        return "."
    raise CellError(
        doubtful,
        f"is {read_number(cell, '.'):g} with a decimal point and {read_number(cell, ','):g} with a decimal "
        'comma. Set decimal = "." or decimal = ",".',
    )


def parse_numbers(levels: Sequence[Cell], decimal: str, counts: bool, signed: bool = False) -> np.ndarray:
    """Each level's value, with NaN only for the marks that mean missing. Counts may be negative if `signed`."""
    values = read_all(levels, decimal)
    for level in np.flatnonzero(~np.isfinite(values)).tolist():
        if not is_missing(levels[level]):
            raise CellError(level, _why_not_a_number(levels[level], decimal))
    if counts:
        for level in np.flatnonzero((values < 0) & (not signed) | (values % 1 > 0))[:1].tolist():
            raise CellError(level, _why_not_a_count(levels[level], values[level], decimal))
    return values


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."


def _why_not_a_number(cell: Cell, decimal: str) -> str:
    if math.isfinite(read_number(cell, _other(decimal))):
        return (
            f'is not a number where the decimal mark is "{decimal}". Write the whole column one way, '
            f'or set decimal = "{_other(decimal)}".'
        )
    return f'is not a number. Correct it or, if it means that there is no value, set missing = ["{str(cell)[:40]}"].'


def _why_not_a_count(cell: Cell, value: float, decimal: str) -> str:
    if value < 0 and value.is_integer():
        return "is negative, which a count cannot be. Correct it, or leave the cell empty."
    if read_number(cell, _other(decimal)).is_integer():
        return f'is not a whole number. If "{decimal}" marks thousands, set decimal = "{_other(decimal)}".'
    return "is not a whole number, which a count must be. Correct it, or use a continuous distribution."
