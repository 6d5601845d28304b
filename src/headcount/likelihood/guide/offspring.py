"""Tilting a source of offspring.

With shares h of the newborn on edges tilted by eta, each newborn is worth z = sum of h exp(eta). A litter with mean
m and dispersion d (see `model/litters.py`) is then worth G(z) = w ** (-m / d), with w = 1 - d (z - 1). Tilted, it is
the litter with mean m z / w and dispersion d z / w, and its odds are multiplied by G(z).
"""

from __future__ import annotations

import math
from typing import Any

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    Rows,
    Vector,
    exp,
    exp_moderate,
    larger,
    log1p,
    log_positive,
    smaller,
    spread,
    where,
)
from headcount.engine.offspring import litter_row
from headcount.engine.system import Block

# A negative binomial has no tilt with w at 0 or below. At this w its mean has grown over a hundredfold.
LEAST_W = 0.01


@inlined
def headroom(dispersion: Vector) -> Vector:
    """A rise in tilt that takes w down by at most a half. Newton's method would leap past the pole at 0."""
    return log_positive(1.0 + 0.5 / larger(dispersion, 1e-9))


@kernel
def tilt_brood(
    source: Any, block: Block, childless: Vector, tilt: Rows, tilted: Rows, litters: Rows
) -> tuple[Vector, Vector, Vector]:
    """Fill the source's rows of `tilted` and `litters`, as the block's are filled. Too large a tilt is lowered.

    Returns log E exp(tilts . flows) for one parent, the probability of no litter, and its newborn's variance over mean.
    """
    plain, z, total = block.chance, spread(0.0), spread(0.0)
    for edge in range(source.first_edge, source.last_edge):
        tilted[edge] = plain[edge] * exp_moderate(tilt[edge])
        z, total = z + tilted[edge], total + plain[edge]
    wanted, d = where(total > 0.0, z / total, 1.0), block.litters[source.litter_row + 1]
    z = where(d > 0.0, smaller(wanted, 1.0 + (1.0 - LEAST_W) / d), wanted)
    top = where(childless > 0.0, spread(0.0), -math.inf)
    for edge in range(source.first_litter, source.first_edge):
        row = litter_row(source, edge)
        m, d = block.litters[row], block.litters[row + 1]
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
