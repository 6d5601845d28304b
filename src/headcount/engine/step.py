"""One step of a model, for a vector of particles at once."""

from __future__ import annotations

import numpy as np

from headcount.engine.draws import binomials, hypergeometric
from headcount.engine.jit import inlined, kernel
from headcount.engine.programs import call_address
from headcount.engine.streams import seed_stream, uniform, uniforms
from headcount.engine.system import (
    BAD_DRIFT,
    BAD_PLACEMENT,
    BY_COHORT,
    BY_STEP,
    EXPLODED,
    FIRST_DRIFT,
    FIRST_PLACEMENT,
    NEXT_DRIFT,
    START,
    STEP,
    Block,
    System,
)
from headcount.engine.vectors import LANES, Rows, any_lane, larger, rows_from, smaller, spread, where

# Probabilities that sum to 1 on paper may pass it by this much in floating point.
ROUNDING = 1e-9
LEFT_BY_ROUNDING, TABLE_ROUNDING = 1e-15, 2e-6
# Past this a count has exploded. The largest litter cannot then take it beyond what a double holds exactly.
MOST_AGENTS = 2e12


@inlined
def stage_of(step: int) -> int:
    """The program that gives the probabilities of the moves into `step`."""
    return STEP if step else START


@inlined
def observation_program(system: System, observation: int) -> int:
    """The program of its exact log density. The smooth one follows it."""
    return FIRST_PLACEMENT + system.placements + 2 * observation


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
    program, terms = system.programs[number], system.terms
    first = program.first_term + (system.term_shift[step] if number == STEP else 0)
    for term in range(first, first + program.last_term - program.first_term):
        total = spread(0.0)
        for entry in range(terms.start[term], terms.start[term + 1]):
            total += block.state[terms.cell[entry]] * terms.weight[entry]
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
    run_program(system, block, stage_of(step), step, rows_from(chance, program.first_edge))
    for index in range(program.first_source, program.last_source):
        source, stay = system.sources[index], spread(1.0)
        empty, exploded = block.state[source.cell] == 0.0, block.state[source.cell] > MOST_AGENTS
        if only_at_risk and not any_lane(block.state[source.cell] != 0.0):
            continue
        fault = where(exploded, EXPLODED, fault)
        for edge in range(source.first_edge, source.last_edge):
            p = chance[edge]
            fault = where(((p >= -ROUNDING) & (p <= stay + ROUNDING)) | empty, fault, index + 1)
            chance[edge] = where(exploded, 0.0, smaller(larger(p, 0.0), stay))
            stay -= chance[edge]
        block.stay[index] = where(stay > LEFT_BY_ROUNDING, stay, 0.0)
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
def draw_flows(system: System, block: Block, number: int, chance: Rows, stay: Rows, lanes: int) -> None:
    """How many agents take each edge of a stage: a multinomial, drawn as a chain of binomials."""
    program, flows = system.programs[number], block.flows
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        # The odds that remain after each edge are summed from the end, since subtraction would lose a tiny remainder.
        left, rest = block.state[source.cell], stay[index]
        if not any_lane(left > 0.0):
            for edge in range(source.first_edge, source.last_edge):
                flows[edge] = 0.0
            continue
        for edge in range(source.last_edge - 1, source.first_edge - 1, -1):
            flows[edge], rest = rest, rest + chance[edge]
        for edge in range(source.first_edge, source.last_edge):
            if any_lane((left * chance[edge] > 0.0) & (flows[edge] > 0.0)):
                flows[edge] = binomials(block.stream, left, chance[edge] / (chance[edge] + flows[edge] + 1e-300), lanes)
            else:
                flows[edge] = where(chance[edge] > 0.0, left, 0.0)
            left -= flows[edge]


@kernel
def expect_flows(system: System, block: Block, number: int, chance: Rows) -> None:
    program = system.programs[number]
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        for edge in range(source.first_edge, source.last_edge):
            block.flows[edge] = block.state[source.cell] * chance[edge]


@kernel
def apply_flows(system: System, block: Block, number: int) -> None:
    program, effects, state = system.programs[number], system.effects, block.state
    for edge in range(program.first_edge, program.last_edge):
        flow = block.flows[edge]
        for entry in range(effects.start[edge], effects.start[edge + 1] if any_lane(flow != 0.0) else 0):
            state[effects.cell[entry]] += flow * effects.weight[entry]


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
    left, excess, out = uniform(block.stream) if at_random else 0.0, 0, block.outputs
    total, last = 0.0, 0.0
    while True:
        for lane in range(LANES):
            block.terms[0, lane] = float(excess + lane)
        run_program(system, block, number, 0, out)
        if not at_random:
            return out[2, 0]
        if total > 1.0 - TABLE_ROUNDING and not any_lane(out[1] > 0.0):
            return last  # the probabilities fell just short of 1, and the uniform in the gap
        for lane in range(LANES):
            left, total, last = left - out[1, lane], total + out[1, lane], out[0, lane] if out[1, lane] else last
            if not left >= 0.0 or not out[0, lane] <= most:
                return out[0, lane] if left == left else np.nan
        excess += LANES
