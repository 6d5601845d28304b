"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from headcount.report.terminal import visible

if TYPE_CHECKING:
    from headcount.results.result import Result
    from headcount.workflows.loglik import Loglik


def say(text: str, stream: TextIO | None = None) -> None:
    print(visible(text), file=stream or sys.stdout)


def tell(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        say(f"{label}: {message}", sys.stderr)


def working(stage: str, quiet: bool) -> AbstractContextManager[object]:
    """Signs of life, for work that reports no progress of its own."""
    from headcount.report.progress import progress_bar

    return progress_bar(quiet, stage)


def say_json(result: Mapping[str, Any]) -> None:
    from headcount.results.storage.summary import plain

    print(json.dumps(plain(result), indent=2, allow_nan=False))


def show(result: Result | Loglik, as_json: bool, folder: Path | None = None, notes: Iterable[str] = ()) -> None:
    """`folder` is where its report is."""
    if as_json:
        say_json(result.to_dict())
    else:
        say(result.to_text() + ("" if folder is None else f"\n\nReport: {folder}/report.html"))
    tell("Note", notes)
    tell("Warning", result.warnings)
