"""A model and its data, in labelled lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.data.spacing import absent_steps, usual_gap
from headcount.model.fittable import Fittable
from headcount.phrases import list_some
from headcount.process.cohorts import find_cohorts
from headcount.workflows.check.histories import describe_histories


def describe_model(model: Fittable) -> list[tuple[str, str]]:
    """In the user's own words where there are any."""
    if not isinstance(model, Model):
        code = ("Simulator", "Python code of the user's own, which the results do not store")
        return [code, _time(model), *_definitions(model), _rows(model)]
    lines = [*_agents(model), _time(model), *_rules(model), *_definitions(model)]
    if model.reports.source is not None:
        lines += [_rows(model), *(("Data", _describe_reports(model, item.name)) for item in model.observations)]
    return lines if model.captures is None else describe_histories(model, lines)


def _agents(model: Model) -> list[tuple[str, str]]:
    cohorts = find_cohorts(model)
    kinds = ", all alike"
    if len(cohorts) > 1:
        kinds = f" in {len(cohorts):,} cohorts, by {', '.join(cohorts.columns or ['contacts'])}"
    return [
        ("States", ", ".join(model.states)),
        ("Agents", "no fixed population" if model.unbounded else f"{model.population.size:,}{kinds}"),
        ("Contacts", model.contacts.description),
    ]


def _time(model: Fittable) -> tuple[str, str]:
    return "Time", f"step 0 is {model.clock.label(0)}, and each step is {model.clock.span(1)}"


def _rules(model: Model) -> list[tuple[str, str]]:
    spec = model.spec
    lines = [] if spec.contacts.present is None else [("Present", str(spec.contacts.present))]
    sections: dict[str, Any] = {
        "Initial": spec.initial,
        "Transition": spec.transitions,
        "Offspring": spec.offspring,
        "Drifting": spec.drifting,
    }
    for label, entries in sections.items():
        for name, entry in entries.items():
            keys = ", ".join(f"{key} {value}" for key, value in entry if value is not None)
            lines.append((label, f"{name}: {keys}"))
    return lines


def _definitions(model: Fittable) -> list[tuple[str, str]]:
    spec, lines = model.spec, []
    for name in model.parameters.names:
        fixed, prior = model.parameters.fixed.get(name), spec.parameters[name.partition("[")[0]].prior
        lines.append(("Parameter", f"{name} ~ {prior}" if fixed is None else f"{name} = {fixed:.10g}"))
    lines += [("Derived", f"{name} = {source}") for name, source in spec.derived.items()]
    return lines + [("Observation", f"{name} ~ {source}") for name, source in spec.observations.items()]


def _rows(model: Fittable) -> tuple[str, str]:
    steps, label = model.reports.steps, model.clock.label
    return "Data", f"{len(steps):,} rows, from {label(steps[0])} to {label(steps[-1])}"


def summarise_reports(model: Model, name: str) -> dict[str, Any]:
    """How many there are, their first and last time, their usual spacing, and the times that lack one."""
    reports, clock = model.reports, model.clock
    steps = reports.steps[~np.isnan(reports.columns.get(name, np.empty(0)))]
    first, last = clock.labels(steps[[0, -1]]) if len(steps) else (None, None)
    spacing = None
    if len(steps) > 1:
        usual = usual_gap(clock, steps)
        spacing = "a month" if usual is None else clock.span(usual)
    empty = np.setdiff1d(reports.steps, steps)
    # Beside a daily column, a weekly one is empty in most rows without lacking anything.
    outside = empty[(empty < steps[0]) | (empty > steps[-1])] if len(steps) else empty
    missing = clock.labels(np.union1d(absent_steps(clock, steps), outside))
    return {"count": len(steps), "first": first, "last": last, "spacing": spacing, "missing": missing}


def _describe_reports(model: Model, name: str) -> str:
    reports, summary = model.reports, summarise_reports(model, name)
    values, missing = reports.columns[name], summary["missing"]
    parts = [f"{name}: {summary['count']:,} report{'s' * (summary['count'] != 1)}"]
    if summary["count"]:
        parts.append(f"from {np.nanmin(values):,.10g} to {np.nanmax(values):,.10g}")
    if summary["spacing"]:
        gaps = np.diff(reports.steps[~np.isnan(values)])
        parts.append(f"{'mostly ' * bool(gaps.max() > 1.15 * gaps.min())}{summary['spacing']} apart")
    if missing:
        parts.append(f"{len(missing):,} missing ({list_some(list(map(str, missing[:8])), len(missing))})")
    if name in reports.intervals:
        interval = reports.intervals[name]
        covered = (
            "the time since the last"
            if reports.accumulate or name in reports.differenced
            else model.clock.span(interval)
            if interval
            else "a month"
        )
        parts.append(f"each covers {covered}")
    return "; ".join(parts)
