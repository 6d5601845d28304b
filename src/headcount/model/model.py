"""A model that has been read and checked."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from headcount.errors import InputError, located
from headcount.model.agents.contacts import Contacts, read_contacts
from headcount.model.agents.population import label_rows, read_population
from headcount.model.captures import read_captures, read_occasions, refuse_history_keys
from headcount.model.checks import check_model
from headcount.model.data.opening import read_data
from headcount.model.data.reports import place_reports
from headcount.model.definitions import read_definitions
from headcount.model.drift import drift_leaf, held_over, read_drifting, wander
from headcount.model.files import read_model_file
from headcount.model.fittable import Fittable
from headcount.model.flowchart import draw_flowchart
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Parameter, Series, Tally, leaf_kinds
from headcount.model.outline import flows_and_totals, functions_in, is_continuous, names_to_find, read_states
from headcount.model.room import Room
from headcount.model.rules import Move, read_initial, read_observations, read_offspring, read_presence, read_transitions
from headcount.model.schema import ModelFile, PopulationSection, as_list, validate
from headcount.model.scope import CONTACTS, Scope
from headcount.model.sightings import count_codes, doubts_about_first_states, read_sighting
from headcount.model.stays import Stay
from headcount.model.wording import model_html
from headcount.tables.formats.unpacking import keeping

CASES = 300


class Model(Fittable):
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
        self.folder = Path() if self.path is None else self.path.parent
        self.overrides = dict(set or {})
        # How many times its finite tables have been doubled, and its copies by their horizon and room.
        self.room = 0
        self._longer: dict[tuple[int, int], Any] = {}
        self._cases: dict[Expr, Any] = {}
        # The files may change or go during a long run, and its results must hold what was fitted.
        with keeping() as self.files:
            self.text, written = ("", {}) if self.path is None else read_model_file(self.path, self.notes)
            self.keys = written | keys
            with located(self.name):
                self._read(validate(self.keys))

    @property
    def name(self) -> str:
        return "model" if self.path is None else str(self.path)

    @property
    def kind(self) -> str:
        return "counts" if self.captures is None else "histories"

    def _read(self, spec: ModelFile) -> None:
        self.spec, self.title, self.states = spec, spec.title, read_states(spec)
        scope = self._read_counts(spec) if spec.data.histories is None else self._read_histories(spec)
        self.clock = self.reports.clock
        self.parameters, self.derived, scope = read_definitions(spec, scope, self.overrides)
        self.scope = scope
        # The histories are the population.
        bounded = (
            spec
            if self.captures is None
            else spec.model_copy(update={"population": PopulationSection.model_construct()})
        )
        self.placements, self.initial_moves = read_initial(bounded, scope)
        self.moves, self.stays = read_transitions(spec, scope)
        self.offspring, self.drifting = read_offspring(spec, scope), read_drifting(spec, scope)
        self.presence = read_presence(spec, scope)
        self._draw_flowchart(self.reports.last_step)
        if self.captures is None:
            self.observations = read_observations(spec, scope)
        else:
            self.observations = [read_sighting(spec, scope)]
            self.codes: int = count_codes(self, self.captures, self._sample)
            self.reports.columns[self.observations[0].name] = self.captures.caught
            self.notes += doubts_about_first_states(self, self.captures)
        table = self.population.table
        self.notes += [*(table.notes if table else ()), *self.contacts.notes, *self.reports.notes, *check_model(self)]

    def _read_counts(self, spec: ModelFile) -> Scope:
        refuse_history_keys(spec.data)
        names = names_to_find(spec)
        if spec.population is None and not (spec.initial and spec.contacts.model_fields_set <= {"present"}):
            raise InputError('[population]: this section is missing. Give size = 1000, or file = "people.csv".')
        self.unbounded = spec.population is None
        self.population = read_population(spec.population, self.folder, names)
        if spec.contacts.edges is not None or spec.contacts.network is not None:
            self.population = self.population.one_row_each()
        calls = {name: functions_in(source) for name, source in spec.observations.items()}
        counts = [name for name in calls if not any(is_continuous(function) for function in calls[name])]
        others = [name for name in names if not self.population.has(name)]
        data = read_data(spec.data, self.folder, list(spec.observations), counts, others)
        self.reports = place_reports(spec, data, *flows_and_totals(spec))
        self.contacts = read_contacts(spec, self.population, self.reports.clock, self.folder)
        return Scope(
            self.states, self.population, self.contacts, self.reports, {}, [] if data is None else data.headers
        )

    def _read_histories(self, spec: ModelFile) -> Scope:
        names = names_to_find(spec)
        by = [column for entry in spec.parameters.values() for column in as_list(entry.by) if column != "t"]
        self.captures, marked = read_captures(spec, self.folder, [*names, *by])
        self.unbounded, self.population = False, marked
        others = [name for name in names if not marked.has(name) and name not in spec.observations]
        self.reports, headers = read_occasions(spec, self.captures.occasions, self.folder, others)
        groups = tuple(marked.group_levels)
        self.contacts = Contacts(label_rows(list(map(marked.column, groups)), len(marked.counts)), groups)
        return Scope(self.states, marked, self.contacts, self.reports, {}, headers, alone=True)

    def covariate(self, covariate: Covariate) -> np.ndarray:
        """A covariate's value for each row of the population."""
        if covariate == CONTACTS:
            totals = self.contacts.totals(self.population)
            return np.where(totals > 0, totals, 1.0)  # no contacts gives a share of 0
        return self.population.values(covariate)

    def _draw_flowchart(self, horizon: int) -> None:
        rules = self.initial_moves, self.moves, self.stays, self.offspring, self.presence
        room = Room(self._sample, horizon, self.room if self.captures is None else None)
        self._horizon, self.flowchart = horizon, draw_flowchart(self.states, *rules, room)
        # The drifting quantities that the engine keeps: the user's own, then any held over for a calendar.
        self.drifts = [*self.drifting, *held_over(self.drifting, self.probabilities)]

    def reaching(self, last_step: int) -> Model:
        """The same model, with room for stays that last until this step. As read, it has room until the data end."""
        return self._redrawn(max(last_step, self._horizon) if self.stays else self._horizon, self.room)

    def with_room(self, room: int) -> Self:
        """The same model, with each table that a run could outgrow doubled so many times."""
        return self._redrawn(self._horizon, room)

    def _redrawn(self, horizon: int, room: int) -> Self:
        if (horizon, room) == (self._horizon, self.room):
            return self
        if (horizon, room) not in self._longer:
            longer = copy.copy(self)
            longer.room = room
            with located(self.name):
                longer._draw_flowchart(horizon)
            self._longer[horizon, room] = longer
        return self._longer[horizon, room]

    def with_reports(self, steps: np.ndarray, columns: dict[str, np.ndarray]) -> Model:
        """The same model with other reports. No file is read again."""
        other = copy.copy(self)
        other.reports, other._longer = replace(self.reports, steps=steps, columns=columns), {}
        if self.stays and other.reports.last_step > self._horizon:
            with located(self.name):
                other._draw_flowchart(other.reports.last_step)
        return other

    def _sample(self, expr: Expr) -> np.ndarray:
        """The values of an expression in many plausible cases, from which its tables get their first lengths."""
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
            elif isinstance(leaf, Tally) and self.captures is not None:
                self._cases[leaf] = (np.resize(self.states, CASES) == leaf.state).astype(float)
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
    def first_entered(self) -> str | None:
        """The state whose entries are the cases: where offspring go, or else the first move from the first state."""
        moves = [rule for rule in self.transitions if rule.source == self.states[0]]
        return next((rule.target for rules in (self.offspring * self.unbounded, moves) for rule in rules), None)

    @property
    def layers(self) -> dict[str, Contacts]:
        """By the names that mixing terms give. `[contacts]` is the one with none."""
        return {"": self.contacts}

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

    @property
    def by_step(self) -> dict[str, Expr]:
        """The drifting quantities, and those derived for each step."""
        return {drift.name: drift_leaf(drift.name) for drift in self.drifting} | self.derived_by("step")

    def derived_by(self, unit: Literal["draw", "step", "agent"]) -> dict[str, Expr]:
        """The derived quantities that have one value for each draw, for each step too, or for each agent too."""

        def unit_of(kinds: set[type[Expr]]) -> str:
            return "step" if kinds & {Tally, Series} else "agent" if Covariate in kinds else "draw"

        return {name: expr for name, expr in self.derived.items() if unit_of(leaf_kinds(expr)) == unit}

    def _repr_html_(self) -> str:
        return model_html(self)

    def __repr__(self) -> str:
        return f"<Model {self.title!r}: {self.population.size:,} agents in {', '.join(self.states)}>"


