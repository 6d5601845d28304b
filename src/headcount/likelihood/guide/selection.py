"""Which guide each particle follows.

A guide describes paths near its own. When the reservoirs of a particle promise an epidemic shared out
quite differently, or none at all, and no guide fits it, another is built from that particle. The choice
looks only at the past, so the estimate stays unbiased.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, Rows, rows_from
from headcount.engine.step import place_agents
from headcount.engine.system import Block, Sparse, System
from headcount.likelihood.guide.barriers import FEW_CARRIERS
from headcount.likelihood.guide.search import Search, build_guide, flatten, new_guide, new_search
from headcount.likelihood.guide.thinning import Thinned
from headcount.likelihood.guide.tilt import Guide, Solver, new_solver
from headcount.likelihood.outcomes import note_outgrown
from headcount.likelihood.particle.particles import LANE_BITS
from headcount.likelihood.particle.weights import Swarm

MAIN = 0
MAX_GUIDES, MAX_BUILDS = 10, 24
# The share of the coming epidemic that a particle would put in other reservoirs than its guide does, past
# which it looks for a better guide, and past which one is built for it.
MISFIT, BAD_MISFIT = 0.15, 0.25


class Atlas(NamedTuple):
    """Guide g's page for step t is `g * steps + t`."""

    guide: Guide
    solver: Solver
    search: Search
    searches: bool
    # [particle, reservoir], and [step % 2, particle]
    carriers: np.ndarray
    guide_of: np.ndarray
    # For each guide: whether it is built, how many particles follow it, and room for their total weight.
    built: np.ndarray
    followers: np.ndarray
    mass: np.ndarray


def new_atlas(system: System, block: Block, reservoirs: Sparse, thinned: Thinned, particles: int, kind: str) -> Atlas:
    """The bootstrap filter has no guide, and the adapted one a flat guide alone."""
    count, steps, guided = len(reservoirs.start) - 1, len(system.reported), kind == "guided"
    guides = (1, 3, MAX_GUIDES)[min(count, 2)] if guided else int(kind == "adapted")
    guide = new_guide(system, reservoirs, thinned, min(max(8, 2 * system.reported.shape[1]), 32) * guided, guides)
    return Atlas(
        guide,
        new_solver(block, guide.edge_form.shape[2], guide.multiplier.shape[1]),
        new_search(block, guide, steps if guided else 0),
        searches=guided,
        carriers=np.zeros((particles, count)),
        guide_of=np.zeros((2, particles), np.int64),
        built=np.zeros(guides, np.bool_),
        followers=np.zeros(guides, np.int64),
        mass=np.zeros(guides),
    )


@inlined
def is_guided(atlas: Atlas) -> bool:
    return len(atlas.built) > 0 and atlas.built[MAIN]


@kernel
def open_atlas(system: System, block: Block, atlas: Atlas, outcome: Any) -> None:
    """Build the main guide. In its absence a flat one serves, where there are reports to match."""
    for number in range(len(atlas.built)):
        atlas.built[number], atlas.followers[number] = False, 0
    atlas.guide.flat[0] = False
    if atlas.searches:
        place_agents(system, block, False)
        for cell in range(len(system.blank)):
            atlas.search.start[cell], atlas.guide.live[cell] = block.state[cell, 0], 1.0
        _build(system, block, atlas, MAIN, MAIN, 0, outcome)
    if len(atlas.built):
        atlas.followers[MAIN] = atlas.guide_of.shape[1]
        if not atlas.built[MAIN] and len(atlas.guide.thinned.entries):
            atlas.built[MAIN] = atlas.guide.flat[0] = True
            flatten(system, atlas.guide, MAIN)
    for index in range(atlas.guide_of.shape[1]):
        atlas.guide_of[0, index] = atlas.guide_of[1, index] = MAIN


@kernel
def _build(system: System, block: Block, atlas: Atlas, number: int, parent: int, first_step: int, outcome: Any) -> bool:
    guide, steps = atlas.guide, len(system.reported)
    rounds, settled, usable = build_guide(
        system, block, guide, atlas.solver, atlas.search, number * steps, parent * steps, first_step
    )
    note_outgrown(outcome, first_step, block.fault[0])
    outcome.guides += 1
    outcome.rounds += rounds
    outcome.unsettled += usable and not settled
    outcome.unusable += not usable
    atlas.built[number] = usable
    return usable


