"""Individual agents, stepped one by one.

The `System` of their classes keeps the counts, running totals and reports. The agents only supply each step's flows,
from their own probabilities. Each agent's compartment is a few bits, one in each *plane*, and a *word* holds one
plane of up to 32 agents.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.agents.neighbours import NeighbourArguments
from headcount.engine.agents.sweeps import EACH, PLAIN, TOTALS, SweepArguments
from headcount.engine.agents.words import AGENTS_PER_WORD
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.calls import call
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.programs import SingleTableArguments
from headcount.engine.compiler.vectors import LANES, any_lane, floor, in_lane, larger, rows_from, smaller, spread, where
from headcount.engine.streams import mix, uniform
from headcount.engine.system import OUTGROWN, System, Workspace, stage_of
from headcount.model.room import TOO_SHORT


class AgentLayout(NamedTuple):
    """Agents in order of class, up to 32 to a word. With no words, the system's cohorts draw their own flows."""

    # The addresses of generated code: the table of each agent's own numbers, the sums over its contacts, and the
    # sweeps by [stage, kind].
    table: int
    neighbours: int
    sweeps: np.ndarray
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


class Agents(NamedTuple):
    """Room to step a vector of particles' agents."""

    layout: AgentLayout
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
def has_agents(agents: Agents) -> bool:
    return len(agents.layout.words) > 0


