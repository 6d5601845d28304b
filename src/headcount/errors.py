"""The ways a command fails, and the wording that their messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class HeadcountError(Exception):
    """A failure whose message is written for the user."""

    exit_code = 1


class InputError(HeadcountError, ValueError):
    """The model, the data or a setting is wrong. The message names the place and the fix."""

    exit_code = 2


class RunError(HeadcountError, RuntimeError):
    """The input was well formed, but the run could not be finished."""


class OutageError(RunError):
    """A disk, a worker or a cluster failed, and not the run itself, which can therefore be resumed."""


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. The message says how to go on."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    names = list(dict.fromkeys(known))
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    listed = ", ".join(repr(candidate) for candidate in names[:12])
    return f"Choose from {listed}{', ...' if len(names) > 12 else '.'}"


def listed(names: Iterable[str]) -> str:
    first, *rest = names
    if len(rest) > 4:
        return f"{', '.join([first, *rest[:3]])} and {len(rest) - 3} more"
    return f"{', '.join([first, *rest[:-1]])} and {rest[-1]}" if rest else first
