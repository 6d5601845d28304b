"""Forward runs: at random, or along the mean field."""

from __future__ import annotations

import numpy as np

from headcount.engine.agents.step import (
    Crowd,
    begin_crowd,
    draw_across,
    draw_crowd,
    has_agents,
    meet_contacts,
    place_crowd,
)
from headcount.engine.agents.sweeps import PLAIN
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import spread, with_lane
from headcount.engine.packed import draw_packed
from headcount.engine.step import (
    apply_flows,
    begin_run,
    draw_flows,
    expect_flows,
    find_chances,
    move_drifts,
    place_agents,
    restart_totals,
    stage_of,
    sum_terms,
)  # fmt: skip
from headcount.engine.system import Block, System


@kernel
def draw_step(system: System, block: Block, crowd: Crowd, step: int, lanes: int) -> None:
    """Fill the block's flows into `step`, as the model itself would."""
    move_drifts(system, block, step, True)
    sum_terms(system, block, stage_of(step), step)
    if crowd.roster.across:
        draw_across(system, block, crowd, step)
    elif has_agents(crowd):
        meet_contacts(crowd, step)
        draw_crowd(system, block, crowd, step, PLAIN, block.flows)
    else:
        find_chances(system, block, step, True)
        if lanes == 1:
            draw_packed(system, block, stage_of(step))
        else:
            draw_flows(system, block, stage_of(step), block.chance, block.stay, block.litters, lanes)


@kernel
def _empty_other_lanes(system: System, block: Block) -> None:
    """So that a source or an edge which the run does not use is passed over."""
    for cell in range(system.cohorts * system.states):
        block.state[cell] = with_lane(spread(0.0), 0, block.state[cell, 0])
    for edge in range(len(system.effects.start) - 1):
        block.flows[edge] = with_lane(spread(0.0), 0, block.flows[edge, 0])


@kernel
def _run(system: System, block: Block, crowd: Crowd, at_random: bool, flows: np.ndarray) -> int:
    """In the first lane. Returns the step of a fault, or -1."""
    place_agents(system, block, at_random)
    place_crowd(system, block, crowd)
    if at_random and not has_agents(crowd):
        _empty_other_lanes(system, block)
    for step in range(len(flows)):
        if at_random:
            draw_step(system, block, crowd, step, 1)
        else:
            move_drifts(system, block, step, False)
            sum_terms(system, block, stage_of(step), step)
            find_chances(system, block, step, False)
            expect_flows(system, block, stage_of(step), block.chance)
        if block.fault[0, 0]:
            return step
        restart_totals(system, block, step)
        apply_flows(system, block, stage_of(step))
        first, drawn, row = system.start_edges if step else 0, block.flows, flows[step]
        for edge in range(first, system.programs[stage_of(step)].last_edge):
            row[edge - first] = drawn[edge, 0]
        for drift in range(system.drifts):
            row[len(row) - system.drifts + drift] = block.state[system.cohorts * system.states + drift, 0]
    return -1


@entry
def run_forward(
    system: System,
    block: Block,
    crowd: Crowd,
    values: np.ndarray,
    seeds: np.ndarray,
    at_random: bool,
    flows: np.ndarray,
) -> tuple[int, int, int]:
    """Fill `flows[run, step, edge]`. Returns the run, step and mark of the first fault, or a mark of 0."""
    model, lanes, agents = by_reference(system), by_reference(block), by_reference(crowd)
    for run in range(len(seeds)):
        begin_run(model, lanes, values[run], seeds[run])
        begin_crowd(agents, values[run], seeds[run])
        step = _run(model, lanes, agents, at_random, flows[run])
        if step >= 0:
            return run, step, int(lanes.fault[0, 0])
    return 0, 0, 0
