"""A stage: the n agents of each source each take edge e with probability p_e, or stay with s = 1 - sum of p.

So a source's flows u are multinomial, and the sources are independent given the state. Tilting by eta draws from

    q(u) = p(u) exp(eta . u) / Z**n,  where Z = s + sum of p_e exp(eta_e).

That is the multinomial with q_e = p_e exp(eta_e) / Z, whose mean is n q and whose covariance is n (diag(q) - q q').
A source of offspring has the same three parts, in `offspring.py`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    LANES,
    any_lane,
    exp_moderate,
    in_lane,
    larger,
    log_positive,
    named_rows,
    rows_from,
    smaller,
    spread,
    where,
    with_lane,
)
from headcount.engine.draws import binomials
from headcount.engine.nodes.formulas import run_program
from headcount.engine.nodes.offspring import draw_births, expect_births, log_births, tilt_offspring
from headcount.engine.streams import uniforms
from headcount.engine.system import (
    EXPLODED,
    MOST_AGENTS,
    OUTGROWN,
    Node,
    Source,
    System,
    Workspace,
    has_offspring,
    stage_of,
)
from headcount.model.room import TOO_SHORT

# Probabilities that sum to 1 on paper may pass it by the first in floating point. A chance of staying under the second,
# a few units in the last place of 1, is what rounding left of 0.
ROUNDING, LEFT_BY_ROUNDING = 1e-9, 1e-15


class Tilted(NamedTuple):
    """A stage under a tilt. `chance`, `stay` and `litters` are as in the workspace."""

    # [edge]: eta.
    tilt: Rows
    chance: Rows
    stay: Rows
    litters: Rows
    # [source]: Z, or for offspring its log, which can be vast; and the variance of its total flow over the mean.
    norm: Rows
    dispersion: Rows


def new_tilted(work: Workspace) -> Tilted:
    sizes = {"tilt chance": len(work.chance), "stay norm dispersion": len(work.stay), "litters": len(work.litters)}
    return Tilted(**named_rows(sizes))


@inlined
def exclusive_edges(source: Source) -> tuple[int, int]:
    """The edges of which each of a source's agents takes at most one: its moves, or its litters."""
    return source.first_litter, source.first_edge if has_offspring(source) else source.last_edge


@kernel
def find_chances(system: System, work: Workspace, step: int, only_at_risk: bool) -> None:
    """From the workspace's terms, the probability of each move into `step`, and of staying.

    Where agents face probabilities that make no sense, the lane is marked. Harmless values take their
    place so that the step can finish, but a marked lane must count for nothing. With `only_at_risk`, sources
    that hold nobody are passed over.
    """
    stage, chance, fault = stage_of(system, step), work.chance, work.fault[0]
    sources, state, stays = system.sources, work.state, work.stay
    run_program(system, work, stage, stage.address, step, rows_from(chance, stage.first_edge))
    if stage.litters:
        run_program(system, work, stage, stage.litters, step, work.litters)
    for index in range(stage.first_source, stage.last_source):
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
        if has_offspring(source):
            exploded = exploded | (agents * expect_births(source, chance, work.litters) > MOST_AGENTS)
        if any_lane((least < -ROUNDING) | (total != total) | exploded):
            senseless = ((least < -ROUNDING) | (total != total)) & (agents != 0.0)
            mark = where(total == TOO_SHORT, OUTGROWN, spread(index + 1))
            fault = where(fault != 0.0, fault, where(senseless, mark, where(exploded, EXPLODED, fault)))
            stay = where(exploded, 1.0, stay)
            for edge in range(first, source.last_edge):
                chance[edge] = where(exploded, 0.0, chance[edge])
        stays[index] = where(stay > LEFT_BY_ROUNDING, stay, 0.0)
    work.fault[0] = fault


@kernel
def draw_flows(
    system: System, work: Workspace, stage: Node, chance: Rows, stay: Rows, litters: Rows, lanes: int
) -> None:
    """With the workspace's own probabilities, or tilted ones."""
    sources, state, flows, stream = system.sources, work.state, work.flows, work.stream
    for index in range(stage.first_source, stage.last_source):
        source = sources[index]
        (first, last), left = exclusive_edges(source), state[source.cell]
        if any_lane(left > 0.0):
            draw_multinomials(stream, left, chance, stay[index], flows, first, last, lanes)
            if has_offspring(source):
                draw_births(work, source, chance, litters, lanes)
        else:
            for edge in range(first, source.last_edge):
                flows[edge] = 0.0


