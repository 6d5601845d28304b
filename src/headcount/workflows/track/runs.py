"""The runs of one call of `track`: where each begins, and taking it to its end here or on a cluster."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from headcount.engine.progress import Progress
from headcount.engine.streams import choose_seed
from headcount.inference.tracking.history import TrackSettings
from headcount.inference.tracking.steps import CollapseError
from headcount.inference.tracking.tracker import Tracker
from headcount.model import Model
from headcount.parallel.executor import Executor, Serial
from headcount.results.storage.checkpoint import Checkpoint, keep_earlier, read_checkpoint, steps_to_keep
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.track import Track
from headcount.workflows.track.following import open_tracker, read_track_settings, take_steps, track
from headcount.workflows.track.resuming import starting_point


@dataclass(frozen=True)
class Plan:
    label: str
    folder: Path | None
    tracker: Tracker
    settings: TrackSettings
    start: Checkpoint | None
    notes: list[str]

    def steps_after(self, point: Checkpoint | None) -> int:
        return self.tracker.model.reports.last_step - (point.step if point else -1)


Outcomes = Iterator[tuple[Plan, Track | CollapseError]]


def plan_runs(
    models: Mapping[str, Model], folders: Mapping[str, Path], given: dict[str, Any], *, resume: bool
) -> Iterator[Plan]:
    """One at a time, since each holds a run's particles. Runs that are yet to begin take the settings of the rest."""
    shared: dict[str, Any] = {}
    for label, model in models.items():
        latest = read_checkpoint(folders[label]) if resume else None
        if not shared:
            begun = latest or next(filter(None, map(read_checkpoint, folders.values() if resume else ())), None)
            shared = asdict(read_track_settings(given, begun.identity if begun else {"seed": choose_seed(None)}))
        settings = read_track_settings(given, latest.identity if latest else shared)
        tracker = open_tracker(model, settings)
        start, notes = starting_point(tracker, settings, latest, folders[label]) if latest else (None, [])
        yield Plan(label, folders.get(label), tracker, settings, start, notes)


def run_here(plans: Iterable[Plan], threads: Executor, checkpointer: Checkpointer, progress: Progress) -> Outcomes:
    """One run after another, with its particles shared among the threads."""
    for plan in plans:

        def reached(point: Checkpoint, plan: Plan = plan) -> None:
            model, folder = plan.tracker.model, plan.folder
            if folder is not None:
                checkpointer.reached(lambda _: point.write(folder))
                if point.step in steps_to_keep(model.reports.last_step):
                    keep_earlier(folder, point)
            done = 1 - plan.steps_after(point) / plan.steps_after(plan.start)
            progress(f"Tracking {plan.label}".strip(), done, model.clock.label(point.step))

        try:
            yield plan, track(plan.tracker, plan.settings, plan.start, plan.notes, threads, reached)[0]
        except CollapseError as collapse:
            checkpointer.store()
            yield plan, collapse


def run_on_cluster(
    plans: Sequence[Plan], cluster: Executor, checkpointer: Checkpointer, progress: Progress, leg_seconds: float
) -> Outcomes:
    """All runs at once, in legs. Each leg's last checkpoint comes back, so workers need no disk and may be lost."""
    shared, began = [(plan.tracker.model, plan.settings) for plan in plans], time.perf_counter()
    points, unsaved = dict(enumerate(plan.start for plan in plans)), dict[Path, Checkpoint]()
    in_all = sum(plan.steps_after(plan.start) for plan in plans)

    def store(_: Path) -> None:
        for folder in list(unsaved):
            unsaved[folder].write(folder)
            del unsaved[folder]

    while points:
        tasks = [(number, point, leg_seconds) for number, point in points.items() if plans[number].steps_after(point)]
        collapses = []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the particles, which no other task shares
            for position, (earlier, point, collapse) in cluster.each(_take_leg, shared, tasks) if tasks else ():
                number = tasks[position][0]
                points[number], folder = point, plans[number].folder
                if collapse is not None:
                    collapses.append((plans[number], collapse))
                    del points[number]
                if folder is not None and point is not None:
                    for checkpoint in earlier:
                        keep_earlier(folder, checkpoint)
                    unsaved[folder] = point
                    checkpointer.reached(store)
                left = sum(plans[other].steps_after(points[other]) for other in points)
                progress("Tracking", 1 - left / in_all, plans[number].label)
        yield from collapses
        for number in [number for number, point in points.items() if not plans[number].steps_after(point)]:
            plan = plans[number]
            result = track(plan.tracker, plan.settings, points.pop(number), plan.notes, Serial(), lambda _: None)[0]
            whole = {"steps_run": plan.steps_after(plan.start), "seconds": round(time.perf_counter() - began, 2)}
            yield plan, replace(result, summary=result.summary | whole)


def _take_leg(
    runs: Sequence[tuple[Model, TrackSettings]], task: tuple[int, Checkpoint | None, float]
) -> tuple[list[Checkpoint], Checkpoint | None, CollapseError | None]:
    """Checkpoints to keep against revisions, and the last. The clock decides where a leg ends, not what it draws."""
    number, point, seconds = task
    (model, settings), earlier, collapse = runs[number], [], None
    tracker, began = open_tracker(model, settings), time.monotonic()
    try:
        for point in take_steps(tracker, settings, task[1], Serial()):
            if point.step in steps_to_keep(model.reports.last_step):
                earlier.append(point.detached())
            if time.monotonic() > began + seconds:
                break
    except CollapseError as error:
        collapse = error
    return earlier, point and point.detached(), collapse
