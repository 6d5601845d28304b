"""Keeping a long run safe: its state is stored every so often, and whenever it is stopped."""

from __future__ import annotations

import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from headcount.errors import InputError, RunError, Stopped, listed

DEFAULT_SECONDS = 10.0
# Storing never takes more than about this share of a run.
MOST_OVERHEAD = 0.05


class Keeper:
    """The clock decides when to store and to stop, never what is drawn. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None = None, every: float | None = None, time_limit: float | None = None) -> None:
        for name, seconds in (("checkpoint-every", every), ("time-limit", time_limit)):
            if seconds is not None and not (isinstance(seconds, int | float) and seconds >= 0):
                raise InputError(f"{name} must be a number of seconds, 0 or more, not {seconds!r}.")
        if time_limit is not None and folder is None:
            raise InputError("a run with a time limit needs a folder to stop in. Name one with --out.")
        self.folder, self.warnings, self._every, self._limit = folder, list[str](), every, time_limit
        self._began = self._stored_at = time.monotonic()
        self._cost, self._failed = 0.0, ""
        self._store: Callable[[Path], None] | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def reached(self, store: Callable[[Path], None]) -> None:
        """Note a point from which the run could go on. `store` writes it in a folder, now or later."""
        self._store = store
        wait = max(DEFAULT_SECONDS, self._cost / MOST_OVERHEAD) if self._every is None else self._every
        if self.seconds > (math.inf if self._limit is None else self._limit):
            raise RunError(f"the time limit of {self._limit:g} s was reached. {self._farewell()}")
        if time.monotonic() >= self._stored_at + wait:
            self.store()

    def store(self) -> None:
        """A full disk does not end the run, since there may be room again by its end."""
        if self.folder is None or self._store is None:
            return
        began = time.monotonic()
        try:
            self._store(self.folder)
            self._store, self._failed = None, ""
        except OSError as error:
            self._failed = f"A checkpoint could not be written in {self.folder}: {error.strerror or error}."
            self.warnings = [self._failed]
        self._stored_at = time.monotonic()
        self._cost = self._stored_at - began

    def _farewell(self) -> str:
        self.store()
        if self.folder is None:
            return "Nothing was saved: give out= to make a run that can be resumed."
        saved = f"{self._failed} Any earlier one is whole." if self._failed else "The work so far is saved."
        return f"{saved} To go on, repeat the command with --out {self.folder} --resume."

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Store the latest point on Ctrl-C, on SIGTERM, or if the run fails."""
        on_main = threading.current_thread() is threading.main_thread()
        takes_over = on_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        if takes_over:
            signal.signal(signal.SIGTERM, _stop)
        try:
            yield
        except KeyboardInterrupt as interrupt:
            number = interrupt.signal if isinstance(interrupt, Stopped) else signal.SIGINT
            raise Stopped(self._farewell(), number) from None
        except RunError:
            self.store()
            raise
        finally:
            if takes_over:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _stop(number: int, _: object) -> None:
    raise Stopped("", number)


def require_unchanged(earlier: Mapping[str, Any], now: Mapping[str, Any], advice: str = "") -> None:
    """Each maps a name for some part of a run to its JSON."""
    changed = [
        _describe_change(name, earlier.get(name), now.get(name))
        for name in {**earlier, **now}
        if json.dumps(earlier.get(name)) != json.dumps(now.get(name))
    ]
    if changed:
        raise InputError(
            f"cannot resume: {listed(changed)} changed since the run began. Undo that, or start again with --force in "
            f"place of --resume. {advice}".strip()
        )


def _describe_change(name: str, before: Any, after: Any) -> str:
    simple = not isinstance(before, list | dict) and not isinstance(after, list | dict)
    return f"{name} (from {before} to {after})" if simple and before is not None and after is not None else name
