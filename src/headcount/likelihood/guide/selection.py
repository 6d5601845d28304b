"""Which guide each particle follows.

A guide describes paths near its own. When the infected agents of a particle promise an epidemic shared out
quite differently, or none at all, and no guide fits it, another is built from that particle. The choice
looks only at the past, so the estimate stays unbiased.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, any_lane, larger, new_rows, rows_from, smaller, spread, where
from headcount.engine.layout import Layout
from headcount.engine.nodes.formulas import sum_cells
from headcount.engine.nodes.placing import draw_placements
from headcount.engine.system import Sparse, System, Workspace
from headcount.likelihood.guide.barriers import FEW_INFECTED
from headcount.likelihood.guide.linearise import find_slopes
from headcount.likelihood.guide.search import Search, build_guide, flatten, new_search
from headcount.likelihood.guide.thinning import Thinned
from headcount.likelihood.guide.twisting import Guide, Solver, dot_cells, new_guide, new_solver
from headcount.likelihood.outcomes import Outcome, note_outgrown
from headcount.likelihood.particle.weights import Weights, row_count, weigh

MAIN = 0
# These are judgements, which bound time and memory and cannot bias an estimate: the guides held at once, and built in a
# run; and the rows of F, which are two for each observation within these limits.
MAX_GUIDES, MAX_BUILDS, LEAST_RANK, MOST_RANK = 10, 24, 8, 32
# The share of the coming epidemic that a particle would put in other groups than its guide does, past
# which it looks for a better guide, and past which one is built for it.
MISFIT, BAD_MISFIT = 0.15, 0.25


class Guides(NamedTuple):
    """All of a run's guides, and who follows each."""

    guide: Guide
    solver: Solver
    search: Search
    searches: bool
    # [step % 2, particle]: the guide that it follows.
    guide_of: np.ndarray
    # For each guide: whether it is built, how many particles follow it, and room for their total weight and for
    # its misfit to a vector of them.
    built: np.ndarray
    followers: np.ndarray
    mass: np.ndarray
    misfit: Rows


def new_guides(
    layout: Layout, work: Workspace, infected: Sparse, thinned: Thinned, particles: int, kind: str
) -> Guides:
    """The bootstrap filter has no guide, and the adapted one a flat guide alone."""
    system, count, guided = layout.system, len(infected.start) - 1, kind == "guided"
    guides = (1, 3, MAX_GUIDES)[min(count, 2)] if guided else int(kind == "adapted")
    max_rank = min(max(LEAST_RANK, 2 * len(system.reports)), MOST_RANK) * guided
    guide = new_guide(system, infected, thinned, max_rank, guides)
    return Guides(
        guide=guide,
        solver=new_solver(work, guide),
        search=new_search(work, guide, find_slopes(layout, wanted=guided), len(system.reported) * guided),
        searches=guided,
        guide_of=np.zeros((2, particles), np.int64),
        built=np.zeros(guides, np.bool_),
        followers=np.zeros(guides, np.int64),
        mass=np.zeros(guides),
        misfit=new_rows(guides),
    )


@inlined
def is_guided(guides: Guides) -> bool:
    return len(guides.built) > 0 and guides.built[MAIN]


@kernel
def begin_guides(system: System, work: Workspace, guides: Guides, outcome: Outcome) -> None:
    """Build the main guide. In its absence a flat one serves, where there are reports to match."""
    for number in range(len(guides.built)):
        guides.built[number], guides.followers[number] = False, 0
    guides.guide.flat[0] = False
    if guides.searches:
        draw_placements(system, work, False)
        for cell in range(len(system.blank)):
            guides.search.start[cell], guides.guide.live[cell] = work.state[cell, 0], 1.0
        _build(system, work, guides, MAIN, MAIN, 0, outcome)
    if len(guides.built):
        guides.followers[MAIN] = guides.guide_of.shape[1]
        if not guides.built[MAIN] and len(guides.guide.thinned.entries):
            guides.built[MAIN] = guides.guide.flat[0] = True
            flatten(system, guides.guide, MAIN)
    for index in range(guides.guide_of.shape[1]):
        guides.guide_of[0, index] = guides.guide_of[1, index] = MAIN


@kernel
def _build(
    system: System, work: Workspace, guides: Guides, number: int, parent: int, first_step: int, outcome: Outcome
) -> bool:
    guide, steps = guides.guide, len(system.reported)
    rounds, settled, usable = build_guide(
        system, work, guide, guides.solver, guides.search, number * steps, parent * steps, first_step
    )
    note_outgrown(outcome, first_step, work.fault[0])
    outcome.guides += 1
    outcome.rounds += rounds
    outcome.unsettled += usable and not settled
    outcome.unusable += not usable
    guides.built[number] = usable
    return usable


