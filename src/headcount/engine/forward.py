"""Forward runs: at random, or along the mean field."""

from __future__ import annotations

import numpy as np

from headcount.engine.agents.step import Agents, begin_agents, choose_placed, has_agents
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import spread, with_lane
from headcount.engine.nodes.placing import draw_placements
from headcount.engine.nodes.transitions import expect_flows
from headcount.engine.records import record
from headcount.engine.step import MEDIAN, begin_run, draw_single_step, end_step, prepare_step
from headcount.engine.system import System, Workspace, stage_of


@kernel
def _empty_other_lanes(system: System, work: Workspace) -> None:
    """So that a source or an edge which a single run does not use is passed over."""
    for cohort in range(len(system.counts)):
        for compartment in range(system.counts.shape[1]):
            cell = system.counts[cohort, compartment]
            work.state[cell] = with_lane(spread(0.0), 0, work.state[cell, 0])
    for edge in range(system.edges):
        work.flows[edge] = with_lane(spread(0.0), 0, work.flows[edge, 0])


@kernel
def _run(system: System, work: Workspace, agents: Agents, at_random: bool, path: np.ndarray) -> int:
    """In the first lane. Returns the step of a fault, or -1."""
    draw_placements(system, work, at_random)
    choose_placed(system, work, agents)
    for number in range(len(system.placements)):
        record(system, work, system.placements[number], 0, path[0])
    if at_random and not has_agents(agents):
        _empty_other_lanes(system, work)
    for step in range(len(path)):
        if at_random:
            draw_single_step(system, work, agents, step)
        else:
            prepare_step(system, work, step, MEDIAN)
            expect_flows(system, work, stage_of(system, step), work.chance)
        if work.fault[0, 0]:
            return step
        end_step(system, work, step)
        record(system, work, stage_of(system, step), 0, path[step])
    return -1


@entry
def run_forward(
    system: System, work: Workspace, agents: Agents, values: np.ndarray, seeds: np.ndarray, at_random: bool,
    paths: np.ndarray,
) -> tuple[int, int, int]:  # fmt: skip
    """Record `paths[run]`. Returns the run, step and mark of the first fault, or a mark of 0."""
    model, lanes, everyone = by_reference(system), by_reference(work), by_reference(agents)
    for run in range(len(seeds)):
        begin_run(model, lanes, values[run], seeds[run])
        begin_agents(everyone, values[run], seeds[run])
        step = _run(model, lanes, everyone, at_random, paths[run])
        if step >= 0:
            return run, step, int(lanes.fault[0, 0])
    return 0, 0, 0
