"""A model's parts as they were read, and what follows from them. The checks take this, and `Model` adds them."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from headcount.errors import located
from headcount.model.agents.contacts import Contacts
from headcount.model.definitions import read_definitions
from headcount.model.drift import drift_leaf, held_over, read_drifting, wander
from headcount.model.files import read_model_file
from headcount.model.fittable import Fittable
from headcount.model.flowchart import draw_flowchart
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Parameter, Series, Tally, leaf_kinds
from headcount.model.kinds.base import FileData
from headcount.model.kinds.registry import kind_of
from headcount.model.outline import read_states
from headcount.model.room import Room
from headcount.model.rules import Move, read_offspring, read_presence, read_transitions
from headcount.model.schema import ModelFile, validate
from headcount.model.scope import CONTACTS
from headcount.model.stays import Stay
from headcount.tables.formats.unpacking import keeping

# The plausible cases from which tables get their first lengths. A judgement: too few cost only a repeated run.
CASES = 300


class ParsedModel(Fittable):
    data: FileData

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

    def _read(self, spec: ModelFile) -> None:
        self.spec, self.title, self.states = spec, spec.title, read_states(spec)
        self.data = data = kind_of(dict(spec.data))()
        scope = data.read(spec, self.states, self.folder)
        self.population, self.contacts, self.reports = scope.population, scope.contacts, scope.reports
        self.clock, self.unbounded = self.reports.clock, data.whole_population and spec.population is None
        self.parameters, self.derived, scope = read_definitions(spec, scope, self.overrides)
        self.scope = scope
        self.placements, self.initial_moves = data.read_initial(spec, scope)
        self.moves, self.stays = read_transitions(spec, scope)
        self.offspring, self.drifting = read_offspring(spec, scope), read_drifting(spec, scope)
        self.presence = read_presence(spec, scope)
        self._draw_flowchart(self.reports.last_step)
        self.observations = data.read_observations(spec, scope, self._sample)
        table = self.population.table
        self.notes += [*data.warnings, *(table.notes if table else ()), *self.contacts.notes, *self.reports.notes]

    def covariate(self, covariate: Covariate) -> np.ndarray:
        """A covariate's value for each row of the population."""
        if covariate == CONTACTS:
            totals = self.contacts.totals(self.population)
            return np.where(totals > 0, totals, 1.0)  # no contacts gives a share of 0
        return self.population.values(covariate)

    def _draw_flowchart(self, horizon: int) -> None:
        rules = self.initial_moves, self.moves, self.stays, self.offspring, self.presence
        # Only the engine notices a run that outgrows its tables, so any other needs them whole.
        room = Room(self._sample, horizon, self.room if self.data.whole_population else None)
        self._horizon, self.flowchart = horizon, draw_flowchart(self.states, *rules, room)
        # The drifting quantities that the engine keeps: the user's own, then any held over for a calendar.
        self.drifts = [*self.drifting, *held_over(self.drifting, self.probabilities)]

    def reaching(self, last_step: int) -> Self:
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

    def with_reports(self, steps: np.ndarray, columns: dict[str, np.ndarray]) -> Self:
        """The same model with other reports. No file is read again."""
        other = copy.copy(self)
        other.reports, other._longer = replace(self.reports, steps=steps, columns=columns), {}
        if self.stays and other.reports.last_step > self._horizon:
            with located(self.name):
                other._draw_flowchart(other.reports.last_step)
        return other

    def until(self, step: int) -> Self:
        """The same model, with only the rows of data up to this step."""
        known, columns = self.reports.steps <= step, self.reports.columns
        return self.with_reports(self.reports.steps[known], {name: column[known] for name, column in columns.items()})

    @property
    def reporting_steps(self) -> np.ndarray:
        """Those at which any observation has a report."""
        return np.unique(np.concatenate([self.reports.reported(item.name)[0] for item in self.observations]))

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
            elif isinstance(leaf, Tally) and self.scope.alone:
                self._cases[leaf] = (np.resize(self.states, CASES) == leaf.state).astype(float)
            else:
                if isinstance(leaf, Series):
                    values = self.reports.series(leaf, max(self.reports.last_step, 365))
                elif isinstance(leaf, Covariate):
                    values = self.covariate(leaf)
                else:
                    values = np.arange(2.0) * self.population.size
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
