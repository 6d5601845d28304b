"""Building a guide: backward and forward passes until its nominal path stops improving.

The nominal path follows the tilted means, x_t = K x_{t-1} + B' (mean flows at eta_t), and its tilts maximise

    the sum over the steps of the reports' smooth log density, less KL(tilted step, step).

That is an optimal control problem, solved by iterative LQR (Li and Todorov, 2004). Each forward pass tries a different
length of step in each lane, and the best is kept, so the search cannot go downhill.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import LANES, in_lane, larger, new_rows, spread
from headcount.engine.nodes.formulas import run_program, sum_terms
from headcount.engine.nodes.transitions import expect_flows, log_tilt_ratio
from headcount.engine.step import GIVEN, end_step, prepare_step
from headcount.engine.system import System, Workspace, stage_of
from headcount.likelihood.guide.backward import add_matched_rows, load_state, write_twist
from headcount.likelihood.guide.barriers import barrier_score, survey_path
from headcount.likelihood.guide.linearise import Slopes
from headcount.likelihood.guide.newton import begin_tilts, solve_tilts, take_step
from headcount.likelihood.guide.saddlepoint import ON_THE_PATH, set_multiplier, solve_multipliers, steered
from headcount.likelihood.guide.twisting import Guide, Solver

# These are judgements, which trade the search's time against the guide's quality and cannot bias an estimate. The
# strides run from a little past Newton's own step to one that is short enough to go uphill.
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
    slopes: Slopes


def new_search(work: Workspace, guide: Guide, slopes: Slopes, steps: int) -> Search:
    strides = new_rows(1)
    strides["lanes"] = np.resize(STRIDES, LANES)
    states, tilts, multipliers = (
        new_rows(steps * each) for each in (len(work.state), len(work.chance), guide.multiplier.shape[1])
    )
    return Search(
        strides, np.zeros(len(work.state)), states=states, tilts=tilts, multipliers=multipliers, slopes=slopes
    )


@kernel
def flatten(system: System, guide: Guide, first_twist: int) -> None:
    """Write twisting functions that say nothing of the future."""
    for step in range(len(system.reported)):
        twist = first_twist + step
        guide.rank[twist], guide.level[twist] = 0, 0.0
        for cell in range(len(system.blank)):
            guide.nominal[twist, cell] = guide.gradient[twist, cell] = 0.0
        for edge in range(guide.tilt.shape[1]):
            guide.tilt[twist, edge] = guide.edge_gradient[twist, edge] = 0.0
        for j in range(guide.multiplier.shape[1]):
            guide.multiplier[twist, j] = 0.0
        add_matched_rows(system, guide, twist, step)


@kernel
def build_guide(
    system: System, work: Workspace, guide: Guide, solver: Solver, search: Search, first_twist: int, parent_twist: int,
    first_step: int,
) -> tuple[int, bool, bool]:  # fmt: skip
    """Write the twisting functions from `first_step` on, for a path from `search.start`. Step t's is `first_twist + t`.

    The search sets out along the guide at `parent_twist` if that is another, and else along the mean field.
    Returns the rounds taken, whether it settled, and whether the guide can be used.
    """
    steps, rounds = len(system.reported), 0
    rival = -math.inf if parent_twist == first_twist else guide.level[parent_twist + first_step]
    for group in range(len(guide.barrier_until)):
        guide.barrier_until[group] = -1
    if parent_twist == first_twist:
        flatten(system, guide, first_twist)
    reach = 0.0 if parent_twist == first_twist else 1.0
    while True:
        taken, settled, best = _optimise(
            system, work, guide, solver, search, first_twist, parent_twist, first_step, reach, rival
        )
        rounds, parent_twist, reach = rounds + taken, first_twist, 1.0
        if not survey_path(guide, first_twist, first_step, steps) or best < rival - HOPELESS_GAP:
            return rounds, settled, math.isfinite(guide.level[first_twist + first_step])
        _write_twists(system, work, guide, solver, search, first_twist, first_step)


@kernel
def _optimise(
    system: System, work: Workspace, guide: Guide, solver: Solver, search: Search, first_twist: int, leader: int,
    first_step: int, reach: float, rival: float,
) -> tuple[int, bool, float]:  # fmt: skip
    best = -math.inf
    for rounds in range(1, MAX_ROUNDS + 1):
        scores = _follow(system, work, guide, solver, search, leader, first_step, reach)
        lane = 0
        for other in range(LANES):
            lane = other if in_lane(scores, other) > in_lane(scores, lane) else lane
        gain, stride, leader = in_lane(scores, lane) - best, reach * search.strides[0, lane], first_twist
        if rounds == 1 or gain > _negligible(best, rival):
            best, reach = in_lane(scores, lane), min(max(8.0 * stride, 0.01), 1.0) if rounds > 1 else 1.0
            _adopt(guide, search, first_twist, first_step, len(system.reported), lane)
            promised = _write_twists(system, work, guide, solver, search, first_twist, first_step)
            if stride and promised < _negligible(best, rival):
                return rounds, True, best
        elif gain > -SETTLED or reach < SHORTEST_REACH:
            return rounds, gain > -SETTLED, best
        else:
            reach *= 0.01  # even the shortest stride lost much, so the way uphill is shorter still
    return MAX_ROUNDS, False, best


@kernel
def _write_twists(
    system: System, work: Workspace, guide: Guide, solver: Solver, search: Search, first_twist: int, first_step: int
) -> float:
    """The backward pass. Returns the gain that it promises the next forward one."""
    promised = 0.0
    for step in range(len(system.reported) - 1, first_step - 1, -1):
        promised += write_twist(system, work, guide, solver, search.slopes, first_twist + step, step)
    if first_step == 0:
        load_state(work, search.start)
        prepare_step(system, work, 0, GIVEN)
        begin_tilts(system, work, guide, solver, first_twist, 0)
        promised += in_lane(solve_tilts(system, work, guide, solver, first_twist, 0, 1)[0], 0)
    return promised


@kernel
def _negligible(best: float, rival: float) -> float:
    return SETTLED + SETTLED_SHARE * abs(best) + HOPELESS_SHARE * max(rival - best - HOPELESS_GAP, 0.0)


@kernel
def _adopt(guide: Guide, search: Search, first_twist: int, first_step: int, steps: int, lane: int) -> None:
    cells, edges = guide.nominal.shape[1], guide.tilt.shape[1]
    for step in range(first_step, steps):
        for cell in range(cells):
            guide.nominal[first_twist + step, cell] = max(search.states[step * cells + cell, lane], 0.0)
        for edge in range(edges):
            guide.tilt[first_twist + step, edge] = search.tilts[step * edges + edge, lane]
        for j in range(steered(guide, step)):
            guide.multiplier[first_twist + step, j] = search.multipliers[step * guide.multiplier.shape[1] + j, lane]


@kernel
def _follow(
    system: System, work: Workspace, guide: Guide, solver: Solver, search: Search, first_twist: int, first_step: int,
    reach: float,
) -> Vector:  # fmt: skip
    """Follow the tilted means, and score each lane's path. With no `reach`, only the matched reports tilt them."""
    cells, edges, score = len(system.blank), guide.tilt.shape[1], spread(0.0)
    load_state(work, search.start)
    for step in range(first_step, len(system.reported)):
        stage, tilted = stage_of(system, step), solver.tilted
        prepare_step(system, work, step, GIVEN)
        begin_tilts(system, work, guide, solver, first_twist + step, step)
        if reach:
            for edge in range(stage.first_edge, stage.last_edge):
                tilt = tilted.tilt[edge]
                solver.edge_gradient[edge] = tilt + reach * search.strides[0] * (solver.edge_gradient[edge] - tilt)
            solve_tilts(system, work, guide, solver, first_twist + step, step, 2)
            take_step(system, guide, solver, first_twist + step, step)
        solve_multipliers(system, work, guide, solver, first_twist + step, step, ON_THE_PATH)
        expect_flows(system, work, stage, tilted.chance)
        score += solver.saddle[0] + log_tilt_ratio(system, work, stage, tilted)
        for j in range(steered(guide, step)):
            search.multipliers[step * guide.multiplier.shape[1] + j] = solver.multiplier[j]
            set_multiplier(system, guide.thinned, solver, step, j, spread(0.0))
        end_step(system, work, step)
        for cell in range(cells):
            search.states[step * cells + cell] = work.state[cell]
        for edge in range(stage.first_edge, stage.last_edge):
            search.tilts[step * edges + edge] = tilted.tilt[edge]
        score += _smooth_log_density(system, work, guide, search.slopes, step) + barrier_score(guide, work, step)
    return larger(score, -math.inf)


@kernel
def _smooth_log_density(system: System, work: Workspace, guide: Guide, slopes: Slopes, step: int) -> Vector:
    total = spread(0.0)
    for observation in range(len(system.reports)):
        if system.reported[step, observation] and not guide.thinned.due[step, observation]:
            node = system.reports[observation]
            sum_terms(system, work, node, 0)
            for term in range(node.inputs):
                work.terms[term] = larger(work.terms[term], 1e-6)
            run_program(system, work, node, slopes.smooth[observation], step, work.outputs)
            total += larger(work.outputs[0], -1e12)
    return total
