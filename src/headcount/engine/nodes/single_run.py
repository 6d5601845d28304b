"""The draws of a single run of cohorts. It has one particle, so different sources share the lanes."""

from __future__ import annotations

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import LANES, rows_from
from headcount.engine.nodes.offspring import draw_births
from headcount.engine.nodes.transitions import draw_multinomials, exclusive_edges
from headcount.engine.system import Node, System, Workspace, has_offspring

# The rows of `work.packed`. Each edge's probability follows, and then its flow.
AGENTS, STAY, FIRST_CHANCE = range(3)


@kernel
def draw_packed(system: System, work: Workspace, stage: Node) -> None:
    """As `draw_flows` with the workspace's own probabilities, in the first lane alone."""
    sources, state, flows = system.sources, work.state, work.flows
    waiting, most_edges = 0, 0
    for index in range(stage.first_source, stage.last_source):
        source = sources[index]
        if state[source.cell, 0] > 0.0:
            work.packed_sources[waiting] = index
            waiting += 1
            first, last = exclusive_edges(source)
            most_edges = max(most_edges, last - first)
        else:
            for edge in range(source.first_litter, source.last_edge):
                flows[edge, 0] = 0.0
        if waiting == LANES or (waiting and index == stage.last_source - 1):
            _draw_together(system, work, waiting, most_edges)
            waiting, most_edges = 0, 0


@kernel
def _draw_together(system: System, work: Workspace, lanes: int, most_edges: int) -> None:
    packed, sources, members = work.packed, system.sources, work.packed_sources
    chance, flows = work.chance, work.flows
    chances, drawn = rows_from(packed, FIRST_CHANCE), rows_from(packed, FIRST_CHANCE + most_edges)
    for row in range(FIRST_CHANCE + most_edges):
        packed[row] = 0.0
    for lane in range(lanes):
        source = sources[members[lane]]
        packed[AGENTS, lane], packed[STAY, lane] = work.state[source.cell, 0], work.stay[members[lane], 0]
        first, last = exclusive_edges(source)
        for slot in range(last - first):
            chances[slot, lane] = chance[first + slot, 0]
    draw_multinomials(work.stream, packed[AGENTS], chances, packed[STAY], drawn, 0, most_edges, lanes)
    for lane in range(lanes):
        source = sources[members[lane]]
        first, last = exclusive_edges(source)
        for slot in range(last - first):
            flows[first + slot, 0] = drawn[slot, lane]
        if has_offspring(source):
            draw_births(work, source, chance, work.litters, 1)
