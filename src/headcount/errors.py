"""The ways a command fails."""

from __future__ import annotations

from collections.abc import Iterator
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


class TimeLimitError(RunError):
    """The run used up its time, and can be resumed."""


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
