"""Forward runs: at random, or along the mean field."""

from __future__ import annotations

import numpy as np

from headcount.engine.jit import entry
from headcount.engine.reference import by_reference
from headcount.engine.step import (
    apply_flows,
    begin_run,
    draw_flows,
    expect_flows,
    place_agents,
    prepare_step,
    stage_of,
)  # fmt: skip
from headcount.engine.system import Block, System


@entry
def run_forward(
    system: System, block: Block, values: np.ndarray, seeds: np.ndarray, at_random: bool, flows: np.ndarray
) -> tuple[int, int, int]:
    """Fill `flows[run, step, edge]`. Returns the run, step and mark of the first fault, or a mark of 0."""
    model, lane = by_reference(system), by_reference(block)
    for run in range(len(seeds)):
        begin_run(model, lane, values[run], seeds[run])
        place_agents(model, lane, at_random)
        for step in range(flows.shape[1]):
            program = system.programs[stage_of(step)]
            prepare_step(model, lane, step)
            if lane.fault[0, 0]:
                return run, step, int(lane.fault[0, 0])
            if at_random:
                draw_flows(model, lane, stage_of(step), lane.chance, lane.stay, 1)
            else:
                expect_flows(model, lane, stage_of(step), lane.chance)
            apply_flows(model, lane, stage_of(step))
            first = system.start_edges if step else 0
            for edge in range(first, program.last_edge):
                flows[run, step, edge - first] = lane.flows[edge, 0]
    return 0, 0, 0
