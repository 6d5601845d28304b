"""A user's own simulator, with its priors and its data. Nothing here runs it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError, located
from headcount.model.agents.contacts import Contacts
from headcount.model.agents.population import read_population
from headcount.model.data.opening import read_data
from headcount.model.data.reports import place_reports
from headcount.model.definitions import read_definitions
from headcount.model.drift import drift_leaf
from headcount.model.files import read_model_file
from headcount.model.fittable import Fittable
from headcount.model.formulas.distributions import Distribution, is_distribution, read_distribution
from headcount.model.formulas.expressions import Expr, Parameter, leaf_kinds
from headcount.model.formulas.families import Family
from headcount.model.formulas.parser import parse
from headcount.model.kinds.base import DataKind
from headcount.model.model import changed_data
from headcount.model.outline import RESERVED_COLUMNS, flows_and_totals, functions_in, names_to_find
from headcount.model.rules import Observation
from headcount.model.schema import ModelFile, as_list, key_path, validate
from headcount.model.scope import TALLIES, Scope, names_in
from headcount.tables.cells import fold
from headcount.tables.formats.unpacking import keeping
from headcount.tables.time_columns import find_time_columns

# What is reported is the simulator's own output, with no noise added.
AS_IT_IS = Family(
    ("value",), "abs(value) < inf", "the value must be a number", log_density="log(x == value)", mean="value",
    lower="-inf", draw=lambda rng, value: value,
)  # fmt: skip
UNNAMED = "reported"


class SimulatorData(DataKind):
    name, noun = "simulator", "a simulator of your own"


class Simulator(Fittable):
    """Any Python simulator, ready for `fit`.

    `function(parameters, seed)` takes a dict and an int, and returns series by name, as a dict or a DataFrame. Each has
    a value for every step from 0 to the last report, or for every row of the data. In its place may stand an object
    with `start(parameters, rng)` and `step(state, parameters, t, rng)`, which can be filtered too.

    The other arguments are the sections of a model file. `observations` says how each column of the data arises from
    the series, as in `{"cases": "poisson(rho * infected)"}`. Left out, each column is compared with the series of its
    name; a list names the columns to compare. Runs go to other processes `runs_per_task` at a time, or to threads
    if `processes` is false.
    """

    data, name, path, folder = SimulatorData(), "simulator", None, Path()

    def __init__(
        self,
        function: Any,
        parameters: Mapping[str, Any],
        *,
        data: Any = None,
        observations: Mapping[str, str] | Sequence[str] | None = None,
        derived: Mapping[str, str] | None = None,
        time: Mapping[str, Any] | None = None,
        title: str | None = None,
        set: Mapping[str, float] | None = None,
        processes: bool = True,
        runs_per_task: int = 8,
    ) -> None:
        self.function, self.overrides = function, dict(set or {})
        self.needs_processes, self.runs_per_task = bool(processes), runs_per_task
        self.given: dict[str, Any] = {
            "parameters": parameters, "data": _data_section(data), "observations": observations, "derived": derived,
            "time": time, "title": title or getattr(function, "__name__", type(function).__name__),
        }  # fmt: skip
        with located(self.name), keeping() as self.files:
            self._check_arguments()
            self._read(self._validated())

    @property
    def stepping(self) -> bool:
        return all(callable(getattr(self.function, method, None)) for method in ("start", "step"))

    def _check_arguments(self) -> None:
        if self.stepping and isinstance(self.function, type):
            raise InputError(f"give an instance of the class, as in {self.function.__name__}().")
        if not (self.stepping or callable(self.function)):
            raise InputError(
                "the first argument must be a function(parameters, seed), or an object with the methods start and "
                f"step, not {self.function!r:.60}."
            )
        if not isinstance(self.runs_per_task, int) or self.runs_per_task < 1:
            raise InputError(f"runs_per_task must be a whole number from 1 up, not {self.runs_per_task!r}.")

    def _validated(self) -> ModelFile:
        keys = {name: value for name, value in self.given.items() if value is not None}
        observed = keys.pop("observations", None)
        if observed is None:
            observed = _columns_to_compare(validate(keys | {"states": [UNNAMED]}))
        if isinstance(observed, str | list | tuple):
            observed = {name: name for name in as_list(observed)}
        spec = validate(keys | {"observations": observed, "states": [UNNAMED]})
        spec.model_fields_set.discard("states")  # so that the stored sections do not pass for a model file
        for name in sorted(spec.observations.keys() & RESERVED_COLUMNS):
            raise InputError(f"[observations] {name}: results have their own column called that. Rename it.")
        return spec

    def _read(self, spec: ModelFile) -> None:
        self.spec, self.title = spec, spec.title
        formulas = {name: source for name, source in spec.observations.items() if source != name}
        used = names_to_find(spec.model_copy(update={"observations": formulas, "states": []}))
        columns = [name for name in used if name in spec.data.columns and name not in spec.observations]
        counts = [name for name, source in formulas.items() if _gives_counts(source)]
        data = read_data(spec.data, self.folder, list(spec.observations), counts, columns)
        self.reports = place_reports(spec, data, *flows_and_totals(spec))
        self.clock, self.notes = self.reports.clock, self.reports.notes
        # To an expression, a series of the simulator's is like a drifting quantity: one number for each step.
        series = {name: None for name in used if name not in columns}
        scope = Scope((), read_population(None, self.folder, ()), Contacts(np.zeros(1, int)), self.reports, {}, [])
        _refuse_agents(spec, formulas)
        with_series = spec.model_copy(update={"drifting": series})
        self.parameters, self.derived, scope = read_definitions(with_series, scope, self.overrides)
        self.observations = [_read_observation(name, source, scope) for name, source in spec.observations.items()]

    def changed(
        self, *, data: Any = None, where: Mapping[str, Any] | None = None, set: Mapping[str, float] | None = None
    ) -> Simulator:
        """The same simulator with its data, `where` values or fixed parameters replaced."""
        if data is None and not where and not set:
            return self
        section = {**(self.given["data"] or {}), **(_data_section(data) or {})}
        given: dict[str, Any] = self.given | {"data": changed_data(section, None, where or {})}
        return Simulator(
            self.function, **given, set=self.overrides | dict(set or {}), processes=self.needs_processes,
            runs_per_task=self.runs_per_task,
        )  # fmt: skip

    @property
    def by_step(self) -> dict[str, Expr]:
        return {name: expr for name, expr in self.derived.items() if leaf_kinds(expr) - {Parameter}}

    def __repr__(self) -> str:
        return f"<Simulator {self.title!r}: {', '.join(self.parameters.names)}>"


def not_stored(*_: Any) -> None:
    """Stands for the function in results that were loaded."""
    raise InputError("results do not store a simulator's code. Make the Simulator again to run it.")


def stored_simulator(path: Path, *, set: Mapping[str, float]) -> Simulator:
    """From the file in which a results folder keeps its sections."""
    keys, folder = read_model_file(path, [])[1], path.parent

    def local(section: Mapping[str, Any]) -> dict[str, Any]:
        files = [folder / file for file in as_list(section.get("file"))]
        return dict(section) | ({"file": files} if files else {})

    data = local(keys["data"])
    data["columns"] = {name: local(entry) for name, entry in data.get("columns", {}).items()}
    sections: dict[str, Any] = {name: keys.get(name) for name in ("observations", "derived", "time", "title")}
    return Simulator(not_stored, keys.get("parameters", {}), data=data, set=set, **sections)


def _data_section(data: Any) -> Mapping[str, Any] | None:
    """A `[data]` section from one, or from a file or a table, or from bare series whose rows are the steps."""
    if data is None or (isinstance(data, Mapping) and (not data or data.keys() & {"file", "columns", "where"})):
        return data
    files = isinstance(data, list) and all(isinstance(item, str | os.PathLike) for item in data)
    if isinstance(data, np.ndarray | list | tuple) and not files:
        return {"file": {"step": list(range(len(data))), UNNAMED: data}, "time": "step"}
    return {"file": data}


def _columns_to_compare(spec: ModelFile) -> list[str]:
    section = spec.data
    if section.columns or section.file is None:
        return list(section.columns)
    data = read_data(section, Path(), [], [], [])
    assert data is not None
    tables = data.parts[0].tables
    taken = [*section.where, *(name for table in tables for name in find_time_columns(table, section.time, []))]
    return [header for header in data.headers if fold(header) not in map(fold, taken)]


def _gives_counts(source: Any) -> bool:
    with located("[observations]"):
        expr = parse(source)
        return is_distribution(expr) and not read_distribution(expr, lambda part: part, "").family.continuous


def _refuse_agents(spec: ModelFile, formulas: Mapping[str, Any]) -> None:
    for section, sources in (("observations", formulas), ("derived", spec.derived)):
        for name, source in sources.items():
            with located(key_path(section, name)):
                if functions_in(source) & {*TALLIES, "in_state"} or "N" in names_in(parse(source)):
                    raise InputError("a simulator's agents cannot be counted here. Return the count as a series.")


def _read_observation(name: str, source: Any, scope: Scope) -> Observation:
    key = key_path("observations", name)
    with located(key):
        if source == name:
            return Observation(name, Distribution("value", AS_IT_IS, (drift_leaf(name),)), key)
        expr, resolve = parse(source), replace(scope, observation=name).resolve
        if is_distribution(expr):
            return Observation(name, read_distribution(expr, resolve, '"poisson(infected)"'), key)
        return Observation(name, Distribution("value", AS_IT_IS, (resolve(expr),)), key)
