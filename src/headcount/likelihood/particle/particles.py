"""What every proposal does with its particles: load some into the lanes, and put them back after a step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.agents.step import Agents, begin_agents, choose_placed
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, SINGLE_ROW, any_lane, gather, in_lane, new_rows, rows_from, spread
from headcount.engine.layout import Layout
from headcount.engine.nodes.placing import draw_placements
from headcount.engine.nodes.reports import log_density
from headcount.engine.records import record
from headcount.engine.step import begin_run, end_step
from headcount.engine.system import Node, System, Workspace, new_workspace, stage_of
from headcount.likelihood.outcomes import Outcome, note_fault, note_outgrown
from headcount.likelihood.particle.weights import Weights

LANE_BITS = LANES.bit_length() - 1


class Particles(NamedTuple):
    system: System
    work: Workspace
    agents: Agents
    # For each of two steps in turn, for each vector of particles, its cells or its words.
    vectors: int
    states: Rows
    bits: Rows
    # The particles in the workspace's lanes, their parents, and where the parents' cells and words lie.
    members: np.ndarray
    parents: np.ndarray
    places: np.ndarray
    # Only when a path is wanted: [step, particle, edge]; and for individual agents, the particle to follow at each
    # step, and its words.
    flows: np.ndarray
    lineage: np.ndarray
    trail: np.ndarray


def new_particles(layout: Layout, parameters: int, count: int, path_shape: tuple[int, int]) -> Particles:
    work, agents = new_workspace(layout.system, parameters), layout.new_agents()
    vectors = -(-count // LANES)
    return Particles(
        system=layout.system, work=work, agents=agents, vectors=vectors,
        states=new_rows(2 * vectors * len(work.state)),
        bits=new_rows(2 * vectors * len(agents.bits), SINGLE_ROW),
        members=np.zeros(LANES, np.int64),
        parents=np.zeros(LANES, np.int64),
        places=np.zeros((2, LANES), np.int64),
        flows=np.zeros((path_shape[0], count, path_shape[1])),
        lineage=np.zeros(path_shape[0], np.int64),
        trail=np.zeros((path_shape[0], len(agents.bits)), np.uint32),
    )  # fmt: skip


@kernel
def begin(particles: Particles, weights: Weights, values: np.ndarray, seed: np.uint64) -> None:
    for index in range(weights.size):
        weights.log_weight[0, index] = 0.0
        for step in range(len(particles.flows)):
            weights.ancestors[step, index] = index
    begin_run(particles.system, particles.work, values, seed)
    begin_agents(particles.agents, values, seed)


@kernel
def place(particles: Particles, weights: Weights, outcome: Outcome) -> None:
    """Put every particle where it stands before step 0."""
    system, work = particles.system, particles.work
    for first in range(0, weights.size, LANES):
        lanes = choose_run(particles, first, weights.size)
        draw_placements(system, work, True)
        choose_placed(system, work, particles.agents)
        store_placed(particles, lanes)
        credit(particles, weights, 0, lanes, spread(0.0), outcome)


@kernel
def choose_run(particles: Particles, first: int, size: int) -> int:
    """Make the particles from `first` on the workspace's members. Returns how many there are."""
    for lane in range(LANES):
        particles.members[lane] = first + lane
    return min(LANES, size - first)


@inlined
def place_of(index: int, rows: int) -> int:
    """Where a particle's first number lies, when each vector of particles has so many rows."""
    return (index >> LANE_BITS) * rows * LANES + (index & LANES - 1)


@inlined
def states_after(particles: Particles, step: int) -> Rows:
    return rows_from(particles.states, (step & 1) * particles.vectors * len(particles.system.blank))


@inlined
def _bits_after(particles: Particles, step: int) -> Rows:
    return rows_from(particles.bits, (step & 1) * particles.vectors * len(particles.agents.bits))


@inlined
def _fill_one_row(members: np.ndarray, lanes: int) -> bool:
    """Members rise, so these are exactly one vector of the particles."""
    return lanes == LANES and members[0] & LANES - 1 == 0 and members[LANES - 1] == members[0] + LANES - 1


