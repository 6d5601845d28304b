"""One matched step, of cohorts or of distinct agents: listing the items, marking, and taking the flows from them."""

from __future__ import annotations

import math

from headcount.engine.agents.step import Agents, agents_in, move_agent
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import (
    LANES,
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
from headcount.engine.nodes.formulas import sum_cells
from headcount.engine.nodes.offspring import litter_row, share_newborn
from headcount.engine.nodes.transitions import Tilted, draw_multinomials
from headcount.engine.system import MOST_AGENTS, System, Workspace, has_offspring, stage_of
from headcount.likelihood.guide.thinning import Thinned
from headcount.likelihood.particle.matching.marks import Items, draw_marks, draw_unmarked, new_items


def items_for(layout: Layout, thinned: Thinned) -> Items:
    """A distinct agent is an item for each compartment that it is in, in any lane."""
    sources = layout.system.sources
    edges = sources["last_edge"] - sources["first_litter"]
    if not len(thinned.entries) or (layout.per_agent and not layout.kept_chances):
        return new_items(0, 0, 0)
    if layout.per_agent:
        items = len(layout.rows) * min(LANES, layout.system.counts.shape[1])
        return new_items(items, len(layout.rows) * layout.kept_chances, edges.max(initial=0))
    return new_items(len(sources), edges.sum(), edges.max(initial=0))


@kernel
def match_cohorts(
    system: System,
    work: Workspace,
    thinned: Thinned,
    items: Items,
    step: int,
    tilted: Tilted,
    marking: Rows,
    lanes: int,
) -> Vector:
    """As `draw_flows`. `marking` has the r of each of the step's entries. Returns the log weight."""
    stage, count, chance, stay, litters = stage_of(system, step), 0, tilted.chance, tilted.stay, tilted.litters
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        for edge in range(source.first_litter, source.last_edge):
            work.flows[edge], items.taken[edge], items.chance[edge] = 0.0, 0.0, chance[edge]
        if not any_lane(work.state[source.cell] > 0.0):
            continue
        items.source[count], items.first[count] = index, source.first_edge
        items.left[count], items.stay[count] = work.state[source.cell], stay[index]
        if has_offspring(source):
            first, last, mean = source.first_litter, source.first_edge, spread(0.0)
            draw_multinomials(work.stream, items.left[count], chance, stay[index], work.flows, first, last, lanes)
            for edge in range(first, last):
                mean += work.flows[edge] * litters[litter_row(source, edge)]
            items.left[count], items.stay[count] = smaller(mean, 2 * MOST_AGENTS), litters[source.litter_row + 1]
            items.held[count] = 0.0
        count += 1
    log_weight = _mark_all(system, work, thinned, items, count, step, marking, lanes)
    for item in range(count):
        source = system.sources[items.source[item]]
        if has_offspring(source):
            share_newborn(work, source, chance, items.held[item], lanes)
        else:
            for edge in range(source.first_edge, source.last_edge):
                work.flows[edge] = items.taken[edge]
    return _less_thinning(system, work, thinned, step, marking, log_weight)


@kernel
def match_agents(
    system: System, work: Workspace, agents: Agents, thinned: Thinned, items: Items, step: int, tilts: Rows,
    marking: Rows, lanes: int,
) -> Vector:  # fmt: skip
    """As `draw_agents`, from the probabilities in `agents.each`. Returns the log weight, the tilts' included."""
    stage, layout = stage_of(system, step), agents.layout
    per_class = (stage.last_source - stage.first_source) // stage.rows
    count, slots, log_weight = 0, 0, spread(0.0)
    for edge in range(stage.first_edge, stage.last_edge):
        work.flows[edge], work.chance[edge] = 0.0, exp_moderate(tilts[edge])
    for word in range(len(layout.words)):
        of_class = layout.words[word, 0]
        last_agent = layout.words[word, 1] + layout.words[word, 2] - 1
        norms = spread(1.0)
        for index in range(stage.first_source + of_class * per_class, stage.first_source + (of_class + 1) * per_class):
            source = system.sources[index]
            within, bit = agents_in(agents, word, source.compartment), 0
            while within >> bit:
                if within >> bit & 1:
                    row = (last_agent - bit) * stage.outputs + source.first_arrow
                    at_risk, stay, norm = double(agents.each[row]) >= 0.0, spread(1.0), spread(0.0)
                    for slot in range(source.last_edge - source.first_edge):
                        p = larger(double(agents.each[row + slot]), 0.0)
                        items.chance[slots + slot] = p * work.chance[source.first_edge + slot]
                        items.taken[slots + slot] = 0.0
                        stay, norm = stay - p, norm + items.chance[slots + slot]
                    items.source[count], items.first[count], items.agent[count] = index, slots, word * 32 + bit
                    items.left[count], items.stay[count] = where(at_risk, spread(1.0), 0.0), larger(stay, 0.0)
                    norms *= norm + items.stay[count]
                    count, slots = count + 1, slots + source.last_edge - source.first_edge
                    if any_lane((norms > 1e200) | (norms < 1e-200)):
                        log_weight, norms = log_weight + log_positive(norms), spread(1.0)
                bit += 1
        log_weight += log_positive(norms)
    log_weight += _mark_all(system, work, thinned, items, count, step, marking, lanes)
    for item in range(count):
        source = system.sources[items.source[item]]
        for edge in range(source.first_edge, source.last_edge):
            taken = items.taken[items.first[item] + edge - source.first_edge]
            if any_lane(taken > 0.0):
                work.flows[edge] += taken
                log_weight -= taken * tilts[edge]
                move_agent(system, agents, items.agent[item] >> 5, items.agent[item] & 31, edge, taken)
    return _less_thinning(system, work, thinned, step, marking, log_weight)


@kernel
def _mark_all(
    system: System, work: Workspace, thinned: Thinned, items: Items, count: int, step: int, marking: Rows, lanes: int
) -> Vector:
    log_weight, first = spread(0.0), thinned.first[step]
    for number in range(first, thinned.first[step + 1]):
        if any_lane(marking[number - first] > 0.0):
            log_weight += draw_marks(
                system, work, thinned, items, count, thinned.entries[number], marking[number - first], lanes
            )
    for item in range(count):
        draw_unmarked(system, work, items, item, lanes)
    return log_weight


@kernel
def _less_thinning(
    system: System, work: Workspace, thinned: Thinned, step: int, marking: Rows, log_weight: Vector
) -> Vector:
    """Divide by Binomial(y; S, r) for each report that was due and matched."""
    stage, first = stage_of(system, step), thinned.first[step]
    for number in range(first, thinned.first_waiting[step]):
        entry, r = thinned.entries[number], marking[number - first]
        if any_lane(r > 0.0):
            total, effect = sum_cells(thinned.cells, entry.sum, work.state), thinned.effect[entry.sum]
            for edge in range(stage.first_edge, stage.last_edge):
                if effect[edge]:
                    total += work.flows[edge] * effect[edge]
            thinning = log_binomial(where(r > 0.0, spread(entry.value), 0.0), total, r)
            log_weight = where(thinning > -math.inf, log_weight - thinning, -math.inf)
    return larger(log_weight, -math.inf)
