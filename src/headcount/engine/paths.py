"""Hidden paths, and the value of any expression along them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.flowchart import Flowchart
from headcount.model.formulas.evaluate import Lookup, evaluate
from headcount.model.formulas.expressions import ANY_STATE, Covariate, Expr, Series, Tally, find
from headcount.model.totals import RUNNING_TOTALS
from headcount.process.cohorts import Cohorts


@dataclass(frozen=True, eq=False)
class Paths:
    """`initial[run, cohort, compartment]` agents at step 0, then `flows[run, step, cohort, arrow]`, 0 at step 0.

    `drift` is [run, step, quantity].
    """

    cohorts: Cohorts
    values: np.ndarray
    initial: np.ndarray
    flows: np.ndarray
    drift: np.ndarray

    @property
    def chart(self) -> Flowchart:
        return self.cohorts.model.flowchart

    @property
    def last_step(self) -> int:
        return self.flows.shape[1] - 1

    def _accumulate(self, weights: np.ndarray) -> np.ndarray:
        """[run, step, cohort, column], for `weights[compartment, column]`."""
        changes = _times(self.flows, self.chart.step_changes @ weights)
        return np.maximum((self.initial @ weights)[:, None] + np.cumsum(changes, axis=1), 0)

    @cached_property
    def counts(self) -> np.ndarray:
        """[run, step, cohort, state]"""
        return np.maximum((self.initial @ self.chart.membership)[:, None] + np.cumsum(self._by_state[None], axis=1), 0)

    @cached_property
    def _by_state(self) -> dict[Any, np.ndarray]:
        """[run, step, cohort, state]: its change, under None, and what each kind of total adds. One pass gives all."""
        changes = self.chart.step_changes @ self.chart.membership
        ways = {None: changes} | {kind.added: kind.added(changes) for kind in RUNNING_TOTALS.values()}
        return dict(zip(ways, np.split(_times(self.flows, np.hstack([*ways.values()])), len(ways), -1), strict=True))

    @cached_property
    def occupancy(self) -> np.ndarray:
        """[run, step, cohort, compartment]"""
        return self._accumulate(np.eye(len(self.chart)))

    def tally(self, tally: Tally) -> np.ndarray:
        """[run, step, 1], or [run, step, cohort] for a tally that differs between agents."""
        model = self.cohorts.model
        if tally.kind == "drift":
            return self.drift[..., [[drift.name for drift in model.drifts].index(tally.state)]]
        if tally.kind == "nearby":
            return self._nearby(tally)
        members = self.cohorts.members(tally.condition).astype(float)[:, None]
        if tally.state == ANY_STATE:
            return self.counts.sum(axis=-1) @ members
        state = model.states.index(tally.state)
        if tally.kind == "count":
            return self.counts[..., state] @ members
        added, restarts, _ = RUNNING_TOTALS[tally.kind]
        so_far = np.cumsum(self._by_state[added][..., state] @ members, axis=1)
        if not restarts:
            return so_far + self.counts[:, :1, :, state] @ members
        return so_far - so_far[:, model.reports.window_starts(tally.window, self.last_step)]

    def _nearby(self, tally: Tally) -> np.ndarray:
        from scipy.sparse import csr_array

        cohorts, among = self.cohorts, self.chart.within(tally.state, present_only=True)
        counted = self._accumulate(np.isin(np.arange(len(self.chart)), among)[:, None] * 1.0)[..., 0]
        nearby, snapshots = np.empty_like(counted), cohorts.snapshots(self.last_step)
        for snapshot in np.unique(snapshots):
            mixing, part = cohorts.mixing(tally, snapshot), counted[:, snapshots == snapshot]
            matrix = csr_array((mixing.weight, (mixing.row, mixing.cohort)), shape=(mixing.sums, len(cohorts)))
            sums = matrix @ part.reshape(-1, len(cohorts)).T
            nearby[:, snapshots == snapshot] = sums[mixing.seen].T.reshape(part.shape)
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

    def seen_by_rules(self, expr: Expr) -> np.ndarray:
        """[run, step, cohort]: its value for the moves into each step, which see the counts of the step before."""
        lookup, before = self.lookup(), np.maximum(np.arange(self.last_step + 1) - 1, 0)

        def value(leaf: Expr) -> Any:
            return lookup(leaf)[:, before] if isinstance(leaf, Tally) and leaf.kind != "drift" else lookup(leaf)

        return np.broadcast_to(evaluate(expr, value), self.flows.shape[:3])

    def within(self, model: Model) -> Paths:
        """The same paths on the flowchart of that model, which has every compartment and arrow that they can use."""
        if model is self.cohorts.model:
            return self
        # A longer table lacks the arrows of presence within a shorter one's last compartment only if the stay is a
        # constant distribution. Then only the horizon cut the table short, and no path lasts long enough to take them.
        taken = np.flatnonzero(self.flows.any(axis=(0, 1, 2))).tolist()
        chart, (compartments, arrows) = model.flowchart, self.chart.places_in(model.flowchart, taken)
        initial = np.zeros((*self.initial.shape[:-1], len(chart)))
        flows = np.zeros((*self.flows.shape[:-1], len(chart.steps)))
        initial[..., compartments], flows[..., arrows] = self.initial, self.flows[..., taken]
        return replace(self, cohorts=replace(self.cohorts, model=model), initial=initial, flows=flows)

    def take(self, runs: slice | np.ndarray) -> Paths:
        return Paths(self.cohorts, self.values[runs], self.initial[runs], self.flows[runs], self.drift[runs])

    def by_step(self, expr: Expr) -> np.ndarray:
        """[run, step]. What differs between agents is averaged over them."""
        runs, steps, counts = len(self.values), self.last_step + 1, self.cohorts.model.population.counts
        if not find(Covariate, expr) and all(tally.kind != "nearby" for tally in find(Tally, expr)):
            return np.broadcast_to(evaluate(expr, self.lookup()), (runs, steps, 1))[..., 0]
        each = (evaluate(expr, self.take(slice(run, run + 1)).lookup(by_row=True)) for run in range(runs))
        return np.vstack([np.broadcast_to(values, (1, steps, len(counts))) @ counts / counts.sum() for values in each])


def join_paths(parts: Sequence[Paths]) -> Paths:
    """One after another, in the most room that any of them needed."""
    if len(parts) == 1:
        return parts[0]
    model = max((part.cohorts.model for part in parts), key=lambda model: model.room)
    parts = [part.within(model) for part in parts]
    names = ("values", "initial", "flows", "drift")
    return Paths(parts[0].cohorts, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def _times(flows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`flows @ matrix` as one product, where NumPy would make one for each run and step."""
    return (flows.reshape(math.prod(flows.shape[:-1]), len(matrix)) @ matrix).reshape(*flows.shape[:-1], -1)


