"""The one particle filter loop. A proposal supplies the three things that differ between filters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.jit import kernel
from headcount.engine.streams import uniform
from headcount.engine.vectors import LANES, Rows, exp, in_lane, larger, new_rows, spread

# Resample when the effective sample size falls under this share of the particles.
RESAMPLE_BELOW = 0.8

OUTCOME = np.dtype(
    [
        ("loglik", np.float64),
        # The step at which every particle lost its weight, or -1.
        ("collapse", np.int64),
        # Particles that met a probability or density that made no sense, and the step and mark of the first.
        ("faults", np.int64), ("fault_step", np.int64), ("fault_mark", np.int64),
        # Guides built, the passes that their searches took, and how many did not settle or could not be used.
        ("guides", np.int64), ("rounds", np.int64), ("unsettled", np.int64), ("unusable", np.int64),
    ]
)  # fmt: skip


class Swarm(NamedTuple):
    """The particles' weights and family tree. Particle i is at `[i // LANES, i % LANES]` of the rows."""

    size: int
    log_weight: Rows
    # A guess at the log probability of the data still to come. It steers resampling and then cancels.
    look_ahead: Rows
    weight: Rows
    # [step, particle]: its parent at the step before. One row serves when no path is wanted.
    ancestors: np.ndarray


def new_swarm(particles: int, steps_kept: int) -> Swarm:
    rows = -(-particles // LANES)
    return Swarm(particles, new_rows(rows), new_rows(rows), new_rows(rows), np.zeros((steps_kept, particles), np.int32))


def filter_loop(start: Callable[..., None], look_ahead: Callable[..., None], advance: Callable[..., None]) -> Any:
    """The filter for one proposal, as a kernel. Each part takes the proposal's own bundle first.

    `start` readies the particles, `look_ahead` fills the swarm's before a step, and `advance` moves each
    particle on from its parent and adds to its log weight. The estimate is unbiased whatever the look-ahead.
    """

    @kernel
    def run(proposal: Any, swarm: Swarm, stream: np.ndarray, steps: int, outcome: Any) -> int:
        """Returns a particle drawn from the final weights, or -1 after a collapse."""
        outcome.loglik, outcome.collapse = 0.0, -1
        for index in range(_rows(swarm) * LANES):
            swarm.log_weight[0, index] = 0.0 if index < swarm.size else -math.inf
        start(proposal, swarm, outcome)
        for step in range(steps + 1):
            for row in range(_rows(swarm)):
                swarm.look_ahead[row] = 0.0
            if step < steps:
                look_ahead(proposal, swarm, step, outcome)
            log_mean, total, effective = _weigh(swarm)
            if not log_mean > -math.inf:
                outcome.loglik, outcome.collapse = -math.inf, max(step - 1, 0)
                return -1
            if step == steps:
                outcome.loglik += log_mean
                return _pick(swarm, uniform(stream) * total)
            parents = swarm.ancestors[step % len(swarm.ancestors)]
            if effective < RESAMPLE_BELOW * swarm.size:
                outcome.loglik += log_mean
                _resample(swarm, parents, total, uniform(stream))
            else:
                for index in range(swarm.size):
                    parents[index] = index
            advance(proposal, swarm, parents, step, outcome)
        return -1

    return run


@kernel
def _rows(swarm: Swarm) -> int:
    return (swarm.size + LANES - 1) // LANES


@kernel
def _weigh(swarm: Swarm) -> tuple[float, float, float]:
    """Fill `weight`, up to a scale. Returns the log of the true mean, the sum, and the effective sample size."""
    tops, top = spread(-math.inf), -math.inf
    for row in range(_rows(swarm)):
        tops = larger(swarm.log_weight[row] + swarm.look_ahead[row], tops)
    for lane in range(LANES):
        top = max(top, in_lane(tops, lane))
    sums, squares, total, square = spread(0.0), spread(0.0), 0.0, 0.0
    for row in range(_rows(swarm)):
        weight = larger(exp(swarm.log_weight[row] + swarm.look_ahead[row] - top), 0.0)
        swarm.weight[row], sums, squares = weight, sums + weight, squares + weight * weight
    for lane in range(LANES):
        total, square = total + in_lane(sums, lane), square + in_lane(squares, lane)
    return top + math.log(total / swarm.size), total, total * total / square


@kernel
def _resample(swarm: Swarm, parents: np.ndarray, total: float, offset: float) -> None:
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
def _pick(swarm: Swarm, reach: float) -> int:
    chosen = 0
    for index in range(swarm.size):
        if swarm.weight[0, index] > 0.0 and reach >= 0.0:
            chosen, reach = index, reach - swarm.weight[0, index]
    return chosen


@kernel
def note_fault(outcome: Any, step: int, mark: int) -> None:
    if outcome.faults == 0:
        outcome.fault_step, outcome.fault_mark = step, mark
    outcome.faults += 1
