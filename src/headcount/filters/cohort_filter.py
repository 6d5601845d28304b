"""The bootstrap and guided proposals on cohorts. The bootstrap one is the guided one without a guide."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.jit import entry, inlined, kernel
from headcount.engine.reference import by_reference
from headcount.engine.step import (
    apply_flows,
    begin_run,
    draw_flows,
    observation_program,
    place_agents,
    prepare_step,
    run_program,
    stage_of,
    sum_terms,
)  # fmt: skip
from headcount.engine.streams import uniforms
from headcount.engine.system import START, Block, Sparse, System, new_block
from headcount.engine.vectors import (
    LANES,
    Vector,
    exp,
    gather,
    in_lane,
    larger,
    log_positive,
    smaller,
    spread,
    where,
)
from headcount.filters.atlas import (
    MAIN,
    UNGUIDED,
    Atlas,
    assign_guides,
    is_guided,
    level_guides,
    new_atlas,
    open_atlas,
)  # fmt: skip
from headcount.filters.loop import Swarm, filter_loop, note_fault
from headcount.filters.survival import carriers_in_lanes
from headcount.filters.tilt import aim, expected_psi, face_page, take_step, tilt_chances

NEWTON_STEPS = 3
# This share of particles starts untilted, so that reservoirs which the main guide neglects still appear.
UNTILTED_START = 0.125


class CohortRun(NamedTuple):
    system: System
    block: Block
    atlas: Atlas
    # [step % 2, particle, cell], and the tilts that each particle found for its next step.
    states: np.ndarray
    tilts: np.ndarray
    # [step, particle, edge], or no steps when no path is wanted.
    flows: np.ndarray
    # The particles in the block's lanes, and their parents.
    members: np.ndarray
    parents: np.ndarray


def new_cohort_run(
    system: System,
    parameters: int,
    reservoirs: Sparse,
    particles: int,
    guided: bool,
    path_shape: tuple[int, int],
) -> CohortRun:
    block = new_block(system, parameters)
    return CohortRun(
        system,
        block,
        new_atlas(system, block, reservoirs, particles, guided),
        states=np.zeros((2, particles, len(block.state))),
        tilts=np.zeros((particles if guided else 0, len(block.chance))),
        flows=np.zeros((path_shape[0], particles, path_shape[1])),
        members=np.zeros(LANES, np.int64),
        parents=np.zeros(LANES, np.int64),
    )


@kernel
def _gather(run: CohortRun, parents: np.ndarray, step: int, guide: int, index: int) -> tuple[int, int]:
    """Load the next particles, from `index` on, whose parents follow `guide`. Returns how many, and the next index."""
    block, members, states, lanes = run.block, run.members, run.states[(step + 1) % 2], 0
    while index < len(parents) and lanes < LANES:
        members[lanes] = index
        lanes += run.atlas.guide_of[step % 2, parents[index]] == guide
        index += 1
    for lane in range(LANES if lanes else 0):
        run.parents[lane] = parents[members[min(lane, lanes - 1)]]
    for cell in range(states.shape[1] if lanes else 0):
        block.state[cell] = gather(states, run.parents, cell)
    block.fault[0] = 0.0
    return lanes, index


@kernel
def _keep(run: CohortRun, swarm: Swarm, step: int, lanes: int, log_weight: Vector, outcome: Any) -> None:
    """Store the block's particles as they stand after `step`, with what their weights gained."""
    block, reservoirs = run.block, run.atlas.guide.reservoirs
    for reservoir in range(len(reservoirs.start) - 1):
        carriers = carriers_in_lanes(reservoirs, reservoir, block)
        for lane in range(lanes):
            run.atlas.carriers[run.members[lane], reservoir] = in_lane(carriers, lane)
    for lane in range(lanes):
        index = run.members[lane]
        state = run.states[step % 2, index]
        for cell in range(len(state)):
            state[cell] = block.state[cell, lane]
        if block.fault[0, lane] == 0.0:
            swarm.log_weight[0, index] += in_lane(log_weight, lane)
        elif swarm.log_weight[0, index] > -math.inf:
            swarm.log_weight[0, index] = -math.inf
            note_fault(outcome, max(step, 0), int(block.fault[0, lane]))


@kernel
def _record(run: CohortRun, step: int, first_edge: int, last_edge: int, lanes: int) -> None:
    first = run.system.start_edges if step else 0
    for lane in range(lanes if len(run.flows) else 0):
        flows = run.flows[step, run.members[lane]]
        for edge in range(first_edge, last_edge):
            flows[edge - first] = run.block.flows[edge, lane]


@kernel
def _start(run: CohortRun, swarm: Swarm, outcome: Any) -> None:
    open_atlas(run.system, run.block, run.atlas, outcome)
    for first in range(0, swarm.size, LANES):
        lanes = min(LANES, swarm.size - first)
        for lane in range(lanes):
            run.members[lane] = first + lane
        place_agents(run.system, run.block, True)
        _keep(run, swarm, -1, lanes, spread(0.0), outcome)
        _record(run, 0, 0, run.system.programs[START].first_edge, lanes)


