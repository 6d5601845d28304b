"""Filling a starting model's template with a file's columns, and with guesses of the right size."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w

from headcount.arguments import one_of, whole_number
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.data.joining import looks_cumulative
from headcount.model.data.spacing import usual_gap
from headcount.model.schema import MAX_AGENTS
from headcount.phrases import one_line
from headcount.tables.corrections import TO_NEW
from headcount.workflows.starters.profiling import Profile, profile

KINDS, COUNTS = ("sis", "sir", "seir", "sird", "rt", "survival"), ("new", "current", "total")
_CURRENT = re.compile(r"activ|current|attual|in.?bed|hospitali[sz]ed|inpatient|preval|absent|off.?sick", re.IGNORECASE)
_NEW = re.compile(r"new|daily|weekly|nuov|neu|nouv|nuev", re.IGNORECASE)
_FOR_HISTORIES = {"where", "sheet"}
# The first two are guesses of the right size, which the model file shows for the user to correct.
INFECTIOUS_DAYS, PEOPLE_PER_CASE, WEEK, MONTH = 5, 10, 7, 30


@dataclass(frozen=True)
class Stated:
    """`data` holds the keys of `[data]` that the user set."""

    population: int | None = None
    column: str | None = None
    deaths: str | None = None
    counts: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Starter:
    text: str
    notes: list[str]
    command: str


def write_starter(kind: str, file: Path, folder: Path, stated: Stated) -> Starter:
    """A model file for `folder`. It has been read with its data, and so will run."""
    kind = one_of("starting model", str(kind).lower(), KINDS)
    if stated.deaths and kind != "sird":
        raise InputError(f"the {kind} model has no deaths. Use sird, or leave out --deaths.")
    if kind == "survival" and any((stated.population, stated.column, stated.counts, set(stated.data) - _FOR_HISTORIES)):
        raise InputError("survival reads capture histories, and takes only --where and --sheet. Leave out the rest.")
    content, notes = ({"data": dict(stated.data)}, []) if kind == "survival" else _for_counts(kind, file, stated)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), undefined=jinja2.StrictUndefined, trim_blocks=True,
        lstrip_blocks=True, keep_trailing_newline=True,
    )  # fmt: skip
    environment.filters["toml"] = _toml
    template = environment.get_template(f"{kind if kind in ('rt', 'survival') else 'outbreak'}.toml")
    text = template.render(content, kind=kind, name=one_line(file.name), file=_path_from(folder, file))
    keys = tomllib.loads(text)
    keys["data"]["histories" if kind == "survival" else "file"] = file
    return Starter(text, [*notes, *Model(**keys).notes], "track" if kind == "rt" else "fit")


def _for_counts(kind: str, file: Path, stated: Stated) -> tuple[dict[str, Any], list[str]]:
    found = profile(file, stated.data, stated.column, stated.deaths, mortal=kind == "sird")
    step = round((found.step or 1) / WEEK, 12) if found.weekly_numbers else found.step
    probe, notes = _probe(file, found, step), list(found.notes)
    reports, data = probe.reports, dict(found.data)
    meanings = {name: _meaning(probe, found, name, stated.counts) for name in found.headers}
    if stated.counts is None:
        words = {"new": "new cases", "current": "the number ill at the time", "total": "a running total"}
        notes.append(f"The counts were taken to be {words[meanings['cases']]}. Choose with --counts.")
    steps, cases = reports.reported("cases")
    if meanings["cases"] == "total":
        steps, cases = steps[1:], np.diff(cases)
    cases = np.maximum(cases, 0)
    if len(cases) < 2 or not cases.any():
        raise InputError(
            f"{file.name} needs at least two reports, and one of them above 0. Check --column and --where."
        )
    gap, first = usual_gap(probe.clock, steps) or MONTH, int(np.argmax(cases > 0))
    if first > 1 and "from" not in data:
        data["from"] = probe.clock.labels(steps[[first]])[0]
        notes.append(f"The model starts with the first case, on {probe.clock.label(steps[first])}.")
    # As if each case were reported once.
    days = gap * _days_in_a_step(step, found.weekly_numbers)
    daily = cases / (INFECTIOUS_DAYS if meanings["cases"] == "current" else days)
    population = _population(stated.population, max(daily.sum() * days, cases.max()), notes)
    if kind != "sis" and meanings["cases"] != "current" and cases.sum() > population:
        raise InputError(
            f"{file.name} has {cases.sum():,.0f} cases, and the population allows at most {population:,}. Raise "
            "--population, or pass --counts current if the same people are counted again."
        )
    ill = min(max(daily[first : first + 3].mean() * INFECTIOUS_DAYS, 1), population / 10)
    columns = {name: _column(header, meanings[name], reports.columns[name]) for name, header in found.headers.items()}
    content = {
        "data": data | {f"columns.{name}": keys for name, keys in columns.items() if keys},
        "step": step,
        "unit": "days" if probe.clock.dated or found.weekly_numbers else "units of the data's time",
        "in_a_step": _days_in_a_step(step, found.weekly_numbers),
        "per_week": f" * {WEEK}" * found.weekly_numbers,
        "population": population,
        "guessed": stated.population is None,
        "ill": float(f"{ill:.2g}"),
        "infectious": INFECTIOUS_DAYS,
        "counted": "count(I)" if meanings["cases"] == "current" else "entered(I)",
        "deaths": "deaths" in meanings,
        "size": _size(cases[first:]),
    }
    return content, notes


def _days_in_a_step(step: float | None, weekly_numbers: bool) -> float:
    return float(f"{(step or 1) * (WEEK if weekly_numbers else 1):.6g}")


def _probe(file: Path, found: Profile, step: float | None) -> Model:
    """The columns as they stand, on the steps that the model will have."""
    kept = {"negative": "keep", "falls": "keep"}
    columns = {name: kept | ({"column": header} if header else {}) for name, header in found.headers.items()}
    return Model(
        states=["S", "I"], population={"size": MAX_AGENTS}, time={"step": step or 1},
        transitions={"I -> S": {"rate": 1}}, data={"file": file, **found.data, "columns": columns},
        observations=dict.fromkeys(found.headers, "poisson(count(I))"),
    )  # fmt: skip


def _meaning(probe: Model, found: Profile, name: str, given: str | None) -> str:
    """Whether a column counts the new, the current or the total. `given` is about the cases."""
    header = found.headers[name] or ""
    if given is not None and name == "cases":
        return one_of("kind of counts", given, COUNTS)
    if "layout" in found.data or _NEW.search(header):
        return "new"
    if name == "cases" and _CURRENT.search(header):
        return "current"
    return "total" if looks_cumulative(probe.reports.columns[name]) else "new"


def _column(header: str | None, meaning: str, values: np.ndarray) -> Any:
    """Its entry in `columns`. Agencies' corrections make totals fall and new counts negative."""
    keys: dict[str, Any] = {"column": header} if header else {}
    if meaning == "total":
        keys |= {"convert": TO_NEW, "falls": "missing"}
    elif (values < 0).any():
        keys["negative"] = "missing"
    return header if list(keys) == ["column"] else keys


