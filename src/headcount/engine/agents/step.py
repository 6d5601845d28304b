"""A crowd: distinct agents, stepped one by one.

The `System` of their classes keeps the counts, running totals and observations. A crowd only supplies each
step's flows, from every agent's own probabilities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.agents.sweeps import PLAIN, TOTALS
from headcount.engine.agents.words import AGENTS_PER_WORD
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.programs import call_address
from headcount.engine.compiler.vectors import (
    LANES,
    Rows,
    Vector,
    any_lane,
    floor,
    in_lane,
    larger,
    rows_from,
    smaller,
    spread,
    where,
)
from headcount.engine.step import stage_of
from headcount.engine.streams import mix, uniform
from headcount.engine.system import FIRST_PLACEMENT, OUTGROWN, START, Block, System
from headcount.model.room import TOO_SHORT

# Addresses: these two, then each kind of sweep for the start, then for later steps.
SETUP, NEIGHBOURS, FIRST_SWEEP, SWEEP_KINDS = 0, 1, 2, 4


class Roster(NamedTuple):
    """Agents in order of class, up to 32 to a word. With no words, the system's cohorts draw their own flows."""

    addresses: np.ndarray
    # [word]: its class, first agent and length. [class]: its first word.
    words: np.ndarray
    class_words: np.ndarray
    planes: int
    # For a single run, the lanes may hold different agents. Lanes left over then hold a state with no exits.
    across: bool
    unplaced: np.ndarray
    covariates: np.ndarray
    series: np.ndarray
    # The state in which each placement puts agents.
    placed_in: np.ndarray
    # The sums behind `nearby`: [snapshot, sum] into `others` and `weights`, and which sum each agent sees.
    snapshots: np.ndarray
    starts: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    seen: np.ndarray
    # [agent, local input]: 255 if the agent meets the input's condition, else 0.
    members: np.ndarray
    bits_as_lanes: np.ndarray


class Crowd(NamedTuple):
    """Room to step a vector of particles' agents."""

    roster: Roster
    stream: np.ndarray
    columns: np.ndarray
    spare: np.ndarray
    # [word * planes + plane, lane]: the agents' states, and what they were before the latest draw.
    bits: np.ndarray
    before: np.ndarray
    # `bits` again, as vectors that can be copied whole.
    bit_rows: Rows
    flags: np.ndarray
    local: Rows
    each: Rows
    result: Rows


@inlined
def has_agents(crowd: Crowd) -> bool:
    return len(crowd.roster.words) > 0


