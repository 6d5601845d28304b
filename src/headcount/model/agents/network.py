"""Contact networks from edge lists, NetworkX graphs and matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.model.agents.edge_lists import find_agents, open_edges
from headcount.model.agents.generators import undirected
from headcount.model.agents.population import Population
from headcount.model.clock import MAX_STEPS, Clock, is_dated, parse_duration
from headcount.model.files import locate
from headcount.model.schema import ContactsSection, is_graph
from headcount.tables import Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Each step with edges has its own matrix, whose index grows with the agents.
MAX_AGENT_SNAPSHOTS = 500_000_000


@dataclass(frozen=True, eq=False)
class Network:
    """Symmetric weights between agents. Where they change, step t uses `matrices[schedule[t]]`.

    Matrix 0 is then empty, and serves the steps that have no edges.
    """

    matrices: tuple[csr_array, ...]
    schedule: np.ndarray | None = None
    cycle: bool = False

    def snapshots(self, last_step: int) -> np.ndarray:
        steps = np.arange(last_step + 1)
        if self.schedule is None:
            return np.zeros_like(steps)
        last = len(self.schedule) - 1
        return self.schedule[(steps - 1) % last + 1 if self.cycle else np.where(steps <= last, steps, 0)]

    @cached_property
    def average(self) -> csr_array:
        if self.schedule is None:
            return self.matrices[0]
        return sum(self.matrices[1:], start=self.matrices[0]) / (len(self.schedule) - 1)


def read_network(
    section: ContactsSection, population: Population, has_ids: bool, clock: Clock, folder: Path, notes: list[str]
) -> Network:
    source, agents = section.edges, len(population.counts)
    if is_graph(source) and not hasattr(source, "adjacency"):
        return Network((_from_matrix(source, agents, notes),))
    if is_graph(source):
        source, section = _from_graph(source, section)
    named = [name for name in (section.weight, section.time) if name]
    table = open_edges(locate(source, folder), section, population.ids)
    ends = section.ends or [name for name in table.headers if name not in map(table.find, named)][:2]
    one, other = find_agents(table, ends, population.ids, has_ids)
    weights = _read_weights(table, section.weight)
    steps = _read_steps(table, section, clock) if section.time else np.ones(len(table), np.int64)
    for wrong, what in ((one == other, "from an agent to itself"), (steps < 1, "at or before the model's start")):
        if wrong.any():
            table.note(f"left out {wrong.sum():,} edges {what}, the first at {table.place(int(wrong.argmax()))}.")
    edges = pd.DataFrame({"one": one, "other": other, "weight": weights, "step": steps})[(one != other) & (steps >= 1)]
    edges = _without_repeats(edges, section.combine or ("sum" if section.weight else "once"), table)
    unused = [name for name in table.headers if name not in map(table.find, [*ends, *named])]
    if unused and not named:
        table.note(f"every edge has weight 1. To use the column {unused[0]!r}, name it with weight or time.")
    notes += table.notes
    return _assemble(edges, agents, section)


def _from_matrix(source: Any, agents: int, notes: list[str]) -> csr_array:
    from scipy.sparse import coo_array

    if source.shape != (agents, agents):
        raise InputError(
            f"the matrix must have a row and a column for each of the {agents:,} agents, not {source.shape}."
        )
    matrix = coo_array(source, dtype=float)
    if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise InputError("the matrix has weights that are negative or missing. Make them 0 or more.")
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError("the matrix is not symmetric, but contacts are mutual. Pass matrix + matrix.T.")
    if matrix.diagonal().any():
        notes.append("The diagonal of the contact matrix was left out: an agent is not its own contact.")
    upper = (matrix.row < matrix.col) & (matrix.data > 0)
    return undirected(agents, matrix.row[upper], matrix.col[upper], matrix.data[upper])


def _from_graph(graph: Any, section: ContactsSection) -> tuple[pd.DataFrame, ContactsSection]:
    """As an edge list. As in NetworkX itself, the attribute `weight` is used where it is there."""
    if graph.is_directed():
        raise InputError("the graph is directed, but contacts are mutual. Pass graph.to_undirected().")
    if section.time or not graph.number_of_edges():
        raise InputError("a graph must have edges, and cannot give them times. For timed edges pass a table.")
    edges = graph.edges(data=section.weight or "weight", default=1)
    rows = [(str(one), str(other), weight) for one, other, weight in edges]
    return pd.DataFrame(rows, columns=["one", "other", "weight"]), ContactsSection.model_construct(weight="weight")


def _read_weights(table: Table, name: str | None) -> np.ndarray:
    if name is None:
        return np.ones(len(table))
    weights = table.numbers(name)
    table.refuse(~((weights >= 0) & (weights < 1e30)), "the weight is missing or negative. Make it 0 or more.")
    return weights


def _read_steps(table: Table, section: ContactsSection, clock: Clock) -> np.ndarray:
    """An edge acts in the step that ends at its time, or else next after it."""
    assert section.time is not None
    times = table.times(section.time)
    if section.time_unit is not None and not is_dated(times):
        position = np.round(times * parse_duration(section.time_unit) / clock.step, 6)
    else:
        position = clock.position(times)
    if not 0 < position.max(initial=0) <= MAX_STEPS:
        raise InputError(
            f"the edges' times run to step {position.max(initial=0):,.0f} of the model. If they count something else "
            'from its start, say what with time_unit = "second".'
        )
    return np.ceil(position).astype(np.int64)


def _without_repeats(edges: pd.DataFrame, combine: str, table: Table) -> pd.DataFrame:
    """A list that gives every edge in both directions means each once. Other repeats follow `combine`."""
    forward = (edges["one"] < edges["other"]).to_numpy()
    ends = edges[["one", "other"]].to_numpy()
    edges = edges.assign(one=ends.min(axis=1), other=ends.max(axis=1))
    if len(edges) and 2 * forward.sum() == len(edges):
        there, back = (edges[side].sort_values(list(edges)).to_numpy() for side in (forward, ~forward))
        if (there == back).all():
            table.note("every edge is listed in both directions, and was counted once.")
            edges = edges[forward]
    repeats = edges.duplicated(["one", "other", "step"])
    if repeats.any():
        done = "counted once" if combine == "once" else "added together"
        table.note(f'{repeats.sum():,} edges repeat a pair, and were {done} (combine = "{combine}").')
    return edges[~repeats] if combine == "once" else edges


def _assemble(edges: pd.DataFrame, agents: int, section: ContactsSection) -> Network:
    def matrix(part: pd.DataFrame) -> csr_array:
        return undirected(agents, *(part[name].to_numpy() for name in ("one", "other", "weight")))

    if not section.time or not len(edges):
        return Network((matrix(edges),))
    steps = np.unique(edges["step"])
    if len(steps) * agents > MAX_AGENT_SNAPSHOTS:
        raise InputError(
            f"the edges fall in {len(steps):,} steps, too many for {agents:,} agents. Lengthen [time] step."
        )
    schedule = np.zeros(steps[-1] + 1, np.int64)
    schedule[steps] = np.arange(1, len(steps) + 1)
    return Network((matrix(edges[:0]), *(matrix(part) for _, part in edges.groupby("step"))), schedule, section.cycle)
