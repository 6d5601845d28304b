"""The log density of a step's reports, which are independent given the state."""

from __future__ import annotations

import math

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, any_lane, look_up, spread, where
from headcount.engine.nodes.formulas import evaluate, sum_terms
from headcount.engine.system import BAD_REPORT, KNOWN_COUNTS, System, Workspace


@kernel
def log_density(system: System, work: Workspace, step: int) -> Vector:
    """A density that makes no sense marks its lane with BAD_REPORT - the observation."""
    total = spread(0.0)
    for observation in range(len(system.reports)):
        if system.reported[step, observation]:
            node = system.reports[observation]
            sum_terms(system, work, node, 0)
            if node.inputs == 1:
                density = _of_one_count(system, work, step, observation)
            else:
                evaluate(system, work, node, step)
                density = work.outputs[0]
            work.fault[0] = where(
                (density < math.inf) | (work.fault[0] != 0.0), work.fault[0], BAD_REPORT - observation
            )
            total += density
    return total


@inlined
def _of_one_count(system: System, work: Workspace, step: int, observation: int) -> Vector:
    """Many particles reach the same few counts, so each count's density is worked out once a step."""
    counts, densities, count = work.known_counts[observation], work.known_densities[observation], work.terms[0]
    if work.known_step[observation] != step:
        work.known_step[observation] = step
        for place in range(KNOWN_COUNTS):
            counts[place] = math.nan
    elif not any_lane(look_up(counts, count) != count):
        return look_up(densities, count)
    evaluate(system, work, system.reports[observation], step)
    for lane in range(LANES):
        place = int(work.terms[0, lane]) & KNOWN_COUNTS - 1
        counts[place], densities[place] = work.terms[0, lane], work.outputs[0, lane]
    return work.outputs[0]
