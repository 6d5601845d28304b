"""Keeping a long run safe: its state is stored every so often, and whenever it is stopped."""

from __future__ import annotations

import json
import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from headcount.errors import InputError, OutageError, RunError, Stopped, TimeLimitError
from headcount.parallel.waiting import end_if_abandoned, wait_for
from headcount.phrases import listed

Result = TypeVar("Result")
Store = Callable[[Path], None]
DEFAULT_SECONDS = 10.0
# Past the time limit, a step has this long to end before it is abandoned.
GRACE_SECONDS = 1.0
# Left in the folder by a run whose time limit was too short for any one task.
OVERRUN = ".overrun"
# Storing never takes more than about this share of a run.
MOST_OVERHEAD = 0.05
# A caller's own handlers are left alone.
_USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Checkpointer:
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
        self._signal, self._leaving, self._lock = 0, False, threading.RLock()
        # What is yet to be stored: the latest point, and any work since. And what to store once the run is done.
        self._point: Store | None = None
        self._partway: Store | None = None
        self.at_end: Store | None = None
        self._advanced, self._overrunning = False, False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def deadline(self) -> float | None:
        """When a long task should hand back its work so far, as a `time.time` that other processes can read."""
        return time.time() + self._limit + GRACE_SECONDS / 2 - self.seconds if self._limit else None

    def reached(self, store: Store) -> None:
        """Note a point from which the run could go on. `store` writes it in a folder, now or later."""
        with self._lock:
            end_if_abandoned()
            self._point, self._partway, self._points = store, None, self._points + 1
            self._advanced |= self._points > 1
            if self._signal:  # Python drops an interrupt that lands in a finalizer or a callback
                raise Stopped("", self._signal)
            if self._limit is not None and self.seconds > self._limit and self._points > 1:
                raise TimeLimitError(f"the time limit of {self._limit:g} s was reached.")
            self._store_every(self._usual_wait if self._every is None else self._every)

    def partway(self, store: Store) -> None:
        """Note work done since the latest point. `store` writes both."""
        with self._lock:
            end_if_abandoned()
            self._partway, self._advanced = store, True
            self._store_every(max(self._usual_wait, self._every or 0.0))

    @property
    def _usual_wait(self) -> float:
        return max(DEFAULT_SECONDS, self._cost / MOST_OVERHEAD)

    def _store_every(self, seconds: float) -> None:
        if time.monotonic() >= self._stored_at + seconds:
            self.store()

    def within_limit(self, work: Callable[[], Result]) -> Result:
        """Do the work, unless the time runs out first. It may write nothing in the folder but checkpoints.

        A limit of 0 asks for one whole step. A run after one that finished nothing goes on until it has, so that
        however short the limit, resuming gets to the end.
        """
        if not self._limit:
            return work()
        limit = self._limit

        def check() -> None:
            if self.seconds > limit + GRACE_SECONDS and (self._advanced or not self._overrunning):
                raise TimeLimitError(f"the time limit of {limit:g} s was reached.")

        return wait_for(work, check)

    def store(self) -> None:
        """A full disk does not end the run, since there may be room again by its end."""
        with self._lock:
            end_if_abandoned()
            store = self._partway or self._point
            if self.folder is None or store is None:
                return
            began = time.monotonic()
            try:
                store(self.folder)
                self._point, self._partway, self._failed = None, None, ""
            except OSError as error:
                self._failed = f"A checkpoint could not be written in {self.folder}: {error.strerror or error}."
                self.warnings = [self._failed]
            self._stored_at = time.monotonic()
            self._cost = self._stored_at - began

    def _farewell(self, out_of_time: bool = False) -> str:
        self._leaving = True
        self.store()
        if self.folder is None:
            return "Nothing was saved: give out= to make a run that can be resumed."
        saved = f"{self._failed} Any earlier one is whole." if self._failed else "The work so far is saved."
        if out_of_time and not self._advanced:
            saved = "That was too short to finish anything, so the next run will go past its limit until it has."
            with suppress(OSError):
                (self.folder / OVERRUN).touch()
        elif not self._points and not self._advanced:
            saved = "No work had been done yet."
        return f"{saved} To go on, repeat the command with --out {shlex.quote(str(self.folder))} --resume."

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Store the latest work on Ctrl-C, on SIGTERM, at the time limit, or if the run fails."""
        on_main = threading.current_thread() is threading.main_thread()
        taken = [number for number, usual in _USUAL_HANDLERS.items() if on_main and signal.getsignal(number) == usual]
        for number in taken:
            signal.signal(number, self._hear)
        if self.folder is not None:
            with suppress(OSError):
                (self.folder / OVERRUN).unlink()
                self._overrunning = True
        try:
            yield
            self._point, self._partway = self.at_end, None
            self.store()
        except BaseException as error:
            # A library may have turned the interrupt into an error of its own.
            if self._signal or isinstance(error, KeyboardInterrupt):
                raise Stopped(self._farewell(), self._signal or signal.SIGINT) from None
            if isinstance(error, OutageError | TimeLimitError) and self.folder is not None:
                raise type(error)(f"{error} {self._farewell(isinstance(error, TimeLimitError))}") from None
            if isinstance(error, RunError | MemoryError):
                self._partway = None  # it only led to the failure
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
