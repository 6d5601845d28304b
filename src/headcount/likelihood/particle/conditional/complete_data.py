"""The complete-data likelihood: the density of a whole recorded path together with the reports.

log p(u, y) = log P(numbers placed) + the sum over the steps of log p(u_t | x_{t-1}) + log p(y_t | x_t)
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import in_lane, larger, where
from headcount.engine.nodes.placing import chance_of_number, unplace
from headcount.engine.nodes.reports import log_density
from headcount.engine.nodes.transitions import apply_flows, log_flows
from headcount.engine.records import recall
from headcount.engine.step import GIVEN, begin_run, end_step, prepare_step
from headcount.engine.system import OUTGROWN, System, Workspace, stage_of


@kernel
def repeat_placement(system: System, work: Workspace, row: np.ndarray) -> float:
    """Start every lane as the path does. Returns the log probability of the numbers placed."""
    unplace(system, work)
    total = 0.0
    for number in range(len(system.placements)):
        node, placed = system.placements[number], 0.0
        recall(system, work, node, row)
        for edge in range(node.first_edge, node.last_edge):
            placed += work.flows[edge, 0]
        total += math.log(chance_of_number(system, work, node, placed))
        apply_flows(system, work, node)
    return total


@kernel
def score_step(system: System, work: Workspace, step: int, arranged: bool) -> Vector:
    """Move the lanes by the workspace's flows. Returns the log density of those flows and of the step's reports.

    Unless `arranged`, the multinomial coefficients are left out, which no parameter changes.
    """
    prepare_step(system, work, step, GIVEN)
    total = log_flows(system, work, stage_of(system, step), arranged)
    end_step(system, work, step)
    total += log_density(system, work, step)
    return where(work.fault[0] == 0.0, larger(total, -math.inf), -math.inf)


@kernel
def _score_paths(system: System, work: Workspace, values: np.ndarray, paths: np.ndarray, scores: np.ndarray) -> None:
    for number in range(len(paths)):
        for trial in range(values.shape[1]):
            begin_run(system, work, values[number, trial], np.uint64(0))
            total = repeat_placement(system, work, paths[number, 0])
            for step in range(paths.shape[1]):
                if total > -math.inf:
                    recall(system, work, stage_of(system, step), paths[number, step])
                    total += in_lane(score_step(system, work, step, False), 0)
            scores[number, trial] = math.nan if work.fault[0, 0] == OUTGROWN else total


@entry
def score_paths(system: System, work: Workspace, values: np.ndarray, paths: np.ndarray, scores: np.ndarray) -> None:
    """Each path at each of its own `values[path, trial, parameter]`, up to a constant of the path; NaN if outgrown."""
    _score_paths(by_reference(system), by_reference(work), values, paths, scores)
