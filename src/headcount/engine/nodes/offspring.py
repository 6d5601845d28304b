"""Offspring. Parents are dealt among a source's litters like any moves; the newborn of each litter are then one sum.

With k parents of a litter whose mean is m and variance m (1 + d), that sum has mean k m and the same d
(see `model/litters.py`). Where there is `present`, the newborn are last shared between two edges.

With shares h of the newborn on edges tilted by eta, each newborn is worth z = sum of h exp(eta). A litter is then worth
its generating function G(z) = w ** (-m / d), with w = 1 - d (z - 1). Tilted, it is the litter with mean m z / w and
dispersion d z / w, and its odds are multiplied by G(z).
"""

from __future__ import annotations

import math

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import any_lane, exp, larger, log1p, log_positive, smaller, spread, where
from headcount.engine.densities import log_binomial, log_panjer
from headcount.engine.draws import binomials, panjers
from headcount.engine.system import EXPLODED, MOST_AGENTS, Source, Workspace

# A negative binomial has no tilt with w at 0 or below. At this w its mean has grown over a hundredfold.
LEAST_W = 0.01


@inlined
def litter_row(source: Source, edge: int) -> int:
    """Where a litter's mean is. Its dispersion follows."""
    return source.litter_row + 2 * (edge - source.first_litter)


@inlined
def first_share(source: Source, chance: Rows) -> Vector:
    """The probability that a newborn takes the first of two edges."""
    return smaller(
        larger(chance[source.first_edge] / (chance[source.first_edge] + chance[source.first_edge + 1]), 0), 1
    )


@kernel
def expect_births(source: Source, chance: Rows, litters: Rows) -> Vector:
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
def draw_births(work: Workspace, source: Source, chance: Rows, litters: Rows, lanes: int) -> None:
    """Needs the flows of the source's litters."""
    born, flows = spread(0.0), work.flows
    for edge in range(source.first_litter, source.first_edge):
        row = litter_row(source, edge)
        mean, dispersion = smaller(flows[edge] * litters[row], 2 * MOST_AGENTS), litters[row + 1]
        if any_lane((mean > 0.0) & (dispersion != -1.0)):
            mean = panjers(work.stream, mean, dispersion, lanes)
        born += mean
    share_newborn(work, source, chance, born, lanes)


@kernel
def share_newborn(work: Workspace, source: Source, chance: Rows, born: Vector, lanes: int) -> None:
    flows = work.flows
    if any_lane(born > MOST_AGENTS):
        work.fault[0] = where((born > MOST_AGENTS) & (work.fault[0] == 0.0), EXPLODED, work.fault[0])
        born = where(born > MOST_AGENTS, 0.0, born)
    flows[source.first_edge] = born
    if source.last_edge > source.first_edge + 1:
        flows[source.first_edge] = binomials(work.stream, born, first_share(source, chance), lanes)
        flows[source.first_edge + 1] = born - flows[source.first_edge]


@kernel
def log_births(work: Workspace, source: Source) -> Vector:
    """log p(newborn | parents). A rule has one litter of any dispersion, or several of exact sizes."""
    mean, born = spread(0.0), spread(0.0)
    for edge in range(source.first_litter, source.first_edge):
        mean += work.flows[edge] * work.litters[litter_row(source, edge)]
    for edge in range(source.first_edge, source.last_edge):
        born += work.flows[edge]
    total = log_panjer(born, mean, work.litters[source.litter_row + 1])
    if source.last_edge > source.first_edge + 1:
        total += log_binomial(work.flows[source.first_edge], born, first_share(source, work.chance))
    return total


@inlined
def headroom(dispersion: Vector) -> Vector:
    """A rise in tilt that takes w down by at most a half. Newton's method would leap past the pole at 0."""
    return log_positive(1.0 + 0.5 / larger(dispersion, 1e-9))


@kernel
def tilt_offspring(
    source: Source, work: Workspace, childless: Vector, tilt: Rows, tilted: Rows, litters: Rows
) -> tuple[Vector, Vector, Vector]:
    """Fill the source's rows of `tilted` and `litters`, as the workspace's are filled. `tilted` comes with the
    tilted odds. Too large a tilt is lowered.

    Returns log E exp(tilts . flows) for one parent, the probability of no litter, and its newborn's variance over mean.
    """
    plain, z, total = work.chance, spread(0.0), spread(0.0)
    for edge in range(source.first_edge, source.last_edge):
        z, total = z + tilted[edge], total + plain[edge]
    wanted, d = where(total > 0.0, z / total, 1.0), work.litters[source.litter_row + 1]
    z = where(d > 0.0, smaller(wanted, 1.0 + (1.0 - LEAST_W) / d), wanted)
    top = where(childless > 0.0, spread(0.0), -math.inf)
    for edge in range(source.first_litter, source.first_edge):
        row = litter_row(source, edge)
        m, d = work.litters[row], work.litters[row + 1]
        w = 1.0 + d - d * z
        log_w = where(w > 0.5, log1p(d - d * z), log_positive(w))
        tilted[edge] = where(plain[edge] > 0.0, m * where(d == 0.0, z - 1.0, -log_w / d), -math.inf)
        litters[row], litters[row + 1], top = m * (z / w), larger(d * (z / w), -1.0), larger(tilted[edge], top)
    childless = where(childless > 0.0, childless * exp(-top), 0.0)
    norm, mean, variance = childless, spread(0.0), spread(0.0)
    for edge in range(source.first_litter, source.first_edge):
        tilted[edge] = plain[edge] * exp(tilted[edge] - top)
        norm += tilted[edge]
    for edge in range(source.first_litter, source.first_edge):
        tilted[edge] /= norm
        mean += tilted[edge] * litters[litter_row(source, edge)]
    for edge in range(source.first_litter, source.first_edge):
        m, d = litters[litter_row(source, edge)], litters[litter_row(source, edge) + 1]
        variance += tilted[edge] * (m * (1.0 + d) + (m - mean) * (m - mean))
    for edge in range(source.first_edge, source.last_edge):
        tilted[edge] *= where(total > 0.0, mean / (total * wanted), 0.0)
        tilt[edge] += log_positive(z / wanted)
    childless /= norm
    return top + log_positive(norm), childless, where(mean > 0.0, variance / mean + childless * mean, 1.0)
