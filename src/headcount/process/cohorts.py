"""Cohorts: agents whom the model cannot tell apart, so that their moves can be drawn at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from headcount.model import Model
from headcount.model.agents.population import label_rows
from headcount.model.formulas.expressions import Covariate, Name, Tally, find


class Mixing(NamedTuple):
    """Weighted sums over cohorts, as coordinates, and which of the sums each cohort sees."""

    sums: int
    row: np.ndarray
    cohort: np.ndarray
    weight: np.ndarray
    seen: np.ndarray


@dataclass(frozen=True, eq=False)
class Cohorts:
    """`of_row` gives the cohort of each row of the population."""

    model: Model
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def first_row(self) -> np.ndarray:
        first = np.full(len(self), len(self.of_row))
        np.minimum.at(first, self.of_row, np.arange(len(self.of_row)))
        return first

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.of_row, self.model.population.counts).astype(np.int64)

    def covariate(self, covariate: Covariate) -> np.ndarray:
        return self.model.covariate(covariate)[self.first_row]

    def members(self, condition: Covariate | None) -> np.ndarray:
        return self.model.population.members(condition)[self.first_row]

    @cached_property
    def group(self) -> np.ndarray:
        return self.model.contacts.group[self.first_row]

    def snapshots(self, last_step: int) -> np.ndarray:
        """Which of a changing network's matrices each step uses."""
        network = self.model.contacts.network
        return network.snapshots(last_step) if network else np.zeros(last_step + 1, np.int64)

    def mixing(self, tally: Tally, snapshot: int) -> Mixing:
        """What `nearby` adds up."""
        members, network = self.members(tally.condition), self.model.layers[tally.layer].network
        if network is None:
            counted = np.flatnonzero(members)
            return Mixing(int(self.group.max()) + 1, self.group[counted], counted, np.ones(len(counted)), self.group)
        edges = network.matrices[snapshot].tocoo()
        kept = members[edges.col]
        return Mixing(len(self), edges.row[kept], edges.col[kept], edges.data[kept], self.group)

    @cached_property
    def columns(self) -> list[str]:
        return describing_columns(self.model)


def describing_columns(model: Model) -> list[str]:
    """The population's columns that tell cohorts apart."""
    used = [name.name for covariate in distinctions(model) for name in find(Name, covariate.formula)]
    return [name for name in dict.fromkeys([*model.contacts.columns, *used]) if model.population.has(name)]


def conditions(model: Model) -> list[Covariate]:
    """Those under which the model counts agents."""
    tallies = find(Tally, *model.dynamics, *model.derived.values())
    return list(dict.fromkeys(tally.condition for tally in tallies if tally.condition is not None))


def distinctions(model: Model) -> list[Covariate]:
    return list(dict.fromkeys([*find(Covariate, *model.dynamics), *conditions(model)]))


def find_cohorts(model: Model) -> Cohorts:
    columns = [model.contacts.group, *(model.covariate(covariate) for covariate in distinctions(model))]
    return Cohorts(model, label_rows(columns, len(model.population.counts)))


def describe_rows(model: Model, columns: list[str], rows: np.ndarray) -> str:
    """A label such as `role = crew, age 18 to 59` for some rows of the population."""
    parts = []
    for name in columns:
        values = np.unique(model.population.column(name)[rows]).tolist()
        if len(values) == 1:
            parts.append(f"{name} = {values[0]:.6g}" if isinstance(values[0], float) else f"{name} = {values[0]}")
        elif model.population.is_text(name):
            parts.append(f"{name} = {' or '.join(values[:3])}{' or others' if len(values) > 3 else ''}")
        else:
            parts.append(f"{name} {values[0]:.4g} to {values[-1]:.4g}")
    return ", ".join(parts) or "all"
