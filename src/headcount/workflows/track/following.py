"""From a model to its course over time, taken up from a checkpoint where there is one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from headcount.arguments import one_of, whole_number
from headcount.engine.faults import describe_fault
from headcount.engine.memory import require_memory
from headcount.errors import InputError
from headcount.inference.tracking.history import FIGURES, KINDS, REGRESSED, History, TrackSettings
from headcount.inference.tracking.steps import RESAMPLING, OnlineFilter, final_figures, uninformed_steps
from headcount.inference.tracking.tracker import Tracker
from headcount.likelihood.counts import require_data
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.results.storage.checkpoint import Checkpoint
from headcount.results.storage.summary import FORMAT, versions
from headcount.results.track import Track
from headcount.workflows.track.resuming import track_identity

DEFAULT_PARTICLES, DEFAULT_LAG, FEWEST_EFFECTIVE = 20_000, 21, 30


def read_track_settings(given: dict[str, Any], earlier: dict[str, Any]) -> TrackSettings:
    """What is not given is as it was before. `earlier` has at least a seed."""
    defaults: dict[str, Any] = {"particles": DEFAULT_PARTICLES, "lag": DEFAULT_LAG, "resampling": "systematic"}
    chosen = defaults | earlier | {name: value for name, value in given.items() if value is not None}
    return TrackSettings(
        chosen["seed"],
        whole_number("particles", chosen["particles"], 2),
        whole_number("lag", chosen["lag"], 0, 1000),
        one_of("resampling", chosen["resampling"], RESAMPLING),
    )


def open_tracker(model: Model, settings: TrackSettings) -> Tracker:
    model.require("track")
    require_data(model)
    if model.parameters.free:
        raise InputError(
            f"{model.name}: track needs a value for {', '.join(model.parameters.free)}. Fix each with --set, or move "
            'it to [drifting], as in x = { initial = "uniform(0, 1)", next = "normal(x, 0.01)" }.'
        )
    tracker = Tracker(model, settings.particles, settings.seed)
    # The states before a step, after it and in a checkpoint; and the values that smoothing holds, and their copy.
    held = min(settings.lag, model.reports.last_step) + 1
    each = 24 * len(tracker.layout.system.blank) + 8 * held * (len(tracker.names) + 1)
    run = f"{model.name}: {settings.particles:,} particles with a lag of {settings.lag:,}"
    require_memory(settings.particles * each, run, "Use fewer --particles, or a shorter --lag.")
    return tracker


def take_steps(
    tracker: Tracker, settings: TrackSettings, start: Checkpoint | None, threads: Executor
) -> Iterator[Checkpoint]:
    """A checkpoint after each step. Its states hold only until the step after next begins."""
    identity, fingerprints = track_identity(tracker, settings), tracker.fingerprints()
    history = start.history.copy() if start else History(np.full(settings.particles, -np.log(settings.particles)))
    if start is not None and start.step + 1 < len(fingerprints):
        tracker.set_states(start.step, start.states)
    online = OnlineFilter(history, tracker, settings, threads)
    for step in range(len(history.ess), len(fingerprints)):
        online.take_step()
        yield Checkpoint(identity, fingerprints[: step + 1], tracker.states(step), history.copy())


def track(
    tracker: Tracker,
    settings: TrackSettings,
    start: Checkpoint | None,
    notes: Sequence[str],
    threads: Executor,
    reached: Callable[[Checkpoint], None],
) -> tuple[Track, Checkpoint]:
    """`reached` hears of each step, as `take_steps` gives it."""
    began, model, end = time.perf_counter(), tracker.model, start
    for end in take_steps(tracker, settings, start, threads):
        reached(end)
    assert end is not None
    history, first, last = end.history, start.step + 1 if start else 0, end.step
    times, waits = model.clock.labels(np.arange(last + 1)), uninformed_steps(history)
    figures = final_figures(history, tracker, settings, threads)
    warnings, own_notes = _warnings(history, tracker), []
    if regressed := figures[..., REGRESSED].any(axis=(1, 2)).sum():
        own_notes.append(
            f"On {regressed:,} of {last + 1:,} steps the particles had few ancestors, so their figures are blended "
            "with an approximate regression on free runs. The column regressed gives its weight."
        )
    summary = {
        "format": FORMAT,
        "title": model.title,
        "method": "track",
        **asdict(settings),
        "seconds": round(time.perf_counter() - began, 2),
        "converged": min(*history.ess, *history.ancestors) >= FEWEST_EFFECTIVE,
        "warnings": warnings,
        "notes": [*model.notes, *own_notes, *notes],
        "loglik": history.loglik,
        "fixed": dict(model.parameters.fixed),
        "steps_run": last + 1 - first,
        "uninformed_steps": dict(zip(tracker.names, waits.tolist(), strict=True)),
        "time": times,
        "ess": np.round(history.ess, 1).tolist(),
        "smoothing_ess": np.round(history.ancestors, 1).tolist(),
        "resampled": [times[step - 1] for step in np.flatnonzero(history.resampled)],
        "versions": versions(),
    }
    end = end.detached()
    return Track(model, summary, _table(tracker, figures, times, waits), end=end), end


def _table(tracker: Tracker, figures: np.ndarray, times: list[Any], waits: np.ndarray) -> pd.DataFrame:
    name, kind, step = np.indices(figures.shape[2::-1]).reshape(3, -1)
    labels = {"time": np.array(times)[step], "name": np.array(tracker.names)[name], "kind": np.array(KINDS)[kind]}
    table = pd.DataFrame(labels | dict(zip(FIGURES, figures[step, kind, name].T, strict=True)))
    table.insert(len(table.columns) - 1, "informed", step < len(times) - waits[name])
    # An expected report is only given where there is a report to set it against.
    reported = np.ones((len(times), len(tracker.names)), bool)
    reported[:, len(tracker.names) - len(tracker.model.observations) :] = tracker.layout.system.reported
    return table[reported[step, name]].reset_index(drop=True)


def _warnings(history: History, tracker: Tracker) -> list[str]:
    warnings, label = [], tracker.model.clock.label
    thin, (lost, marks) = np.flatnonzero(np.array(history.ess) < FEWEST_EFFECTIVE), np.array(history.faults).T
    if len(thin):
        warnings.append(
            f"On {len(thin):,} steps, first on {label(thin[0])}, fewer than {FEWEST_EFFECTIVE} particles carried the "
            "weight, so the bands near them are too narrow. Use more particles, or check those reports."
        )
    few = np.flatnonzero(np.array(history.ancestors) < FEWEST_EFFECTIVE)
    if len(few):
        warnings.append(
            f"On {len(few):,} of {len(history.ess):,} steps the particles descend from fewer than {FEWEST_EFFECTIVE} "
            "of those --lag steps before, so the bands there are approximate. Use more particles."
        )
    for step in np.flatnonzero(lost)[:1]:
        fault = describe_fault(tracker.first_layout.cohorts, tracker.first_layout.system, marks[step])
        warnings.append(f"{lost.sum():,} particles were given no weight. The first was on {label(step)}: {fault}.")
    return warnings


def overlay(runs: dict[str, Track], failures: Sequence[str]) -> Track:
    """Several runs as one result, with a warning for each that failed."""
    first, summaries = next(iter(runs.values())), {label: run.summary for label, run in runs.items()}
    summary = {key: first.summary[key] for key in ("format", "title", "method", "seed", "versions")}
    summary["seconds"] = round(sum(part["seconds"] for part in summaries.values()), 2)
    summary["converged"] = not failures and all(part["converged"] for part in summaries.values())
    for key in ("warnings", "notes"):
        summary[key] = [f"{label}: {text}" for label, part in summaries.items() for text in part[key]]
    summary["warnings"] += failures
    table = pd.concat([run.table.assign(run=label) for label, run in runs.items()], ignore_index=True)
    return Track(first.model, summary | {"runs": summaries}, table, runs)
