"""The one particle filter loop. A proposal supplies the three things that differ between filters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES
from headcount.engine.streams import uniform
from headcount.engine.system import OUTGROWN
from headcount.likelihood.particle.particles import begin, trace_back
from headcount.likelihood.particle.weights import Swarm, pick, resample, row_count, weigh

Part = Callable[..., None]


@inlined
def _systematic(proposal: Any, swarm: Swarm, parents: np.ndarray, step: int, total: float) -> None:
    resample(swarm, parents, total, uniform(proposal.particles.block.stream))


def filter_loop(start: Part, look_ahead: Part, advance: Part, choose_parents: Part = _systematic) -> Any:
    """The filter for one proposal, as a kernel. Each part takes the proposal's own bundle first.

    `start` readies the particles, `look_ahead` fills the swarm's before a step, and `advance` moves each
    particle on from its parent and adds to its log weight. The estimate is unbiased whatever the look-ahead.
    """

    @kernel
    def run(proposal: Any, swarm: Swarm, stream: np.ndarray, steps: int, outcome: Any) -> int:
        """Returns a particle drawn from the final weights, or -1 if the run collapsed or outgrew its model."""
        outcome.loglik, outcome.collapse = 0.0, -1
        for index in range(row_count(swarm) * LANES):
            swarm.log_weight[0, index] = 0.0 if index < swarm.size else -math.inf
        start(proposal, swarm, outcome)
        for step in range(steps + 1):
            for row in range(row_count(swarm)):
                swarm.look_ahead[row] = 0.0
            if step < steps:
                look_ahead(proposal, swarm, step, outcome)
            log_mean, total, effective = weigh(swarm)
            if not log_mean > -math.inf or outcome.fault_mark == OUTGROWN:
                outcome.loglik, outcome.collapse = -math.inf, max(step - 1, 0)
                return -1
            if step == steps:
                outcome.loglik += log_mean
                return pick(swarm, uniform(stream) * total)
            parents = swarm.ancestors[step % len(swarm.ancestors)]
            if effective < swarm.threshold * swarm.size:
                outcome.loglik += log_mean
                choose_parents(proposal, swarm, parents, step, total)
            else:
                for index in range(swarm.size):
                    parents[index] = index
            advance(proposal, swarm, parents, step, outcome)
        return -1

    @kernel
    def run_many(
        proposal: Any, swarm: Swarm, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
    ) -> None:
        """One filter for each row of `values`, with a path from each if there is room for them."""
        particles = proposal.particles
        for number in range(len(seeds)):
            begin(particles, values[number], seeds[number])
            chosen = run(proposal, swarm, particles.block.stream, len(particles.system.reported), outcomes[number])
            trace_back(particles, swarm, chosen, paths[number])

    return run_many
