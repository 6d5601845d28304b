"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

from typer import Option

from headcount.report.terminal import visible

if TYPE_CHECKING:
    from headcount.results.result import Result
    from headcount.workflows.loglik import Loglik


def say(text: str, stream: TextIO | None = None) -> None:
    print(visible(text), file=stream or sys.stdout)


def tell(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        say(f"{label}: {message}", sys.stderr)


@dataclass
class Output:
    """The flags that say what to print."""

    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False
    quiet: Annotated[bool, Option("--quiet", help="Show no progress or notes. Warnings still appear.")] = False

    def note(self, messages: Iterable[str], label: str = "Note") -> None:
        tell(label, () if self.quiet else messages)

    def working(self, stage: str) -> AbstractContextManager[object]:
        """Signs of life, for work that reports no progress of its own."""
        from headcount.report.progress import progress_bar

        return progress_bar(self.quiet, stage)

    def give(self, text: str, entries: Callable[[], Mapping[str, Any]]) -> None:
        """The text, or the entries as JSON."""
        if not self.as_json:
            return say(text)
        from headcount.results.storage.summary import plain

        return print(json.dumps(plain(entries()), indent=2, allow_nan=False))

    def show(self, result: Result | Loglik, folder: Path | None = None, notes: Iterable[str] = ()) -> None:
        """`folder` is where its report is."""
        self.give(result.to_text() + ("" if folder is None else f"\n\nReport: {folder}/report.html"), result.to_dict)
        self.note(notes)
        tell("Warning", result.warnings)
