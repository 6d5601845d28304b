"""From a model to its course over time, taken up from a checkpoint where there is one."""

from __future__ import annotations

import json
import time
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from headcount.engine.executor import Threads
from headcount.engine.faults import describe_fault
from headcount.errors import InputError
from headcount.filters.likelihood import require_data
from headcount.filters.tracker import Tracker
from headcount.inference.target import Progress
from headcount.inference.tracking import (
    FIGURES,
    KINDS,
    RESAMPLING,
    Course,
    TrackSettings,
    final_figures,
    take_step,
    uninformed_steps,
)  # fmt: skip
from headcount.model import Model
from headcount.results.checkpoint import Checkpoint
from headcount.results.summaries import FORMAT, versions
from headcount.results.track import Track
from headcount.workflows.settings import one_of, whole_number

DEFAULT_PARTICLES, DEFAULT_LAG, FEWEST_EFFECTIVE = 20_000, 21, 30


def read_track_settings(given: dict[str, Any], earlier: Checkpoint | None, fresh_seed: int) -> TrackSettings:
    """What is not given is as it was before, if there was a run before."""
    defaults = {"seed": fresh_seed, "particles": DEFAULT_PARTICLES, "lag": DEFAULT_LAG, "resampling": "systematic"}
    chosen: dict[str, Any] = {
        name: given[name] if given[name] is not None else earlier.identity[name] if earlier else default
        for name, default in defaults.items()
    }
    return TrackSettings(
        chosen["seed"],
        whole_number("particles", chosen["particles"], 2),
        whole_number("lag", chosen["lag"], 0, 1000),
        one_of("resampling", chosen["resampling"], RESAMPLING),
    )


def track(
    model: Model, settings: TrackSettings, earlier: Checkpoint | None, threads: Threads, progress: Progress
) -> tuple[Track, Checkpoint]:
    began = time.perf_counter()
    require_data(model)
    if model.parameters.free:
        raise InputError(
            f"{model.name}: track needs a value for {', '.join(model.parameters.free)}. Fix each with --set, or move "
            'it to [drifting], as in x = { initial = "uniform(0, 1)", next = "normal(x, 0.01)" }.'
        )
    tracker, notes = Tracker(model, settings.particles, settings.seed), list(model.notes)
    identity, fingerprints = _identity(model, settings), tracker.fingerprints()
    course = Course(np.full(settings.particles, -np.log(settings.particles)))
    if earlier is not None and _can_go_on(earlier, identity, fingerprints, model, notes):
        course = earlier.course
        tracker.states(len(course.ess) - 1)[:] = earlier.states
    first, last = len(course.ess), model.reports.last_step
    for step in range(first, last + 1):
        take_step(course, tracker, settings, threads)
        progress("Tracking", (step + 1 - first) / (last + 1 - first), model.clock.label(step))

    times, waits = model.clock.labels(np.arange(last + 1)), uninformed_steps(course)
    warnings = _warnings(course, tracker)
    summary = {
        "format": FORMAT,
        "title": model.title,
        "method": "track",
        **asdict(settings),
        "seconds": round(time.perf_counter() - began, 2),
        "converged": min(*course.ess, *course.ancestors) >= FEWEST_EFFECTIVE,
        "warnings": warnings,
        "notes": notes,
        "loglik": course.loglik,
        "fixed": dict(model.parameters.fixed),
        "steps_run": last + 1 - first,
        "uninformed_steps": dict(zip(tracker.names, waits.tolist(), strict=True)),
        "time": times,
        "ess": np.round(course.ess, 1).tolist(),
        "smoothing_ess": np.round(course.ancestors, 1).tolist(),
        "resampled": [times[step - 1] for step in np.flatnonzero(course.resampled)],
        "versions": versions(),
    }
    table = _table(tracker, final_figures(course), times, waits)
    return Track(model, summary, table), Checkpoint(identity, fingerprints, tracker.states(last), course)


