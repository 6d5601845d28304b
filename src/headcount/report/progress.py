"""Progress on standard error: a bar in a terminal; elsewhere a line for each stage, and a heartbeat between them."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from headcount.engine.progress import Progress, silent
from headcount.report.terminal import visible

# With room to spare, since no run is to be silent for over 10 seconds.
SECONDS_BETWEEN_LINES, TICK_SECONDS = 7.0, 0.25
COMPILING = "compiling, which only the first run has to do"


@contextmanager
def progress_bar(quiet: bool, stage: str = "Starting") -> Iterator[Progress]:
    """`stage` holds until another is reported. Off a terminal it is printed only if it lasts."""
    if quiet:
        yield silent
        return
    console, stop = Console(stderr=True), threading.Event()
    display = _Bar(stage, console) if console.is_terminal or console.is_jupyter else _Lines(stage)

    def beat() -> None:
        with suppress(OSError):  # nobody is reading any more
            while not stop.wait(TICK_SECONDS):
                display.tick()

    def report(stage: str, done: float, account: str) -> None:
        if not stop.is_set():  # work that was abandoned may still be heard from
            display.report(stage, done, account)

    heart = threading.Thread(target=beat, name="headcount-progress", daemon=True)
    with event.install_listener("numba:compile", display), display.shown:
        heart.start()
        try:
            yield report
        finally:
            stop.set()
            heart.join()


class _Display(event.Listener):
    """The latest report, and whether Numba is compiling, which it does inside whatever task first needs a kernel."""

    def __init__(self, stage: str) -> None:
        self._latest, self._depth = (stage, 0.0, ""), 0
        self.shown: AbstractContextManager[object] = nullcontext()

    def on_start(self, _: event.Event) -> None:
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)

    def report(self, stage: str, done: float, account: str) -> None:
        self._latest = stage, done, account

    def _now(self) -> tuple[str, float, str]:
        stage, done, account = self._latest
        return visible(stage), done, COMPILING if self._depth else visible(account)


class _Bar(_Display):
    def __init__(self, stage: str, console: Console) -> None:
        super().__init__(stage)
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[account]}", markup=False),
        )
        self.shown = self._bar = Bar(*columns, console=console, transient=True, auto_refresh=False)
        self._task = self._bar.add_task(stage, total=1.01, account="")

    def tick(self) -> None:
        stage, done, account = self._now()
        self._bar.update(self._task, description=stage, completed=done, account=account, refresh=True)


class _Lines(_Display):
    def __init__(self, stage: str) -> None:
        super().__init__(stage)
        self._began = self._printed_at = time.monotonic()

    def report(self, stage: str, done: float, account: str) -> None:
        is_new = stage != self._latest[0]
        super().report(stage, done, account)
        if is_new:
            self._print("")

    def tick(self) -> None:
        if time.monotonic() >= self._printed_at + SECONDS_BETWEEN_LINES:
            self._print(f" ({time.monotonic() - self._began:,.0f} s)")

    def _print(self, elapsed: str) -> None:
        self._printed_at = time.monotonic()
        stage, done, account = self._now()
        details = ", ".join(filter(None, [f"{done:.0%}" if done > 0 else "", account]))
        sys.stderr.write(f"{stage}{': ' * bool(details)}{details}{elapsed}\n")
        sys.stderr.flush()
