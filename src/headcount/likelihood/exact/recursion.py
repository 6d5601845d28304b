"""The exact forward recursion over every joint state of the cohorts, with a path drawn backwards.

    belief_t(x') = p(y_t | x') times the sum over x and u of belief_{t-1}(x) p(u | x), where u takes x to x'

The likelihood is the sum of the last belief. A state is numbered by its cells, as digits. For a few distinct agents
that is their joint state, and for one cohort its counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.bernoulli_sums import binomial_pmf
from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import in_lane
from headcount.engine.nodes.placing import chance_of_number
from headcount.engine.nodes.reports import log_density
from headcount.engine.step import GIVEN, begin_run, prepare_step
from headcount.engine.streams import uniform
from headcount.engine.system import Node, System, Workspace, stage_of
from headcount.likelihood.outcomes import Outcome, note_fault


class Recursion(NamedTuple):
    system: System
    work: Workspace
    # [cell]: how many values it can take, and the worth of its digit; a cohort's first state has none.
    radix: np.ndarray
    worth: np.ndarray
    # [edge]: what one agent taking it adds to the state's number.
    jump: np.ndarray
    # [stage % 2, state]. The stages are the placements and then the steps.
    belief: np.ndarray
    # Only when a path is wanted. [stage, state]: a state before it, and which of that one's outcomes led here.
    came_from: np.ndarray
    came_by: np.ndarray
    # For the walk through outcomes. [edge]: its source, its flow, and the mass and number so far. [edge, flow].
    source_of: np.ndarray
    flow: np.ndarray
    mass: np.ndarray
    number: np.ndarray
    left: np.ndarray
    pmf: np.ndarray
    # [count]: for a placement, the weight that turns halves into its distribution.
    placed: np.ndarray


@entry
def run_exact(run: Recursion, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray) -> None:
    room = by_reference(run)
    for index in range(len(seeds)):
        begin_run(room.system, room.work, values[index], seeds[index])
        state = _forward(room, outcomes[index])
        if state >= 0 and len(run.came_from):
            _trace_back(room, state, paths[index], outcomes[index])


@kernel
def _forward(run: Recursion, outcome: Outcome) -> int:
    """Returns a state drawn from the final belief, or -1 if the data are impossible."""
    system, states, chosen = run.system, run.belief.shape[1], -1
    outcome.loglik, outcome.collapse = 0.0, -1
    first = 0
    for cell in range(len(system.blank)):
        first += int(system.blank[cell]) * run.worth[cell]
    for state in range(states):
        run.belief[1, state] = state == first
    for stage in range(len(system.placements) + len(system.reported)):
        before, after, step = run.belief[(stage + 1) & 1], run.belief[stage & 1], stage - len(system.placements)
        for state in range(states):
            after[state] = 0.0
        for state in range(states):
            if before[state] > 0.0:
                _spread(run, stage, state, before[state], -1, outcome)
        top, total = -math.inf, 0.0
        for state in range(states):
            if after[state] > 0.0:
                after[state] = math.log(after[state]) + (_report(run, step, state, outcome) if step >= 0 else 0.0)
                top = max(top, after[state])
            else:
                after[state] = -math.inf
        if top == -math.inf:
            outcome.loglik, outcome.collapse = -math.inf, max(step, 0)
            return -1
        for state in range(states):
            after[state] = math.exp(after[state] - top) if after[state] > -math.inf else 0.0
            total += after[state]
            chosen = state if after[state] and uniform(run.work.stream) * total < after[state] else chosen
        outcome.loglik += top
    outcome.loglik += math.log(total)
    return chosen


@kernel
def _decode(run: Recursion, state: int) -> None:
    system, work = run.system, run.work
    for cell in range(len(system.blank)):
        work.state[cell] = state // run.worth[cell] % run.radix[cell] if run.worth[cell] else system.blank[cell]
    for cohort in range(len(system.counts)):
        for compartment in range(1, system.counts.shape[1]):
            work.state[system.counts[cohort, 0]] -= work.state[system.counts[cohort, compartment]]
    work.fault[0] = 0.0


@kernel
def _report(run: Recursion, step: int, state: int, outcome: Outcome) -> float:
    _decode(run, state)
    density = in_lane(log_density(run.system, run.work, step), 0)
    if run.work.fault[0, 0]:
        note_fault(outcome, step, int(run.work.fault[0, 0]))
        return -math.inf
    return density


@inlined
def _node(system: System, stage: int) -> Node:
    step = stage - len(system.placements)
    return stage_of(system, step) if step >= 0 else system.placements[stage]


@kernel
def _prepare(run: Recursion, stage: int, state: int) -> int:
    """Ready the chances of a stage from a state. Returns the state's number once totals restart."""
    system, work = run.system, run.work
    _decode(run, state)
    if stage >= len(system.placements):
        prepare_step(system, work, stage - len(system.placements), GIVEN)
        state = 0
        for cell in range(len(system.blank)):
            state += int(work.state[cell, 0]) * run.worth[cell]
        return state
    # Agents who are each chosen with chance one half, given their number, are a random choice of that many.
    node, free = system.placements[stage], 0
    for index in range(node.first_source, node.last_source):
        work.chance[system.sources[index].first_edge] = work.stay[index] = 0.5
        free += int(work.state[system.sources[index].cell, 0])
    for count in range(free + 1):
        ways = math.lgamma(free + 1.0) - math.lgamma(count + 1.0) - math.lgamma(free - count + 1.0)
        run.placed[count] = chance_of_number(system, work, node, float(count)) * math.exp(free * math.log(2.0) - ways)
    return state


