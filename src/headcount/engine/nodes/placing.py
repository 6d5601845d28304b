"""The `[initial]` counts. A number n is drawn, and n of the agents still in the first state are chosen at random.

So the cohorts' shares of n are multivariate hypergeometric, and only the distribution of n depends on the parameters.
"""

from __future__ import annotations

import math

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, any_lane, in_lane
from headcount.engine.draws import hypergeometric
from headcount.engine.nodes.formulas import evaluate
from headcount.engine.nodes.transitions import apply_flows
from headcount.engine.streams import uniform
from headcount.engine.system import BAD_PLACEMENT, MOST_AGENTS, Node, System, Workspace

# A placement's outputs, for the excess that it is given.
CANDIDATE, CHANCE, MEAN = range(3)
# `table(...)` may sum to 1 only to within 1e-6, and this is twice that.
TABLE_ROUNDING = 2e-6


@inlined
def unplace(system: System, work: Workspace) -> None:
    for cell in range(len(system.blank)):
        work.state[cell] = system.blank[cell]
    work.fault[0] = 0.0


@kernel
def draw_placements(system: System, work: Workspace, at_random: bool) -> None:
    """Start each lane afresh and place its agents, at random or in their expected numbers."""
    unplace(system, work)
    for number in range(len(system.placements)):
        node = system.placements[number]
        for lane in range(LANES):
            free = MOST_AGENTS * system.unbounded
            for index in range(node.first_source, node.last_source):
                free += work.state[system.sources[index].cell, lane]
            wanted = _draw_number(system, work, node, free, at_random)
            if not 0.0 <= wanted <= free:
                work.fault[0, lane] = BAD_PLACEMENT
                wanted = free if wanted > free else 0.0
            for index in range(node.first_source, node.last_source):
                source = system.sources[index]
                here = free if system.unbounded else work.state[source.cell, lane]
                if at_random:
                    placed = hypergeometric(work.stream, here, free - here, wanted)
                else:
                    placed = wanted * here / free if free > 0.0 else 0.0
                work.flows[source.first_edge, lane] = placed
                free, wanted = free - here, wanted - placed
        apply_flows(system, work, node)


@kernel
def _draw_number(system: System, work: Workspace, node: Node, most: float, at_random: bool) -> float:
    """By inversion. Above `most` means too many."""
    target = uniform(work.stream) if at_random else 0.0
    tried, total, last_possible = 0, 0.0, 0.0
    while True:
        for lane in range(LANES):
            work.terms[0, lane] = float(tried + lane)
        evaluate(system, work, node, 0)
        candidates, chances = work.outputs[CANDIDATE], work.outputs[CHANCE]
        if not at_random:
            return work.outputs[MEAN, 0]
        if total > 1.0 - TABLE_ROUNDING and not any_lane(chances > 0.0):
            return last_possible  # the probabilities fell just short of 1, and the uniform in the gap
        for lane in range(LANES):
            candidate, chance = in_lane(candidates, lane), in_lane(chances, lane)
            if chance != chance:
                return math.nan
            total += chance
            if total > target or not candidate <= most:
                return candidate
            if chance > 0.0:
                last_possible = candidate
        tried += LANES


@kernel
def chance_of_number(system: System, work: Workspace, node: Node, placed: float) -> float:
    """The probability that so many are placed, or 0 if it makes no sense."""
    work.terms[0] = 0.0
    evaluate(system, work, node, 0)
    excess = work.terms[0] = placed - work.outputs[CANDIDATE, 0]
    evaluate(system, work, node, 0)
    return work.outputs[CHANCE, 0] if excess >= 0.0 and work.outputs[CHANCE, 0] > 0.0 else 0.0
