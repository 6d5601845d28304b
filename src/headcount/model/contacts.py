"""Who meets whom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.errors import located
from headcount.model.population import Population, label_rows
from headcount.model.schema import ContactsSection


@dataclass(frozen=True, eq=False)
class Contacts:
    """Each row of the population mixes with everyone in its `group`, itself included."""

    group: np.ndarray
    columns: tuple[str, ...] = ()

    @property
    def everyone_mixes(self) -> bool:
        return not self.columns

    @property
    def description(self) -> str:
        if self.everyone_mixes:
            return "everyone mixes"
        return f"mixing within {self.group.max() + 1:,} groups, by {', '.join(self.columns)}"

    def totals(self, population: Population) -> np.ndarray:
        """For each row, the number of an agent's contacts."""
        return np.bincount(self.group, population.counts)[self.group]


def read_contacts(section: ContactsSection, population: Population) -> Contacts:
    columns = (section.within,) if isinstance(section.within, str) else tuple(section.within or ())
    with located("[contacts] within"):
        values = [population.column(name) for name in columns]
    return Contacts(label_rows(values, len(population.counts)), columns)
