"""The auxiliary and controlled proposals (Ju, Heng and Jacob, 2021), for SIS and SIR models.

Both weight the next step by a function psi of its counts, and draw agents to suit: the auxiliary filter by
the next report's density, and the controlled one by the backward information filter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine import bernoulli_sums as sums
from headcount.engine.agents.step import survey_agents
from headcount.engine.agents.sweeps import EACH
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import LANES, count_bits, double, in_lane, larger, new_rows, spread, where
from headcount.engine.step import RANDOM, begin_step, draw_step
from headcount.engine.system import stage_of
from headcount.likelihood.outcomes import Outcome
from headcount.likelihood.particle.controlled.approximate_draw import Approximation, approximate_draw, new_approximation
from headcount.likelihood.particle.controlled.information import (
    INFECTED,
    SUSCEPTIBLE,
    Information,
    after_recoveries,
    inform,
    new_information,
)
from headcount.likelihood.particle.controlled.twisted_draw import Twist, new_twist, twisted_draw
from headcount.likelihood.particle.loop import compiled_filter
from headcount.likelihood.particle.particles import Particles, choose_run, credit, finish_step, load, place
from headcount.likelihood.particle.weights import Weights
from headcount.model import Model
from headcount.model.formulas.expressions import Series, find

# The table of psi grows as the square of the agents, and with removal its backward pass as their fourth power.
MAX_AGENTS, MAX_AGENTS_WITH_REMOVAL = 2000, 300


class Controlled(NamedTuple):
    particles: Particles
    info: Information
    twist: Twist
    room: Approximation
    # Whether anyone recovers, and whether step 0 only infects, so that it too can be weighted.
    recovers: bool
    weighted_start: bool
    # Each particle draws a child as it looks ahead, which serves unless there is resampling: its gain and mark.
    gains: Rows
    marks: Rows


def why_unsuitable(model: Model) -> str | None:
    states = model.states
    arrows = {(states.index(move.source), states.index(move.target)) for move in model.moves}
    if len(model.flowchart) > len(states) or model.stays or model.drifts or model.contacts.growing:
        return "it takes no stays, offspring, drift or absent agents"
    if (len(states), arrows) not in ((2, {(0, 1)}), (2, {(0, 1), (1, 0)}), (3, {(0, 1), (1, 2)})):
        return "it is for SIS and SIR models, with the states in that order"
    tallies = [tally for observation in model.observations for tally in observation.tallies]
    if any(tally.kind != "count" or tally.condition for tally in tallies):
        return "its reports may depend only on count() of the whole population"
    limit = MAX_AGENTS if len(states) == 2 else MAX_AGENTS_WITH_REMOVAL
    return f"it takes at most {limit:,} agents for such a model" if model.population.size > limit else None


def new_controlled(particles: Particles, model: Model, whole_future: bool, translated: bool, swap: bool) -> Controlled:
    agents, rows = model.population.size, particles.vectors
    changing = bool(find(Series, *(move.probability for move in model.moves)))
    return Controlled(
        particles=particles,
        info=new_information(particles.system, agents, len(model.states) == 3, whole_future, changing),
        twist=new_twist(agents),
        room=new_approximation(agents, translated, swap),
        recovers=len(model.moves) == 2,
        weighted_start=[move.target for move in model.initial_moves] == [model.states[INFECTED]],
        gains=new_rows(rows),
        marks=new_rows(rows),
    )


@kernel
def _start(run: Controlled, weights: Weights, outcome: Outcome) -> None:
    inform(run.particles.system, run.particles.work, run.info)
    run.twist.tilt[0] = run.twist.tilt[1] = 0.0
    place(run.particles, weights, outcome)


@kernel
def _look_ahead(run: Controlled, weights: Weights, step: int, outcome: Outcome) -> bool:
    for count in range(0 if run.info.removal else run.info.agents + 1):
        run.twist.log_psi[count] = math.log(run.info.psi[step, 0, count])
    for first in range(0, weights.size, LANES):
        weights.look_ahead[first // LANES] = _draw_children(run, weights.themselves, step, first, weights.size)
    return True


@kernel
def _advance(run: Controlled, weights: Weights, parents: np.ndarray, step: int, outcome: Outcome) -> None:
    resampled = False
    for index in range(weights.size):
        resampled |= parents[index] != index
    for first in range(0, weights.size, LANES):
        if resampled:
            _draw_children(run, parents, step, first, weights.size)
        run.particles.work.fault[0] = run.marks[first // LANES]
        credit(
            run.particles,
            weights,
            step,
            choose_run(run.particles, first, weights.size),
            run.gains[first // LANES],
            outcome,
        )


@kernel
def _draw_children(run: Controlled, parents: np.ndarray, step: int, first: int, size: int) -> Vector:
    """Returns the log expectation of psi for their parents."""
    particles = run.particles
    system, work, agents, lanes = particles.system, particles.work, particles.agents, choose_run(particles, first, size)
    load(particles, parents, step, lanes)
    log_expectation, log_ratio = spread(0.0), spread(0.0)
    if step or run.weighted_start:
        begin_step(system, work, step, RANDOM)
        survey_agents(system, work, agents, step, EACH)
        for edge in range(stage_of(system, step).first_edge, stage_of(system, step).last_edge):
            work.flows[edge] = 0.0
        log_expectation, log_ratio = _draw_with_removal(run, step) if run.info.removal else _draw_infected(run, step)
    else:
        draw_step(system, work, agents, step, lanes)
    run.gains[first // LANES] = log_ratio + finish_step(particles, step, lanes)
    run.marks[first // LANES] = work.fault[0]
    return log_expectation


@kernel
def _draw(run: Controlled, kind: int) -> tuple[Vector, Vector]:
    if run.room.translated or run.room.swap:
        return approximate_draw(run.particles.work.stream, run.twist, run.room)
    return twisted_draw(run.particles.work.stream, run.twist, kind)


@kernel
def _draw_infected(run: Controlled, step: int) -> tuple[Vector, Vector]:
    """SIS: one draw of who is infected after the step."""
    each, twist, moves = run.particles.agents.each, run.twist, 1 + (step > 0 and run.recovers)
    for agent in range(twist.agents):
        infection = each[agent * moves]
        twist.chance[agent] = where(infection >= 0.0, infection, 1.0 - each[agent * moves + moves - 1] * (moves - 1))
    logs = _draw(run, 0)
    _commit(run, step, -1)
    return logs


@kernel
def _draw_with_removal(run: Controlled, step: int) -> tuple[Vector, Vector]:
    """SIR: who is infected, with psi averaged over the recoveries to come, and then who recovers."""
    each, twist, room, psi, moves = run.particles.agents.each, run.twist, run.room, run.info.psi[step], 1 + (step > 0)
    susceptible, infected = _total(run, SUSCEPTIBLE), _total(run, INFECTED)
    for lane in range(LANES):
        s, i = int(in_lane(susceptible, lane)), int(in_lane(infected, lane))
        for agent in range(twist.agents):
            room.chances[agent] = max(each[agent * moves + 1, lane], 0.0) if step else 0.0
        sums.exact_pmf(room.chances, room.pmf)
        for count in range(twist.agents + 1):
            mean = after_recoveries(psi[s - count], i + count, room.pmf, 0, i + 1) if count <= s else 0.0
            twist.log_psi[count, lane] = math.log(mean + 1e-300)
    for agent in range(twist.agents):
        twist.chance[agent] = larger(each[agent * moves], 0.0)
    log_expectation, log_ratio = _draw(run, 0)
    coming = _commit(run, step, 0)
    if step == 0:
        return log_expectation, log_ratio
    for lane in range(LANES):
        s, i = int(in_lane(susceptible - coming, lane)), int(in_lane(infected + coming, lane))
        for count in range(twist.agents + 1):
            twist.log_psi[count, lane] = math.log(psi[s, i - count] if count <= i else 1e-300)
    for agent in range(twist.agents):
        twist.chance[agent] = larger(each[agent * moves + 1], 0.0)
    log_ratio += _draw(run, 1)[1]
    _commit(run, step, 1)
    return log_expectation, log_ratio


@kernel
def _total(run: Controlled, state: int) -> Vector:
    system, total = run.particles.system, spread(0.0)
    for of_class in range(len(system.counts)):
        total += run.particles.work.state[system.counts[of_class, state]]
    return total


@kernel
def _commit(run: Controlled, step: int, move: int) -> Vector:
    """Those who act take the move. With a move of -1 they are the infected. Returns how many act."""
    system, flows, agents, acted = run.particles.system, run.particles.work.flows, run.particles.agents, spread(0.0)
    stage, words, bits = stage_of(system, step), agents.layout.words, agents.bits
    for number in range(len(words)):
        edge = stage.first_edge + words[number, 0] * stage.outputs
        row = number * agents.layout.planes
        packed = spread(0.0)
        for agent in range(words[number, 1], words[number, 1] + words[number, 2]):
            packed = packed * 2.0 + double(run.twist.acts[agent])
        for lane in range(LANES):
            acting, before = int(in_lane(packed, lane)), np.int64(bits[row, lane])
            if move < 0:
                bits[row, lane] = acting
                flows[edge, lane] += count_bits(acting & ~before)
                flows[edge + stage.outputs - 1, lane] += count_bits(before & ~acting)
            else:
                # The states are 00, 01 and 10, so both moves flip the low bit, and recovery sets the high one.
                bits[row, lane] = before ^ acting
                bits[row + 1, lane] |= acting * move
                flows[edge + move, lane] += count_bits(acting)
        acted += (
            flows[edge + max(move, 0)] if number + 1 == agents.layout.class_words[words[number, 0] + 1] else spread(0.0)
        )
    return acted


_run_filter = compiled_filter(_start, _look_ahead, _advance)


@entry
def run_controlled(
    run: Controlled, weights: Weights, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    _run_filter(by_reference(run), by_reference(weights), values, seeds, outcomes, paths)
