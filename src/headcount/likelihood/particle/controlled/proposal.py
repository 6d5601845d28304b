"""The auxiliary and controlled proposals (Ju, Heng and Jacob, 2021), for SIS and SIR models.

Both weight the next step by a function psi of its counts, and draw agents to suit: the auxiliary filter by
the next report's density, and the controlled one by the backward information filter.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine import bernoulli_sums as sums
from headcount.engine.agents.step import meet_contacts, survey_crowd
from headcount.engine.agents.sweeps import EACH
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import (
    LANES,
    Rows,
    Vector,
    count_bits,
    double,
    in_lane,
    larger,
    new_rows,
    spread,
    where,
)
from headcount.engine.forward import draw_step
from headcount.engine.step import restart_totals, stage_of, sum_terms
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
from headcount.likelihood.particle.loop import filter_loop
from headcount.likelihood.particle.particles import Particles, choose_run, credit, finish_step, load, place
from headcount.likelihood.particle.weights import Swarm
from headcount.model import Model
from headcount.model.formulas.expressions import Series, find

MAX_AGENTS, MAX_AGENTS_WITH_REMOVAL = 2000, 300


class Counted(NamedTuple):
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


def new_counted(particles: Particles, model: Model, whole_future: bool, translated: bool, swap: bool) -> Counted:
    agents, rows = model.population.size, particles.vectors
    changing = bool(find(Series, *(move.probability for move in model.moves)))
    return Counted(
        particles,
        new_information(particles.system, agents, len(model.states) == 3, whole_future, changing),
        new_twist(agents),
        new_approximation(agents, translated, swap),
        recovers=len(model.moves) == 2,
        weighted_start=[move.target for move in model.initial_moves] == [model.states[INFECTED]],
        gains=new_rows(rows),
        marks=new_rows(rows),
    )


@kernel
def _start(run: Counted, swarm: Swarm, outcome: Any) -> None:
    inform(run.particles.system, run.particles.block, run.info)
    run.twist.tilt[0] = run.twist.tilt[1] = 0.0
    place(run.particles, swarm, outcome)


@kernel
def _look_ahead(run: Counted, swarm: Swarm, step: int, outcome: Any) -> None:
    themselves = swarm.ancestors[step % len(swarm.ancestors)]
    for index in range(swarm.size):
        themselves[index] = index
    for count in range(0 if run.info.removal else run.info.agents + 1):
        run.twist.log_psi[count] = math.log(run.info.psi[step, 0, count])
    for first in range(0, swarm.size, LANES):
        swarm.look_ahead[first // LANES] = _draw_children(run, themselves, step, first, swarm.size)


@kernel
def _advance(run: Counted, swarm: Swarm, parents: np.ndarray, step: int, outcome: Any) -> None:
    resampled = False
    for index in range(swarm.size):
        resampled |= parents[index] != index
    for first in range(0, swarm.size, LANES):
        if resampled:
            _draw_children(run, parents, step, first, swarm.size)
        run.particles.block.fault[0] = run.marks[first // LANES]
        credit(
            run.particles, swarm, step, choose_run(run.particles, first, swarm.size), run.gains[first // LANES], outcome
        )


@kernel
def _draw_children(run: Counted, parents: np.ndarray, step: int, first: int, size: int) -> Vector:
    """Returns the log expectation of psi for their parents."""
    particles = run.particles
    system, block, crowd, lanes = particles.system, particles.block, particles.crowd, choose_run(particles, first, size)
    load(particles, parents, step, lanes)
    log_expectation, log_ratio = spread(0.0), spread(0.0)
    if step or run.weighted_start:
        sum_terms(system, block, stage_of(step), step)
        meet_contacts(crowd, step)
        survey_crowd(system, block, crowd, step, EACH)
        for edge in range(system.programs[stage_of(step)].first_edge, system.programs[stage_of(step)].last_edge):
            block.flows[edge] = 0.0
        log_expectation, log_ratio = _draw_with_removal(run, step) if run.info.removal else _draw_infected(run, step)
    else:
        draw_step(system, block, crowd, step, lanes)
    restart_totals(system, block, step)
    run.gains[first // LANES] = log_ratio + finish_step(particles, step, lanes)
    run.marks[first // LANES] = block.fault[0]
    return log_expectation


@kernel
def _draw(run: Counted, kind: int) -> tuple[Vector, Vector]:
    if run.room.translated or run.room.swap:
        return approximate_draw(run.particles.block.stream, run.twist, run.room)
    return twisted_draw(run.particles.block.stream, run.twist, kind)


@kernel
def _draw_infected(run: Counted, step: int) -> tuple[Vector, Vector]:
    """SIS: one draw of who is infected after the step."""
    each, twist, moves = run.particles.crowd.each, run.twist, 1 + (step > 0 and run.recovers)
    for agent in range(twist.agents):
        infection = each[agent * moves]
        twist.chance[agent] = where(infection >= 0.0, infection, 1.0 - each[agent * moves + moves - 1] * (moves - 1))
    weights = _draw(run, 0)
    _commit(run, step, -1)
    return weights


@kernel
def _draw_with_removal(run: Counted, step: int) -> tuple[Vector, Vector]:
    """SIR: who is infected, with psi averaged over the recoveries to come, and then who recovers."""
    each, twist, room, psi, moves = run.particles.crowd.each, run.twist, run.room, run.info.psi[step], 1 + (step > 0)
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
def _total(run: Counted, state: int) -> Vector:
    system, total = run.particles.system, spread(0.0)
    for of_class in range(system.cohorts):
        total += run.particles.block.state[of_class * system.states + state]
    return total


@kernel
def _commit(run: Counted, step: int, move: int) -> Vector:
    """Those who act take the move. With a move of -1 they are the infected. Returns how many act."""
    system, flows, crowd, acted = run.particles.system, run.particles.block.flows, run.particles.crowd, spread(0.0)
    program, words, bits = system.programs[stage_of(step)], crowd.roster.words, crowd.bits
    for number in range(len(words)):
        edge, row, packed = (
            program.first_edge + words[number, 0] * program.outputs,
            number * crowd.roster.planes,
            spread(0.0),
        )
        for agent in range(words[number, 1], words[number, 1] + words[number, 2]):
            packed = packed * 2.0 + double(run.twist.acts[agent])
        for lane in range(LANES):
            agents, before = int(in_lane(packed, lane)), np.int64(bits[row, lane])
            if move < 0:
                bits[row, lane] = agents
                flows[edge, lane] += count_bits(agents & ~before)
                flows[edge + program.outputs - 1, lane] += count_bits(before & ~agents)
            else:
                # The states are 00, 01 and 10, so both moves flip the low bit, and recovery sets the high one.
                bits[row, lane] = before ^ agents
                bits[row + 1, lane] |= agents * move
                flows[edge + move, lane] += count_bits(agents)
        acted += (
            flows[edge + max(move, 0)] if number + 1 == crowd.roster.class_words[words[number, 0] + 1] else spread(0.0)
        )
    return acted


_run_filter = filter_loop(_start, _look_ahead, _advance)


@entry
def run_counted(
    run: Counted, swarm: Swarm, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    _run_filter(by_reference(run), by_reference(swarm), values, seeds, outcomes, paths)