@kernel
def begin_crowd(crowd: Crowd, values: np.ndarray, seed: np.uint64) -> None:
    for index in range(len(crowd.stream)):
        crowd.stream[index] = mix(~seed + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    if has_agents(crowd):
        table = crowd.roster.covariates
        call_address(crowd.roster.addresses[SETUP], (values, table, table, table, table, crowd.columns, len(table)))
        if crowd.roster.across:
            _deal_columns(crowd.columns, crowd.spare)


@kernel
def _deal_columns(columns: np.ndarray, spare: np.ndarray) -> None:
    """Turn each `LANES` agents' rows of columns into a vector for each column."""
    width = columns.shape[1]
    for first in range(0, len(columns), LANES):
        for index in range(LANES * width):
            spare[index] = columns[first + index % LANES, index // LANES]
        for index in range(LANES * width):
            columns[first + index // width, index % width] = spare[index]


@kernel
def meet_contacts(crowd: Crowd, step: int) -> None:
    roster = crowd.roster
    if step and roster.members.shape[1]:
        starts = roster.starts[roster.snapshots[step]]
        arguments = (
            roster.words, crowd.bits, roster.members, crowd.flags, roster.bits_as_lanes, starts, roster.others,
            roster.weights, crowd.local, len(roster.words), len(starts) - 1,
        )  # fmt: skip
        call_address(roster.addresses[NEIGHBOURS], arguments)


@kernel
def sweep(system: System, block: Block, crowd: Crowd, step: int, kind: int, tilts: Rows, edges: Rows) -> None:
    """Needs the block's terms and `meet_contacts`. Writes the stage's rows of `edges`, and `crowd.result`."""
    roster, program = crowd.roster, system.programs[stage_of(step)]
    for edge in range(program.first_edge, program.last_edge):
        edges[edge] = 0.0
    arguments = (
        block.values, roster.series[step], crowd.columns, block.terms, system.input_rows[program.first_input :],
        crowd.local, roster.seen, roster.words, crowd.bits, crowd.before, crowd.stream,
        rows_from(tilts, program.first_edge), rows_from(edges, program.first_edge), crowd.result, crowd.each,
        len(roster.words),
    )  # fmt: skip
    call_address(roster.addresses[FIRST_SWEEP + SWEEP_KINDS * (stage_of(step) - START) + kind], arguments)


@kernel
def survey_crowd(system: System, block: Block, crowd: Crowd, step: int, kind: int) -> None:
    """As `find_chances`, with each class's mean probabilities among those of its agents who are at risk."""
    program, chance = system.programs[stage_of(step)], block.chance
    sweep(system, block, crowd, step, kind, chance, chance)
    for edge in range(program.first_edge, program.last_edge if any_lane(crowd.result[1] != 0.0) else 0):
        agents = chance[edge] / TOO_SHORT  # a whole number, if that is what was added up
        outgrown = (agents > 0.5) & (agents < 1e4) & (abs(agents - floor(agents + 0.5)) < 1e-5 * agents)
        crowd.result[1] = where(outgrown, OUTGROWN, crowd.result[1])
    _note_faults(system, block, crowd, step)
    for index in range(program.first_source, program.last_source):
        source, stay = system.sources[index], spread(1.0)
        for edge in range(source.first_edge, source.last_edge):
            chance[edge] = smaller(larger(chance[edge] / block.state[source.cell], 0.0), stay)
            stay -= chance[edge]
        block.stay[index] = stay


@kernel
def draw_crowd(system: System, block: Block, crowd: Crowd, step: int, kind: int, tilts: Rows) -> Vector:
    """Move the agents and fill the block's flows. Returns the log weight. Faulty lanes are marked."""
    sweep(system, block, crowd, step, kind, tilts, block.flows)
    log_weight = crowd.result[0]
    marks = crowd.result[1]
    if any_lane(marks == -1.0):
        # Rare, so only now is the source looked for, among the agents as they stood before.
        _swap(crowd.bits, crowd.before)
        sweep(system, block, crowd, step, TOTALS, block.chance, block.chance)
        _swap(crowd.bits, crowd.before)
        crowd.result[1] = where(marks == OUTGROWN, marks, crowd.result[1])
    _note_faults(system, block, crowd, step)
    return log_weight


@inlined
def _note_faults(system: System, block: Block, crowd: Crowd, step: int) -> None:
    marks = crowd.result[1]
    marks = where(marks > 0.0, marks + system.programs[stage_of(step)].first_source, marks)
    block.fault[0] = where(block.fault[0] != 0.0, block.fault[0], marks)


@kernel
def draw_across(system: System, block: Block, crowd: Crowd, step: int) -> None:
    """One run, in the first lane, whose agents are spread over all of them."""
    program, fault = system.programs[stage_of(step)], block.fault[0, 0]
    for term in range(program.last_term - program.first_term):
        block.terms[term] = block.terms[term, 0]
    block.fault[0] = 0.0
    draw_crowd(system, block, crowd, step, PLAIN, block.flows)
    for lane in range(LANES):
        fault = fault if fault else block.fault[0, lane]
    block.fault[0] = fault
    for edge in range(program.first_edge, program.last_edge):
        for lane in range(1, LANES):
            block.flows[edge, 0] += block.flows[edge, lane]


@kernel
def agents_in(crowd: Crowd, word: int, compartment: int) -> int:
    """A bit for each of a word's agents who is in the compartment in any lane."""
    planes, found = crowd.roster.planes, 0
    for lane in range(LANES):
        within = (1 << crowd.roster.words[word, 2]) - 1
        for plane in range(planes):
            within &= np.int64(crowd.bits[word * planes + plane, lane]) ^ ((compartment >> plane & 1) - 1)
        found |= within
    return found


@kernel
def move_agent(system: System, crowd: Crowd, word: int, bit: int, edge: int, taken: Vector) -> None:
    """Along the edge, in the lanes where it is `taken`."""
    flips, effects, planes = 0, system.effects, crowd.roster.planes
    for entry in range(effects.start[edge], effects.start[edge + 1]):
        flips ^= effects.cell[entry] % system.states if effects.cell[entry] < system.cohorts * system.states else 0
    for lane in range(LANES):
        for plane in range(planes if in_lane(taken, lane) > 0.0 else 0):
            crowd.bits[word * planes + plane, lane] ^= (flips >> plane & 1) << bit


@kernel
def _swap(one: np.ndarray, other: np.ndarray) -> None:
    for row in range(len(one)):
        for lane in range(LANES):
            one[row, lane], other[row, lane] = other[row, lane], one[row, lane]


@kernel
def place_crowd(system: System, block: Block, crowd: Crowd) -> None:
    """After `place_agents`, which has decided how many of each class: choose which, at random."""
    roster, bits = crowd.roster, crowd.bits
    for row in range(len(bits)):
        for lane in range(LANES):
            bits[row, lane] = roster.unplaced[row, lane]
    for placement in range(system.placements if has_agents(crowd) else 0):
        first_edge, state = system.programs[FIRST_PLACEMENT + placement].first_edge, roster.placed_in[placement]
        for of_class in range(system.cohorts):
            first, last = roster.class_words[of_class], roster.class_words[of_class + 1]
            for particle in range(1 if roster.across else LANES):
                wanted = int(block.flows[first_edge + of_class, particle])
                while wanted > 0:
                    lane = int(uniform(block.stream) * LANES) if roster.across else particle
                    number, bit = divmod(int(uniform(block.stream) * (last - first) * AGENTS_PER_WORD), AGENTS_PER_WORD)
                    row, taken = (first + number) * roster.planes, bit >= roster.words[first + number, 2]
                    for plane in range(roster.planes):
                        taken |= bits[row + plane, lane] >> bit & 1 > 0
                    for plane in range(0 if taken else roster.planes):
                        bits[row + plane, lane] |= (state >> plane & 1) << bit
                    wanted -= not taken
