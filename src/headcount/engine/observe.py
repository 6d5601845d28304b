"""The log density of a step's reports."""

from __future__ import annotations

import math

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, Vector, any_lane, look_up, spread, where
from headcount.engine.step import observation_program, run_program, sum_terms
from headcount.engine.system import BAD_REPORT, KNOWN_COUNTS, Block, System


@kernel
def log_density(system: System, block: Block, step: int) -> Vector:
    """A density that makes no sense marks its lane with BAD_REPORT - the observation."""
    total = spread(0.0)
    for observation in range(system.reported.shape[1]):
        if system.reported[step, observation]:
            number = observation_program(system, observation)
            sum_terms(system, block, number, step)
            if system.programs[number].inputs == 1:
                density = _of_one_count(system, block, step, observation)
            else:
                run_program(system, block, number, step, block.outputs)
                density = block.outputs[0]
            block.fault[0] = where(
                (density < math.inf) | (block.fault[0] != 0.0), block.fault[0], BAD_REPORT - observation
            )
            total += density
    return total


@inlined
def _of_one_count(system: System, block: Block, step: int, observation: int) -> Vector:
    """Many particles reach the same few counts, so each count's density is worked out once a step."""
    counts, densities, count = block.known_counts[observation], block.known_densities[observation], block.terms[0]
    if block.known_step[observation] != step:
        block.known_step[observation] = step
        for place in range(KNOWN_COUNTS):
            counts[place] = math.nan
    elif not any_lane(look_up(counts, count) != count):
        return look_up(densities, count)
    run_program(system, block, observation_program(system, observation), step, block.outputs)
    for lane in range(LANES):
        place = int(block.terms[0, lane]) & KNOWN_COUNTS - 1
        counts[place], densities[place] = block.terms[0, lane], block.outputs[0, lane]
    return block.outputs[0]