@kernel
def _look_ahead(run: CohortRun, swarm: Swarm, step: int, outcome: Any) -> None:
    """Each particle finds its own tilts for the move into `step`."""
    system, block, atlas, number = run.system, run.block, run.atlas, stage_of(step)
    if not is_guided(atlas):
        return
    if step:
        assign_guides(system, block, atlas, swarm, run.states[(step + 1) % 2], step, outcome)
    program, themselves = system.programs[number], swarm.ancestors[step % len(swarm.ancestors)]
    for index in range(swarm.size):
        themselves[index] = index
    for guide in range(len(atlas.built)):
        page, index = guide * len(system.reported) + step, 0
        while atlas.followers[guide] and index < swarm.size:
            lanes, index = _gather(run, themselves, step, guide, index)
            if lanes == 0:
                break
            prepare_step(system, block, step)
            face_page(system, block, atlas.guide, atlas.solver, page, number)
            value = aim(system, block, atlas.guide, atlas.solver, page, number, NEWTON_STEPS)
            value += expected_psi(system, block, atlas.guide, atlas.solver, page, number)
            value = smaller(larger(value, -1e13), 1e13)
            take_step(system, atlas.solver, number)
            for lane in range(lanes):
                swarm.look_ahead[0, run.members[lane]] = in_lane(value, lane)
                tilts = run.tilts[run.members[lane]]
                for edge in range(program.first_edge, program.last_edge):
                    tilts[edge] = atlas.solver.tilt[edge, lane]
    if atlas.followers[MAIN] < swarm.size:
        level_guides(atlas, swarm, step)
    if step == 0 and system.placements:
        # Counts placed at random may have left reservoirs empty, which the main guide cannot judge.
        for index in range(swarm.size):
            swarm.look_ahead[0, index] = 0.0


@kernel
def _advance(run: CohortRun, swarm: Swarm, parents: np.ndarray, step: int, outcome: Any) -> None:
    system, block, atlas, number = run.system, run.block, run.atlas, stage_of(step)
    program = system.programs[number]
    for guide in range(MAIN if is_guided(atlas) else UNGUIDED, len(atlas.built)):
        index = 0
        while (guide == UNGUIDED or atlas.followers[guide]) and index < swarm.size:
            lanes, index = _gather(run, parents, step, guide, index)
            if lanes == 0:
                break
            prepare_step(system, block, step)
            if guide == UNGUIDED:
                draw_flows(system, block, number, block.chance, block.stay, lanes)
                log_weight = spread(0.0)
            else:
                log_weight = _draw_tilted(run, step, lanes)
            apply_flows(system, block, number)
            _keep(run, swarm, step, lanes, log_weight + _log_density(system, block, step), outcome)
            _record(run, step, program.first_edge, program.last_edge, lanes)
            for lane in range(lanes):
                atlas.guide_of[(step + 1) % 2, run.members[lane]] = guide


@inlined
def _draw_tilted(run: CohortRun, step: int, lanes: int) -> Vector:
    """Draw the flows with the parents' tilts. Returns the log of the model's probability over the proposal's."""
    system, block, solver, number = run.system, run.block, run.atlas.solver, stage_of(step)
    program = system.programs[number]
    for edge in range(program.first_edge, program.last_edge):
        solver.tilt[edge] = gather(run.tilts, run.parents, edge)
    tilt_chances(system, block, solver, number)
    mixed = step == 0 and run.atlas.carriers.shape[1] > 1
    if mixed:
        untilted = uniforms(block.stream) < UNTILTED_START
        for edge in range(program.first_edge, program.last_edge):
            solver.chance[edge] = where(untilted, block.chance[edge], solver.chance[edge])
        for index in range(program.first_source, program.last_source):
            solver.stay[index] = where(untilted, block.stay[index], solver.stay[index])
    draw_flows(system, block, number, solver.chance, solver.stay, lanes)
    log_ratio = spread(0.0)
    for index in range(program.first_source, program.last_source):
        log_ratio += block.state[system.sources[index].cell] * log_positive(solver.norm[index])
    for edge in range(program.first_edge, program.last_edge):
        log_ratio -= block.flows[edge] * solver.tilt[edge]
    if not mixed:
        return log_ratio
    least = smaller(log_ratio, 0.0)
    return least - log_positive(UNTILTED_START * exp(least) + (1.0 - UNTILTED_START) * exp(least - log_ratio))


@kernel
def _log_density(system: System, block: Block, step: int) -> Vector:
    """Of the step's reports. A density that makes no sense marks its lane with -2 - the observation."""
    total = spread(0.0)
    for observation in range(system.reported.shape[1]):
        if system.reported[step, observation]:
            number = observation_program(system, observation)
            sum_terms(system, block, number)
            run_program(system, block, number, step, block.outputs)
            block.fault[0] = where(block.outputs[0] < math.inf, block.fault[0], -2 - observation)
            total += block.outputs[0]
    return total


_run_filter = filter_loop(_start, _look_ahead, _advance)


@entry
def run_cohort_filters(
    run: CohortRun,
    swarm: Swarm,
    values: np.ndarray,
    seeds: np.ndarray,
    outcomes: np.ndarray,
    paths: np.ndarray,
) -> None:
    """One filter for each row of `values`, with a path from each if there is room for them."""
    proposal, particles = by_reference(run), by_reference(swarm)
    for number in range(len(seeds)):
        begin_run(proposal.system, proposal.block, values[number], seeds[number])
        chosen = _run_filter(proposal, particles, run.block.stream, len(run.system.reported), outcomes[number])
        for step in range(len(run.flows) - 1 if chosen >= 0 else -1, -1, -1):
            for edge in range(paths.shape[2]):
                paths[number, step, edge] = run.flows[step, chosen, edge]
            chosen = swarm.ancestors[step, chosen]
