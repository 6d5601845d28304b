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
from headcount.engine.system import Block, Sparse, System
from headcount.likelihood.guide.backward import add_matched_rows, write_page
from headcount.likelihood.guide.barriers import barrier_score, survey_path
from headcount.likelihood.guide.newton import aim, face_page, take_step
from headcount.likelihood.guide.saddlepoint import ON_THE_PATH, set_multiplier, solve_multipliers, steered
from headcount.likelihood.guide.thinning import Thinned
from headcount.likelihood.guide.tilt import Guide, Solver, tilt_cost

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
    multipliers: Rows
    by_term: np.ndarray


def new_guide(system: System, reservoirs: Sparse, thinned: Thinned, max_rank: int, copies: int) -> Guide:
    pages, cells, edges = copies * len(system.reported), len(system.blank), len(system.effects.start) - 1
    count, entries = len(reservoirs.start) - 1, np.diff(thinned.first_known).max()
    return Guide(
        nominal=np.zeros((pages, cells)),
        level=np.zeros(pages),
        form=np.zeros((pages, 1 + max_rank + system.reported.shape[1] + count + entries, cells)),
        rank=np.zeros(pages, np.int64),
        edge_form=np.zeros((pages, edges, 1 + max_rank + entries)),
        tilt=np.zeros((pages, edges)),
        multiplier=np.zeros((pages, entries)),
        thinned=thinned,
        flat=np.zeros(1, np.bool_),
        reservoirs=reservoirs,
        peak=np.zeros((pages, count)),
        growth=np.zeros((pages, count)),
        live=np.ones(cells),
        variance=np.zeros(cells),
        barrier_until=np.zeros(count, np.int64),
    )


def new_search(block: Block, guide: Guide, steps: int) -> Search:
    strides = new_rows(1)
    strides["lanes"] = np.resize(STRIDES, LANES)
    states, tilts, multipliers = (
        new_rows(steps * each) for each in (len(block.state), len(block.chance), guide.multiplier.shape[1])
    )
    by_term = np.zeros((len(block.terms), guide.edge_form.shape[2] + 2))
    return Search(strides, np.zeros(len(block.state)), states, tilts, multipliers, by_term)


@kernel
def flatten(system: System, guide: Guide, first_page: int) -> None:
    """Write pages that say nothing of the future."""
    for step in range(len(system.reported)):
        page = first_page + step
        guide.rank[page], guide.level[page] = 0, 0.0
        for cell in range(len(system.blank)):
            guide.nominal[page, cell] = guide.form[page, 0, cell] = 0.0
        for edge in range(guide.tilt.shape[1]):
            guide.tilt[page, edge] = guide.edge_form[page, edge, 0] = 0.0
        for j in range(guide.multiplier.shape[1]):
            guide.multiplier[page, j] = 0.0
        add_matched_rows(system, guide, page, step)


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
    if parent_page == first_page:
        flatten(system, guide, first_page)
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
        face_page(system, block, guide, solver, first_page, 0)
        promised += in_lane(aim(system, block, guide, solver, first_page, 0, 1)[0], 0)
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
        for j in range(steered(guide, step)):
            guide.multiplier[first_page + step, j] = search.multipliers[step * guide.multiplier.shape[1] + j, lane]


@kernel
def _follow(
    system: System, block: Block, guide: Guide, solver: Solver, search: Search, first_page: int, first_step: int,
    reach: float,
) -> Vector:  # fmt: skip
    """Follow the tilted means, and score each lane's path. With no `reach`, only the matched reports tilt them."""
    cells, edges, score = len(system.blank), guide.tilt.shape[1], spread(0.0)
    for cell in range(cells):
        block.state[cell] = search.start[cell]
    for step in range(first_step, len(system.reported)):
        number = stage_of(step)
        program = system.programs[number]
        prepare_step(system, block, step)
        face_page(system, block, guide, solver, first_page + step, step)
        if reach:
            for edge in range(program.first_edge, program.last_edge):
                tilt = solver.tilt[edge]
                solver.slope[edge] = tilt + reach * search.strides[0] * (solver.slope[edge] - tilt)
            aim(system, block, guide, solver, first_page + step, step, 2)
            take_step(system, guide, solver, first_page + step, step)
        solve_multipliers(system, block, guide, solver, first_page + step, step, ON_THE_PATH)
        score += solver.saddle[0] - tilt_cost(system, block, solver, number)
        for j in range(steered(guide, step)):
            search.multipliers[step * guide.multiplier.shape[1] + j] = solver.multiplier[j]
            set_multiplier(system, guide.thinned, solver, step, j, spread(0.0))
        expect_flows(system, block, number, solver.chance)
        apply_flows(system, block, number)
        for cell in range(cells):
            search.states[step * cells + cell] = block.state[cell]
        for edge in range(program.first_edge, program.last_edge):
            search.tilts[step * edges + edge] = solver.tilt[edge]
        score += _smooth_log_density(system, block, guide, step) + barrier_score(guide, block, step)
    return larger(score, -math.inf)


@kernel
def _smooth_log_density(system: System, block: Block, guide: Guide, step: int) -> Vector:
    total = spread(0.0)
    for observation in range(system.reported.shape[1]):
        if system.reported[step, observation] and not guide.thinned.due[step, observation]:
            number = observation_program(system, observation) + 1
            sum_terms(system, block, number, step)
            for term in range(system.programs[number].inputs):
                block.terms[term] = larger(block.terms[term], 1e-6)
            run_program(system, block, number, step, block.outputs)
            total += larger(block.outputs[0], -1e12)
    return total
