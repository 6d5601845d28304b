"""Cohorts: agents whom the model cannot tell apart, so that their moves can be drawn at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from headcount.model import Model
from headcount.model.expressions import Covariate, Name, Tally, find
from headcount.model.population import label_rows, level_text


@dataclass(frozen=True, eq=False)
class Cohorts:
    """`of_row` gives the cohort of each row of the population; `first_row` goes the other way."""

    model: Model
    of_row: np.ndarray
    first_row: np.ndarray
    sizes: np.ndarray
    splitters: tuple[Covariate, ...]

    def __len__(self) -> int:
        return len(self.sizes)

    def covariate(self, covariate: Covariate) -> np.ndarray:
        return self.model.covariate(covariate)[self.first_row]

    def members(self, condition: Covariate | None) -> np.ndarray:
        return self.model.population.members(condition)[self.first_row]

    @cached_property
    def group(self) -> np.ndarray:
        return self.model.contacts.group[self.first_row]

    @cached_property
    def columns(self) -> list[str]:
        """The population's columns that tell cohorts apart."""
        used = [name.name for covariate in self.splitters for name in find(Name, covariate.formula)]
        return [
            name for name in dict.fromkeys([*self.model.contacts.columns, *used]) if self.model.population.has(name)
        ]


def find_cohorts(model: Model) -> Cohorts:
    tallies = find(Tally, *model.dynamics, *model.derived.values())
    conditions = [tally.condition for tally in tallies if tally.condition is not None]
    splitters = tuple(dict.fromkeys([*find(Covariate, *model.dynamics), *conditions]))
    columns = [model.contacts.group, *(model.covariate(covariate) for covariate in splitters)]
    of_row = label_rows(columns, len(model.population.counts))
    first_row = np.unique(of_row, return_index=True)[1]
    sizes = np.bincount(of_row, model.population.counts).astype(np.int64)
    return Cohorts(model, of_row, first_row, sizes, splitters)


def describe_rows(model: Model, columns: list[str], rows: np.ndarray) -> str:
    """A label such as `role = crew, age 18 to 59` for some rows of the population."""
    parts = []
    for name in columns:
        values = np.unique(model.population.column(name)[rows]).tolist()
        if len(values) == 1:
            parts.append(f"{name} = {level_text(values[0])}")
        elif model.population.is_text(name):
            parts.append(f"{name} = {' or '.join(values[:3])}{' or others' if len(values) > 3 else ''}")
        else:
            parts.append(f"{name} {values[0]:.4g} to {values[-1]:.4g}")
    return ", ".join(parts) or "all"
