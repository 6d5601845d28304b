"""The draws of a single run of cohorts. It has one particle, so different sources share the lanes."""

from __future__ import annotations

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import LANES, rows_from
from headcount.engine.offspring import draw_births, is_brood
from headcount.engine.step import draw_multinomials, exclusive_edges
from headcount.engine.system import Block, System

# The rows of `block.packed`. Each edge's probability follows, and then its flow.
AGENTS, STAY, FIRST_CHANCE = range(3)


@kernel
def draw_packed(system: System, block: Block, number: int) -> None:
    """As `draw_flows` with the block's own probabilities, in the first lane alone."""
    program, sources, state, flows = system.programs[number], system.sources, block.state, block.flows
    waiting, most_edges = 0, 0
    for index in range(program.first_source, program.last_source):
        source = sources[index]
        if state[source.cell, 0] > 0.0:
            block.packed_sources[waiting] = index
            waiting += 1
            first, last = exclusive_edges(source)
            most_edges = max(most_edges, last - first)
        else:
            for edge in range(source.first_litter, source.last_edge):
                flows[edge, 0] = 0.0
        if waiting == LANES or (waiting and index == program.last_source - 1):
            _draw_together(system, block, waiting, most_edges)
            waiting, most_edges = 0, 0


@kernel
def _draw_together(system: System, block: Block, lanes: int, most_edges: int) -> None:
    packed, sources, members = block.packed, system.sources, block.packed_sources
    chance, flows = block.chance, block.flows
    chances, drawn = rows_from(packed, FIRST_CHANCE), rows_from(packed, FIRST_CHANCE + most_edges)
    for row in range(FIRST_CHANCE + most_edges):
        packed[row] = 0.0
    for lane in range(lanes):
        source = sources[members[lane]]
        packed[AGENTS, lane], packed[STAY, lane] = block.state[source.cell, 0], block.stay[members[lane], 0]
        first, last = exclusive_edges(source)
        for slot in range(last - first):
            chances[slot, lane] = chance[first + slot, 0]
    draw_multinomials(block.stream, packed[AGENTS], chances, packed[STAY], drawn, 0, most_edges, lanes)
    for lane in range(lanes):
        source = sources[members[lane]]
        first, last = exclusive_edges(source)
        for slot in range(last - first):
            flows[first + slot, 0] = drawn[slot, lane]
        if is_brood(source):
            draw_births(block, source, chance, block.litters, 1)
