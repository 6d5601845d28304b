"""Offspring. Parents are dealt among a source's litters like any moves; the newborn of each litter are then one sum.

With k parents of a litter whose mean is m and variance m (1 + d), that sum has mean k m and the same d
(see `model/litters.py`). Where there is `present`, the newborn are last shared between two edges.
"""

from __future__ import annotations

from typing import Any

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import Rows, Vector, any_lane, larger, smaller, spread, where
from headcount.engine.draws import binomials, panjers
from headcount.engine.system import EXPLODED, MOST_AGENTS, Block


@inlined
def is_brood(source: Any) -> bool:
    return source.first_litter < source.first_edge


@inlined
def litter_row(source: Any, edge: int) -> int:
    """Where a litter's mean is. Its dispersion follows."""
    return source.litter_row + 2 * (edge - source.first_litter)


@inlined
def first_share(source: Any, chance: Rows) -> Vector:
    """The probability that a newborn takes the first of two edges."""
    return smaller(
        larger(chance[source.first_edge] / (chance[source.first_edge] + chance[source.first_edge + 1]), 0), 1
    )


@kernel
def expect_births(source: Any, chance: Rows, litters: Rows) -> Vector:
    """Turn the newborn's shares into each parent's mean number on their edge. Returns its mean number in all."""
    mean = spread(0.0)
    for edge in range(source.first_litter, source.first_edge):
        row, possible = litter_row(source, edge), chance[edge] > 0.0  # arguments that make no sense have no chance
        litters[row], litters[row + 1] = where(possible, litters[row], 0.0), where(possible, litters[row + 1], -1.0)
        mean += chance[edge] * litters[row]
    for edge in range(source.first_edge, source.last_edge):
        chance[edge] = mean * larger(chance[edge], 0.0)
    return mean


@kernel
def draw_births(block: Block, source: Any, chance: Rows, litters: Rows, lanes: int) -> None:
    """Needs the flows of the source's litters."""
    born, flows = spread(0.0), block.flows
    for edge in range(source.first_litter, source.first_edge):
        row = litter_row(source, edge)
        mean, dispersion = smaller(flows[edge] * litters[row], 2 * MOST_AGENTS), litters[row + 1]
        if any_lane((mean > 0.0) & (dispersion != -1.0)):
            mean = panjers(block.stream, mean, dispersion, lanes)
        born += mean
    share_newborn(block, source, chance, born, lanes)


@kernel
def share_newborn(block: Block, source: Any, chance: Rows, born: Vector, lanes: int) -> None:
    flows = block.flows
    if any_lane(born > MOST_AGENTS):
        block.fault[0] = where((born > MOST_AGENTS) & (block.fault[0] == 0.0), EXPLODED, block.fault[0])
        born = where(born > MOST_AGENTS, 0.0, born)
    flows[source.first_edge] = born
    if source.last_edge > source.first_edge + 1:
        flows[source.first_edge] = binomials(block.stream, born, first_share(source, chance), lanes)
        flows[source.first_edge + 1] = born - flows[source.first_edge]
