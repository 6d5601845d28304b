"""Bridges: the flows that take another particle's counts, in one step, to where a given path goes next.

Ancestor sampling needs them to pair one past with another future. They must map one to one, so a cohort's gap
is made up along a fixed spanning forest of the arrows, and a lone agent takes the one arrow that joins its ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import any_lane
from headcount.engine.system import System, Workspace
from headcount.process.cohorts import Cohorts


class Bridges(NamedTuple):
    # [compartment, arrow]: the extra flow for each agent that a compartment lacks.
    shifts: np.ndarray
    # [arrow]: its source and target. [cohort]: whether it is one agent whose ends settle its move.
    ends: np.ndarray
    lone: np.ndarray


def new_bridges(cohorts: Cohorts) -> Bridges:
    chart = cohorts.model.flowchart
    changes, ends = chart.step_changes, [(arrow.source, arrow.target) for arrow in chart.steps]
    plain = (np.abs(changes).sum(axis=1) == 2) & (changes.sum(axis=1) == 0)
    root, forest = np.arange(len(chart)), []
    for arrow in np.flatnonzero(plain):
        one, other = root[list(ends[arrow])]
        if one != other:
            root[root == other] = one
            forest.append(arrow)
    branches, shifts = np.flatnonzero(root != np.arange(len(chart))), np.zeros(changes.shape[::-1])
    shifts[np.ix_(branches, forest)] = np.linalg.inv(changes[np.ix_(forest, branches)]).round()
    settled = plain.all() and len(set(ends)) == len(ends) and not cohorts.model.unbounded
    return Bridges(shifts, np.array(ends, np.int64).reshape(-1, 2), (cohorts.sizes == 1) & settled)


@kernel
def bridge(
    system: System, work: Workspace, bridges: Bridges, row: np.ndarray, before: np.ndarray, after: np.ndarray
) -> None:
    """Set each lane's flows, given the `row` that took the path from `before` to `after`. Some will be impossible."""
    arrows, first_edge = len(bridges.ends), system.stages[1].first_edge
    for cohort in range(len(system.counts)):
        cells, edges = system.counts[cohort], first_edge + cohort * arrows
        if bridges.lone[cohort]:
            for arrow in range(arrows):
                source, target = cells[bridges.ends[arrow, 0]], cells[bridges.ends[arrow, 1]]
                work.flows[edges + arrow] = work.state[source] * after[target]
            continue
        for arrow in range(arrows):
            work.flows[edges + arrow] = row[cohort * arrows + arrow]
        for compartment in range(len(cells)):
            lack = before[cells[compartment]] - work.state[cells[compartment]]
            for arrow in range(arrows if any_lane(lack != 0.0) else 0):
                work.flows[edges + arrow] += lack * bridges.shifts[compartment, arrow]
