"""The particles' weights w and look-aheads h, as logs. Their effective number is (sum w h)**2 / sum (w h)**2."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, exp, in_lane, larger, log_positive, new_rows, spread


class Weights(NamedTuple):
    """The particles' weights and family tree. Particle i is at `[i // LANES, i % LANES]` of the rows."""

    size: int
    # Resample when the effective sample size falls under this share of the particles.
    threshold: float
    log_weight: Rows
    # A guess at the log probability of the data still to come. It steers resampling and then cancels.
    look_ahead: Rows
    # w h, up to a scale; and the same as a plain array.
    weight: Rows
    each: np.ndarray
    # [step, particle]: its parent at the step before. One row serves when no path is wanted.
    ancestors: np.ndarray
    # [particle]: its own number, for a step with no resampling; and room for the one that is drawn at the end.
    themselves: np.ndarray
    chosen: np.ndarray


def new_weights(particles: int, threshold: float, steps_kept: int) -> Weights:
    log_weight, look_ahead, weight = (new_rows(-(-particles // LANES)) for _ in range(3))
    log_weight.view(float)[particles:] = -math.inf
    return Weights(
        size=particles, threshold=threshold, log_weight=log_weight, look_ahead=look_ahead, weight=weight,
        each=weight.view(float)[:particles], ancestors=np.zeros((steps_kept, particles), np.int32),
        themselves=np.arange(particles, dtype=np.int32), chosen=np.zeros(1, np.int32),
    )  # fmt: skip


@inlined
def row_count(weights: Weights) -> int:
    return (weights.size + LANES - 1) // LANES


@kernel
def weigh(weights: Weights, looked_ahead: bool) -> tuple[float, float, float]:
    """Fill `weight`, up to a scale. Returns the log of the true mean, the sum, and the effective sample size."""
    tops = spread(-math.inf)
    for row in range(row_count(weights)):
        if not looked_ahead:
            weights.look_ahead[row] = 0.0
        tops = larger(weights.log_weight[row] + weights.look_ahead[row], tops)
    top, sums, squares = _largest(tops), spread(0.0), spread(0.0)
    for row in range(row_count(weights)):
        weight = larger(exp(weights.log_weight[row] + weights.look_ahead[row] - top), 0.0)
        weights.weight[row], sums, squares = weight, sums + weight, squares + weight * weight
    total = _sum(sums)
    return top + math.log(total / weights.size), total, total * total / _sum(squares)


@kernel
def defend(weights: Weights, total: float, share: float) -> None:
    """After `weigh`: give this share of the weight to the particles as they would stand with no look-ahead.

    So however wrong that is, none gets less than this share of its due (Hesterberg, 1995). The look-ahead is changed
    to match, and the total stays.
    """
    plain, steered, sums, rows = spread(-math.inf), spread(-math.inf), spread(0.0), row_count(weights)
    for row in range(rows):
        plain = larger(weights.log_weight[row], plain)
        steered = larger(weights.log_weight[row] + weights.look_ahead[row], steered)
    plain_top, top = _largest(plain), _largest(steered)
    for row in range(rows):
        sums += larger(exp(weights.log_weight[row] - plain_top), 0.0)
    scale = share * total / _sum(sums)
    for row in range(rows):
        weight = (1.0 - share) * weights.weight[row] + scale * larger(exp(weights.log_weight[row] - plain_top), 0.0)
        weights.weight[row] = weight
        weights.look_ahead[row] = log_positive(larger(weight, 1e-300)) + top - weights.log_weight[row]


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
def level_weights(weights: Weights, parents: np.ndarray) -> None:
    """After resampling, w = 1 / h."""
    for index in range(weights.size):
        weights.log_weight[0, index] = -weights.look_ahead[0, parents[index]]
