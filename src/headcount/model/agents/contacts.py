"""Who meets whom."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError, located
from headcount.model.agents.generators import generate
from headcount.model.agents.network import Network, read_network
from headcount.model.agents.population import Population, label_rows
from headcount.model.clock import Clock
from headcount.model.schema import ModelFile, as_list


@dataclass(frozen=True, eq=False)
class Contacts:
    """Each row of the population mixes with everyone in its `group`, itself included.

    On a network each agent is a group of its own, and meets its neighbours instead.
    """

    group: np.ndarray
    columns: tuple[str, ...] = ()
    network: Network | None = None
    notes: list[str] = field(default_factory=list)
    # Whether agents can be absent, and whether their number can change.
    visiting: bool = False
    growing: bool = False

    @property
    def everyone_mixes(self) -> bool:
        return not self.columns and self.network is None and not self.visiting

    @property
    def changing(self) -> bool:
        """Whether the number of an agent's contacts changes from step to step."""
        return self.visiting or self.growing or (self.network is not None and self.network.schedule is not None)

    @property
    def description(self) -> str:
        if self.network is not None:
            degrees, steps = np.diff(self.network.average.indptr), len(self.network.matrices) - 1
            return (
                f"a network of {degrees.sum() // 2:,} pairs{f', met over {steps:,} steps' * (steps > 0)}; "
                f"{degrees.mean():.3g} contacts on average, and {(degrees == 0).sum():,} agents with none"
            )
        if not self.columns:
            return "everyone mixes"
        return f"mixing within {self.group.max() + 1:,} groups, by {', '.join(self.columns)}"

    def totals(self, population: Population) -> np.ndarray:
        """For each row, the number or total weight of an agent's contacts."""
        if self.network is not None:
            return self.network.average.sum(axis=1)
        return np.bincount(self.group, population.counts)[self.group]


def read_contacts(spec: ModelFile, population: Population, clock: Clock, folder: Path) -> Contacts:
    section, rows = spec.contacts, len(population.counts)
    kinds = [key for key in ("within", "edges", "network") if getattr(section, key) is not None]
    if len(kinds) > 1:
        raise InputError(f"[contacts]: give only one of {' and '.join(kinds)}.")
    for key in sorted(section.model_fields_set - {*kinds, "present"}) if kinds != ["edges"] else ():
        raise InputError(f'[contacts] {key}: this describes a list of edges. Add edges = "contacts.csv", or remove it.')
    changes: Any = {"visiting": section.present is not None, "growing": spec.population is None or bool(spec.offspring)}
    if kinds in ([], ["within"]):
        columns = tuple(as_list(section.within))
        with located("[contacts] within"):
            return Contacts(label_rows([population.column(name) for name in columns], rows), columns, **changes)
    notes: list[str] = []
    with located(f"[contacts] {kinds[0]}"):
        if (population.counts != 1).any():
            raise InputError("a network needs one row of the population for each agent. Remove [population] count.")
        if section.network is not None:
            network = Network((generate(section.network, rows),))
        else:
            has_ids = spec.population is not None and spec.population.id is not None
            network = read_network(section, population, has_ids, clock, folder, notes)
    return Contacts(np.arange(rows), (), network, notes, **changes)
