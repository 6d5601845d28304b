"""Progress on standard error: a bar in a terminal, and a line for each stage elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from headcount.engine.progress import Progress
from headcount.report.terminal import visible

SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Progress]:
    console = Console(stderr=True)
    if quiet:
        yield lambda stage, done, account: None
    elif console.is_terminal or console.is_jupyter:
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[account]}", markup=False),
        )
        with Bar(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("Compiling (the first run takes longest)", total=1.01, account="")

            def show(stage: str, done: float, account: str) -> None:
                bar.update(task, description=visible(stage), completed=done, account=visible(account))

            yield show
    else:
        yield _Lines()


class _Lines:
    def __init__(self) -> None:
        self._stage, self._printed_at = "", 0.0

    def __call__(self, stage: str, done: float, account: str) -> None:
        if stage != self._stage or time.monotonic() > self._printed_at + SECONDS_BETWEEN_LINES:
            self._stage, self._printed_at = stage, time.monotonic()
            print(visible(f"{stage}: {done:.0%}, {account}" if account else stage), file=sys.stderr, flush=True)
