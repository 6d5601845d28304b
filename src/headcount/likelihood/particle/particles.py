"""What every proposal does with its particles: load some into the lanes, and put them back after a step."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.agents.step import Crowd, begin_crowd, place_crowd
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    LANES,
    SINGLE_ROW,
    Rows,
    Vector,
    any_lane,
    gather,
    in_lane,
    new_rows,
    rows_from,
    spread,
)
from headcount.engine.layout import Layout
from headcount.engine.observe import log_density
from headcount.engine.step import apply_flows, begin_run, place_agents, stage_of  # fmt: skip
from headcount.engine.system import START, Block, System, new_block
from headcount.likelihood.outcomes import note_fault, note_outgrown
from headcount.likelihood.particle.weights import Swarm

LANE_BITS = LANES.bit_length() - 1


class Particles(NamedTuple):
    system: System
    block: Block
    crowd: Crowd
    # For each of two steps in turn, for each vector of particles, its cells or its words.
    vectors: int
    states: Rows
    bits: Rows
    # The particles in the block's lanes, their parents, and where the parents' cells and words lie.
    members: np.ndarray
    parents: np.ndarray
    places: np.ndarray
    # Only when a path is wanted: [step, particle, edge]; and for a crowd, the particle to follow at each step,
    # and its words.
    flows: np.ndarray
    lineage: np.ndarray
    trail: np.ndarray


def new_particles(layout: Layout, parameters: int, count: int, path_shape: tuple[int, int]) -> Particles:
    block, crowd = new_block(layout.system, parameters), layout.new_crowd()
    vectors = -(-count // LANES)
    return Particles(
        layout.system, block, crowd, vectors,
        states=new_rows(2 * vectors * len(block.state)),
        bits=new_rows(2 * vectors * len(crowd.bits), SINGLE_ROW),
        members=np.zeros(LANES, np.int64),
        parents=np.zeros(LANES, np.int64),
        places=np.zeros((2, LANES), np.int64),
        flows=np.zeros((path_shape[0], count, path_shape[1])),
        lineage=np.zeros(path_shape[0], np.int64),
        trail=np.zeros((path_shape[0], len(crowd.bits)), np.uint32),
    )  # fmt: skip


@kernel
def begin(particles: Particles, values: np.ndarray, seed: np.uint64) -> None:
    begin_run(particles.system, particles.block, values, seed)
    begin_crowd(particles.crowd, values, seed)


@kernel
def place(particles: Particles, swarm: Swarm, outcome: Any) -> None:
    """Put every particle where it stands before step 0."""
    system, block = particles.system, particles.block
    for first in range(0, swarm.size, LANES):
        lanes = choose_run(particles, first, swarm.size)
        place_agents(system, block, True)
        place_crowd(system, block, particles.crowd)
        store(particles, -1, 0, system.programs[START].first_edge, lanes)
        credit(particles, swarm, 0, lanes, spread(0.0), outcome)


@kernel
def choose_run(particles: Particles, first: int, size: int) -> int:
    """Make the particles from `first` on the block's members. Returns how many there are."""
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
    return rows_from(particles.bits, (step & 1) * particles.vectors * len(particles.crowd.bits))


@inlined
def _fill_one_row(members: np.ndarray, lanes: int) -> bool:
    """Members rise, so these are exactly one vector of the particles."""
    return lanes == LANES and members[0] & LANES - 1 == 0 and members[LANES - 1] == members[0] + LANES - 1


@kernel
def load(particles: Particles, parents: np.ndarray, step: int, lanes: int) -> None:
    """Fill the lanes with the members' parents, as they stood before `step`. Spare lanes repeat the last."""
    block, crowd, places = particles.block, particles.crowd, particles.places
    cells, words = len(particles.system.blank), len(crowd.bits)
    for lane in range(LANES):
        parent = particles.parents[lane] = parents[particles.members[min(lane, lanes - 1)]]
        places[0, lane], places[1, lane] = place_of(parent, cells), place_of(parent, words)
    states, bits = states_after(particles, step - 1), _bits_after(particles, step - 1)
    for cell in range(cells):
        block.state[cell] = gather(states, places[0], cell)
    for row in range(words):
        crowd.bit_rows[row] = gather(bits, places[1], row)
    block.fault[0] = 0.0


@kernel
def store(particles: Particles, step: int, first_edge: int, last_edge: int, lanes: int) -> None:
    block, crowd, members = particles.block, particles.crowd, particles.members
    cells, words = len(particles.system.blank), len(crowd.bits)
    states, bits = states_after(particles, step), _bits_after(particles, step)
    if _fill_one_row(members, lanes):
        for cell in range(cells):
            states[(members[0] >> LANE_BITS) * cells + cell] = block.state[cell]
        for row in range(words):
            bits[(members[0] >> LANE_BITS) * words + row] = crowd.bit_rows[row]
    else:
        for lane in range(lanes):
            for cell in range(cells):
                states[cell, place_of(members[lane], cells)] = block.state[cell, lane]
            for row in range(words):
                bits[row, place_of(members[lane], words)] = crowd.bit_rows[row, lane]
    if len(particles.flows):
        _record(particles, max(step, 0), first_edge, last_edge, lanes)


@kernel
def _record(particles: Particles, step: int, first_edge: int, last_edge: int, lanes: int) -> None:
    system = particles.system
    first = system.start_edges if step else 0
    for lane in range(lanes):
        index = particles.members[lane]
        for edge in range(first_edge, last_edge):
            particles.flows[step, index, edge - first] = particles.block.flows[edge, lane]
        for drift in range(system.drifts):
            value = particles.block.state[system.cohorts * system.states + drift, lane]
            particles.flows[step, index, particles.flows.shape[2] - system.drifts + drift] = value
        for row in range(particles.trail.shape[1] if index == particles.lineage[step] else 0):
            particles.trail[step, row] = particles.crowd.bits[row, lane]


@kernel
def finish_step(particles: Particles, step: int, lanes: int) -> Vector:
    """Apply the block's flows, and store its particles. Returns the log density of the step's reports."""
    system, block, program = particles.system, particles.block, particles.system.programs[stage_of(step)]
    apply_flows(system, block, stage_of(step))
    store(particles, step, program.first_edge, program.last_edge, lanes)
    return log_density(system, block, step)


@kernel
def credit(particles: Particles, swarm: Swarm, step: int, lanes: int, gain: Vector, outcome: Any) -> None:
    """Add to the members' log weights. A marked lane loses its weight, and is counted."""
    if _fill_one_row(particles.members, lanes) and not any_lane(particles.block.fault[0] != 0.0):
        swarm.log_weight[particles.members[0] >> LANE_BITS] += gain
        return
    note_outgrown(outcome, step, particles.block.fault[0])
    for lane in range(lanes):
        index, mark = particles.members[lane], particles.block.fault[0, lane]
        if mark == 0.0:
            swarm.log_weight[0, index] += in_lane(gain, lane)
        elif swarm.log_weight[0, index] > -math.inf:
            swarm.log_weight[0, index] = -math.inf
            note_fault(outcome, step, int(mark))


@kernel
def trace_back(particles: Particles, swarm: Swarm, chosen: int, path: np.ndarray) -> None:
    """Copy the chosen particle's flows, and note its line so that a second, identical run can follow it."""
    for step in range(len(particles.flows) - 1 if chosen >= 0 else -1, -1, -1):
        particles.lineage[step] = chosen
        for edge in range(path.shape[1]):
            path[step, edge] = particles.flows[step, chosen, edge]
        chosen = swarm.ancestors[step, chosen]
