"""Who the agents are: one row for each agent, or for each kind of agent."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from headcount.errors import InputError, located
from headcount.model.agents.agent_tables import read_agents
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Name
from headcount.model.schema import MAX_AGENTS, PopulationSection
from headcount.tables import Table
from headcount.tables.diagnostics import note_unused_sizes

MAX_DISTINCT = 50_000_000


@dataclass(eq=False)
class Population:
    """`counts[row]` agents share each row's covariates. Rows keep the user's order."""

    counts: np.ndarray
    ids: np.ndarray
    table: Table | None = None
    columns_in_use: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def one_row_each(self) -> Population:
        """The same agents, numbered from 1, where only their number was given."""
        if self.table is not None:
            return self
        if self.size > MAX_DISTINCT:
            raise InputError(f"[population] size: a network may have at most {MAX_DISTINCT:,} agents.")
        return Population(np.ones(self.size, np.int64), _numbered(self.size))

    @property
    def headers(self) -> list[str]:
        return [] if self.table is None else self.table.headers

    def has(self, name: str) -> bool:
        return self.table is not None and self.table.find(name) is not None

    def column(self, name: str) -> np.ndarray:
        """A covariate: floats, or text. Only columns in use are read, so the others may hold anything."""
        if self.table is None:
            raise InputError(f"{name!r} must be a column of the population. Give [population] a file.")
        if name not in self.columns_in_use:
            self.columns_in_use[name] = self.table.covariate(name)
        return self.columns_in_use[name]

    def is_text(self, name: str) -> bool:
        return self.column(name).dtype.kind != "f"

    def levels(self, name: str) -> list[str | float]:
        """A column's distinct values: numbers rising, text as it first appears."""
        values = self.column(name)
        return (pd.unique(values) if self.is_text(name) else np.unique(values)).tolist()

    def values(self, covariate: Covariate) -> np.ndarray:
        def lookup(leaf: Expr) -> np.ndarray:
            assert isinstance(leaf, Name)
            return self.column(leaf.name)

        return np.broadcast_to(evaluate(covariate.formula, lookup), self.counts.shape).astype(float)

    def members(self, condition: Covariate | None) -> np.ndarray:
        return np.ones(len(self.counts), bool) if condition is None else self.values(condition) != 0


def label_rows(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """Number the distinct combinations of `columns`, in order of first appearance."""
    labels = np.zeros(rows, np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.factorize(labels * len(distinct) + codes)[0] if labels.any() else codes
    return labels


def _numbered(rows: int) -> np.ndarray:
    return np.arange(1, rows + 1).astype(f"U{len(str(rows))}")


def level_text(level: str | float) -> str:
    return level if isinstance(level, str) else f"{level:.12g}"


def read_population(section: PopulationSection | None, folder: Path, names_in_use: Collection[str]) -> Population:
    if section is None:
        return Population(np.array([0]), np.array(["all"]))
    if section.file is None:
        if section.size is None:
            raise InputError('[population]: give size = 1000, or file = "people.csv".')
        for key in sorted(section.model_fields_set & {"id", "count", "where", "columns"}):
            raise InputError(f'[population] {key}: this is about the columns of a file. Add file = "people.csv".')
        return Population(np.array([section.size]), np.array(["all"]))
    table, id_column = read_agents(section, folder, names_in_use)
    if section.count is None and id_column is None:
        note_unused_sizes(table, list(names_in_use))
    population = Population(_read_counts(table, section.count), _read_ids(table, id_column), table)
    if not 1 <= population.counts.sum(dtype=float) <= MAX_AGENTS:
        raise InputError(f"[population] file: {table.name} must hold between 1 and {MAX_AGENTS:,} agents.")
    if section.size not in (None, population.size):
        raise InputError(
            f"[population] size: this is {section.size:,} but {table.name} holds {population.size:,} agents. "
            "Remove size, or name the column of numbers with count."
        )
    return population


def _read_counts(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(table), np.int64)
    with located("[population] count"):
        counts = table.numbers(column, counts=True)
        table.refuse(np.isnan(counts), f"{column!r} is empty. Give the number of agents, or 0.")
    return np.minimum(counts, MAX_AGENTS + 1).astype(np.int64)


def _read_ids(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return _numbered(len(table))
    with located("[population] id"):
        ids = table.text(column)
        table.refuse(ids == "", f"{column!r} is empty. Give every agent an id.")
        for row in np.flatnonzero(pd.Index(ids, dtype=object).duplicated())[:1]:
            raise InputError(f"{table.place(row)}: the id {str(ids[row])!r} is used twice. Ids must differ.")
    return ids
