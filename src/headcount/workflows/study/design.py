"""The cells of a study: a model, its true values and the settings of its fits, for each point of a grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.errors import InputError, located
from headcount.inference.methods import METHODS, sampler_for
from headcount.inference.sampler import Settings, read_options
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.model.schema import MAX_AGENTS
from headcount.phrases import suggest
from headcount.workflows.fit import read_settings
from headcount.workflows.simulate.base import DEFAULT_STEPS
from headcount.workflows.subjects import subject_of

SIZES, SETTINGS, MOST_CELLS = ("agents", "steps"), ("method", "filter", "particles", "ess", "chains", "budget"), 1000


@dataclass(frozen=True)
class Cell:
    """Parameters that `truth` leaves out are drawn from the prior for each data set."""

    label: str
    model: Any
    truth: dict[str, float]
    method: str
    settings: Settings


def lay_out_cells(
    models: Mapping[str, Any], truth: Mapping[str, Any], vary: Mapping[str, Any], given: Mapping[str, Any]
) -> list[Cell]:
    """`given` holds what all cells share: the sizes, and the settings of a fit."""
    axes = {name: list(values) if np.ndim(values) else [values] for name, values in vary.items()}
    for name in (name for name, values in axes.items() if not values or len(set(map(str, values))) < len(values)):
        raise InputError(f"--vary {name}: give one or more different values, with commas between them.")
    if len(models) * math.prod(map(len, axes.values())) > MOST_CELLS:
        raise InputError(f"a study may have at most {MOST_CELLS:,} combinations of settings. Vary fewer.")
    free = [name for model in models.values() for name in model.parameters.free]
    for name in (name for name in truth if name not in free):
        raise InputError(f"--truth {name}: this is not a free parameter. {suggest(name, free)}")
    cells = []
    for (name, model), *values in itertools.product(models.items(), *axes.values()):
        point = dict(zip(axes, values, strict=True))
        label = ", ".join([*[name] * (len(models) > 1), *(f"{key}={value}" for key, value in point.items())])
        cells.append(_cell(label or "all", model, truth, point, given))
    return cells


def _cell(label: str, model: Any, truth: Mapping[str, Any], point: Mapping[str, Any], given: Mapping[str, Any]) -> Cell:
    free = model.parameters.free
    if not free:
        raise InputError(f"{model.name}: every parameter is fixed, so there is nothing to recover. Give one a prior.")
    chosen = dict(given) | {name: _number(point[name]) for name in (*SIZES, *SETTINGS) if name in point}
    model = _resized(model, *(chosen.pop(name, None) for name in SIZES))
    method, settings = read_settings(chosen)
    method = subject_of(model).best_method if method == "auto" else method
    defaults, options = sampler_for(method).defaults, dict(settings.options)
    for name in (name for name in point if name not in (*SIZES, *SETTINGS, *free)):
        if name not in defaults and not any(name in sampler_for(other).defaults for other in METHODS):
            raise InputError(f"--vary {name}: there is no such setting. {suggest(name, (*SIZES, *SETTINGS, *free))}")
        options[name] = point[name]
    # Where the methods vary, each takes the options that are its own.
    options = {name: value for name, value in options.items() if name in defaults or "method" not in point}
    read_options(options, defaults)
    values = {name: _true_value(name, value) for name, value in {**truth, **point}.items() if name in free}
    return Cell(label, model, values, method, replace(settings, options=options))


def _number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _true_value(name: str, value: Any) -> float:
    number = _number(value)
    if not isinstance(number, int | float | np.number) or not math.isfinite(number):
        raise InputError(f"the true value of {name} must be a number, not {value!r}.")
    return float(number)


def _resized(model: Any, agents: Any, steps: Any) -> Any:
    if model.kind != "counts":
        if agents is not None or steps is not None:
            raise InputError(f"{model.name}: only a model file of counts can take other agents or steps.")
        return model
    if not model.observations:
        raise InputError(f"{model.name}: [observations] is missing, so there are no reports to simulate. Add it.")
    if agents is not None:
        with located(model.name):
            section = _population(model, whole_number("agents", agents, 1, MAX_AGENTS))
        model = Model(model.path, set=model.overrides, **model.given | {"population": section})
    if steps is None and len(model.reports.steps):
        return model
    return _reported_until(model, whole_number("steps", DEFAULT_STEPS if steps is None else steps, 1, MAX_STEPS))


def _population(model: Model, agents: int) -> dict[str, Any]:
    """A file of agents gives its first so many rows, and one of kinds keeps its proportions."""
    population, section = model.population, model.spec.population
    if section is None or model.spec.contacts.edges is not None:
        raise InputError("the number of agents can vary only with a [population] and without an edge list.")
    if population.table is None:
        return {"size": agents}
    table = pd.DataFrame({"agent": population.ids} | population.columns_in_use)
    if section.count is not None:
        counts = np.diff(np.rint(np.cumsum(population.counts) * (agents / population.size)), prepend=0)
        return {"file": table.assign(**{"agents alike": counts}), "count": "agents alike"}
    if agents > population.size:
        raise InputError(f"[population] file: it holds {population.size:,} agents, not {agents:,}. Add rows to it.")
    return {"file": table[:agents]}


def _reported_until(model: Model, last: int) -> Model:
    """The data's own pattern of reports as far as it goes, and then each observation at its usual interval."""
    reports = model.reports
    names: Sequence[str] = list(dict.fromkeys([*reports.columns, *(item.name for item in model.observations)]))
    columns = {name: reports.on_steps(name, last) for name in names}
    for name in (item.name for item in model.observations):
        reported = np.flatnonzero(~np.isnan(reports.on_steps(name, reports.last_step)))
        gap = int(np.median(np.diff(reported))) if len(reported) > 1 else reports.intervals.get(name) or 1
        columns[name][(reported[-1] if len(reported) else 0) + gap :: gap] = 0.0
    rows = np.flatnonzero(~np.isnan(list(columns.values())).all(axis=0))
    if all(np.isnan(columns[item.name]).all() for item in model.observations):
        raise InputError(f"{model.name}: no report falls in the first {last} steps. Ask for more steps.")
    return model.with_reports(rows, {name: column[rows] for name, column in columns.items()})