@kernel
def assign_guides(
    system: System, work: Workspace, guides: Guides, weights: Weights, states: Rows, step: int, outcome: Outcome
) -> None:
    """Choose each particle's guide for the move into `step`. It starts with the one that its parent followed."""
    guide_of, steps = guides.guide_of[step % 2], len(system.reported)
    for number in range(len(guides.built)):
        guides.built[number] &= number == MAIN or guides.followers[number] > 0
        guides.followers[number] = 0
    for row in range(row_count(weights)):
        # A bit for each guide whose misfit to this vector of particles is known.
        state, known = rows_from(states, row * len(system.blank)), 0
        for index in range(row * LANES, min((row + 1) * LANES, weights.size)):
            chosen, lane = guide_of[index], index & LANES - 1
            if not known >> chosen & 1:
                guides.misfit[chosen], known = _misfit(guides.guide, chosen, steps, step, state), known | 1 << chosen
            if guides.misfit[chosen, lane] > MISFIT and weights.log_weight[0, index] > -math.inf:
                spare = MAIN
                for number in range(len(guides.built)):
                    if not guides.built[number]:
                        spare = number
                        continue
                    if not known >> number & 1:
                        guides.misfit[number] = _misfit(guides.guide, number, steps, step, state)
                        known |= 1 << number
                    chosen = number if guides.misfit[number, lane] < guides.misfit[chosen, lane] else chosen
                if guides.misfit[chosen, lane] > BAD_MISFIT and spare != MAIN and outcome.guides < MAX_BUILDS:
                    _start_from(guides, spare * steps + step - 1, state, lane)
                    chosen = spare if _build(system, work, guides, spare, chosen, step, outcome) else chosen
            guide_of[index] = chosen
            guides.followers[chosen] += 1


@inlined
def _start_from(guides: Guides, twist: int, state: Rows, lane: int) -> None:
    infected = guides.guide.infected
    for cell in range(len(guides.search.start)):
        guides.search.start[cell] = guides.guide.nominal[twist, cell] = state[cell, lane]
    for group in range(len(infected.start) - 1):
        live = dot_cells(infected, group, guides.search.start) > 0.0
        for entry in range(infected.start[group], infected.start[group + 1]):
            guides.guide.live[infected.cell[entry]] = live


@kernel
def _misfit(guide: Guide, number: int, steps: int, step: int, state: Rows) -> Vector:
    """From 0 to 1: how differently the particles' infected agents, grown as the guide's do, are shared out."""
    twist, expected, promised, shared = number * steps + step - 1, 0.0, spread(0.0), spread(0.0)
    peak, growth, nominal = guide.peak[twist], guide.growth[twist], guide.nominal[twist]
    for group in range(len(peak)):
        expected += peak[group]
        promised += larger(sum_cells(guide.infected, group, state) * growth[group], 0.0)
    for group in range(len(peak)):
        grown = larger(sum_cells(guide.infected, group, state) * growth[group], 0.0)
        shared += smaller(grown * expected, peak[group] * promised)
    misfit = where(larger(promised, expected) > FEW_INFECTED, 1.0 - larger(shared / (expected * promised), 0.0), 0.0)
    # With the infection over, the particles must agree on what it left behind.
    for cell in range(len(nominal) if number != MAIN and any_lane(promised == 0.0) else 0):
        apart = abs(state[cell] - nominal[cell]) > FEW_INFECTED + smaller(state[cell], nominal[cell])
        misfit = where(apart & (promised == 0.0), 1.0, misfit)
    # The guide has nobody where the particle has some.
    return where(promised == math.inf, 1.0 if number == MAIN else 2.0, misfit)


@kernel
def level_guides(guides: Guides, weights: Weights, step: int) -> None:
    """Halve, in logs, the differences between the guides' total weights.

    Each guide's level is only approximate, and this keeps an underrated one's particles alive.
    """
    guide_of, alive = guides.guide_of[step & 1], weigh(weights, True)[0] > -math.inf
    for number in range(len(guides.mass)):
        guides.mass[number] = 1e-200
    for index in range(weights.size):
        guides.mass[guide_of[index]] += weights.each[index]
    for number in range(len(guides.mass)):
        guides.mass[number] = math.log(guides.mass[number]) if alive and guides.followers[number] else 0.0
    for index in range(weights.size):
        weights.look_ahead[0, index] -= 0.5 * guides.mass[guide_of[index]]
