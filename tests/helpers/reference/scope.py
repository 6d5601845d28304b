"""What each name and term in an expression stands for."""

import numpy as np

from reference.expressions import evaluate, parse
from reference.reports import moment
from reference.worlds import NOWHERE


class Scope:
    """The view at step t of the agents `who`, or without them of each world as a whole.

    `leaving` is the state that a transition leaves, and `observation` the one whose interval `entered` covers.
    """

    def __init__(self, worlds, t, who=None, *, leaving=None, observation=None):
        self.worlds, self.model, self.t, self.who = worlds, worlds.model, t, who
        self.leaving, self.observation = leaving, observation
        self.world = np.arange(len(worlds)) if who is None else worlds.agents.world[who]
        self.row = None if who is None else worlds.agents.row[who]
        self.size = len(self.world)

    def value(self, source):
        return np.broadcast_to(evaluate(parse(source), self), self.size)

    def step_of(self, date):
        return self.model.reports.step_of(moment(date))

    def name(self, name):
        model, worlds = self.model, self.worlds
        if name == "t":
            return float(self.t)
        if name == "N":
            return worlds.total(worlds.agents.state != NOWHERE)[self.world]
        if name in model.derived:
            return self.value(model.derived[name])
        if name in worlds.drifts:
            return worlds.drifts[name][self.world]
        if name in model.parameters:
            by = model.parameters[name].get("by")
            level = 0 if by is None else max(self.t, 1) - 1 if by == "t" else model.levels(name)[1][self.row]
            return worlds.parameters[name][self.world, level]
        if name in model.covariates:
            return _covariate(model, name)[self.row]
        return model.reports.latest(name, self.t)[0]

    def term(self, kind, subject, condition):
        worlds, reports = self.worlds, self.model.reports
        if kind == "change":
            latest, before = reports.latest(subject, self.t)
            return latest - before
        if kind == "in_state":
            return float(self.model.states.index(subject) == self.leaving)
        if kind == "ever":
            return worlds.entries[subject, condition].sum(axis=1)[self.world]
        if kind == "entered":
            since = reports.since(self.observation, self.t) if self.observation else max(worlds.step - 1, 0)
            return worlds.entries[subject, condition][:, since + 1 :].sum(axis=1)[self.world]
        counted = in_state(worlds, subject, condition)
        if kind == "count":
            return worlds.total(counted)[self.world]
        if kind == "nearby":
            return self._among_contacts(counted)
        everyone = self._among_contacts(worlds.agents.state != NOWHERE)
        return np.where(everyone > 0, self._among_contacts(counted) / everyone, 0.0)

    def _among_contacts(self, counted):
        agents, rows = self.worlds.agents, len(self.model.sizes)
        by_row = np.bincount(agents.world * rows + agents.row, counted & agents.present, len(self.worlds) * rows)
        met = by_row.reshape(-1, rows) @ self.model.contacts.weights(self.t).T
        return met[self.world, self.row] * agents.present[self.who]


class _Rows:
    """The scope of a condition, which has a value for each row of the population."""

    def __init__(self, model):
        self.model = model

    def name(self, name):
        derived = self.model.derived
        return evaluate(parse(derived[name]), self) if name in derived else _covariate(self.model, name)


def _covariate(model, name):
    column = model.covariates[name]
    return column if column.dtype.kind == "U" else column.astype(float)


def in_state(worlds, state, condition="1"):
    """[agent]: whether it is in that state and meets the condition."""
    model = worlds.model
    meets = np.broadcast_to(evaluate(parse(condition), _Rows(model)), len(model.sizes)) != 0
    return (worlds.agents.state == model.states.index(state)) & meets[worlds.agents.row]