@kernel
def assign_guides(
    system: System, block: Block, atlas: Atlas, swarm: Swarm, states: Rows, step: int, outcome: Any
) -> None:
    """Choose each particle's guide for the move into `step`. It starts with the one that its parent followed."""
    guide_of, steps = atlas.guide_of[step % 2], len(system.reported)
    for number in range(len(atlas.built)):
        atlas.built[number] &= number == MAIN or atlas.followers[number] > 0
        atlas.followers[number] = 0
    for index in range(swarm.size):
        chosen, state = guide_of[index], rows_from(states, (index >> LANE_BITS) * len(system.blank))
        least = _misfit(atlas, chosen, chosen * steps + step - 1, index, state)
        if least > MISFIT and swarm.log_weight[0, index] > -math.inf:
            spare = MAIN
            for number in range(len(atlas.built)):
                if not atlas.built[number]:
                    spare = number
                    continue
                misfit = _misfit(atlas, number, number * steps + step - 1, index, state)
                if misfit < least:
                    chosen, least = number, misfit
            if least > BAD_MISFIT and spare != MAIN and outcome.guides < MAX_BUILDS:
                _start_from(atlas, spare * steps + step - 1, index, state)
                chosen = spare if _build(system, block, atlas, spare, chosen, step, outcome) else chosen
        guide_of[index] = chosen
        atlas.followers[chosen] += 1


@inlined
def _start_from(atlas: Atlas, page: int, index: int, state: Rows) -> None:
    reservoirs = atlas.guide.reservoirs
    for cell in range(len(atlas.search.start)):
        atlas.search.start[cell] = atlas.guide.nominal[page, cell] = state[cell, index & LANES - 1]
    for reservoir in range(len(reservoirs.start) - 1):
        for entry in range(reservoirs.start[reservoir], reservoirs.start[reservoir + 1]):
            atlas.guide.live[reservoirs.cell[entry]] = atlas.carriers[index, reservoir] > 0.0


@kernel
def _misfit(atlas: Atlas, number: int, page: int, index: int, state: Rows) -> float:
    """From 0 to 1: how differently the particle's carriers, grown as the guide's do, are shared out."""
    carriers, peak, growth = atlas.carriers[index], atlas.guide.peak[page], atlas.guide.growth[page]
    expected, promised = 0.0, 0.0
    for reservoir in range(len(peak)):
        expected += peak[reservoir]
        promised += carriers[reservoir] * growth[reservoir] if carriers[reservoir] else 0.0
    if promised == math.inf:
        return 2.0 if number != MAIN else 1.0
    if promised == 0.0 and number != MAIN:
        # With the infection over, the particles must agree on what it left behind.
        nominal = atlas.guide.nominal[page]
        for cell in range(len(nominal)):
            count = state[cell, index & LANES - 1]
            if abs(count - nominal[cell]) > FEW_CARRIERS + min(count, nominal[cell]):
                return 1.0
    if max(expected, promised) <= FEW_CARRIERS:
        return 0.0
    misfit = 1.0
    for reservoir in range(len(peak)):
        if carriers[reservoir]:
            misfit -= min(carriers[reservoir] * growth[reservoir] / promised, peak[reservoir] / expected)
    return misfit


@kernel
def level_guides(atlas: Atlas, swarm: Swarm, step: int) -> None:
    """Halve, in logs, the differences between the guides' total weights.

    Each guide's level is only approximate, and this keeps an underrated one's particles alive.
    """
    top, guide_of = -math.inf, atlas.guide_of[step & 1]
    for index in range(swarm.size):
        top = max(top, swarm.log_weight[0, index] + swarm.look_ahead[0, index])
    for number in range(len(atlas.mass)):
        atlas.mass[number] = 1e-200
    for index in range(swarm.size):
        atlas.mass[guide_of[index]] += math.exp(swarm.log_weight[0, index] + swarm.look_ahead[0, index] - top)
    for number in range(len(atlas.mass)):
        atlas.mass[number] = math.log(atlas.mass[number]) if top > -math.inf else 0.0
    for index in range(swarm.size):
        swarm.look_ahead[0, index] -= 0.5 * atlas.mass[guide_of[index]]