@inlined
def draw_multinomials(
    stream: np.ndarray, left: Vector, chance: Rows, rest: Vector, flows: Rows, first: int, last: int, lanes: int
) -> None:
    """Deal `left` agents among the edges `first` to `last`, by a chain of binomials. `rest` is the chance of none."""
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
def expect_flows(system: System, work: Workspace, stage: Node, chance: Rows) -> None:
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        for edge in range(source.first_litter, source.last_edge):
            work.flows[edge] = work.state[source.cell] * chance[edge]


@kernel
def apply_flows(system: System, work: Workspace, node: Node) -> None:
    """x += B' u"""
    start, cell, weight = system.stoichiometry.start, system.stoichiometry.cell, system.stoichiometry.weight
    state, flows = work.state, work.flows
    for edge in range(node.first_edge, node.last_edge):
        flow = flows[edge]
        if any_lane(flow != 0.0):
            for entry in range(start[edge], start[edge + 1]):
                state[cell[entry]] += flow * weight[entry]


@kernel
def log_flows(system: System, work: Workspace, stage: Node, arranged: bool) -> Vector:
    """log p(u) for the workspace's flows. Unless `arranged`, without the multinomial coefficients."""
    total = spread(0.0)
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        (first, last), left = exclusive_edges(source), work.state[source.cell]
        if arranged:
            total += _log_factorial(left)
        for edge in range(first, last):
            total += _log_power(work.chance[edge], work.flows[edge], arranged)
            left -= work.flows[edge]
        total += _log_power(work.stay[index], left, arranged)
        if has_offspring(source):
            total += log_births(work, source)
    return total


@inlined
def _log_factorial(count: Vector) -> Vector:
    logs = spread(0.0)
    for lane in range(LANES if any_lane(count > 1.0) else 0):
        logs = with_lane(logs, lane, math.lgamma(max(in_lane(count, lane), 0.0) + 1.0))
    return logs


@inlined
def _log_power(chance: Vector, count: Vector, arranged: bool) -> Vector:
    if not any_lane(count != 0.0):
        return spread(0.0)
    logs = where((count > 0.0) & (chance > 0.0), count * log_positive(larger(chance, 1e-300)), -math.inf)
    logs = where(count == 0.0, 0.0, logs)
    return logs - _log_factorial(count) if arranged else logs


@kernel
def tilt_chances(system: System, work: Workspace, stage: Node, tilted: Tilted) -> None:
    """Fill the rest of `tilted`, from its tilts and the workspace's probabilities."""
    p, eta, q = work.chance, tilted.tilt, tilted.chance
    for edge in range(stage.first_edge, stage.last_edge):
        q[edge] = p[edge] * exp_moderate(eta[edge])
    for index in range(stage.first_source, stage.last_source):
        source, norm = system.sources[index], work.stay[index]
        if has_offspring(source):
            moments = tilt_offspring(source, work, norm, eta, q, tilted.litters)
            tilted.norm[index], tilted.stay[index], tilted.dispersion[index] = moments
            continue
        for edge in range(source.first_edge, source.last_edge):
            norm += q[edge]
        tilted.norm[index], scale = norm, 1.0 / norm
        tilted.stay[index] = tilted.dispersion[index] = work.stay[index] * scale
        for edge in range(source.first_edge, source.last_edge):
            q[edge] *= scale


@inlined
def log_norm(system: System, tilted: Tilted, index: int) -> Vector:
    """log Z for one source."""
    return tilted.norm[index] if has_offspring(system.sources[index]) else log_positive(tilted.norm[index])


@kernel
def log_tilt_ratio(system: System, work: Workspace, stage: Node, tilted: Tilted) -> Vector:
    """log p(u) / q(u) = sum of n log Z, less eta . u, for the workspace's flows. At q's mean it is -KL(q, p)."""
    log_ratio = spread(0.0)
    for index in range(stage.first_source, stage.last_source):
        log_ratio += work.state[system.sources[index].cell] * log_norm(system, tilted, index)
    for edge in range(stage.first_edge, stage.last_edge):
        log_ratio -= work.flows[edge] * tilted.tilt[edge]
    return log_ratio