def paths_of_agents(cohorts: Cohorts, by_class: Paths, places: np.ndarray, cohort_of: np.ndarray) -> Paths:
    """From the paths of their classes, and each agent's compartment as `places[run, step, agent]`."""
    chart, (runs, steps, _) = by_class.chart, places.shape
    arrow_of = np.zeros((len(chart), len(chart)), np.int64)
    for number, arrow in enumerate(chart.steps):
        arrow_of[arrow.source, arrow.target] = number
    initial, flows = np.zeros((runs, len(cohorts), len(chart))), np.zeros((runs, steps, len(cohorts), len(chart.steps)))
    np.add.at(initial, (np.arange(runs)[:, None], cohort_of, places[:, 0]), 1.0)
    run, step, agent = np.nonzero(places[:, 1:] != places[:, :-1])
    taken = arrow_of[places[run, step, agent], places[run, step + 1, agent]]
    np.add.at(flows, (run, step + 1, cohort_of[agent], taken), 1.0)
    return Paths(cohorts, by_class.values, initial, flows, by_class.drift)


def path_width(cohorts: Cohorts) -> int:
    """How many numbers the kernels record at each step: see `records.py`."""
    model, chart = cohorts.model, cohorts.model.flowchart
    return len(cohorts) * max(len(chart.steps), len(model.placements) + len(chart.start)) + len(model.drifts)