def open_model(
    model: Fittable | str | os.PathLike[str],
    *,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
) -> Model:
    """A model with its data file, `where` values or fixed parameters replaced."""
    if isinstance(model, Fittable):
        if not isinstance(model, Model):
            raise InputError("this needs a model file or a Model. A Simulator can be given to fit, loglik and study.")
        if data is None and not where and not set:
            return model
        path, given, set = model.path, dict(model.given), model.overrides | dict(set or {})
    else:
        path, given = Path(model), {}
    if data is not None or where:
        keys = given if path is None else read_model_file(path, [])[1] | given
        given["data"] = changed_data(keys.get("data", {}), data, where or {})
    return Model(path, set=set, **given)


def changed_data(section: Any, data: Any, where: Mapping[str, Any]) -> dict[str, Any]:
    section = dict(section) if isinstance(section, Mapping) else {"file": section}
    if data is not None:
        # These paths come from the caller, so they are relative to the caller's folder, not the model's.
        files = data if isinstance(data, list) else [data]
        files = [Path(file).absolute() if isinstance(file, str | os.PathLike) else file for file in files]
        if "histories" in section and len(files) != 1:
            raise InputError("a model of capture histories reads one file of them. Give --data once.")
        section |= {"histories": files[0]} if "histories" in section else {"file": files}
    if where and isinstance(earlier := section.get("where", {}), Mapping):
        replaced = {column.casefold() for column in where}
        section["where"] = {key: value for key, value in earlier.items() if key.casefold() not in replaced} | dict(
            where
        )
    return section
