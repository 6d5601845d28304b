"""Keeping F to a few rows. Each report adds one, and most soon say nothing that the particles can feel.

Rotating the rows of F leaves |F d|**2 as it is. One-sided Jacobi rotations (Hestenes, 1958) make them uncorrelated over
the particles, and sort them by the variance of their part of F d. The last are then dropped.
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.system import System
from headcount.likelihood.guide.twisting import Guide

# Curvature that changes log psi by less than this across the particles is dropped. What is lost adds up over the steps,
# so a series longer than so many has a bound that is smaller in proportion, and loses about 0.6 in all.
NEGLIGIBLE_CURVATURE, SHORT_SERIES = 0.01, 60
# Growth multiplies the particles' early luck, so large counts differ among them by a share, and not by a square root.
# It is about 1 / sqrt(n) for an epidemic that grew from n = 1,000. An empty cell is given the variance of a rare case.
RELATIVE_SPREAD, LEAST_VARIANCE = 0.03, 0.2


@kernel
def reduce_rank(system: System, guide: Guide, twist: int) -> None:
    factor, variance, rank = guide.factor[twist], guide.variance, guide.rank[twist]
    for cell in range(len(variance)):
        count = guide.nominal[twist, cell]
        variance[cell] = LEAST_VARIANCE + count + (RELATIVE_SPREAD * count) ** 2
    _drop_fixed_directions(system, guide, guide.gradient[twist])
    for k in range(rank):
        _drop_fixed_directions(system, guide, factor[k])
    for _ in range(2):
        for k in range(rank):
            for j in range(k + 1, rank):
                _rotate(factor[k], factor[j], variance)
    negligible = NEGLIGIBLE_CURVATURE * min(SHORT_SERIES / len(system.reported), 1.0)
    while rank > guide.max_rank or (rank and _variance(factor[rank - 1], variance) < negligible):
        rank -= 1
    guide.rank[twist] = rank


@inlined
def _drop_fixed_directions(system: System, guide: Guide, row: np.ndarray) -> None:
    """Where a cohort's size is fixed, its first compartment need not appear. Nor need one that stays empty."""
    for cohort in range(len(system.counts)):
        first = row[system.counts[cohort, 0]] * system.conserved
        for compartment in range(system.counts.shape[1]):
            cell = system.counts[cohort, compartment]
            row[cell] = row[cell] - first if guide.live[cell] else 0.0


@inlined
def _variance(row: np.ndarray, variance: np.ndarray) -> float:
    """Of row . d, were the cells independent with these variances."""
    total = 0.0
    for cell in range(len(variance)):
        total += row[cell] * row[cell] * variance[cell]
    return total


@kernel
def _rotate(left: np.ndarray, right: np.ndarray, variance: np.ndarray) -> None:
    """Make two rows uncorrelated, with the larger on the left. The sum of their squares is unchanged."""
    gap, overlap = 0.0, 0.0
    for cell in range(len(variance)):
        gap += (left[cell] - right[cell]) * (left[cell] + right[cell]) * variance[cell]
        overlap += 2.0 * left[cell] * right[cell] * variance[cell]
    if gap >= 0.0 and abs(overlap) <= 0.02 * gap:
        return
    radius = math.sqrt(gap * gap + overlap * overlap)
    cosine, sine = (gap + radius, overlap) if gap >= 0.0 else (overlap, radius - gap)
    scale = 1.0 / math.sqrt(cosine * cosine + sine * sine)
    for cell in range(len(variance)):
        a, b = left[cell] * scale, right[cell] * scale
        left[cell], right[cell] = cosine * a + sine * b, cosine * b - sine * a
