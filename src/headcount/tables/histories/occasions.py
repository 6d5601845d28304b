"""The histories in a table: one column of them, or one column for each occasion."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from headcount.errors import InputError
from headcount.phrases import listed
from headcount.tables.cells import Cell, fold, is_missing, to_text
from headcount.tables.table import Table

# The code of an occasion on which nobody looked.
UNSURVEYED = -1
MAX_OCCASIONS, MAX_CODE = 5000, 99
HISTORY_HEADERS = ("ch", "history", "histories", "capture history", "encounter history", "eh")
_NUMBERED = re.compile(r"(\D*)(\d{1,6})", re.ASCII)
_DIGITS = re.compile(r"(\d{1,9})(?:[.,]0*)?", re.ASCII)
_WORDS = {"false": 0, "no": 0, "true": 1, "yes": 1}


@dataclass(frozen=True)
class Symbols:
    """Row i on occasion t shows `written[index[i, t]]`. `headers` are the columns that they came from."""

    written: list[str]
    index: np.ndarray
    headers: list[str]


def find_symbols(table: Table, occasions: object, taken: Collection[str]) -> Symbols:
    """`occasions` is their number, the column of histories or the occasions' columns. `taken` are other columns."""
    if isinstance(occasions, list | tuple):
        return _from_columns(table, occasions) if len(occasions) > 1 else _from_text(table, occasions[0], None)
    if isinstance(occasions, str):
        return _from_text(table, occasions, None)
    number = occasions if isinstance(occasions, int) else None
    for header in filter(None, map(table.find, HISTORY_HEADERS)):
        return _from_text(table, header, number)
    headers = _occasion_columns(table, [header for header in table.headers if header not in taken])
    if number not in (None, len(headers)):
        raise InputError(f"occasions is {number}, but {table.name} has {len(headers)}: {listed(headers)}. Correct it.")
    table.note(f"took the {len(headers)} columns from {headers[0]!r} to {headers[-1]!r} as the occasions.")
    return _from_columns(table, headers)


def _from_text(table: Table, header: str, number: int | None) -> Symbols:
    column = table.column(header)
    histories = ["".join(to_text(level).removeprefix("'").split()) for level in column.levels]
    lengths = np.array([len(history) for history in histories])[column.codes]
    for level, cell in enumerate(column.levels):
        rounded = isinstance(cell, float) and not 0 <= cell < 1e15
        if not histories[level] or rounded or re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", histories[level]):
            problem = f"{cell!r} is a history rounded to a number" if histories[level] else "the history is empty"
            raise InputError(
                f"{table.place(column.first_row(level))}, column {header!r}: {problem}. Type it again, in a column "
                "kept as text."
            )
    stripped = all(history.isdigit() and (history[0] != "0" or history == "0") for history in histories)
    if number is None and stripped and not any(isinstance(level, str) for level in column.levels):
        number = int(lengths.max())  # a spreadsheet or a frame has typed them as numbers
    length = number or Counter(lengths.tolist()).most_common(1)[0][0]
    for row in np.flatnonzero(lengths > length if number and stripped else lengths != length)[:1]:
        advice = "Write each as one symbol for each occasion."
        if stripped and not number:
            advice = f"If a spreadsheet dropped the leading zeros, set occasions = {lengths.max()} to put them back."
        raise InputError(
            f"{table.place(row)}: the history {histories[column.codes[row]][:60]!r} has {lengths[row]} occasions, "
            f"where {length} are expected. {advice}"
        )
    _check_length(table, length)
    if lengths.min() < length:
        table.note(f"put back the leading zeros of column {header!r}, to make {length} occasions.")
    points = np.array([history.rjust(length, "0") for history in histories], f"U{length}").view(np.uint32)
    distinct, index = np.unique(points, return_inverse=True)
    return Symbols(list(map(chr, distinct.tolist())), index.reshape(-1, length)[column.codes], [header])


def _from_columns(table: Table, headers: Sequence[str]) -> Symbols:
    _check_length(table, len(headers))
    for header in (header for header, uses in Counter(headers).items() if uses > 1):
        raise InputError(f"{table.name}: the column {header!r} is given for two occasions. Name each once.")
    written: dict[str, int] = {}
    index = np.empty((len(table), len(headers)), np.int32)
    for occasion, column in enumerate(map(table.column, headers)):
        numbers = [written.setdefault(to_text(level), len(written)) for level in column.levels]
        index[:, occasion] = np.array(numbers)[column.codes]
    if "" in written and 0 not in map(_plain_code, written):
        advice = "An empty cell means that nobody looked, so write 0 where an individual was not seen."
        table.refuse((index == written[""]).any(axis=1), f"the histories have empty cells but no zeros. {advice}")
    return Symbols(list(written), index, [table.find(header) or header for header in headers])