@kernel
def begin_agents(agents: Agents, values: np.ndarray, seed: np.uint64) -> None:
    for index in range(len(agents.stream)):
        agents.stream[index] = mix(~seed + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    if has_agents(agents):
        table = agents.layout.covariates
        arguments = SingleTableArguments(parameters=values, known=table, out=agents.columns, rows=len(table))
        call(agents.layout.table, arguments)
        if agents.layout.across:
            _deal_columns(agents.columns, agents.spare)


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
def _meet_contacts(agents: Agents, step: int) -> None:
    layout = agents.layout
    if step and layout.members.shape[1]:
        starts = layout.starts[layout.snapshots[step]]
        arguments = NeighbourArguments(
            words=layout.words, bits=agents.bits, members=layout.members, flags=agents.flags, starts=starts,
            others=layout.others, weights=layout.weights, bits_as_lanes=layout.bits_as_lanes, out=agents.local,
            word_count=len(layout.words), sums=len(starts) - 1,
        )  # fmt: skip
        call(layout.neighbours, arguments)


@kernel
def _sweep(system: System, work: Workspace, agents: Agents, step: int, kind: int, tilts: Rows, edges: Rows) -> None:
    """Needs the workspace's terms and `_meet_contacts`. Writes the stage's rows of `edges`, and `agents.result`."""
    layout, stage = agents.layout, stage_of(system, step)
    for edge in range(stage.first_edge, stage.last_edge):
        edges[edge] = 0.0
    arguments = SweepArguments(
        parameters=work.values, series=layout.series[step], columns=agents.columns, terms=work.terms,
        input_rows=system.input_rows[stage.first_input :], local=agents.local, seen=layout.seen, words=layout.words,
        bits=agents.bits, before=agents.before, stream=agents.stream, tilts=rows_from(tilts, stage.first_edge),
        edges=rows_from(edges, stage.first_edge), result=agents.result, each=agents.each, word_count=len(layout.words),
    )  # fmt: skip
    call(layout.sweeps[min(step, 1), kind], arguments)


@kernel
def survey_agents(system: System, work: Workspace, agents: Agents, step: int, kind: int) -> None:
    """As `find_chances`, with each class's mean probabilities among those of its agents who are at risk."""
    stage, chance = stage_of(system, step), work.chance
    _meet_contacts(agents, step)
    _sweep(system, work, agents, step, kind, chance, chance)
    for edge in range(stage.first_edge, stage.last_edge if any_lane(agents.result[1] != 0.0) else 0):
        count = chance[edge] / TOO_SHORT  # a whole number, if that is what was added up
        outgrown = (count > 0.5) & (count < 1e4) & (abs(count - floor(count + 0.5)) < 1e-5 * count)
        agents.result[1] = where(outgrown, OUTGROWN, agents.result[1])
    _note_faults(system, work, agents, step)
    for index in range(stage.first_source, stage.last_source):
        source, stay = system.sources[index], spread(1.0)
        for edge in range(source.first_edge, source.last_edge):
            chance[edge] = smaller(larger(chance[edge] / work.state[source.cell], 0.0), stay)
            stay -= chance[edge]
        work.stay[index] = stay


@kernel
def list_chances(system: System, work: Workspace, agents: Agents, step: int) -> bool:
    """Fill `agents.each`. Returns whether every probability made sense, and marks no lane."""
    _meet_contacts(agents, step)
    _sweep(system, work, agents, step, EACH, work.chance, work.chance)
    return not any_lane(agents.result[1] != 0.0)


@kernel
def draw_agents(system: System, work: Workspace, agents: Agents, step: int, kind: int, tilts: Rows) -> Vector:
    """Move the agents and fill the workspace's flows. Returns the log weight. Faulty lanes are marked."""
    _meet_contacts(agents, step)
    _sweep(system, work, agents, step, kind, tilts, work.flows)
    log_weight = agents.result[0]
    marks = agents.result[1]
    if any_lane(marks == -1.0):
        # Rare, so only now is the source looked for, among the agents as they stood before.
        _swap(agents.bits, agents.before)
        _sweep(system, work, agents, step, TOTALS, work.chance, work.chance)
        _swap(agents.bits, agents.before)
        agents.result[1] = where(marks == OUTGROWN, marks, agents.result[1])
    _note_faults(system, work, agents, step)
    return log_weight


@inlined
def _note_faults(system: System, work: Workspace, agents: Agents, step: int) -> None:
    marks = agents.result[1]
    marks = where(marks > 0.0, marks + stage_of(system, step).first_source, marks)
    work.fault[0] = where(work.fault[0] != 0.0, work.fault[0], marks)


@kernel
def draw_across(system: System, work: Workspace, agents: Agents, step: int) -> None:
    """One run, in the first lane, whose agents are spread over all of them."""
    stage, fault = stage_of(system, step), work.fault[0, 0]
    for term in range(stage.last_term - stage.first_term):
        work.terms[term] = work.terms[term, 0]
    work.fault[0] = 0.0
    draw_agents(system, work, agents, step, PLAIN, work.flows)
    for lane in range(LANES):
        fault = fault if fault else work.fault[0, lane]
    work.fault[0] = fault
    for edge in range(stage.first_edge, stage.last_edge):
        for lane in range(1, LANES):
            work.flows[edge, 0] += work.flows[edge, lane]


@kernel
def agents_in(agents: Agents, word: int, compartment: int) -> int:
    """A bit for each of a word's agents who is in the compartment in any lane."""
    planes, found = agents.layout.planes, 0
    for lane in range(LANES):
        within = (1 << agents.layout.words[word, 2]) - 1
        for plane in range(planes):
            within &= np.int64(agents.bits[word * planes + plane, lane]) ^ ((compartment >> plane & 1) - 1)
        found |= within
    return found


@kernel
def move_agent(system: System, agents: Agents, word: int, bit: int, edge: int, taken: Vector) -> None:
    """Along the edge, in the lanes where it is `taken`."""
    flips, stoichiometry, planes = 0, system.stoichiometry, agents.layout.planes
    for entry in range(stoichiometry.start[edge], stoichiometry.start[edge + 1]):
        flips ^= system.compartment_of[stoichiometry.cell[entry]]
    for lane in range(LANES):
        for plane in range(planes if in_lane(taken, lane) > 0.0 else 0):
            agents.bits[word * planes + plane, lane] ^= (flips >> plane & 1) << bit


@kernel
def _swap(one: np.ndarray, other: np.ndarray) -> None:
    for row in range(len(one)):
        for lane in range(LANES):
            one[row, lane], other[row, lane] = other[row, lane], one[row, lane]


@kernel
def choose_placed(system: System, work: Workspace, agents: Agents) -> None:
    """After `draw_placements`, which has decided how many of each class: choose which, at random."""
    layout, bits = agents.layout, agents.bits
    for row in range(len(bits)):
        for lane in range(LANES):
            bits[row, lane] = layout.unplaced[row, lane]
    for placement in range(len(system.placements) if has_agents(agents) else 0):
        first_edge, state = system.placements[placement].first_edge, layout.placed_in[placement]
        for of_class in range(len(system.counts)):
            first, last = layout.class_words[of_class], layout.class_words[of_class + 1]
            for particle in range(1 if layout.across else LANES):
                wanted = int(work.flows[first_edge + of_class, particle])
                while wanted > 0:
                    lane = int(uniform(work.stream) * LANES) if layout.across else particle
                    number, bit = divmod(int(uniform(work.stream) * (last - first) * AGENTS_PER_WORD), AGENTS_PER_WORD)
                    row, taken = (first + number) * layout.planes, bit >= layout.words[first + number, 2]
                    for plane in range(layout.planes):
                        taken |= bits[row + plane, lane] >> bit & 1 > 0
                    for plane in range(0 if taken else layout.planes):
                        bits[row + plane, lane] |= (state >> plane & 1) << bit
                    wanted -= not taken
