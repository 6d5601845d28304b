"""Keeping a long run safe: its state is stored every so often, and whenever it is stopped."""

from __future__ import annotations

import json
import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from headcount.errors import InputError, OutageError, RunError, Stopped
from headcount.phrases import listed

DEFAULT_SECONDS = 10.0
# Storing never takes more than about this share of a run.
MOST_OVERHEAD = 0.05
# A caller's own handlers are left alone.
_USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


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
        self._cost, self._failed, self._points = 0.0, "", 0
        self._signal, self._leaving = 0, False
        self._store: Callable[[Path], None] | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def reached(self, store: Callable[[Path], None]) -> None:
        """Note a point from which the run could go on. `store` writes it in a folder, now or later."""
        self._store, self._points = store, self._points + 1
        if self._signal:  # Python drops an interrupt that lands in a finalizer or a callback
            raise Stopped("", self._signal)
        wait = max(DEFAULT_SECONDS, self._cost / MOST_OVERHEAD) if self._every is None else self._every
        # However short the limit, a run gets past the point from which it began.
        if self._limit is not None and self.seconds > self._limit and self._points > 1:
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
        self._leaving = True
        self.store()
        if self.folder is None:
            return "Nothing was saved: give out= to make a run that can be resumed."
        saved = f"{self._failed} Any earlier one is whole." if self._failed else "The work so far is saved."
        if not self._points:
            saved = "No work had been done yet."
        return f"{saved} To go on, repeat the command with --out {shlex.quote(str(self.folder))} --resume."

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Store the latest point on Ctrl-C, on SIGTERM, or if the run fails."""
        on_main = threading.current_thread() is threading.main_thread()
        taken = [number for number, usual in _USUAL_HANDLERS.items() if on_main and signal.getsignal(number) == usual]
        for number in taken:
            signal.signal(number, self._hear)
        try:
            yield
        except BaseException as error:
            # A library may have turned the interrupt into an error of its own.
            if self._signal or isinstance(error, KeyboardInterrupt):
                raise Stopped(self._farewell(), self._signal or signal.SIGINT) from None
            if isinstance(error, OutageError) and self.folder is not None:
                raise OutageError(f"{error} {self._farewell()}") from None
            if isinstance(error, RunError | MemoryError):
                self.store()
            raise
        finally:
            for number in taken:
                signal.signal(number, _USUAL_HANDLERS[number])

    def _hear(self, number: int, _: object) -> None:
        """A second Ctrl-C must not spoil the last checkpoint."""
        if not self._leaving:
            self._signal = number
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
    old, new = _as_table(before), _as_table(after)
    if old is not None and new is not None and (old or new):
        keys = [_describe_change(key, old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)]
        return f"{name} {listed(keys)}" if keys else f"the order of {name}"
    simple = not isinstance(before, list | dict) and not isinstance(after, list | dict)
    return f"{name} (from {before} to {after})" if simple and before is not None and after is not None else name


def _as_table(value: Any) -> dict[str, Any] | None:
    """A mapping, or a section's list of keys and values."""
    if value is None or isinstance(value, dict):
        return value or {}
    is_pairs = isinstance(value, list) and all(isinstance(item, list) and len(item) == 2 for item in value)
    return {str(key): item for key, item in value} if is_pairs else None
