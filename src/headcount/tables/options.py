"""The settings that settle what a file leaves ambiguous."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from headcount.errors import InputError
from headcount.phrases import suggest

DATE_STYLES = ("day-first", "month-first", "year-first", "iso-week", "mmwr-week", "month", "excel", "unix", "number")
WHITESPACE = " "
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is left as None is worked out from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    starts: Literal["week", "month"] | None = None
    sheet: str | int | None = None
    names: Sequence[str] | None = None
    missing: Sequence[str | float] | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            raise InputError(
                f'encoding = "{self.encoding}" is not known. Usual ones are "utf-8", "cp1252" and "cp932".'
            )
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError('separator must be one character, such as ";", or "tab" or "whitespace".')
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.dates is not None and self.dates not in DATE_STYLES:
            raise InputError(f'dates = "{self.dates}" is not known. {suggest(self.dates, DATE_STYLES)}')
        if self.names is not None and not _is_list_of_names(self.names):
            raise InputError('names must list a different name for each column, as in ["date", "cases"].')

    @property
    def delimiter(self) -> str | None:
        """The character that `separator` stands for."""
        return None if self.separator is None else SEPARATOR_NAMES.get(self.separator, self.separator)


DEFAULTS = ReadOptions()


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(name).decode(name)
    except (LookupError, ValueError):
        return False
    return True


def _is_list_of_names(names: Sequence[str]) -> bool:
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        return False
    return 0 < len(names) == len(set(names))
