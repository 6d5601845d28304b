"""A model's keys, sorted into rules. They are taken to be valid."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd

from reference.contacts import Contacts
from reference.expressions import nodes, terms
from reference.reports import Reports


class Rule(NamedTuple):
    source: int
    target: int
    keys: dict


class Model:
    def __init__(self, keys):
        self.states, self.fixed = keys["states"], keys.get("set", {})
        self.initial, self.drifting = keys.get("initial", {}), keys.get("drifting", {})
        self.derived, self.observations = keys.get("derived", {}), keys.get("observations", {})
        self.parameters = {
            name: entry if isinstance(entry, dict) else {"prior": entry}
            for name, entry in keys.get("parameters", {}).items()
        }
        transitions, self.offspring = self._rules(keys.get("transitions", {})), self._rules(keys.get("offspring", {}))
        self.exits = [rule for rule in transitions if "after" not in rule.keys]
        self.stays = [rule for rule in transitions if "after" in rule.keys]
        self.reports = Reports(keys)

        population, contacts = keys.get("population"), keys.get("contacts", {})
        self.unbounded, self.present = population is None, contacts.get("present")
        rows, self.sizes = _read_population(population or {"size": 0}, one_each="edges" in contacts)
        ids = rows[population["id"]] if population and "id" in population else None
        self.covariates = {name: np.array(rows[name].tolist()) for name in rows}
        self.contacts = Contacts(contacts, rows, ids, self.reports)

        # The entries that must be counted, as pairs of a state and a condition, by who asks for them.
        entries = [*(rule.keys for rule in transitions + self.offspring), *self.drifting.values()]
        acting = [formula for entry in entries for formula in entry.values()]
        self.ever = terms([*acting, *self.observations.values()], self.derived, "ever")
        self.just_entered = terms(acting, self.derived, "entered")
        self.reported = {name: terms([source], self.derived, "entered") for name, source in self.observations.items()}
        only_derived = (terms(self.derived.values(), self.derived, kind) for kind in ("ever", "entered"))
        self.counted = self.ever.union(self.just_entered, *self.reported.values(), *only_derived)

    def _rules(self, section):
        return [
            Rule(*(self.states.index(state.strip()) for state in arrow.split("->")), keys)
            for arrow, keys in section.items()
        ]

    def differs_among_agents(self, source):
        names = {node.id for node in nodes(source, self.derived) if isinstance(node, ast.Name)}
        by_columns = {name for name, entry in self.parameters.items() if entry.get("by", "t") != "t"}
        return bool(names & {"share", "nearby", *self.covariates, *by_columns})

    def levels(self, name):
        """The names of a parameter's values, and for one that varies by columns the number of each row's."""
        by = self.parameters[name].get("by")
        if by is None:
            return [name], None
        if by == "t":
            return [f"{name}[{step}]" for step in range(1, self.reports.last_step + 1)], None
        columns = [self.covariates[column] for column in ([by] if isinstance(by, str) else by)]
        labels = [f"{name}[{','.join(map(str, row))}]" for row in zip(*columns, strict=True)]
        names, of_row = np.unique(labels, return_inverse=True)
        return names.tolist(), of_row


def _read_population(keys, one_each):
    """The rows of covariates, and how many agents start with each."""
    rows = pd.DataFrame(keys["file"]) if "file" in keys else pd.DataFrame(index=[0])
    sizes = rows[keys["count"]].to_numpy() if "count" in keys else np.full(len(rows), keys.get("size", 1))
    if one_each:
        return rows.loc[rows.index.repeat(sizes)], np.ones(sizes.sum(), int)
    return rows, sizes
