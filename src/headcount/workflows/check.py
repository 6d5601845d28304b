"""How a model and its data were understood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.engine.cohorts import find_cohorts
from headcount.engine.memory import footprint
from headcount.model import Model
from headcount.model.spacing import absent_steps, usual_gap
from headcount.model.wording import html_table
from headcount.results.summaries import plain
from headcount.tables.limits import describe_bytes
from headcount.tables.times import list_some
from headcount.workflows.check_histories import describe_histories, summarise_histories
from headcount.workflows.simulate.batches import DEFAULT_STEPS

USUAL_PARTICLES = 1000


@dataclass(frozen=True, repr=False)
class Check:
    model: Model
    notes: list[str]

    @property
    def agents(self) -> int | None:
        """None where the population is unbounded."""
        return None if self.model.unbounded else self.model.population.size

    @property
    def data(self) -> dict[str, list[Any]]:
        """`time`, and each observation with None where it is missing. One entry for each row kept."""
        reports = self.model.reports
        columns = {item.name: reports.columns.get(item.name, np.empty(0)) for item in self.model.observations}
        values = {
            name: [int(x) if x.is_integer() else plain(x) for x in column.tolist()] for name, column in columns.items()
        }
        return {"time": self.model.clock.labels(reports.steps), **values}

    @property
    def memory(self) -> dict[str, int]:
        """About how many bytes one simulated run takes, and one worker's bootstrap filter of `USUAL_PARTICLES`."""
        needs, steps = footprint(self.model), self.model.reports.last_step or DEFAULT_STEPS
        return {"simulation": needs.simulating(steps, 1), "filter": needs.filtering(USUAL_PARTICLES)}

    def to_dict(self) -> dict[str, Any]:
        model = self.model
        return {
            "title": model.title,
            "states": list(model.states),
            "agents": self.agents,
            "cohorts": len(find_cohorts(model)),
            "start": model.clock.labels([0])[0],
            "step": model.clock.step,
            "steps": model.reports.last_step,
            "parameters": list(model.parameters.free),
            "fixed": dict(model.parameters.fixed),
            **({"memory": self.memory} if model.captures is None else {"histories": summarise_histories(model)}),
            "reports": {item.name: summarise_reports(model, item.name) for item in model.observations},
            "notes": self.notes,
            "data": self.data,
        }

    def _repr_html_(self) -> str:
        notes = [("Note", note) for note in self.notes]
        return html_table([("Title", self.model.title), *describe_model(self.model), *notes])

    def __repr__(self) -> str:
        described = describe_model(self.model)
        if self.model.captures is None:
            run, filtering = map(describe_bytes, self.memory.values())
            memory = f"about {run} for a simulated run, and {filtering} for {USUAL_PARTICLES:,} bootstrap particles"
            described.append(("Memory", memory))
        lines = [f"{label + ':':<13} {text}" for label, text in described]
        return "\n".join([self.model.title, *lines, *(f"Note: {note}" for note in self.notes)])


def describe_model(model: Model) -> list[tuple[str, str]]:
    """Labelled lines, in the user's own words where there are any."""
    spec, clock, reports, cohorts = model.spec, model.clock, model.reports, find_cohorts(model)
    kinds = (
        f" in {len(cohorts):,} cohorts, by {', '.join(cohorts.columns or ['contacts'])}"
        if len(cohorts) > 1
        else ", all alike"
    )
    lines = [
        ("States", ", ".join(model.states)),
        ("Agents", "no fixed population" if model.unbounded else f"{model.population.size:,}{kinds}"),
        ("Contacts", model.contacts.description),
        ("Time", f"step 0 is {clock.label(0)}, and each step is {clock.span(1)}"),
    ]
    if spec.contacts.present is not None:
        lines.append(("Present", str(spec.contacts.present)))
    sections: dict[str, Any] = {
        "Initial": spec.initial,
        "Transition": spec.transitions,
        "Offspring": spec.offspring,
        "Drifting": spec.drifting,
    }
    for label, entries in sections.items():
        for name, entry in entries.items():
            lines.append(
                (label, f"{name}: " + ", ".join(f"{key} {value}" for key, value in entry if value is not None))
            )
    for name in model.parameters.names:
        fixed = model.parameters.fixed.get(name)
        prior = spec.parameters[name.partition("[")[0]].prior
        lines.append(("Parameter", f"{name} ~ {prior}" if fixed is None else f"{name} = {fixed:.10g}"))
    lines += [("Derived", f"{name} = {source}") for name, source in spec.derived.items()]
    lines += [("Observation", f"{name} ~ {source}") for name, source in spec.observations.items()]
    if reports.source is not None:
        first, last = (clock.label(step) for step in reports.steps[[0, -1]])
        lines.append(("Data", f"{len(reports.steps):,} rows, from {first} to {last}"))
        lines += [("Data", _describe_reports(model, observation.name)) for observation in model.observations]
    return lines if model.captures is None else describe_histories(model, lines)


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
