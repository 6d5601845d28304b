"""A model that has been read and checked."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from headcount.errors import InputError, located
from headcount.model.checks import check_model
from headcount.model.contacts import read_contacts
from headcount.model.definitions import read_definitions
from headcount.model.drift import drift_leaf, held_over, read_drifting, wander
from headcount.model.evaluate import evaluate
from headcount.model.expressions import Call, Covariate, Expr, Parameter, Series, Tally, leaf_kinds, walk
from headcount.model.families import FAMILIES
from headcount.model.files import read_model_file
from headcount.model.flowchart import draw_flowchart
from headcount.model.parser import parse
from headcount.model.population import read_population
from headcount.model.reports import place_reports, read_data
from headcount.model.rules import Move, read_initial, read_observations, read_offspring, read_presence, read_transitions
from headcount.model.schema import ModelFile, validate
from headcount.model.scope import BUILT_IN, CONTACTS, Scope, names_in
from headcount.model.stays import Stay

CASES = 300
RESERVED_COLUMNS = ("run", "step", "time", "chain", "draw")


class Model:
    """A model and its data, checked and ready to run.

    Give the path of a model file, or the file's keys as arguments, with tables in place of files:

        Model("model.toml")
        Model(states=["S", "I"], population={"size": 100}, ...)

    Keys given beside a path replace that file's sections. `set` fixes parameters by name.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None = None, /, *, set: Mapping[str, float] | None = None, **keys: Any
    ) -> None:
        self.path = None if path is None else Path(path)
        self.given = keys
        self.notes: list[str] = []
        self.text, written = ("", {}) if self.path is None else read_model_file(self.path, self.notes)
        self.keys = written | keys
        self.folder = Path() if self.path is None else self.path.parent
        self.overrides = dict(set or {})
        self._longer: dict[int, Model] = {}
        self._cases: dict[Expr, Any] = {}
        with located(self.name):
            self._read(validate(self.keys))

    @property
    def name(self) -> str:
        """What messages call it."""
        return "model" if self.path is None else str(self.path)

    @property
    def kind(self) -> str:
        """What its data are."""
        return "counts"

    def _read(self, spec: ModelFile) -> None:
        self.spec, self.title, self.states = spec, spec.title, _read_states(spec)
        names = _names_to_find(spec)
        if spec.population is None and not (spec.initial and not spec.contacts.model_fields_set):
            raise InputError('[population]: this section is missing. Give size = 1000, or file = "people.csv".')
        self.unbounded = spec.population is None
        self.population = read_population(spec.population, self.folder, names)
        if spec.contacts.edges is not None or spec.contacts.network is not None:
            self.population = self.population.one_row_each()
        calls = {name: _functions_in(source) for name, source in spec.observations.items()}
        counts = [name for name in calls if not any(_is_continuous(function) for function in calls[name])]
        others = [name for name in names if not self.population.has(name)]
        data = read_data(spec.data, self.folder, list(spec.observations), counts, others)
        self.reports = place_reports(spec, data, [name for name in calls if "entered" in calls[name]])
        self.clock = self.reports.clock
        self.contacts = read_contacts(spec, self.population, self.clock, self.folder)

        headers = [] if data is None else data.headers
        scope = Scope(self.states, self.population, self.contacts, self.reports, {}, headers)
        self.parameters, self.derived, scope = read_definitions(spec, scope, self.overrides)
        self.placements, self.initial_moves = read_initial(spec, scope)
        self.moves, self.stays = read_transitions(spec, scope)
        self.offspring, self.drifting = read_offspring(spec, scope), read_drifting(spec, scope)
        self.presence = read_presence(spec, scope)
        self._draw_flowchart(self.reports.last_step)
        self.observations = read_observations(spec, scope)
        table = self.population.table
        self.notes += [*(table.notes if table else ()), *self.contacts.notes, *self.reports.notes, *check_model(self)]

    def covariate(self, covariate: Covariate) -> np.ndarray:
        """A covariate's value for each row of the population."""
        if covariate == CONTACTS:
            totals = self.contacts.totals(self.population)
            return np.where(totals > 0, totals, 1.0)  # no contacts gives a share of 0
        return self.population.values(covariate)

    def _draw_flowchart(self, horizon: int) -> None:
        rules = self.initial_moves, self.moves, self.stays, self.offspring, self.presence
        self._horizon, self.flowchart = horizon, draw_flowchart(self.states, *rules, self._sample, horizon)
        # The drifting quantities that the engine keeps: the user's own, then any held over for a calendar.
        self.drifts = [*self.drifting, *held_over(self.drifting, self.probabilities)]

    def reaching(self, last_step: int) -> Model:
        """The same model, with room for stays that last until this step. As read, it has room until the data end."""
        if not self.stays or last_step <= self._horizon:
            return self
        if last_step not in self._longer:
            longer = copy.copy(self)
            with located(self.name):
                longer._draw_flowchart(last_step)
            self._longer[last_step] = longer
        return self._longer[last_step]

    def with_reports(self, steps: np.ndarray, columns: dict[str, np.ndarray]) -> Model:
        """The same model with other reports. No file is read again."""
        other = copy.copy(self)
        other.reports, other._longer, other._cases = replace(self.reports, steps=steps, columns=columns), {}, {}
        if self.stays and other.reports.last_step > self._horizon:
            with located(self.name):
                other._draw_flowchart(other.reports.last_step)
        return other

    def _sample(self, expr: Expr) -> np.ndarray:
        """The values of an expression in many plausible cases, by which the tails of stays and litters are cut."""
        return np.asarray(evaluate(expr, self._plausible))

    def _plausible(self, leaf: Expr) -> Any:
        rng = np.random.default_rng(0)
        if leaf not in self._cases:
            if isinstance(leaf, Parameter):
                draws = self.parameters.lookup(self.parameters.draw(rng, CASES))(leaf)
                self._cases[leaf] = self.parameters.fixed.get(leaf.name, draws)
            elif isinstance(leaf, Tally) and leaf.kind == "drift":
                wandered = wander(self.drifting, self._plausible, rng, CASES)
                self._cases |= {drift_leaf(name): values for name, values in wandered.items()}
            else:
                if isinstance(leaf, Series):
                    values = self.reports.series(leaf, max(self.reports.last_step, 365))
                else:
                    values = (
                        self.covariate(leaf) if isinstance(leaf, Covariate) else np.arange(2.0) * self.population.size
                    )
                self._cases[leaf] = rng.choice(np.quantile(values, np.linspace(0, 1, 9), method="nearest"), CASES)
        return self._cases[leaf]

    @property
    def transitions(self) -> list[Move | Stay]:
        return [*self.moves, *self.stays]

    @property
    def probabilities(self) -> list[Expr]:
        """Those of a step's arrows."""
        return [arrow.probability for arrow in self.flowchart.steps]

    @property
    def dynamics(self) -> list[Expr]:
        """Every expression on which the agents' paths or the likelihood depend."""
        numbers = [placement.number for placement in self.placements]
        return [
            *(arrow.probability for arrow in self.flowchart.start),
            *self.probabilities,
            *(part for drift in self.drifts for part in drift.parts),
            *(part for number in numbers for part in ((number,) if isinstance(number, Expr) else number.parts)),
            *(part for observation in self.observations for part in observation.distribution.parts),
        ]

    def quantities(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters and what is derived from parameters alone, for any array of values."""
        lookup = self.parameters.lookup(values)
        exprs = {name: Parameter(name) for name in self.parameters.free} | self.derived_by("draw")
        return {name: np.broadcast_to(evaluate(expr, lookup), values.shape[:-1]) for name, expr in exprs.items()}

    @property
    def by_step(self) -> dict[str, Expr]:
        """The drifting quantities, and those derived for each step."""
        return {drift.name: drift_leaf(drift.name) for drift in self.drifting} | self.derived_by("step")

    def derived_by(self, unit: Literal["draw", "step", "agent"]) -> dict[str, Expr]:
        """The derived quantities that have one value for each draw, for each step too, or for each agent too."""

        def unit_of(kinds: set[type[Expr]]) -> str:
            return "step" if kinds & {Tally, Series} else "agent" if Covariate in kinds else "draw"

        return {name: expr for name, expr in self.derived.items() if unit_of(leaf_kinds(expr)) == unit}

    def __repr__(self) -> str:
        return f"<Model {self.title!r}: {self.population.size:,} agents in {', '.join(self.states)}>"


def open_model(
    model: Model | str | os.PathLike[str],
    *,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
) -> Model:
    """A model with its data file, `where` values or fixed parameters replaced."""
    if isinstance(model, Model):
        if data is None and not where and not set:
            return model
        path, given, set = model.path, dict(model.given), model.overrides | dict(set or {})
    else:
        path, given = Path(model), {}
    if data is not None or where:
        keys = given if path is None else read_model_file(path, [])[1] | given
        given["data"] = _changed_data(keys.get("data", {}), data, where or {})
    return Model(path, set=set, **given)


def _changed_data(section: Any, data: Any, where: Mapping[str, Any]) -> dict[str, Any]:
    section = dict(section) if isinstance(section, Mapping) else {"file": section}
    if data is not None:
        # These paths come from the caller, so they are relative to the caller's folder, not the model's.
        files = data if isinstance(data, list) else [data]
        section["file"] = [Path(file).absolute() if isinstance(file, str | os.PathLike) else file for file in files]
    if where and isinstance(earlier := section.get("where", {}), Mapping):
        replaced = {column.casefold() for column in where}
        section["where"] = {key: value for key, value in earlier.items() if key.casefold() not in replaced} | dict(
            where
        )
    return section


def _read_states(spec: ModelFile) -> tuple[str, ...]:
    for position, state in enumerate(spec.states):
        if state in spec.states[:position]:
            raise InputError(f"states: {state!r} is listed twice. Remove one.")
        if not state or state != state.strip() or "->" in state:
            raise InputError(f"states: {state!r} cannot name a state. Use letters, digits and _.")
        if state in RESERVED_COLUMNS:
            raise InputError(f"states: results have their own column called {state!r}. Choose another name.")
        if state in spec.observations:
            raise InputError(
                f"states: {state!r} also names an observation, and results need a column for each. Rename the "
                f'observation, and point it at its header with [data] columns = {{ reported = "{state}" }}.'
            )
    for name in set(spec.observations) & set(RESERVED_COLUMNS):
        raise InputError(
            f"[observations] {name}: results have their own column called that. Rename it with [data] columns."
        )
    return tuple(spec.states)


def _parse_quietly(source: Any) -> list[Expr]:
    """A first look, before the data are read. Faults are reported later, with their key."""
    with suppress(InputError):
        return [parse(source)] if isinstance(source, str) else []
    return []


def _names_to_find(spec: ModelFile) -> list[str]:
    """Names that the model uses but does not define, and so may be columns of its files."""
    entries = [*spec.initial.values(), *spec.transitions.values(), *spec.offspring.values(), *spec.drifting.values()]
    sources = [
        *(value for entry in entries for _, value in entry),
        *spec.derived.values(),
        *spec.observations.values(),
        spec.contacts.present,
    ]
    used = (name for source in sources for expr in _parse_quietly(source) for name in names_in(expr))
    defined = {*spec.parameters, *spec.derived, *spec.drifting, *spec.states, *BUILT_IN}
    return [name for name in dict.fromkeys(used) if name not in defined]


def _functions_in(source: Any) -> set[str]:
    return {node.function for expr in _parse_quietly(source) for node in walk(expr) if isinstance(node, Call)}


def _is_continuous(function: str) -> bool:
    return function in FAMILIES and FAMILIES[function].continuous
