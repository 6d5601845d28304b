"""A model as a hidden Markov process: the one description that simulation, every filter, tracking and scenarios read.

The *state* x is three named blocks:

    counts   [cohort, compartment]   agents
    drift    [quantity]              drifting values
    totals   [total]                 running totals of moves, such as `entered(I)`

A formula sees the state only through *terms*, each a weighted sum over one block. Before step 0 the `placements` are
drawn. Then every step t goes in this order, which `engine/step.py` carries out:

    1. drift_t     ~ drifting[t](terms of x_{t-1})
    2. flows u_t   ~ stages[t](terms of x_{t-1}, with drift_t)
    3. x_t         = K_t x_{t-1} + B' u_t
    4. reports y_t ~ reports(terms of x_t)

B is the stoichiometry: what one agent on each arrow adds to the state. K_t is 1 except for the totals that restart.
Step 0 has a drifting node and a stage of its own, and all later steps share a second pair.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from headcount.model import Model
from headcount.model.formulas.expressions import Expr, Series, Tally, call, combine, find, rewrite
from headcount.model.rules import Observation
from headcount.model.totals import RUNNING_TOTALS, restarts
from headcount.process import nodes
from headcount.process.cohorts import Cohorts

Block = Literal["counts", "drift", "totals"]
# A reporting interval: the step after which it starts, and the step of its report.
Window = tuple[int, int]


class Entries(NamedTuple):
    """Part of a sparse matrix with a column for each place in one block. `place` has an array for each of its axes."""

    block: Block
    row: np.ndarray
    place: tuple[np.ndarray, ...]
    weight: np.ndarray

    @staticmethod
    def of(block: Block, row: object, place: tuple[object, ...], weight: object = 1.0) -> Entries:
        """From arguments that broadcast together."""
        rows, weights, *places = map(np.ravel, np.broadcast_arrays(*map(np.asarray, (row, weight, *place))))
        return Entries(block, rows, tuple(places), weights)


class Term(NamedTuple):
    """One sum for everyone; or for a mixing term, several, and which of them each cohort has `seen`."""

    sums: int
    entries: Entries
    seen: np.ndarray


class Process:
    """Over steps 0 to `last_step`. Unless `observed`, it has no reports. A `readout` is any further formulas wanted."""

    def __init__(self, cohorts: Cohorts, last_step: int, *, observed: bool, readout: Sequence[Expr] = ()) -> None:
        self.cohorts, self.model, self.chart = cohorts, cohorts.model, cohorts.model.flowchart
        self.last_step, model = last_step, cohorts.model
        self.observations = model.observations if observed else []
        self._windows = {item.name: _deal_windows(model, item.name, last_step) for item in self.observations}

        self.placements = [nodes.placing(model, placement) for placement in model.placements]
        self.drifting = (
            nodes.drifting(model.drifts, [drift.initial for drift in model.drifts]),
            nodes.drifting(model.drifts, [drift.next for drift in model.drifts]),
        )
        self.stages = nodes.stage(self.chart.start), nodes.stage(self.chart.steps)
        self.reports = [nodes.report(item, partial(self._over_windows, item.name)) for item in self.observations]
        self.readout = nodes.Node(tuple(self._over_windows("", expr) for expr in readout))

    @cached_property
    def formulas(self) -> list[Expr]:
        """Their order sets that of the totals and the series, which a track's checkpoint holds by position."""
        return [
            *(item for node in (*self.stages, *self.drifting) for item in node.formulas),
            *self.stages[1].litters,
            *(item for node in self.placements for item in node.formulas),
            *(item for node in self.reports for item in (*node.formulas, *node.smooth)),
            *self.readout.formulas,
        ]

    @cached_property
    def totals(self) -> list[Tally]:
        return [tally for tally in find(Tally, *self.formulas) if tally.kind in RUNNING_TOTALS]

    @cached_property
    def blank(self) -> dict[Block, np.ndarray]:
        """Each block before anyone is placed, when every agent is in the first state."""
        sizes, first = self.cohorts.sizes, self.model.states[0]
        totals = [
            sizes[self.cohorts.members(total.condition)].sum() * (total.state == first and not restarts(total))
            for total in self.totals
        ]
        counts = np.outer(sizes, self.chart.unplaced)
        return {"counts": counts, "drift": np.zeros(len(self.model.drifts)), "totals": np.array(totals, float)}

    def term(self, tally: Tally, snapshot: int = 0) -> Term:
        """`snapshot` says which of a changing network's matrices is in force."""
        same = np.zeros(len(self.cohorts), np.int64)
        if tally.kind == "drift":
            return Term(
                1, Entries.of("drift", 0, ([item.name for item in self.model.drifts].index(tally.state),)), same
            )
        if tally.kind in RUNNING_TOTALS:
            return Term(1, Entries.of("totals", 0, (self.totals.index(tally),)), same)
        parts = np.array(self.chart.within(tally.state, present_only=tally.kind == "nearby"))[:, None]
        if tally.kind == "count":
            return Term(
                1, Entries.of("counts", 0, (np.flatnonzero(self.cohorts.members(tally.condition)), parts)), same
            )
        mixing = self.cohorts.mixing(tally, snapshot)
        return Term(mixing.sums, Entries.of("counts", mixing.row, (mixing.cohort, parts), mixing.weight), mixing.seen)

    def stoichiometry(self, node: nodes.Node) -> Iterator[Entries]:
        """The node's rows of B, one for each cohort and arrow in turn."""
        changes, cohorts = self.chart.changes(node.arrows), np.arange(len(self.cohorts))
        rows, (arrow, part) = cohorts[:, None] * len(node.arrows), np.nonzero(changes)
        yield Entries.of("counts", rows + arrow, (cohorts[:, None], part), changes[arrow, part])
        for number, total in enumerate(self.totals):
            change = changes @ self.chart.membership[:, self.model.states.index(total.state)]
            kind = RUNNING_TOTALS[total.kind]
            # Placing an agent is no move, but it does change who started where.
            added = kind.added(change) if node is self.stages[1] else change * (not kind.restarts)
            own, arrow = rows[self.cohorts.members(total.condition)], np.flatnonzero(added)
            yield Entries.of("totals", own + arrow, (number,), added[arrow])

    def carried(self, total: Tally) -> np.ndarray:
        """[step]: its entry of K, which is false where it restarts."""
        steps = np.arange(self.last_step + 1)
        if not restarts(total):
            return steps >= 0
        return ~np.isin(steps, [start + 1 for start, _ in self._slot(total.window)] if total.window else steps)

    def series(self, series: Series) -> np.ndarray:
        """[step]"""
        if series.kind != "window":
            return self.model.reports.series(series, self.last_step)
        return np.isin(np.arange(self.last_step + 1), [end for _, end in self._slot(series.name)])

    def summed(self, item: Observation, tallies: Sequence[Tally]) -> Iterator[tuple[list[Tally], list[Window]]]:
        """The terms that some of an observation's tallies stand for, with the reports for which they do.

        Within each window, their sum runs on undisturbed.
        """
        slots = self._windows[item.name]
        if not any(map(restarts, tallies)):
            slots = {"": list(pairwise([0, *sorted(end for windows in slots.values() for _, end in windows)]))}
        for slot, windows in slots.items():
            yield [replace(tally, window=slot * restarts(tally)) for tally in tallies], windows

    def _slot(self, name: str) -> list[Window]:
        return self._windows[name.rpartition("/")[0]][name]

    def _over_windows(self, observation: str, expr: Expr) -> Expr:
        """A total over an observation's interval is whichever of its running totals ends at this step."""

        def split(node: Expr) -> Expr | None:
            if not isinstance(node, Tally):
                return None
            slots = self._windows.get(observation or node.window, ()) if restarts(node) else ()
            parts = [call("*", Series("window", name), replace(node, window=name)) for name in slots]
            return combine("+", parts) if parts else None

        return rewrite(expr, split)


def _deal_windows(model: Model, name: str, last_step: int) -> dict[str, list[Window]]:
    """An observation's reporting intervals, dealt among as few running totals as keeps them apart."""
    starts = model.reports.window_starts(name, last_step)
    totals: list[list[Window]] = [[]]
    for end in np.flatnonzero(~np.isnan(model.reports.on_steps(name, last_step))):
        if all(windows and windows[-1][1] > starts[end] for windows in totals):
            totals.append([])
        free = next(windows for windows in totals if not windows or windows[-1][1] <= starts[end])
        free.append((int(starts[end]), int(end)))
    return {f"{name}/{slot}": windows for slot, windows in enumerate(totals)}
