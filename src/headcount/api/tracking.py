"""Following a model day by day."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.api import Location
from headcount.api.saving import claim_run, results_folder, write_with_report
from headcount.engine.streams import choose_seed
from headcount.errors import InputError, RunError
from headcount.model import Model, open_model
from headcount.parallel import open_executor
from headcount.phrases import listed
from headcount.report.progress import progress_bar
from headcount.results.storage.checkpointer import DEFAULT_SECONDS, Checkpointer
from headcount.results.storage.folders import folder_names, held

if TYPE_CHECKING:
    from headcount.results.track import Track
    from headcount.workflows.track.runs import Outcomes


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
    time_limit: float | None = None,
    checkpoint_every: float | None = None,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    force: bool = False,
) -> Track:
    """Follow every state and drifting quantity step by step: forecast, filtered, and smoothed over `lag` steps.

    `each` gives values of data columns, such as regions, and `sweep` values of parameters: every combination is
    run, and overlaid. With `resume`, only the rows that are new or revised since the run in `out` are taken in. A
    `scheduler` spreads the runs over a Dask cluster.
    """
    top = results_folder(out, resume=resume)
    checkpointer = Checkpointer(top, checkpoint_every, time_limit)
    with progress_bar(quiet):
        from headcount.results.track import FILES
        from headcount.workflows.track.runs import plan_runs, run_here, run_on_cluster

        models = {
            label: open_model(model, data=data, where={**(where or {}), **rows}, set={**(set or {}), **values})
            for label, rows, values in _combinations(each or {}, sweep or {})
        }
    folders = {label: top / name for label, name in folder_names(models).items()} if top else {}
    seed = None if seed is None else choose_seed(seed)
    given = {"seed": seed, "particles": particles, "lag": lag, "resampling": resampling}
    with ExitStack() as stack:
        if top is not None:
            written = list(dict.fromkeys([top, *folders.values()]))
            for folder in written:
                stack.enter_context(held(folder))
            claim_run(written, FILES, resume=resume, force=force)
        stack.enter_context(checkpointer.guard())
        progress = stack.enter_context(progress_bar(quiet))
        executor = stack.enter_context(open_executor(workers, scheduler))
        plans = plan_runs(models, folders, given, resume=resume)
        if scheduler is None:
            return _gather(run_here(plans, executor, checkpointer, progress), list(models), top, checkpointer)
        leg = DEFAULT_SECONDS if checkpoint_every is None else checkpoint_every
        leg = leg if time_limit is None else min(leg, time_limit)
        outcomes = run_on_cluster(checkpointer.within_limit(lambda: list(plans)), executor, checkpointer, progress, leg)
        return _gather(outcomes, list(models), top, checkpointer)


def _gather(outcomes: Outcomes, labels: Sequence[str], top: Path | None, checkpointer: Checkpointer) -> Track:
    """Each run is saved as it ends, and one that collapses does not stop the others."""
    from headcount.workflows.track.following import overlay

    runs, failures = {}, {}
    while ended := checkpointer.within_limit(lambda: next(outcomes, None)):
        plan, outcome = ended
        if isinstance(outcome, RunError):
            failures[plan.label] = f"{plan.label}: {outcome}" if plan.label else str(outcome)
        else:
            runs[plan.label] = _save(outcome, plan.folder, checkpointer)
    if "" in runs:
        return runs[""]
    lost = [failures[label] for label in labels if label in failures]
    if runs:
        result = _save(overlay({label: runs[label] for label in labels if label in runs}, lost), top, checkpointer)
    if lost:
        saved = f" The results of {listed(runs)} are in {top}." if runs and top else ""
        raise RunError("\n".join(lost) + saved)
    return result


def _combinations(
    each: Mapping[str, Sequence[Any]], sweep: Mapping[str, Sequence[float]]
) -> list[tuple[str, Any, Any]]:
    """A label, the row filters and the fixed values of each run."""
    for name, values in (*each.items(), *sweep.items()):
        if isinstance(values, str) or not np.ndim(values) or not len(values):
            raise InputError(f"give a list of values for {name}, not {values!r}.")
        if len({str(value) for value in values}) < len(values):
            raise InputError(f"a value of {name} is given twice. Give each once.")
    runs = []
    for rows, values in itertools.product(itertools.product(*each.values()), itertools.product(*sweep.values())):
        where, fixed = dict(zip(each, rows, strict=True)), dict(zip(sweep, values, strict=True))
        runs.append((", ".join(f"{name}={value}" for name, value in (where | fixed).items()), where, fixed))
    return runs


def _save(result: Track, folder: Path | None, checkpointer: Checkpointer) -> Track:
    """What it returns leaves the particles on the disk, so that many regions need no more memory than one."""
    from headcount.report.track_page import track_page
    from headcount.results.storage.checkpoint import discard_earlier

    if folder is None:
        return result
    end = result.checkpoint()
    write_with_report(folder, [result, end] if end else [result], lambda: track_page(result).html(), checkpointer)
    if end is None:
        return result
    discard_earlier(folder, end.step)
    return replace(result, end=folder.absolute())
