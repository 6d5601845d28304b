"""From a fit or a track to its forecast."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.arguments import whole_number
from headcount.engine.paths import path_width
from headcount.engine.progress import Progress
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.model.data.spacing import month_before, usual_gap
from headcount.model.formulas.expressions import Series, find
from headcount.model.scenarios import Scenario, read_scenarios
from headcount.parallel.executor import Executor
from headcount.results.forecast import Forecast
from headcount.results.storage.inputs import EDITED
from headcount.results.storage.summary import FORMAT, versions
from headcount.workflows.forecast.backtest import backtest, read_cut_offs
from headcount.workflows.forecast.origins import origin_of
from headcount.workflows.forecast.projection import Effort, project
from headcount.workflows.forecast.tables import differences_table, forecast_table, hubverse_table

# Defaults, by judgement. The horizon is a fortnight, or four reports if that is longer. Runs trade noise in the
# quantiles against time: 2,000 runs of thousands of distinct agents took minutes.
FEWEST_STEPS, USUAL_REPORTS, LONGEST_MONTH = 14, 4, 31
USUAL_RUNS, AFFORDABLE_FLOWS = (400, 2000), 200_000_000
# A backtest's 90% intervals that cover less than this are called too narrow. A judgement, set low because the
# reports after one cut-off miss together.
POOR_COVERAGE = 0.7


@dataclass(frozen=True)
class Request:
    steps: int | None
    scenarios: Mapping[str, str | Sequence[str]]
    backtest: int | Sequence[Any] | None
    runs: int | None
    location: str | None
    seed: int


def forecast(source: Any, request: Request, executor: Executor, progress: Progress) -> Forecast:
    origin, model = origin_of(source, executor, progress), source.model
    scenarios, now = read_scenarios(request.scenarios, model), model.reports.last_step
    steps = _read_steps(model, request, scenarios)
    usual = np.clip(AFFORDABLE_FLOWS // ((now + steps + 1) * max(path_width(origin.cohorts), 1)), *USUAL_RUNS)
    runs = whole_number("runs", usual if request.runs is None else request.runs, 10, 1e6)
    effort = Effort(runs, request.seed, executor, progress)
    cut_offs = None if request.backtest is None else read_cut_offs(model, request.backtest)
    due = {item.name: _due(model, item.name, now + steps) for item in model.observations}
    projection = project(origin, scenarios, now + steps, due, effort)
    scored, unconverged = None, list[str]()
    if cut_offs is not None:
        scored, unconverged = backtest(source, origin.mean_field, cut_offs, steps, effort)
    first, last = model.clock.labels([now, now + steps])
    edited = [EDITED] * (EDITED in source.summary["notes"])
    summary = {
        "format": FORMAT,
        "title": source.summary["title"],
        "from": first,
        "to": last,
        "steps": steps,
        "runs": projection.runs,
        "seed": request.seed,
        "scenarios": {item.name: item.text for item in scenarios},
        "warnings": [*origin.warnings, *projection.warnings, *unconverged],
        "notes": [*edited, *origin.notes, *_assumptions(model, due, steps)],
        "versions": versions(),
    }
    hubverse = hubverse_table(model, projection, request.location or _location(model))
    tables = forecast_table(model, projection), hubverse, differences_table(model, projection), scored
    result = Forecast(source, summary, *tables)
    summary["warnings"] += _poor_scores(result)
    return result


def _read_steps(model: Model, request: Request, scenarios: Sequence[Scenario]) -> int:
    """None at all will do for a scenario in the past."""
    now, gaps = model.reports.last_step, [_gap(model, item.name) for item in model.observations]
    usual = max(FEWEST_STEPS, *(USUAL_REPORTS * (gap or math.ceil(LONGEST_MONTH / model.clock.step)) for gap in gaps))
    least = int(request.backtest is not None or not any(item.first <= now for item in scenarios))
    steps = whole_number("steps", usual if request.steps is None else request.steps, least, MAX_STEPS - now)
    for item in scenarios:
        if item.first > now + steps:
            raise InputError(
                f"scenario {item.name!r}: it begins after the forecast ends, on {model.clock.label(now + steps)}. "
                "Begin earlier, or use more --steps."
            )
    return steps


def _gap(model: Model, name: str) -> int | None:
    """The steps between an observation's reports. None is a calendar month."""
    steps = model.reports.reported(name)[0]
    return model.reports.intervals.get(name, usual_gap(model.clock, steps) if len(steps) > 1 else 1)


def _due(model: Model, name: str, last_step: int) -> np.ndarray:
    """The steps of an observation's reports, carried on at their usual spacing."""
    past, gap, now = model.reports.reported(name)[0], _gap(model, name), model.reports.last_step
    latest = int(past[-1]) if len(past) else now
    if gap:
        later = np.arange(latest + gap, last_step + 1, gap)
    else:
        steps, chain = np.arange(latest + 1, last_step + 1 + math.ceil(4 / model.clock.step)), [latest]
        before = month_before(model.clock, steps)
        while (before == chain[-1]).any():  # a month's last day is the last of several that lead back to it
            chain.append(int(steps[before == chain[-1]][-1]))
        later = np.array(chain[1:], np.int64)
    return np.concatenate([past, later[(later > now) & (later <= last_step)]])


def _location(model: Model) -> str:
    """The values by which the data's rows were chosen."""
    chosen = [np.atleast_1d(value).tolist() for value in model.spec.data.where.values()]
    return ", ".join(str(value) for values in chosen for value in values) or "all"


def _assumptions(model: Model, due: Mapping[str, np.ndarray], steps: int) -> list[str]:
    """What the model leaves open about the time after its data."""
    if not steps:
        return []
    observed, network = {item.name for item in model.observations if item.only_a_weight}, model.contacts.network
    held = {series.name for series in find(Series, *model.dynamics) if series.name} - observed
    held |= {name for name, entry in model.spec.parameters.items() if "t" in np.atleast_1d(entry.by)}
    notes = [f"{name} keeps its latest value, unless a scenario changes it." for name in sorted(held)]
    notes += [f"{name} uses its own column, so it is forecast without reporting noise." for name in sorted(observed)]
    notes += [
        f"No report of {name} is due within {steps:,} steps. Use more --steps."
        for name, own in due.items()
        if not (own > model.reports.last_step).any()
    ]
    if network and network.schedule is not None and not network.cycle:
        ends = len(network.schedule) - 1
        if ends < model.reports.last_step + steps:
            when = model.clock.label(ends)
            notes.append(f"Nobody meets after {when}, where the contacts end. To repeat them, set cycle = true.")
    return notes


def _poor_scores(result: Forecast) -> list[str]:
    warnings = []
    for name, row in () if result.scores is None else result.scores.iterrows():
        if row["cover90"] < POOR_COVERAGE:
            warnings.append(
                f"In the backtest the 90% intervals held only {row['cover90']:.0%} of the reports of {name}, so this "
                "forecast's are probably too narrow. The model may lack something, such as a change in transmission."
            )
        if row["relative_wis"] > 1:
            warnings.append(f"In the backtest, repeating the last report of {name} scored better than the model did.")
    return warnings
