"""Following a model day by day."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.api import Location
from headcount.api.saving import write_with_report
from headcount.engine.executor import Executor, Threads, open_executor
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.model import Model, open_model
from headcount.results.folders import claim, folder_names, held
from headcount.results.keeper import Keeper

if TYPE_CHECKING:
    from headcount.filters.tracker import Tracker
    from headcount.inference.course import TrackSettings
    from headcount.inference.target import Progress
    from headcount.results.checkpoint import Checkpoint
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
    run, and overlaid. With `resume`, only rows that are new since the run in `out` are taken in. With a
    `scheduler`, each run is one task on that Dask cluster.
    """
    from headcount.report.progress import progress_bar
    from headcount.report.track_page import track_page
    from headcount.results.checkpoint import CHECKPOINT
    from headcount.results.track import TRACK_FILES
    from headcount.workflows.track import overlay

    if resume and out is None:
        raise InputError("to resume, name the earlier run's folder with --out.")
    if scheduler is not None and time_limit is not None:
        raise InputError("on a cluster each run is one task, which cannot be stopped part way. Leave out --time-limit.")
    models = {
        label: open_model(model, data=data, where={**(where or {}), **rows}, set={**(set or {}), **values})
        for label, rows, values in _combinations(each or {}, sweep or {})
    }
    top = None if out is None else Path(out)
    folders = {label: top / name for label, name in folder_names(models).items()} if top else {}
    seed = None if seed is None else choose_seed(seed)
    given = {"seed": seed, "particles": particles, "lag": lag, "resampling": resampling}
    keeper = Keeper(top, checkpoint_every, time_limit)
    with held(top), keeper.guard(), progress_bar(quiet) as progress:
        begun = [folder for folder in folders.values() if (folder / CHECKPOINT).exists()]
        if begun and not (resume or force):
            raise InputError(
                f"{top} already holds a run. Pass --resume to go on with it or --force to replace it, or choose "
                "another place."
            )
        for folder in [top, *folders.values()] if top else []:
            claim(folder, TRACK_FILES, force=force or bool(begun))
        plans = _plans(models, folders, given, resume=resume)
        if scheduler is None:
            with Threads(workers) as threads:
                runs = {plan.label: _run_here(plan, threads, keeper, progress) for plan in plans}
        else:
            with open_executor(workers, scheduler) as cluster:
                runs = _run_on_cluster(list(plans), cluster, progress)
        if "" in runs:
            return runs[""]
        result = overlay(runs)
        if top is not None:
            write_with_report(top, [result], lambda: track_page(result))
    return result


@dataclass(frozen=True)
class _Plan:
    label: str
    folder: Path | None
    tracker: Tracker
    settings: TrackSettings
    start: Checkpoint | None
    notes: list[str]


def _plans(
    models: Mapping[str, Model], folders: Mapping[str, Path], given: dict[str, Any], *, resume: bool
) -> Iterator[_Plan]:
    """One at a time, since each holds a run's particles. Runs that are yet to begin take the settings of the rest."""
    from headcount.results.checkpoint import read_checkpoint
    from headcount.workflows.resuming import starting_point
    from headcount.workflows.track import open_tracker, read_track_settings

    defaults = {"seed": choose_seed(None)}
    for label, model in models.items():
        latest = read_checkpoint(folders[label]) if resume else None
        settings = read_track_settings(given, latest.identity if latest else defaults)
        tracker, defaults = open_tracker(model, settings), asdict(settings)
        start, notes = starting_point(tracker, settings, latest, folders[label]) if latest else (None, [])
        yield _Plan(label, folders.get(label), tracker, settings, start, notes)


def _run_here(plan: _Plan, threads: Executor, keeper: Keeper, progress: Progress) -> Track:
    from headcount.results.checkpoint import keep_earlier, steps_to_keep
    from headcount.workflows.track import track as run

    model, folder = plan.tracker.model, plan.folder
    first, last = plan.start.step + 1 if plan.start else 0, model.reports.last_step

    def reached(checkpoint: Checkpoint) -> None:
        step = checkpoint.step
        if folder is not None:
            if step in steps_to_keep(last):
                keep_earlier(folder, checkpoint)
            keeper.reached(lambda _: checkpoint.write(folder))
        progress(f"Tracking {plan.label}".strip(), (step + 1 - first) / (last + 1 - first), model.clock.label(step))

    result, checkpoint = run(plan.tracker, plan.settings, plan.start, plan.notes, threads, reached)
    return result if folder is None else _save_run(result, folder, checkpoint)


def _run_on_cluster(plans: Sequence[_Plan], cluster: Executor, progress: Progress) -> dict[str, Track]:
    from headcount.results.checkpoint import keep_earlier
    from headcount.results.track import Track
    from headcount.workflows.track import track_alone

    tasks, runs = [(plan.tracker.model, plan.settings, plan.start, plan.notes) for plan in plans], {}
    for position, (summary, table, checkpoints) in cluster.each(track_alone, None, tasks):
        plan = plans[position]
        runs[plan.label] = Track(plan.tracker.model, summary, table, end=checkpoints[-1])
        if plan.folder is not None:
            for checkpoint in checkpoints[:-1]:
                keep_earlier(plan.folder, checkpoint)
            runs[plan.label] = _save_run(runs[plan.label], plan.folder, checkpoints[-1])
        progress("Tracking", len(runs) / len(plans), plan.label)
    return {plan.label: runs[plan.label] for plan in plans}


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


def _save_run(result: Track, folder: Path, checkpoint: Checkpoint) -> Track:
    """What it returns leaves the particles on the disk, so that many regions need no more memory than one."""
    from headcount.report.track_page import track_page
    from headcount.results.checkpoint import discard_earlier

    write_with_report(folder, [result, checkpoint], lambda: track_page(result))
    discard_earlier(folder, checkpoint.step)
    return replace(result, end=folder.absolute())
