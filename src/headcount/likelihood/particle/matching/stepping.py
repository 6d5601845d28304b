"""One matched step, of cohorts or of distinct agents: listing the items, marking, and taking the flows from them."""

from __future__ import annotations

import math

from headcount.engine.agents.step import Crowd, agents_in, move_agent
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import (
    LANES,
    Rows,
    Vector,
    any_lane,
    double,
    exp_moderate,
    larger,
    log_positive,
    smaller,
    spread,
    where,
)
from headcount.engine.densities import log_binomial
from headcount.engine.layout import Layout
from headcount.engine.offspring import is_brood, litter_row, share_newborn
from headcount.engine.step import draw_multinomials, stage_of
from headcount.engine.system import MOST_AGENTS, Block, System
from headcount.likelihood.guide.thinning import Thinned, sum_cells
from headcount.likelihood.particle.matching.marks import Items, draw_marks, draw_unmarked, new_items


def items_for(layout: Layout, thinned: Thinned) -> Items:
    """A distinct agent is an item for each compartment that it is in, in any lane."""
    sources = layout.system.sources
    edges = sources["last_edge"] - sources["first_litter"]
    if not len(thinned.entries) or (layout.per_agent and not layout.kept_chances):
        return new_items(0, 0, 0)
    if layout.per_agent:
        items = len(layout.rows) * min(LANES, layout.system.states)
        return new_items(items, len(layout.rows) * layout.kept_chances, edges.max(initial=0))
    return new_items(len(sources), edges.sum(), edges.max(initial=0))


@kernel
def match_cohorts(
    system: System, block: Block, thinned: Thinned, items: Items, step: int, chance: Rows, stay: Rows, litters: Rows,
    marking: Rows, lanes: int,
) -> Vector:  # fmt: skip
    """As `draw_flows`. `marking` has the r of each of the step's entries. Returns the log weight."""
    program, count = system.programs[stage_of(step)], 0
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        for edge in range(source.first_litter, source.last_edge):
            block.flows[edge], items.taken[edge], items.chance[edge] = 0.0, 0.0, chance[edge]
        if not any_lane(block.state[source.cell] > 0.0):
            continue
        items.source[count], items.first[count] = index, source.first_edge
        items.left[count], items.stay[count] = block.state[source.cell], stay[index]
        if is_brood(source):
            first, last, mean = source.first_litter, source.first_edge, spread(0.0)
            draw_multinomials(block.stream, items.left[count], chance, stay[index], block.flows, first, last, lanes)
            for edge in range(first, last):
                mean += block.flows[edge] * litters[litter_row(source, edge)]
            items.left[count], items.stay[count] = smaller(mean, 2 * MOST_AGENTS), litters[source.litter_row + 1]
            items.held[count] = 0.0
        count += 1
    log_weight = _mark_all(system, block, thinned, items, count, step, marking, lanes)
    for item in range(count):
        source = system.sources[items.source[item]]
        if is_brood(source):
            share_newborn(block, source, chance, items.held[item], lanes)
        else:
            for edge in range(source.first_edge, source.last_edge):
                block.flows[edge] = items.taken[edge]
    return _less_thinning(system, block, thinned, step, marking, log_weight)


@kernel
def match_agents(
    system: System, block: Block, crowd: Crowd, thinned: Thinned, items: Items, step: int, tilts: Rows, marking: Rows,
    lanes: int,
) -> Vector:  # fmt: skip
    """As `draw_crowd`, from each agent's probabilities in `crowd.each`. Returns the log weight, the tilts' included."""
    program, roster = system.programs[stage_of(step)], crowd.roster
    moves, per_class = (
        (program.last_edge - program.first_edge) // system.cohorts,
        (program.last_source - program.first_source) // system.cohorts,
    )
    count, slots, log_weight = 0, 0, spread(0.0)
    for edge in range(program.first_edge, program.last_edge):
        block.flows[edge], block.chance[edge] = 0.0, exp_moderate(tilts[edge])
    for word in range(len(roster.words)):
        of_class, last_agent, norms = (
            roster.words[word, 0],
            roster.words[word, 1] + roster.words[word, 2] - 1,
            spread(1.0),
        )
        for index in range(
            program.first_source + of_class * per_class, program.first_source + (of_class + 1) * per_class
        ):
            source = system.sources[index]
            within, bit = agents_in(crowd, word, source.cell % system.states), 0
            while within >> bit:
                if within >> bit & 1:
                    row = (last_agent - bit) * moves + source.first_edge - program.first_edge - of_class * moves
                    at_risk, stay, norm = double(crowd.each[row]) >= 0.0, spread(1.0), spread(0.0)
                    for slot in range(source.last_edge - source.first_edge):
                        p = larger(double(crowd.each[row + slot]), 0.0)
                        items.chance[slots + slot], items.taken[slots + slot] = (
                            p * block.chance[source.first_edge + slot],
                            0.0,
                        )
                        stay, norm = stay - p, norm + items.chance[slots + slot]
                    items.source[count], items.first[count], items.agent[count] = index, slots, word * 32 + bit
                    items.left[count], items.stay[count] = where(at_risk, spread(1.0), 0.0), larger(stay, 0.0)
                    norms *= norm + items.stay[count]
                    count, slots = count + 1, slots + source.last_edge - source.first_edge
                    if any_lane((norms > 1e200) | (norms < 1e-200)):
                        log_weight, norms = log_weight + log_positive(norms), spread(1.0)
                bit += 1
        log_weight += log_positive(norms)
    log_weight += _mark_all(system, block, thinned, items, count, step, marking, lanes)
    for item in range(count):
        source = system.sources[items.source[item]]
        for edge in range(source.first_edge, source.last_edge):
            taken = items.taken[items.first[item] + edge - source.first_edge]
            if any_lane(taken > 0.0):
                block.flows[edge] += taken
                log_weight -= taken * tilts[edge]
                move_agent(system, crowd, items.agent[item] >> 5, items.agent[item] & 31, edge, taken)
    return _less_thinning(system, block, thinned, step, marking, log_weight)


@kernel
def _mark_all(
    system: System, block: Block, thinned: Thinned, items: Items, count: int, step: int, marking: Rows, lanes: int
) -> Vector:
    log_weight, first = spread(0.0), thinned.first[step]
    for number in range(first, thinned.first[step + 1]):
        if any_lane(marking[number - first] > 0.0):
            log_weight += draw_marks(
                system, block, thinned, items, count, thinned.entries[number], marking[number - first], lanes
            )
    for item in range(count):
        draw_unmarked(system, block, items, item, lanes)
    return log_weight


@kernel
def _less_thinning(
    system: System, block: Block, thinned: Thinned, step: int, marking: Rows, log_weight: Vector
) -> Vector:
    """Divide by Binomial(y; Z, r) for each report that was due and matched."""
    program, first = system.programs[stage_of(step)], thinned.first[step]
    for number in range(first, thinned.first_waiting[step]):
        entry, r = thinned.entries[number], marking[number - first]
        if any_lane(r > 0.0):
            total, effect = sum_cells(thinned.cells, entry.sum, block), thinned.effect[entry.sum]
            for edge in range(program.first_edge, program.last_edge):
                if effect[edge]:
                    total += block.flows[edge] * effect[edge]
            thinning = log_binomial(where(r > 0.0, spread(entry.value), 0.0), total, r)
            log_weight = where(thinning > -math.inf, log_weight - thinning, -math.inf)
    return larger(log_weight, -math.inf)