def _population(given: int | None, cases: float, notes: list[str]) -> int:
    if given is not None:
        return whole_number("population", given, 2, MAX_AGENTS)
    guess = min(10 ** math.ceil(math.log10(max(PEOPLE_PER_CASE * cases, 100))), MAX_AGENTS)
    notes.append(f"The population is a guess, {guess:,}. Give the number at risk with --population.")
    return guess


def _size(cases: np.ndarray) -> float:
    """The negative binomial's size that matches how far reports stray from their neighbours' mean."""
    if len(cases) < 5:
        return 10
    around = (cases[:-2] + cases[2:]) / 2
    excess = np.mean(((cases[1:-1] - around) ** 2 / 1.5 - around) / (around + 1) ** 2)
    return float(f"{1 / np.clip(excess, 1 / 30, 1 / 2):.2g}")


def _path_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return file.resolve().as_posix()


def _toml(value: Any) -> str:
    """A value on one line."""
    if isinstance(value, Mapping):
        keys = (tomli_w.dumps({key: 0}).removesuffix(" = 0\n") for key in value)
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in zip(keys, value.values(), strict=True))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    plain = value.item() if isinstance(value, np.generic) else value
    return tomli_w.dumps({"": plain if isinstance(plain, int | float) else str(plain)}).removeprefix('"" = ').strip()
