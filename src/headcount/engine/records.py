"""A hidden path as the kernels record it, and as particle Gibbs stores it: one row of numbers for each step.

A row opens with the step's flows, which at step 0 are the placements' and then the first stage's. It ends with the
drifting values.
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.lowering import Lowering
from headcount.engine.paths import Paths
from headcount.engine.system import Node, System, Workspace


@inlined
def drift_column(system: System, row: np.ndarray, number: int) -> int:
    return len(row) - len(system.drift) + number


@kernel
def record(system: System, work: Workspace, node: Node, lane: int, row: np.ndarray) -> None:
    """One lane's flows for the node, and its drift."""
    flows, first = work.flows, node.first_recorded
    for edge in range(node.first_edge, node.last_edge):
        row[edge - first] = flows[edge, lane]
    for number in range(len(system.drift)):
        row[drift_column(system, row, number)] = work.state[system.drift[number], lane]


@kernel
def recall(system: System, work: Workspace, node: Node, row: np.ndarray) -> None:
    """The reverse, into every lane."""
    for edge in range(node.first_edge, node.last_edge):
        work.flows[edge] = row[edge - node.first_recorded]
    for number in range(len(system.drift)):
        work.state[system.drift[number]] = row[drift_column(system, row, number)]


def read_paths(lowering: Lowering, values: np.ndarray, recorded: np.ndarray) -> Paths:
    """From `recorded[run, step, number]`, which this uses up."""
    process, (start, step) = lowering.process, lowering.process.stages
    initial = process.blank["counts"] + sum(
        lowering.edges.unpack(recorded[:, 0], node) @ process.chart.changes(node.arrows)
        for node in (*process.placements, start)
    )
    flows, drift = split_rows(recorded, lowering.edges.places[step].shape, len(process.model.drifts))
    flows[:, 0] = 0
    return Paths(process.cohorts, values, initial, flows, drift)


def split_rows(recorded: np.ndarray, edges: tuple[int, ...], drifts: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of the flows from step 1 on, as [run, step, cohort, arrow], and of the drift."""
    flows = recorded[..., : math.prod(edges)].reshape(*recorded.shape[:2], *edges)
    return flows, recorded[..., recorded.shape[-1] - drifts :]
