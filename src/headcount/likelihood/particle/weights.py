"""The particles' weights: weighing, resampling, and the record of how a run went."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, Rows, Vector, exp, in_lane, larger, log_positive, new_rows, spread


class Swarm(NamedTuple):
    """The particles' weights and family tree. Particle i is at `[i // LANES, i % LANES]` of the rows."""

    size: int
    # Resample when the effective sample size falls under this share of the particles.
    threshold: float
    log_weight: Rows
    # A guess at the log probability of the data still to come. It steers resampling and then cancels.
    look_ahead: Rows
    weight: Rows
    # [step, particle]: its parent at the step before. One row serves when no path is wanted.
    ancestors: np.ndarray


def new_swarm(particles: int, threshold: float, steps_kept: int) -> Swarm:
    rows = -(-particles // LANES)
    return Swarm(
        particles,
        threshold,
        new_rows(rows),
        new_rows(rows),
        new_rows(rows),
        np.zeros((steps_kept, particles), np.int32),
    )


@kernel
def row_count(swarm: Swarm) -> int:
    return (swarm.size + LANES - 1) // LANES


@kernel
def weigh(swarm: Swarm) -> tuple[float, float, float]:
    """Fill `weight`, up to a scale. Returns the log of the true mean, the sum, and the effective sample size."""
    tops = spread(-math.inf)
    for row in range(row_count(swarm)):
        tops = larger(swarm.log_weight[row] + swarm.look_ahead[row], tops)
    top, sums, squares = _largest(tops), spread(0.0), spread(0.0)
    for row in range(row_count(swarm)):
        weight = larger(exp(swarm.log_weight[row] + swarm.look_ahead[row] - top), 0.0)
        swarm.weight[row], sums, squares = weight, sums + weight, squares + weight * weight
    total = _sum(sums)
    return top + math.log(total / swarm.size), total, total * total / _sum(squares)


@kernel
def defend(swarm: Swarm, total: float, share: float) -> None:
    """After `weigh`: give this share of the weight to the particles as they would stand with no look-ahead.

    So however wrong that is, none gets less than this share of its due (Hesterberg, 1995). The look-ahead is changed
    to match, and the total stays.
    """
    plain, steered, sums, rows = spread(-math.inf), spread(-math.inf), spread(0.0), row_count(swarm)
    for row in range(rows):
        plain, steered = (
            larger(swarm.log_weight[row], plain),
            larger(swarm.log_weight[row] + swarm.look_ahead[row], steered),
        )
    plain_top, top = _largest(plain), _largest(steered)
    for row in range(rows):
        sums += larger(exp(swarm.log_weight[row] - plain_top), 0.0)
    scale = share * total / _sum(sums)
    for row in range(rows):
        weight = (1.0 - share) * swarm.weight[row] + scale * larger(exp(swarm.log_weight[row] - plain_top), 0.0)
        swarm.weight[row] = weight
        swarm.look_ahead[row] = log_positive(larger(weight, 1e-300)) + top - swarm.log_weight[row]


@inlined
def _largest(values: Vector) -> float:
    top = -math.inf
    for lane in range(LANES):
        top = max(top, in_lane(values, lane))
    return top


@inlined
def _sum(values: Vector) -> float:
    total = 0.0
    for lane in range(LANES):
        total += in_lane(values, lane)
    return total


@kernel
def resample(swarm: Swarm, parents: np.ndarray, total: float, offset: float) -> None:
    """Systematic resampling, without branches on the weights: mark where each parent's children end."""
    size, scale, reach, first, last = swarm.size, swarm.size / total, 1.0 - offset, 0, 0
    for index in range(size):
        parents[index] = 0
    for index in range(size):
        if first < size:
            parents[first] = index
        reach += swarm.weight[0, index] * scale
        first, last = math.ceil(reach) - 1, index if swarm.weight[0, index] > 0.0 else last
    parent = 0
    for index in range(size):
        # Rounding may leave a place beyond the last parent that has any weight.
        parent = min(max(parent, parents[index]), last)
        parents[index] = parent
        swarm.log_weight[0, index] = -swarm.look_ahead[0, parent]


@kernel
def pick(swarm: Swarm, reach: float) -> int:
    chosen = 0
    for index in range(swarm.size):
        if swarm.weight[0, index] > 0.0 and reach >= 0.0:
            chosen, reach = index, reach - swarm.weight[0, index]
    return chosen
