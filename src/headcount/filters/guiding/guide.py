"""Building a guide: backward and forward passes until its nominal path stops improving.

The nominal path maximises the reports' smooth log density less the cost of its tilts. Each forward pass
tries a different length of step in each lane, and the best is kept, so the search cannot go downhill.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import LANES, Rows, Vector, in_lane, larger, new_rows, spread
from headcount.engine.step import (
    apply_flows,
    expect_flows,
    observation_program,
    prepare_step,
    run_program,
    stage_of,
    sum_terms,
)  # fmt: skip
from headcount.engine.system import START, Block, Sparse, System
from headcount.filters.guiding.backward import write_page
from headcount.filters.guiding.barriers import barrier_score, survey_path
from headcount.filters.guiding.tilt import Guide, Solver, aim, face_page, take_step, tilt_chances, tilt_cost

STRIDES = (1.4, 1.0, 0.75, 0.5, 0.3, 0.15, 0.05, 0.01)
MAX_ROUNDS, SHORTEST_REACH = 60, 1e-4
# The search has settled when a round gains less log probability than this, plus a share of the total.
SETTLED, SETTLED_SHARE = 0.3, 1e-4
# A path that would still trail its parent's by this gap after such shares of gain is left as it is.
HOPELESS_GAP, HOPELESS_SHARE = 20.0, 0.5


class Search(NamedTuple):
    """Room for the search: where the path starts, and the path and tilts that each stride leads to."""

    strides: Rows
    start: np.ndarray
    states: Rows
    tilts: Rows
    by_term: np.ndarray


def new_guide(system: System, reservoirs: Sparse, max_rank: int, copies: int) -> Guide:
    pages, cells, edges = copies * len(system.reported), len(system.blank), len(system.effects.start) - 1
    count = len(reservoirs.start) - 1
    return Guide(
        nominal=np.zeros((pages, cells)),
        level=np.zeros(pages),
        form=np.zeros((pages, 1 + max_rank + system.reported.shape[1] + count, cells)),
        rank=np.zeros(pages, np.int64),
        edge_form=np.zeros((pages, edges, 1 + max_rank)),
        tilt=np.zeros((pages, edges)),
        reservoirs=reservoirs,
        peak=np.zeros((pages, count)),
        growth=np.zeros((pages, count)),
        live=np.ones(cells),
        barrier_until=np.zeros(count, np.int64),
    )


def new_search(block: Block, max_rank: int, steps: int) -> Search:
    strides = new_rows(1)
    strides["lanes"] = np.resize(STRIDES, LANES)
    paths = new_rows(steps * len(block.state)), new_rows(steps * len(block.chance))
    return Search(strides, np.zeros(len(block.state)), *paths, np.zeros((len(block.terms), max_rank + 3)))


@kernel
def build_guide(
    system: System, block: Block, guide: Guide, solver: Solver, search: Search, first_page: int, parent_page: int,
    first_step: int,
) -> tuple[int, bool, bool]:  # fmt: skip
    """Write the pages from `first_step` on, for a path from `search.start`. Step t's is `first_page + t`.

    The search sets out along the guide at `parent_page` if that is another, and else along the mean field.
    Returns the rounds taken, whether it settled, and whether the guide can be used.
    """
    steps, rounds = len(system.reported), 0
    rival = -math.inf if parent_page == first_page else guide.level[parent_page + first_step]
    for reservoir in range(len(guide.barrier_until)):
        guide.barrier_until[reservoir] = -1
    reach = 0.0 if parent_page == first_page else 1.0
    while True:
        taken, settled, best = _climb(
            system, block, guide, solver, search, first_page, parent_page, first_step, reach, rival
        )
        rounds, parent_page, reach = rounds + taken, first_page, 1.0
        if not survey_path(guide, first_page, first_step, steps) or best < rival - HOPELESS_GAP:
            return rounds, settled, math.isfinite(guide.level[first_page + first_step])
        _write_pages(system, block, guide, solver, search, first_page, first_step)


@kernel
def _climb(
    system: System, block: Block, guide: Guide, solver: Solver, search: Search, first_page: int, leader: int,
    first_step: int, reach: float, rival: float,
) -> tuple[int, bool, float]:  # fmt: skip
    best = -math.inf
    for rounds in range(1, MAX_ROUNDS + 1):
        scores = _follow(system, block, guide, solver, search, leader, first_step, reach)
        lane = 0
        for other in range(LANES):
            lane = other if in_lane(scores, other) > in_lane(scores, lane) else lane
        gain, stride, leader = in_lane(scores, lane) - best, reach * search.strides[0, lane], first_page
        if rounds == 1 or gain > _negligible(best, rival):
            best, reach = in_lane(scores, lane), min(max(8.0 * stride, 0.01), 1.0) if rounds > 1 else 1.0
            _adopt(guide, search, first_page, first_step, len(system.reported), lane)
            promised = _write_pages(system, block, guide, solver, search, first_page, first_step)
            if stride and promised < _negligible(best, rival):
                return rounds, True, best
        elif gain > -SETTLED or reach < SHORTEST_REACH:
            return rounds, gain > -SETTLED, best
        else:
            reach *= 0.01  # even the shortest stride lost much, so the way uphill is shorter still
    return MAX_ROUNDS, False, best


@kernel
def _write_pages(
    system: System, block: Block, guide: Guide, solver: Solver, search: Search, first_page: int, first_step: int
) -> float:
    """The backward pass. Returns the gain that it promises the next forward one."""
    promised = 0.0
    for step in range(len(system.reported) - 1, first_step - 1, -1):
        promised += write_page(system, block, guide, solver, search.by_term, first_page + step, step)
    if first_step == 0:
        for cell in range(len(search.start)):
            block.state[cell] = search.start[cell]
        prepare_step(system, block, 0)
        face_page(system, block, guide, solver, first_page, START)
        promised += in_lane(aim(system, block, guide, solver, first_page, START, 1), 0)
    return promised


@kernel
def _negligible(best: float, rival: float) -> float:
    return SETTLED + SETTLED_SHARE * abs(best) + HOPELESS_SHARE * max(rival - best - HOPELESS_GAP, 0.0)


@kernel
def _adopt(guide: Guide, search: Search, first_page: int, first_step: int, steps: int, lane: int) -> None:
    cells, edges = guide.nominal.shape[1], guide.tilt.shape[1]
    for step in range(first_step, steps):
        for cell in range(cells):
            guide.nominal[first_page + step, cell] = max(search.states[step * cells + cell, lane], 0.0)
        for edge in range(edges):
            guide.tilt[first_page + step, edge] = search.tilts[step * edges + edge, lane]


@kernel
def _follow(
    system: System, block: Block, guide: Guide, solver: Solver, search: Search, first_page: int, first_step: int,
    reach: float,
) -> Vector:  # fmt: skip
    """Follow the tilted means, and score each lane's path. With no `reach`, this is the mean field."""
    cells, edges, score = len(system.blank), guide.tilt.shape[1], spread(0.0)
    for cell in range(cells):
        block.state[cell] = search.start[cell]
    for step in range(first_step, len(system.reported)):
        number = stage_of(step)
        program = system.programs[number]
        prepare_step(system, block, step)
        if reach:
            face_page(system, block, guide, solver, first_page + step, number)
            for edge in range(program.first_edge, program.last_edge):
                tilt = solver.tilt[edge]
                solver.slope[edge] = tilt + reach * search.strides[0] * (solver.slope[edge] - tilt)
            aim(system, block, guide, solver, first_page + step, number, 2)
            take_step(system, solver, number)
        else:
            for edge in range(program.first_edge, program.last_edge):
                solver.tilt[edge] = 0.0
        tilt_chances(system, block, solver, number)
        score -= tilt_cost(system, block, solver, number)
        expect_flows(system, block, number, solver.chance)
        apply_flows(system, block, number)
        for cell in range(cells):
            search.states[step * cells + cell] = block.state[cell]
        for edge in range(program.first_edge, program.last_edge):
            search.tilts[step * edges + edge] = solver.tilt[edge]
        score += _smooth_log_density(system, block, step) + barrier_score(guide, block, step)
    return larger(score, -math.inf)


@kernel
def _smooth_log_density(system: System, block: Block, step: int) -> Vector:
    total = spread(0.0)
    for observation in range(system.reported.shape[1]):
        if system.reported[step, observation]:
            number = observation_program(system, observation) + 1
            sum_terms(system, block, number, step)
            for term in range(system.programs[number].inputs):
                block.terms[term] = larger(block.terms[term], 1e-6)
            run_program(system, block, number, step, block.outputs)
            total += larger(block.outputs[0], -1e12)
    return total
