"""The conditional filter of particle Gibbs (Andrieu, Doucet and Holenstein, 2010): particle 0 follows a given path.

With ancestor sampling (Lindsten, Jordan and Schön, 2014), it also draws a new past at each resampling. The
proposal is the bootstrap one, or the guided one with its main guide alone, which no particle influences.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import LANES, any_lane, in_lane, spread, where
from headcount.engine.nodes.transitions import tilt_chances
from headcount.engine.records import recall
from headcount.engine.step import GIVEN, prepare_step
from headcount.engine.system import Workspace, stage_of
from headcount.likelihood.guide.selection import is_guided
from headcount.likelihood.outcomes import Outcome
from headcount.likelihood.particle.conditional.bridges import Bridges, bridge
from headcount.likelihood.particle.conditional.complete_data import repeat_placement, score_step
from headcount.likelihood.particle.guided import (
    Guided,
    advance_guided,
    load_tilts,
    look_ahead_guided,
    mixed_log_ratio,
    start_guided,
)
from headcount.likelihood.particle.loop import compiled_filter
from headcount.likelihood.particle.particles import Particles, choose_run, credit, finish_step, load, store_placed
from headcount.likelihood.particle.resampling import multinomial
from headcount.likelihood.particle.weights import Weights, level_weights


class Conditional(NamedTuple):
    particles: Particles
    guided: Guided
    bridges: Bridges
    ancestor_sampling: bool
    # The given path: its flows, its cells after each step, and each step's log density.
    path: np.ndarray
    states: np.ndarray
    scores: np.ndarray
    # For each particle: its odds of being the given path's parent.
    odds: np.ndarray


def new_conditional(guided: Guided, bridges: Bridges, ancestor_sampling: bool) -> Conditional:
    particles = guided.particles
    steps, count, width = particles.flows.shape
    states = np.zeros((steps, len(particles.system.blank)))
    return Conditional(
        particles=particles, guided=guided, bridges=bridges, ancestor_sampling=ancestor_sampling,
        path=np.zeros((steps, width)), states=states, scores=np.zeros(steps), odds=np.zeros(count),
    )  # fmt: skip


@kernel
def _start(run: Conditional, weights: Weights, outcome: Outcome) -> None:
    particles = run.particles
    system, work = particles.system, particles.work
    start_guided(run.guided, weights, outcome)
    repeat_placement(system, work, run.path[0])
    choose_run(particles, 0, 1)
    store_placed(particles, 1)
    weights.log_weight[0, 0] = 0.0
    for step in range(len(run.path)):
        recall(system, work, stage_of(system, step), run.path[step])
        run.scores[step] = in_lane(score_step(system, work, step, True), 0)
        for cell in range(len(system.blank)):
            run.states[step, cell] = work.state[cell, 0]


@kernel
def _look_ahead(run: Conditional, weights: Weights, step: int, outcome: Outcome) -> bool:
    return look_ahead_guided(run.guided, weights, step, outcome)


@kernel
def _gaps(work: Workspace, state: np.ndarray, cells: np.ndarray) -> Vector:
    gaps = spread(0.0)
    for place in range(len(cells)):
        gaps += abs(work.state[cells[place]] - state[cells[place]])
    return gaps


@kernel
def _score_future(run: Conditional, step: int) -> Vector:
    """The log density of the path from `step` on if it came from each lane, less that as it is given."""
    system, work = run.particles.system, run.particles.work
    bridge(system, work, run.bridges, run.path[step], run.states[step - 1], run.states[step])
    total = score_step(system, work, step, True) - run.scores[step]
    for cohort in range(len(system.counts)):
        total = where(_gaps(work, run.states[step], system.counts[cohort]) == 0.0, total, -math.inf)
    # The counts now agree, but running totals remember the past until they restart.
    for later in range(step + 1, len(run.path)):
        if not any_lane((_gaps(work, run.states[later - 1], system.totals) > 0.0) & (total > -math.inf)):
            break
        recall(system, work, stage_of(system, later), run.path[later])
        total += score_step(system, work, later, True) - run.scores[later]
    return total


@kernel
def _draw_ancestor(run: Conditional, weights: Weights, step: int) -> int:
    """In proportion to each particle's weight, times the density of the given path's future if it came from there."""
    odds, top, total = run.odds, -math.inf, 0.0
    for first in range(0, weights.size, LANES):
        lanes = choose_run(run.particles, first, weights.size)
        load(run.particles, weights.themselves, step, lanes)
        future = _score_future(run, step)
        for lane in range(lanes):
            odds[first + lane] = weights.log_weight[0, first + lane] + in_lane(future, lane)
            top = max(top, odds[first + lane])
    for index in range(weights.size):
        odds[index] = math.exp(odds[index] - top)
        total += odds[index]
    multinomial(odds, total, weights.chosen, run.particles.work.stream)
    return weights.chosen[0]


@kernel
def _choose_parents(run: Conditional, weights: Weights, parents: np.ndarray, step: int, total: float) -> None:
    """Multinomial resampling, which stays exact when one parent is given. The placements are never resampled."""
    if step:
        parents[0] = _draw_ancestor(run, weights, step) if run.ancestor_sampling else 0
        multinomial(weights.each, total, parents[1:], run.particles.work.stream)
        level_weights(weights, parents)


@kernel
def _advance(run: Conditional, weights: Weights, parents: np.ndarray, step: int, outcome: Outcome) -> None:
    """Every particle moves freely, and then particle 0 moves again, as the path does."""
    particles, stage, earlier = run.particles, stage_of(run.particles.system, step), weights.log_weight[0, 0]
    system, work = particles.system, particles.work
    advance_guided(run.guided, weights, parents, step, outcome)
    weights.log_weight[0, 0], log_ratio = earlier, spread(0.0)
    load(particles, parents, step, choose_run(particles, 0, 1))
    if step:
        bridge(system, work, run.bridges, run.path[step], run.states[step - 1], run.states[step])
    else:
        recall(system, work, stage, run.path[0])
    prepare_step(system, work, step, GIVEN)
    if is_guided(run.guided.guides):
        load_tilts(run.guided, stage)
        tilt_chances(system, work, stage, run.guided.guides.solver.tilted)
        log_ratio = mixed_log_ratio(run.guided, step)
    credit(particles, weights, step, 1, log_ratio + finish_step(particles, step, 1), outcome)


_run_filter = compiled_filter(_start, _look_ahead, _advance, _choose_parents)


@entry
def run_conditional(
    run: Conditional, weights: Weights, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    """Replace each path by the next one of its chain."""
    for number in range(len(seeds)):
        for step in range(paths.shape[1]):
            for edge in range(paths.shape[2]):
                run.path[step, edge] = paths[number, step, edge]
        one = slice(number, number + 1)
        _run_filter(by_reference(run), by_reference(weights), values[one], seeds[one], outcomes[one], paths[one])