@kernel
def _open_edge(run: Recursion, edge: int) -> None:
    """The distribution of its flow, given those of the edges before it."""
    source, work, pmf = run.system.sources[run.source_of[edge]], run.work, run.pmf[edge]
    n = int(work.state[source.cell, 0]) if edge == source.first_edge else run.left[edge - 1] - run.flow[edge - 1]
    run.flow[edge] = -1
    if n != run.left[edge]:
        run.left[edge], rest = n, work.stay[run.source_of[edge], 0]
        for later in range(edge + 1, source.last_edge):
            rest += work.chance[later, 0]
        for k in range(n + 1):
            pmf[k] = 0.0
        binomial_pmf(n, work.chance[edge, 0] / max(work.chance[edge, 0] + rest, 1e-300), 1e-300, pmf)


@kernel
def _spread(run: Recursion, stage: int, state: int, mass: float, stop_at: int, outcome: Outcome) -> None:
    """Walk through a state's outcomes and add each to the next belief; or stop at one, with its flows in `flow`."""
    node, start = _node(run.system, stage), _prepare(run, stage, state)
    if run.work.fault[0, 0]:
        note_fault(outcome, stage - len(run.system.placements), int(run.work.fault[0, 0]))
        return
    first, last = node.first_edge, node.last_edge
    after, edge, seen = run.belief[stage & 1], first, 0
    for other in range(first, last):
        run.left[other] = -1
    run.mass[first], run.number[first] = mass, start
    if first < last:
        _open_edge(run, first)
    while edge >= first:
        if edge == last:
            if seen == stop_at:
                return
            arrived, weight = run.number[last], run.mass[last]
            if stage < len(run.system.placements):
                weight *= run.placed[_flow_total(run, first, last)]
            if stop_at < 0:
                after[arrived] += weight
                if len(run.came_from) and uniform(run.work.stream) * after[arrived] < weight:
                    run.came_from[stage, arrived], run.came_by[stage, arrived] = state, seen
            edge, seen = edge - 1, seen + 1
            continue
        flow = run.flow[edge] = run.flow[edge] + 1
        if flow > run.left[edge]:
            edge -= 1
        elif run.pmf[edge, flow] > 0.0:
            run.mass[edge + 1] = run.mass[edge] * run.pmf[edge, flow]
            run.number[edge + 1] = run.number[edge] + flow * run.jump[edge]
            edge += 1
            if edge < last:
                _open_edge(run, edge)


@kernel
def _flow_total(run: Recursion, first: int, last: int) -> int:
    total = 0
    for edge in range(first, last):
        total += run.flow[edge]
    return total


@kernel
def _trace_back(run: Recursion, state: int, path: np.ndarray, outcome: Outcome) -> None:
    system = run.system
    for stage in range(len(run.came_from) - 1, -1, -1):
        step, before = stage - len(system.placements), run.came_from[stage, state]
        _spread(run, stage, before, 1.0, run.came_by[stage, state], outcome)
        node = _node(system, stage)
        for edge in range(node.first_edge, node.last_edge):
            path[max(step, 0), edge - node.first_recorded] = run.flow[edge]
        state = before
