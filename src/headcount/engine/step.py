"""One step of a model, for a vector of particles at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.programs import call_address
from headcount.engine.compiler.vectors import (
    LANES,
    Rows,
    Vector,
    any_lane,
    in_lane,
    larger,
    rows_from,
    smaller,
    spread,
    where,
)
from headcount.engine.draws import binomials, hypergeometric
from headcount.engine.offspring import draw_births, expect_births, is_brood
from headcount.engine.streams import seed_stream, uniform, uniforms
from headcount.engine.system import (
    BAD_DRIFT,
    BAD_PLACEMENT,
    BY_COHORT,
    BY_STEP,
    EXPLODED,
    FIRST_DRIFT,
    FIRST_PLACEMENT,
    LITTERS,
    MOST_AGENTS,
    NEXT_DRIFT,
    OUTGROWN,
    START,
    STEP,
    Block,
    System,
)
from headcount.model.room import TOO_SHORT

# Probabilities that sum to 1 on paper may pass it by this much in floating point.
ROUNDING = 1e-9
LEFT_BY_ROUNDING, TABLE_ROUNDING = 1e-15, 2e-6


@inlined
def stage_of(step: int) -> int:
    """The program that gives the probabilities of the moves into `step`."""
    return STEP if step else START


@inlined
def observation_program(system: System, observation: int) -> int:
    """The program of its exact log density. The smooth one follows it."""
    return FIRST_PLACEMENT + system.placements + 2 * observation


@inlined
def exclusive_edges(source: Any) -> tuple[int, int]:
    """The edges of which each of a source's agents takes at most one: its moves, or its litters."""
    return source.first_litter, source.first_edge if is_brood(source) else source.last_edge


@kernel
def begin_run(system: System, block: Block, values: np.ndarray, seed: np.uint64) -> None:
    """Seed the stream, take the parameter values, and work out all that depends on them alone."""
    seed_stream(block.stream, seed)
    for observation in range(len(block.known_step)):
        block.known_step[observation] = -1
    for index in range(len(values)):
        block.values[index] = values[index]
    for number, table, out in ((BY_COHORT, system.covariates, block.columns), (BY_STEP, system.series, block.series)):
        call_address(system.programs[number].address, (values, table, table, table, system.input_rows, out, len(table)))


@kernel
def sum_terms(system: System, block: Block, number: int, step: int) -> None:
    program, state = system.programs[number], block.state
    start, cell, weight = system.terms.start, system.terms.cell, system.terms.weight
    first = program.first_term + (system.term_shift[step] if number == STEP else 0)
    for term in range(first, first + program.last_term - program.first_term):
        total = spread(0.0)
        for entry in range(start[term], start[term + 1]):
            total += state[cell[entry]] * weight[entry]
        block.terms[term - first] = total


@kernel
def run_program(system: System, block: Block, number: int, step: int, out: Rows) -> None:
    """Evaluate a program on the block's terms."""
    program = system.programs[number]
    input_rows = system.input_rows[program.first_input :]
    arguments = (block.values, block.columns, block.series[step], block.terms, input_rows, out, program.rows)
    call_address(program.address, arguments)


@kernel
def find_chances(system: System, block: Block, step: int, only_at_risk: bool) -> None:
    """From the block's terms, the probability of each move into `step`, and of staying.

    Where agents face probabilities that make no sense, the lane is marked. Harmless values take their
    place so that the step can finish, but a marked lane must count for nothing. With `only_at_risk`, sources
    that hold nobody are passed over.
    """
    program, chance, fault = system.programs[stage_of(step)], block.chance, block.fault[0]
    sources, state, stays = system.sources, block.state, block.stay
    run_program(system, block, stage_of(step), step, rows_from(chance, program.first_edge))
    if step and system.programs[LITTERS].outputs:
        run_program(system, block, LITTERS, step, block.litters)
    for index in range(program.first_source, program.last_source):
        source = sources[index]
        agents = state[source.cell]
        if only_at_risk and not any_lane(agents != 0.0):
            continue
        # `least` is the lowest that a probability, or the room left for it, has been.
        stay, least, total = spread(1.0), spread(0.0), spread(0.0)
        (first, last), exploded = exclusive_edges(source), agents > MOST_AGENTS
        for edge in range(first, last):
            p = chance[edge]
            least, total = smaller(smaller(p, stay - p), least), total + p
            chance[edge] = smaller(larger(p, 0.0), stay)
            stay -= chance[edge]
        if is_brood(source):
            exploded = exploded | (agents * expect_births(source, chance, block.litters) > MOST_AGENTS)
        if any_lane((least < -ROUNDING) | (total != total) | exploded):
            senseless = ((least < -ROUNDING) | (total != total)) & (agents != 0.0)
            mark = where(total == TOO_SHORT, OUTGROWN, spread(index + 1))
            fault = where(fault != 0.0, fault, where(senseless, mark, where(exploded, EXPLODED, fault)))
            stay = where(exploded, 1.0, stay)
            for edge in range(first, source.last_edge):
                chance[edge] = where(exploded, 0.0, chance[edge])
        stays[index] = where(stay > LEFT_BY_ROUNDING, stay, 0.0)
    block.fault[0] = fault


