"""Results and their report, to a folder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.errors import InputError
from headcount.results.folders import claim, staged

if TYPE_CHECKING:
    from headcount.results.fit import Fit


def save(result: Fit, out: Location, *, force: bool = False) -> Path:
    """Write a fit and its report to the folder `out`, and return the report's path."""
    from headcount.report.fit_page import fit_page
    from headcount.results.fit import FILES, Fit

    if not isinstance(result, Fit):
        raise InputError(f"save takes the result of fit, not {type(result).__name__}.")
    claim(Path(out), FILES, force=force)
    return write_with_report(Path(out), [result], lambda: fit_page(result))


def write_with_report(folder: Path, parts: Sequence[Any], page: Callable[[], str]) -> Path:
    from headcount.results.summaries import REPORT

    with staged(folder) as scratch:
        for part in parts:
            part.write(scratch)
    # The results are safe on disk before any figure is drawn.
    with staged(folder) as scratch:
        (scratch / REPORT).write_text(page(), encoding="utf-8")
    return folder / REPORT
