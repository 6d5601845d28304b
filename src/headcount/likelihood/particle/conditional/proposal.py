"""The conditional filter of particle Gibbs (Andrieu, Doucet and Holenstein, 2010): particle 0 follows a given path.

With ancestor sampling (Lindsten, Jordan and Schön, 2014), it also draws a new past at each resampling. The
proposal is the bootstrap one, or the guided one with its main guide alone, which no particle influences.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import LANES, Vector, any_lane, in_lane, spread, where
from headcount.engine.step import prepare_step, stage_of
from headcount.engine.streams import uniform
from headcount.engine.system import START, Block
from headcount.likelihood.guide.selection import is_guided
from headcount.likelihood.guide.tilt import tilt_chances
from headcount.likelihood.particle.conditional.bridges import Bridges, bridge
from headcount.likelihood.particle.conditional.complete_data import repeat_placement, score_step, take_flows
from headcount.likelihood.particle.guided import (
    Guided,
    advance_guided,
    load_tilts,
    look_ahead_guided,
    mixed_log_ratio,
    start_guided,
)
from headcount.likelihood.particle.loop import filter_loop
from headcount.likelihood.particle.particles import Particles, choose_run, credit, finish_step, load, store
from headcount.likelihood.particle.weights import Swarm


class Conditional(NamedTuple):
    particles: Particles
    guided: Guided
    bridges: Bridges
    ancestor_sampling: bool
    # The given path: its flows, its cells after each step, and each step's log density.
    path: np.ndarray
    states: np.ndarray
    scores: np.ndarray
    # For each particle: a running sum of weights.
    reach: np.ndarray


def new_conditional(guided: Guided, bridges: Bridges, ancestor_sampling: bool) -> Conditional:
    particles = guided.particles
    steps, count, width = particles.flows.shape
    states = np.zeros((steps, len(particles.system.blank)))
    return Conditional(
        particles, guided, bridges, ancestor_sampling, np.zeros((steps, width)), states, np.zeros(steps),
        np.zeros(count),
    )  # fmt: skip


@kernel
def _start(run: Conditional, swarm: Swarm, outcome: Any) -> None:
    particles = run.particles
    system, block = particles.system, particles.block
    start_guided(run.guided, swarm, outcome)
    repeat_placement(system, block, run.path[0])
    choose_run(particles, 0, 1)
    store(particles, -1, 0, system.programs[START].first_edge, 1)
    swarm.log_weight[0, 0] = 0.0
    for step in range(len(run.path)):
        take_flows(system, block, stage_of(step), run.path[step])
        run.scores[step] = in_lane(score_step(system, block, step, True), 0)
        for cell in range(len(system.blank)):
            run.states[step, cell] = block.state[cell, 0]


@kernel
def _look_ahead(run: Conditional, swarm: Swarm, step: int, outcome: Any) -> None:
    look_ahead_guided(run.guided, swarm, step, outcome)


@kernel
def _gaps(block: Block, state: np.ndarray, first: int, last: int) -> Vector:
    gaps = spread(0.0)
    for cell in range(first, last):
        gaps += abs(block.state[cell] - state[cell])
    return gaps


@kernel
def _score_future(run: Conditional, step: int) -> Vector:
    """The log density of the path from `step` on if it came from each lane, less that as it is given."""
    system, block = run.particles.system, run.particles.block
    counted = system.cohorts * system.states
    bridge(system, block, run.bridges, run.path[step], run.states[step - 1], run.states[step])
    total = score_step(system, block, step, True) - run.scores[step]
    total = where(_gaps(block, run.states[step], 0, counted) == 0.0, total, -math.inf)
    # The counts now agree, but running totals remember the past until they restart.
    for later in range(step + 1, len(run.path)):
        if not any_lane((_gaps(block, run.states[later - 1], counted, len(system.blank)) > 0.0) & (total > -math.inf)):
            break
        take_flows(system, block, stage_of(later), run.path[later])
        total += score_step(system, block, later, True) - run.scores[later]
    return total


@kernel
def _draw_index(reach: np.ndarray, stream: np.ndarray) -> int:
    wanted, low, high = uniform(stream) * reach[len(reach) - 1], 0, len(reach) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if reach[middle] > wanted else (middle + 1, high)
    return low


@kernel
def _draw_ancestor(run: Conditional, swarm: Swarm, themselves: np.ndarray, step: int) -> int:
    reach, top, total = run.reach, -math.inf, 0.0
    for first in range(0, swarm.size, LANES):
        lanes = choose_run(run.particles, first, swarm.size)
        load(run.particles, themselves, step, lanes)
        future = _score_future(run, step)
        for lane in range(lanes):
            reach[first + lane] = swarm.log_weight[0, first + lane] + in_lane(future, lane)
            top = max(top, reach[first + lane])
    for index in range(swarm.size):
        total += math.exp(reach[index] - top)
        reach[index] = total
    return _draw_index(reach, run.particles.block.stream)


@kernel
def _choose_parents(run: Conditional, swarm: Swarm, parents: np.ndarray, step: int, _: float) -> None:
    """Multinomial resampling, which stays exact when one parent is given. The placements are never resampled."""
    for index in range(swarm.size):
        parents[index] = index
    if step:
        parents[0], total = _draw_ancestor(run, swarm, parents, step) if run.ancestor_sampling else 0, 0.0
        for index in range(swarm.size):
            total += swarm.weight[0, index]
            run.reach[index] = total
        for index in range(1, swarm.size):
            parents[index] = _draw_index(run.reach, run.particles.block.stream)
        for index in range(swarm.size):
            swarm.log_weight[0, index] = -swarm.look_ahead[0, parents[index]]


@kernel
def _advance(run: Conditional, swarm: Swarm, parents: np.ndarray, step: int, outcome: Any) -> None:
    """Every particle moves freely, and then particle 0 moves again, as the path does."""
    particles, number, earlier = run.particles, stage_of(step), swarm.log_weight[0, 0]
    system, block = particles.system, particles.block
    advance_guided(run.guided, swarm, parents, step, outcome)
    swarm.log_weight[0, 0], log_ratio = earlier, spread(0.0)
    load(particles, parents, step, choose_run(particles, 0, 1))
    if step:
        bridge(system, block, run.bridges, run.path[step], run.states[step - 1], run.states[step])
    else:
        take_flows(system, block, number, run.path[0])
    prepare_step(system, block, step)
    if is_guided(run.guided.atlas):
        load_tilts(run.guided, number)
        tilt_chances(system, block, run.guided.atlas.solver, number)
        log_ratio = mixed_log_ratio(run.guided, step)
    credit(particles, swarm, step, 1, log_ratio + finish_step(particles, step, 1), outcome)


_run_filter = filter_loop(_start, _look_ahead, _advance, _choose_parents)


@entry
def run_conditional(
    run: Conditional, swarm: Swarm, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    """Replace each path by the next one of its chain."""
    for number in range(len(seeds)):
        for step in range(paths.shape[1]):
            for edge in range(paths.shape[2]):
                run.path[step, edge] = paths[number, step, edge]
        one = slice(number, number + 1)
        _run_filter(by_reference(run), by_reference(swarm), values[one], seeds[one], outcomes[one], paths[one])