@kernel
def load(particles: Particles, parents: np.ndarray, step: int, lanes: int) -> None:
    """Fill the lanes with the members' parents, as they stood before `step`. Spare lanes repeat the last."""
    work, agents, places = particles.work, particles.agents, particles.places
    cells, words = len(particles.system.blank), len(agents.bits)
    # The vector of particles that they are, if they are one.
    in_order = parents[particles.members[0]] >> LANE_BITS
    for lane in range(LANES):
        parent = particles.parents[lane] = parents[particles.members[min(lane, lanes - 1)]]
        in_order = in_order if parent == in_order * LANES + lane else -1
        places[0, lane], places[1, lane] = place_of(parent, cells), place_of(parent, words)
    states, bits = states_after(particles, step - 1), _bits_after(particles, step - 1)
    for cell in range(cells):
        work.state[cell] = states[in_order * cells + cell] if in_order >= 0 else gather(states, places[0], cell)
    for row in range(words):
        agents.bit_rows[row] = gather(bits, places[1], row)
    work.fault[0] = 0.0


@kernel
def store(particles: Particles, step: int, lanes: int) -> None:
    work, agents, members = particles.work, particles.agents, particles.members
    cells, words = len(particles.system.blank), len(agents.bits)
    states, bits = states_after(particles, step), _bits_after(particles, step)
    if _fill_one_row(members, lanes):
        for cell in range(cells):
            states[(members[0] >> LANE_BITS) * cells + cell] = work.state[cell]
        for row in range(words):
            bits[(members[0] >> LANE_BITS) * words + row] = agents.bit_rows[row]
    else:
        for lane in range(lanes):
            for cell in range(cells):
                states[cell, place_of(members[lane], cells)] = work.state[cell, lane]
            for row in range(words):
                bits[row, place_of(members[lane], words)] = agents.bit_rows[row, lane]


@kernel
def store_placed(particles: Particles, lanes: int) -> None:
    store(particles, -1, lanes)
    for number in range(len(particles.system.placements) if len(particles.flows) else 0):
        _record(particles, particles.system.placements[number], 0, lanes)


@kernel
def _record(particles: Particles, node: Node, step: int, lanes: int) -> None:
    for lane in range(lanes):
        index = particles.members[lane]
        record(particles.system, particles.work, node, lane, particles.flows[step, index])
        for row in range(particles.trail.shape[1] if index == particles.lineage[step] else 0):
            particles.trail[step, row] = particles.agents.bits[row, lane]


@kernel
def finish_step(particles: Particles, step: int, lanes: int) -> Vector:
    """End the step, and store the workspace's particles. Returns the log density of the step's reports."""
    end_step(particles.system, particles.work, step)
    store(particles, step, lanes)
    if len(particles.flows):
        _record(particles, stage_of(particles.system, step), step, lanes)
    return log_density(particles.system, particles.work, step)


@kernel
def credit(particles: Particles, weights: Weights, step: int, lanes: int, gain: Vector, outcome: Outcome) -> None:
    """Add to the members' log weights. A marked lane loses its weight, and is counted."""
    if _fill_one_row(particles.members, lanes) and not any_lane(particles.work.fault[0] != 0.0):
        weights.log_weight[particles.members[0] >> LANE_BITS] += gain
        return
    note_outgrown(outcome, step, particles.work.fault[0])
    for lane in range(lanes):
        index, mark = particles.members[lane], particles.work.fault[0, lane]
        if mark == 0.0:
            weights.log_weight[0, index] += in_lane(gain, lane)
        elif weights.log_weight[0, index] > -math.inf:
            weights.log_weight[0, index] = -math.inf
            note_fault(outcome, step, int(mark))


@kernel
def trace_back(particles: Particles, weights: Weights, chosen: int, path: np.ndarray) -> None:
    """Copy the chosen particle's flows, and note its line so that a second, identical run can follow it."""
    for step in range(len(particles.flows) - 1, -1, -1):
        particles.lineage[step] = chosen
        for edge in range(path.shape[1]):
            path[step, edge] = particles.flows[step, chosen, edge]
        chosen = weights.ancestors[step, chosen]
