"""Following a model day by day."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.api import Location
from headcount.api.saving import write_with_report
from headcount.engine.executor import Threads
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.model import Model, open_model
from headcount.results.folders import claim, folder_names

if TYPE_CHECKING:
    from headcount.results.track import Track


def track(
    model: Model | Location,
    *,
    out: Location | None = None,
    particles: int | None = None,
    lag: int | None = None,
    resampling: str | None = None,
    each: Mapping[str, Sequence[Any]] | None = None,
    sweep: Mapping[str, Sequence[float]] | None = None,
    resume: bool = False,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    quiet: bool = False,
    force: bool = False,
) -> Track:
    """Follow every state and drifting quantity step by step: forecast, filtered, and smoothed over `lag` steps.

    `each` gives values of data columns, such as regions, and `sweep` values of parameters: every combination is
    run, and overlaid. With `resume`, only rows that are new since the run in `out` are taken in.
    """
    from headcount.report.progress import progress_bar
    from headcount.results.checkpoint import read_checkpoint
    from headcount.results.track import TRACK_FILES
    from headcount.workflows import track as workflow

    if resume and out is None:
        raise InputError("to resume, name the earlier run's folder with --out.")
    models = {
        label: open_model(model, data=data, where={**(where or {}), **rows}, set={**(set or {}), **values})
        for label, rows, values in _combinations(each or {}, sweep or {})
    }
    folders = (
        {}
        if out is None
        else {"": Path(out)} | {label: Path(out, name) for label, name in folder_names(models).items()}
    )
    earlier = {label: resume and read_checkpoint(folders[label]) for label in models}
    for folder in folders.values():
        claim(folder, TRACK_FILES, force=force or any(earlier.values()))
    given = {
        "seed": None if seed is None else choose_seed(seed),
        "particles": particles,
        "lag": lag,
        "resampling": resampling,
    }
    runs, fresh_seed = {}, choose_seed(None)
    with Threads(workers) as threads, progress_bar(quiet) as progress:
        for label, opened in models.items():
            checkpoint = earlier.pop(label) or None
            settings = workflow.read_track_settings(given, checkpoint, fresh_seed)
            runs[label], checkpoint = workflow.track(opened, settings, checkpoint, threads, progress)
            if folders:
                _save_track(runs[label], folders[label], checkpoint)
    if "" in runs:
        return runs[""]
    result = workflow.overlay(runs)
    if folders:
        _save_track(result, folders[""])
    return result


def _combinations(
    each: Mapping[str, Sequence[Any]], sweep: Mapping[str, Sequence[float]]
) -> list[tuple[str, Any, Any]]:
    """A label, the row filters and the fixed values of each run."""
    for name, values in (*each.items(), *sweep.items()):
        if isinstance(values, str) or not np.ndim(values) or not len(values):
            raise InputError(f"give a list of values for {name}, not {values!r}.")
    runs = []
    for rows, values in itertools.product(itertools.product(*each.values()), itertools.product(*sweep.values())):
        where, fixed = dict(zip(each, rows, strict=True)), dict(zip(sweep, values, strict=True))
        runs.append((", ".join(f"{name}={value}" for name, value in (where | fixed).items()), where, fixed))
    return runs


def _save_track(result: Track, folder: Path, *more: Any) -> None:
    from headcount.report.track_page import track_page

    write_with_report(folder, [result, *more], lambda: track_page(result))
