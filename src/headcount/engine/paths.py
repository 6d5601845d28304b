"""Hidden paths, and the value of any expression along them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from headcount.engine.cohorts import Cohorts
from headcount.engine.layout import by_source
from headcount.model.evaluate import Lookup, evaluate
from headcount.model.expressions import ANY_STATE, Covariate, Expr, Series, Tally, find
from headcount.model.rules import Move


@dataclass(frozen=True, eq=False)
class Paths:
    """`initial[run, cohort, state]` agents at step 0, then `flows[run, step, cohort, move]`, 0 at step 0."""

    cohorts: Cohorts
    values: np.ndarray
    initial: np.ndarray
    flows: np.ndarray

    @property
    def moves(self) -> list[Move]:
        return by_source(self.cohorts.model.moves, self.cohorts.model.states)

    @property
    def last_step(self) -> int:
        return self.flows.shape[1] - 1

    def _incidence(self, end: str) -> np.ndarray:
        """[move, state]: 1 where the state is that end of the move."""
        states = self.cohorts.model.states
        return np.eye(len(states))[[states.index(getattr(move, end)) for move in self.moves]]

    @cached_property
    def entries(self) -> np.ndarray:
        """[run, step, cohort, state]"""
        return self.flows @ self._incidence("target")

    @cached_property
    def counts(self) -> np.ndarray:
        """[run, step, cohort, state]"""
        changes = self.entries - self.flows @ self._incidence("source")
        return np.maximum(self.initial[:, None] + np.cumsum(changes, axis=1), 0)

    def tally(self, tally: Tally) -> np.ndarray:
        """[run, step, 1], or [run, step, cohort] for a tally that differs between agents."""
        if tally.kind == "nearby":
            return self._nearby(tally)
        cohorts, state = self.cohorts, self.cohorts.model.states.index(tally.state)
        members = cohorts.members(tally.condition).astype(float)
        if tally.kind == "count":
            return self.counts[..., state] @ members[:, None]
        so_far = np.cumsum(self.entries[..., state] @ members[:, None], axis=1)
        if tally.kind == "ever":
            return so_far + self.initial[:, None, :, state] @ members[:, None]
        return so_far - so_far[:, cohorts.model.reports.window_starts(tally.window, self.last_step)]

    def _nearby(self, tally: Tally) -> np.ndarray:
        from scipy.sparse import csr_array

        cohorts, states = self.cohorts, self.cohorts.model.states
        counted = self.counts.sum(axis=-1) if tally.state == ANY_STATE else self.counts[..., states.index(tally.state)]
        nearby, snapshots = np.empty_like(counted), cohorts.snapshots(self.last_step)
        for snapshot in np.unique(snapshots):
            mixing, part = cohorts.mixing(tally.condition, snapshot), counted[:, snapshots == snapshot]
            matrix = csr_array((mixing.weight, (mixing.row, mixing.cohort)), shape=(mixing.sums, len(cohorts)))
            nearby[:, snapshots == snapshot] = (matrix @ part.reshape(-1, len(cohorts)).T)[mixing.seen].T.reshape(
                part.shape
            )
        return nearby

    def lookup(self, *, by_row: bool = False) -> Lookup:
        """Leaves as [run, step, cohort], or with the population's rows on the last axis."""
        model = self.cohorts.model

        def value(leaf: Expr) -> Any:
            if isinstance(leaf, Tally):
                tally = self.tally(leaf)
                return tally[..., self.cohorts.of_row] if by_row and leaf.kind == "nearby" else tally
            if isinstance(leaf, Covariate):
                return model.covariate(leaf) if by_row else self.cohorts.covariate(leaf)
            if isinstance(leaf, Series):
                return model.reports.series(leaf, self.last_step)[:, None]
            return model.parameters.lookup(self.values[:, None, None])(leaf)

        return value

    def take(self, runs: slice) -> Paths:
        return Paths(self.cohorts, self.values[runs], self.initial[runs], self.flows[runs])

    def by_step(self, expr: Expr) -> np.ndarray:
        """[run, step]. What differs between agents is averaged over them."""
        runs, steps, counts = len(self.values), self.last_step + 1, self.cohorts.model.population.counts
        if not find(Covariate, expr) and all(tally.kind != "nearby" for tally in find(Tally, expr)):
            return np.broadcast_to(evaluate(expr, self.lookup()), (runs, steps, 1))[..., 0]
        each = (evaluate(expr, self.take(slice(run, run + 1)).lookup(by_row=True)) for run in range(runs))
        return np.vstack([np.broadcast_to(values, (1, steps, len(counts))) @ counts / counts.sum() for values in each])


def paths_of_agents(cohorts: Cohorts, values: np.ndarray, states: np.ndarray, cohort_of: np.ndarray) -> Paths:
    """From each agent's state, as `states[run, step, agent]`."""
    names, size = cohorts.model.states, len(cohorts)
    moves = by_source(cohorts.model.moves, names)
    runs, steps, _ = states.shape
    move_of = np.zeros((len(names), len(names)), np.int64)
    for number, move in enumerate(moves):
        move_of[names.index(move.source), names.index(move.target)] = number
    initial, flows = np.zeros((runs, size, len(names))), np.zeros((runs, steps, size, len(moves)))
    np.add.at(initial, (np.arange(runs)[:, None], cohort_of, states[:, 0]), 1.0)
    run, step, agent = np.nonzero(states[:, 1:] != states[:, :-1])
    np.add.at(
        flows, (run, step + 1, cohort_of[agent], move_of[states[run, step, agent], states[run, step + 1, agent]]), 1.0
    )
    return Paths(cohorts, values, initial, flows)


def path_width(cohorts: Cohorts) -> int:
    """How many edges the kernels record at each step."""
    model = cohorts.model
    return len(cohorts) * max(len(model.moves), len(model.placements) + len(model.initial_moves))


def read_paths(cohorts: Cohorts, values: np.ndarray, recorded: np.ndarray) -> Paths:
    """From the kernels' `recorded[run, step, edge]`."""
    model, size = cohorts.model, len(cohorts)
    runs, steps, _ = recorded.shape
    initial = np.zeros((runs, size, len(model.states)))
    stages = [*([item.state] for item in model.placements), [move.target for move in model.initial_moves]]
    first = 0
    for targets in stages:
        placed = recorded[:, 0, first : first + size * len(targets)].reshape(runs, size, len(targets))
        initial[..., [model.states.index(state) for state in targets]] = placed
        first += size * len(targets)
    initial[..., 0] = cohorts.sizes - initial.sum(axis=-1)
    flows = recorded[..., : size * len(model.moves)].reshape(runs, steps, size, len(model.moves)).astype(float)
    flows[:, 0] = 0
    return Paths(cohorts, values, initial, flows)