def _identity(model: Model, settings: TrackSettings) -> dict[str, Any]:
    rules = model.spec.model_dump(exclude={"title", "data", "population", "contacts"}, exclude_defaults=True)
    parts = {f"[{section}]": rules.get(section) for section in type(model.spec).model_fields}
    parts["[contacts]"] = model.contacts.description, model.spec.contacts.present
    parts["[population]"] = model.population.counts.tolist()[:1000], model.population.size
    return json.loads(json.dumps(asdict(settings) | parts | {"the fixed values": model.parameters.fixed}, default=str))


def _can_go_on(
    earlier: Checkpoint, identity: dict[str, Any], fingerprints: np.ndarray, model: Model, notes: list[str]
) -> bool:
    changed = [name for name, value in earlier.identity.items() if identity.get(name) != value]
    if changed:
        raise InputError(
            f"cannot resume: {' and '.join(changed)} changed since the last run. Start again with --force."
        )
    done, shared = len(earlier.fingerprints), min(len(earlier.fingerprints), len(fingerprints))
    differing = np.flatnonzero(earlier.fingerprints[:shared] != fingerprints[:shared])
    if len(differing) or shared < done:
        step = differing[0] if len(differing) else shared
        notes.append(f"The data from {model.clock.label(step)} on were revised since the last run, so it was redone.")
    return not len(differing) and shared == done


def _table(tracker: Tracker, figures: np.ndarray, times: list[Any], waits: np.ndarray) -> pd.DataFrame:
    name, kind, step = np.indices(figures.shape[2::-1]).reshape(3, -1)
    labels = {"time": np.array(times)[step], "name": np.array(tracker.names)[name], "kind": np.array(KINDS)[kind]}
    table = pd.DataFrame(labels | dict(zip(FIGURES, figures[step, kind, name].T, strict=True)))
    table["informed"] = step < len(times) - waits[name]
    # An expected report is only given where there is a report to set it against.
    reported = np.ones((len(times), len(tracker.names)), bool)
    reported[:, len(tracker.names) - len(tracker.model.observations) :] = tracker.layout.system.reported
    return table[reported[step, name]].reset_index(drop=True)


def _warnings(course: Course, tracker: Tracker) -> list[str]:
    warnings, label = [], tracker.model.clock.label
    thin, (lost, marks) = np.flatnonzero(np.array(course.ess) < FEWEST_EFFECTIVE), np.array(course.faults).T
    if len(thin):
        warnings.append(
            f"On {len(thin):,} steps, first on {label(thin[0])}, fewer than {FEWEST_EFFECTIVE} particles carried the "
            "weight, so the bands near them are too narrow. Use more particles, or check those reports."
        )
    few = np.flatnonzero(np.array(course.ancestors) < FEWEST_EFFECTIVE)
    if len(few):
        warnings.append(
            f"On {len(few):,} of {len(course.ess):,} steps the smoothed values rest on fewer than {FEWEST_EFFECTIVE} "
            "particles, so they are rough and their bands too narrow. Use more particles, or a shorter --lag."
        )
    for step in np.flatnonzero(lost)[:1]:
        fault = describe_fault(tracker.layout.cohorts, tracker.layout.system, marks[step])
        warnings.append(f"{lost.sum():,} particles were given no weight. The first was on {label(step)}: {fault}.")
    return warnings


def overlay(runs: dict[str, Track]) -> Track:
    """Several runs as one result."""
    first, summaries = next(iter(runs.values())), {label: run.summary for label, run in runs.items()}
    summary = {key: first.summary[key] for key in ("format", "title", "method", "seed", "versions")}
    summary["seconds"] = round(sum(part["seconds"] for part in summaries.values()), 2)
    summary["converged"] = all(part["converged"] for part in summaries.values())
    for key in ("warnings", "notes"):
        summary[key] = [f"{label}: {text}" for label, part in summaries.items() for text in part[key]]
    table = pd.concat([run.table.assign(run=label) for label, run in runs.items()], ignore_index=True)
    return Track(first.model, summary | {"runs": summaries}, table, runs)
