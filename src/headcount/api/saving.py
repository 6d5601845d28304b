"""Results and their report, to a folder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.errors import InputError
from headcount.results.storage.checkpoint import EARLIER
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.folders import REPORT, SUMMARY, claim, held, staged
from headcount.results.storage.snapshots import SNAPSHOT, Snapshot, read_snapshot

if TYPE_CHECKING:
    from headcount.results.fit import Fit
    from headcount.results.forecast import Forecast


def save(result: Fit, out: Location, *, force: bool = False) -> Path:
    """Write a fit and its report to the folder `out`, and return the report's path."""
    from headcount.results.fit import FILES, Fit

    if not isinstance(result, Fit):
        raise InputError(f"save takes the result of fit, not {type(result).__name__}.")
    with held(Path(out)):
        _claim_results(Path(out), (*FILES, SNAPSHOT), force=force)
        report = write_fit(result, Path(out))
        (Path(out) / SNAPSHOT).unlink(missing_ok=True)  # it belonged to the results just replaced
    return report


def write_fit(result: Fit, folder: Path, checkpointer: Checkpointer | None = None) -> Path:
    from headcount.report.fit_page import fit_page

    return write_with_report(folder, [result], lambda: fit_page(result).html(), checkpointer)


def write_forecast(result: Forecast, folder: Path) -> Path:
    from headcount.report.pages import page_of
    from headcount.results.forecast import DIFFERENCES

    report = write_with_report(folder, [result], lambda: page_of(result).html())
    if result.differences is None:
        (folder / DIFFERENCES).unlink(missing_ok=True)  # they were from the forecast just replaced
    return report


def results_folder(out: Location | None, *, resume: bool) -> Path | None:
    if resume and out is None:
        raise InputError("to resume, name the earlier run's folder with --out.")
    return None if out is None else Path(out)


def earlier_run(folder: Path | None, files: Sequence[str], *, resume: bool, force: bool) -> Snapshot | None:
    """Claim the folder, and return what `--resume` finds there to go on from."""
    if folder is None:
        return None
    claim_run([folder], files, resume=resume, force=force)
    return read_snapshot(folder) if resume else None


def claim_run(folders: Sequence[Path], files: Sequence[str], *, resume: bool, force: bool) -> None:
    """Results are replaced only by their own run's sequel, or by force. The first folder holds any others."""
    begun = any(map(_holds_a_run, folders[1:] or folders))
    if begun and not (resume or force):
        raise InputError(
            f"{folders[0]} already holds a run. Pass --resume to go on with it or --force to replace it, or choose "
            "another place."
        )
    for folder in folders:
        _claim_results(folder, files, force=force or begun)


def _holds_a_run(folder: Path) -> bool:
    """A track that was killed early may have left only the checkpoints that it keeps against revisions."""
    return (folder / SNAPSHOT).exists() or any(folder.glob(f"{EARLIER}/*/{SNAPSHOT}"))


def _claim_results(folder: Path, files: Sequence[str], *, force: bool) -> None:
    """Not even force replaces a folder of the user's own that happens to be called inputs."""
    from headcount.results.storage.inputs import INPUTS

    if (folder / INPUTS).exists() and not any((folder / name).exists() for name in (SUMMARY, SNAPSHOT)):
        raise InputError(f"{folder / INPUTS} is not from an earlier run, and would be replaced. Choose another place.")
    claim(folder, files, force=force)


def write_with_report(
    folder: Path, parts: Sequence[Any], page: Callable[[], str], checkpointer: Checkpointer | None = None
) -> Path:
    with staged(folder) as scratch:
        for part in parts:
            part.write(scratch)
    # The results are safe on disk before any figure is drawn.
    (folder / REPORT).unlink(missing_ok=True)
    html = checkpointer.within_limit(page) if checkpointer else page()
    with staged(folder) as scratch:
        (scratch / REPORT).write_text(html, encoding="utf-8")
    return folder / REPORT