@kernel
def move_drifts(system: System, block: Block, step: int, at_random: bool) -> None:
    """Their program's last inputs are a uniform number for each. The mean field follows their medians."""
    if system.drifts:
        number, first = NEXT_DRIFT if step else FIRST_DRIFT, system.cohorts * system.states
        sum_terms(system, block, number, step)
        for drift in range(system.drifts):
            uniform_input = system.programs[number].inputs - system.drifts + drift
            block.terms[uniform_input] = uniforms(block.stream) + 2.0**-54 if at_random else spread(0.5)
        run_program(system, block, number, step, block.outputs)
        for drift in range(system.drifts):
            block.state[first + drift] = block.outputs[drift]
            block.fault[0] = where(abs(block.outputs[drift]) < np.inf, block.fault[0], BAD_DRIFT)


@kernel
def restart_totals(system: System, block: Block, step: int) -> None:
    keep = system.keep[step]
    for total in range(len(keep)):
        block.state[len(system.blank) - len(keep) + total] *= keep[total]


@kernel
def prepare_step(system: System, block: Block, step: int) -> None:
    """Everything that comes before the moves into `step` are drawn."""
    sum_terms(system, block, stage_of(step), step)
    find_chances(system, block, step, False)
    restart_totals(system, block, step)


@kernel
def draw_flows(system: System, block: Block, number: int, chance: Rows, stay: Rows, litters: Rows, lanes: int) -> None:
    """How many agents take each edge of a stage: a multinomial, drawn as a chain of binomials."""
    program, flows = system.programs[number], block.flows
    sources, state, stream = system.sources, block.state, block.stream
    for index in range(program.first_source, program.last_source):
        source = sources[index]
        (first, last), left = exclusive_edges(source), state[source.cell]
        if any_lane(left > 0.0):
            draw_multinomials(stream, left, chance, stay[index], flows, first, last, lanes)
            if is_brood(source):
                draw_births(block, source, chance, litters, lanes)
        else:
            for edge in range(first, source.last_edge):
                flows[edge] = 0.0


@inlined
def draw_multinomials(
    stream: np.ndarray, left: Vector, chance: Rows, rest: Vector, flows: Rows, first: int, last: int, lanes: int
) -> None:
    """Deal `left` agents among the edges `first` to `last`, where `rest` is the probability of taking none."""
    # The odds that remain after each edge are summed from the end, since subtraction would lose a tiny remainder.
    for edge in range(last - 1, first - 1, -1):
        flows[edge] = rest
        rest += chance[edge]
    for edge in range(first, last):
        p, later = chance[edge], flows[edge]
        if any_lane((left * p > 0.0) & (later > 0.0)):
            flow = binomials(stream, left, p / (p + later + 1e-300), lanes)
        else:
            flow = where(p > 0.0, left, 0.0)
            if any_lane(flow > 0.0):
                uniforms(stream)  # a longer table would draw here, and more room must not change the run
        flows[edge] = flow
        left -= flow


@kernel
def expect_flows(system: System, block: Block, number: int, chance: Rows) -> None:
    program = system.programs[number]
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        for edge in range(source.first_litter, source.last_edge):
            block.flows[edge] = block.state[source.cell] * chance[edge]


@kernel
def apply_flows(system: System, block: Block, number: int) -> None:
    program, state, flows = system.programs[number], block.state, block.flows
    start, cell, weight = system.effects.start, system.effects.cell, system.effects.weight
    for edge in range(program.first_edge, program.last_edge):
        flow = flows[edge]
        if any_lane(flow != 0.0):
            for entry in range(start[edge], start[edge + 1]):
                state[cell[entry]] += flow * weight[entry]


@kernel
def place_agents(system: System, block: Block, at_random: bool) -> None:
    """Start each lane afresh and place the `[initial]` counts, at random or in their expected numbers."""
    for cell in range(len(system.blank)):
        block.state[cell] = system.blank[cell]
    block.fault[0] = 0.0
    for number in range(FIRST_PLACEMENT, FIRST_PLACEMENT + system.placements):
        program = system.programs[number]
        for lane in range(LANES):
            free = MOST_AGENTS * system.unbounded
            for index in range(program.first_source, program.last_source):
                free += block.state[system.sources[index].cell, lane]
            wanted = _number_to_place(system, block, number, free, at_random)
            if not 0.0 <= wanted <= free:
                block.fault[0, lane] = BAD_PLACEMENT
                wanted = free if wanted > free else 0.0
            for index in range(program.first_source, program.last_source):
                source = system.sources[index]
                here = free if system.unbounded else block.state[source.cell, lane]
                if at_random:
                    placed = hypergeometric(block.stream, here, free - here, wanted)
                else:
                    placed = wanted * here / free if free > 0.0 else 0.0
                block.flows[source.first_edge, lane] = placed
                free, wanted = free - here, wanted - placed
        apply_flows(system, block, number)


@kernel
def _number_to_place(system: System, block: Block, number: int, most: float, at_random: bool) -> float:
    """By inversion, from the program's candidates and their probabilities. Above `most` means too many."""
    target = uniform(block.stream) if at_random else 0.0
    tried, total, last_possible = 0, 0.0, 0.0
    while True:
        for lane in range(LANES):
            block.terms[0, lane] = float(tried + lane)
        run_program(system, block, number, 0, block.outputs)
        candidates, chances, mean = block.outputs[0], block.outputs[1], block.outputs[2, 0]
        if not at_random:
            return mean
        if total > 1.0 - TABLE_ROUNDING and not any_lane(chances > 0.0):
            return last_possible  # the probabilities fell just short of 1, and the uniform in the gap
        for lane in range(LANES):
            candidate, chance = in_lane(candidates, lane), in_lane(chances, lane)
            if chance != chance:
                return np.nan
            total += chance
            if total > target or not candidate <= most:
                return candidate
            if chance > 0.0:
                last_possible = candidate
        tried += LANES