def _check_length(table: Table, occasions: int) -> None:
    if not 2 <= occasions <= MAX_OCCASIONS:
        raise InputError(
            f"{table.place(0)}: a history needs from 2 to {MAX_OCCASIONS:,} occasions, and this has {occasions:,}. "
            "Write it without spaces, as in 0110."
        )


def _occasion_columns(table: Table, headers: list[str]) -> list[str]:
    """Columns numbered alike, as h1, h2 or 1981, 1982 are; failing that, a run of columns of zeros and ones."""
    families = defaultdict(list)
    for header in headers:
        if numbered := _NUMBERED.fullmatch(fold(header)):
            families[numbered[1]].append((int(numbered[2]), header))
    found = [sorted(family) for family in families.values() if len(family) > 1]
    if len(found) > 1:
        found = [family for family in found if all(_holds(table, header, 9) for _, header in family)] or found
    if len(found) == 1:
        if len({later - earlier for (earlier, _), (later, _) in pairwise(found[0])}) > 1:
            table.note("the occasions' numbers are unevenly spaced, but each occasion is one step after the last.")
        return [header for _, header in found[0]]
    runs = [list(run) for binary, run in groupby(headers, lambda header: _holds(table, header, 1)) if binary]
    runs = [run for run in runs if len(run) > 1]
    if not found and len(runs) == 1:
        return runs[0]
    raise InputError(
        f"{table.name}: cannot tell which of the columns {listed(map(repr, table.headers))} hold the histories. Call "
        'their column ch, or list one for each occasion, as in occasions = ["y1", "y2", "y3"].'
    )


def _holds(table: Table, header: str, largest: int) -> bool:
    codes = map(_plain_code, table.column(header).levels)
    return all(code is not None and code <= largest for code in codes)


def _plain_code(cell: Cell) -> int | None:
    """The code that needs no list of letters."""
    text = fold(to_text(cell))
    if digits := _DIGITS.fullmatch(text):
        return int(digits[1])
    return UNSURVEYED if is_missing(text) else _WORDS.get(text)


def to_codes(table: Table, symbols: Symbols, letters: Sequence[str] | None, states: Sequence[str]) -> np.ndarray:
    """[row, occasion]: 0 for not seen, from 1 for seen. Letters are numbered as `letters`, or else `states`, are."""
    plain = [_plain_code(symbol) for symbol in symbols.written]
    if letters is None:
        letters = _letters_in_use(symbols, plain, states)
        if letters:
            table.note(f"read {', '.join(f'{letter} as {code}' for code, letter in enumerate(letters, start=1))}.")
    numbers = {fold(letter): code for code, letter in enumerate(letters, start=1)}
    codes = []
    for position, (symbol, code) in enumerate(zip(symbols.written, plain, strict=True)):
        code = numbers.get(fold(symbol), None if letters and code and code > 0 else code)
        if code is None or code > MAX_CODE:
            row, occasion = np.argwhere(symbols.index == position)[0]
            where = f"column {symbols.headers[occasion]!r}" if len(symbols.headers) > 1 else f"place {occasion + 1}"
            raise InputError(
                f"{table.place(row)}, {where}: {symbol[:40]!r} is not a code of a history. Write 0 for not seen, "
                f'1 to {MAX_CODE} for seen and . for not surveyed, or list the letters in use as codes = ["A", "B"].'
            )
        codes.append(code)
    return np.array(codes, np.int8)[symbols.index]


def _letters_in_use(symbols: Symbols, plain: list[int | None], states: Sequence[str]) -> list[str]:
    """None beside digits, since a letter among ones is a slip."""
    words = [symbol for symbol, code in zip(symbols.written, plain, strict=True) if code is None]
    letters = {fold(word): word for word in words if word.isidentifier()}
    if any(code and code > 0 for code in plain):
        return []
    named = [state for state in states if fold(state) in letters]
    return named if len(named) == len(letters) else [letters[key] for key in sorted(letters)]
