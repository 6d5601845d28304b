"""The guided proposal; the adapted one, whose guide is flat; and the bootstrap one, which has none."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from headcount.engine.agents.step import draw_crowd, has_agents, meet_contacts, survey_crowd, sweep
from headcount.engine.agents.sweeps import EACH, TILTED, TOTALS
from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import (
    LANES,
    Rows,
    Vector,
    any_lane,
    exp,
    gather,
    in_lane,
    larger,
    log_positive,
    new_rows,
    smaller,
    spread,
    where,
)
from headcount.engine.forward import draw_step
from headcount.engine.layout import Layout
from headcount.engine.step import draw_flows, move_drifts, prepare_step, restart_totals, stage_of, sum_terms
from headcount.engine.streams import uniform, uniforms
from headcount.engine.system import LITTERS, OUTGROWN, Sparse
from headcount.likelihood.cost import matching_work
from headcount.likelihood.guide.barriers import carriers_in_lanes
from headcount.likelihood.guide.infected import find_reservoirs
from headcount.likelihood.guide.newton import aim, expected_psi, face_page, spare_the_last, take_step
from headcount.likelihood.guide.saddlepoint import choose_marking, steered
from headcount.likelihood.guide.selection import (
    MAIN,
    Atlas,
    assign_guides,
    is_guided,
    level_guides,
    new_atlas,
    open_atlas,
)
from headcount.likelihood.guide.thinning import begin_thinned, find_thinned
from headcount.likelihood.guide.tilt import log_norm, tilt_chances
from headcount.likelihood.outcomes import note_fault, note_outgrown
from headcount.likelihood.particle.loop import filter_loop
from headcount.likelihood.particle.matching.marks import Items
from headcount.likelihood.particle.matching.prospects import Prospects, drop_hopeless, find_prospects
from headcount.likelihood.particle.matching.stepping import items_for, match_agents, match_cohorts
from headcount.likelihood.particle.particles import (
    Particles,
    choose_run,
    credit,
    finish_step,
    load,
    place,
    states_after,
)
from headcount.likelihood.particle.truncation import Cuts, find_cuts, overstayers
from headcount.likelihood.particle.weights import Swarm, defend, resample

NEWTON_STEPS = 3
# This share of cohorts' steps is drawn untilted, which bounds each step's weights. More start so, since the guide may
# neglect some of the places where an infection can begin.
UNTILTED, UNTILTED_START = 0.02, 0.125
# What a step adds to the weights' relative variance anyway: 0.2 on the Diamond Princess, 0.3 on the SIS benchmark.
USUAL_STEP_VARIANCE = 0.3
# This share of each resampling ignores the look-ahead. It costs at most that share of the particles.
DEFENDED = 0.05


class Guided(NamedTuple):
    particles: Particles
    atlas: Atlas
    cuts: Cuts
    prospects: Prospects
    items: Items
    # One number: the sum over the particles of the log waste that marks would save at the coming step; and the
    # waste from which they pay for their work.
    waste: np.ndarray
    least_waste: float
    # For each edge, for each vector of particles: the tilts that they found for their next step. Then likewise for
    # each of that step's entries, the chance of a mark.
    tilts: Rows


def new_guided(particles: Particles, layout: Layout, count: int, kind: str, *, conditional: bool = False) -> Guided:
    """A `conditional` filter must give a known path its weight, so it has one guide and draws no marks."""
    system, steers = layout.system, kind != "bootstrap"
    thinned = find_thinned(layout.cohorts, system, matched=steers and not conditional)
    reservoirs = Sparse.from_dense(np.zeros((0, 0))) if conditional else find_reservoirs(layout.cohorts)
    atlas = new_atlas(system, particles.block, reservoirs, thinned, count, kind)
    tilts = new_rows(particles.vectors * (len(particles.block.chance) + atlas.guide.multiplier.shape[1]) * steers)
    return Guided(
        particles,
        atlas,
        find_cuts(layout),
        find_prospects(layout.cohorts, system, wanted=steers),
        items_for(layout, thinned),
        np.zeros(1),
        1.0 + USUAL_STEP_VARIANCE * matching_work(layout),
        tilts,
    )


@kernel
def _load_followers(run: Guided, parents: np.ndarray, step: int, guide: int, index: int) -> tuple[int, int]:
    """Load the next particles whose parents follow `guide`. Returns how many, and where to look for more."""
    members, guide_of, lanes = run.particles.members, run.atlas.guide_of[step & 1], 0
    while index < len(parents) and lanes < LANES:
        members[lanes] = index
        lanes += guide_of[parents[index]] == guide
        index += 1
    if lanes:
        load(run.particles, parents, step, lanes)
    return lanes, index


@kernel
def start_guided(run: Guided, swarm: Swarm, outcome: Any) -> None:
    begin_thinned(run.particles.system, run.particles.block, run.atlas.guide.thinned, not run.atlas.searches)
    open_atlas(run.particles.system, run.particles.block, run.atlas, outcome)
    place(run.particles, swarm, outcome)


@inlined
def _steers(atlas: Atlas, step: int) -> bool:
    return is_guided(atlas) and (not atlas.guide.flat[0] or steered(atlas.guide, step) > 0)


@kernel
def look_ahead_guided(run: Guided, swarm: Swarm, step: int, outcome: Any) -> None:
    """Each particle finds its own tilts for the move into `step`."""
    particles, atlas = run.particles, run.atlas
    if step and run.prospects.need.shape[1]:
        drop_hopeless(particles.system, run.prospects, swarm, states_after(particles, step - 1), step)
    if not _steers(atlas, step):
        return
    if step and not atlas.guide.flat[0]:
        assign_guides(particles.system, particles.block, atlas, swarm, states_after(particles, step - 1), step, outcome)
    themselves, run.waste[0] = swarm.ancestors[step % len(swarm.ancestors)], 0.0
    for index in range(swarm.size):
        themselves[index] = index
    for guide in range(len(atlas.built)):
        index = 0
        while atlas.followers[guide] and index < swarm.size:
            lanes, index = _load_followers(run, themselves, step, guide, index)
            if lanes:
                _find_tilts(run, swarm, step, guide * len(particles.system.reported) + step, lanes)
                note_outgrown(outcome, step, particles.block.fault[0])
    if atlas.followers[MAIN] < swarm.size:
        level_guides(atlas, swarm, step)
    # Counts placed at random may have left reservoirs empty, which the main guide cannot judge. Nor can a report's
    # chance be judged before the drift has moved, unless tilts are already steering towards it.
    blind = (
        particles.system.drifts > 0 and atlas.guide.thinned.first_waiting[step] == atlas.guide.thinned.first[step + 1]
    )
    if blind or (step == 0 and particles.system.placements):
        for index in range(swarm.size):
            swarm.look_ahead[0, index] = 0.0


@kernel
def _find_tilts(run: Guided, swarm: Swarm, step: int, page: int, lanes: int) -> None:
    system, block, crowd = run.particles.system, run.particles.block, run.particles.crowd
    guide, solver, number = run.atlas.guide, run.atlas.solver, stage_of(step)
    move_drifts(system, block, step, False)
    if has_agents(crowd):
        # A class's mean probabilities depend on which of its agents are at risk, and whom they meet.
        sum_terms(system, block, number, step)
        meet_contacts(crowd, step)
        survey_crowd(system, block, crowd, step, TOTALS)
        restart_totals(system, block, step)
    else:
        prepare_step(system, block, step)
    face_page(system, block, guide, solver, page, step)
    gain, rows = aim(system, block, guide, solver, page, step, 1 if guide.flat[0] else NEWTON_STEPS)
    value = smaller(larger(gain + expected_psi(system, block, guide, solver, page, step, rows), -1e13), 1e13)
    take_step(system, guide, solver, page, step)
    if not guide.flat[0]:
        spare_the_last(system, block, solver, step)
    choose_marking(guide, solver, step)
    first, edges = guide.thinned.first[step], len(system.effects.start) - 1
    waste = log_positive(smaller(solver.waste[0], 10.0))
    for lane in range(lanes):
        index = run.particles.members[lane]
        run.waste[0] += in_lane(waste, lane)
        swarm.look_ahead[0, index] = in_lane(value, lane)
        for edge in range(system.programs[number].first_edge, system.programs[number].last_edge):
            run.tilts[edge * run.particles.vectors, index] = solver.tilt[edge, lane]
        for j in range(guide.thinned.first[step + 1] - first):
            run.tilts[(edges + j) * run.particles.vectors, index] = solver.marking[j, lane]


@kernel
def advance_guided(run: Guided, swarm: Swarm, parents: np.ndarray, step: int, outcome: Any) -> None:
    particles, atlas = run.particles, run.atlas
    if not _steers(atlas, step):
        for first in range(0, swarm.size, LANES):
            lanes = choose_run(particles, first, swarm.size)
            load(particles, parents, step, lanes)
            draw_step(particles.system, particles.block, particles.crowd, step, lanes)
            restart_totals(particles.system, particles.block, step)
            credit(particles, swarm, step, lanes, finish_step(particles, step, lanes), outcome)
        return
    matched = _worth_matching(run, swarm, step)
    for guide in range(len(atlas.built)):
        index = 0
        while atlas.followers[guide] and index < swarm.size:
            lanes, index = _load_followers(run, parents, step, guide, index)
            if lanes:
                log_ratio = _draw_tilted(run, step, matched, lanes)
                if step and any_lane(overstayers(run.cuts, particles.block) > 0.0):
                    note_fault(outcome, step, OUTGROWN)
                credit(particles, swarm, step, lanes, log_ratio + finish_step(particles, step, lanes), outcome)
                _pass_on(run, step, guide, lanes)


@kernel
def _worth_matching(run: Guided, swarm: Swarm, step: int) -> bool:
    """Exact reports always are. For loose ones, the guide's tilts may do nearly as well for much less."""
    thinned = run.atlas.guide.thinned
    if not len(run.items.source):
        return False
    for number in range(thinned.first[step], thinned.first[step + 1]):
        if thinned.chance[number] == 1.0:
            return True
    return run.waste[0] > (0.0 if run.atlas.guide.flat[0] else swarm.size * math.log(run.least_waste))


@kernel
def _pass_on(run: Guided, step: int, guide: int, lanes: int) -> None:
    """Tell the atlas what the block's particles followed, and what their reservoirs now hold."""
    atlas, members = run.atlas, run.particles.members
    for lane in range(lanes):
        atlas.guide_of[(step + 1) & 1, members[lane]] = guide
    for reservoir in range(atlas.carriers.shape[1]):
        carriers = carriers_in_lanes(atlas.guide.reservoirs, reservoir, run.particles.block)
        for lane in range(lanes):
            atlas.carriers[members[lane], reservoir] = in_lane(carriers, lane)


@inlined
def load_tilts(run: Guided, number: int) -> None:
    program = run.particles.system.programs[number]
    for edge in range(program.first_edge, program.last_edge):
        run.atlas.solver.tilt[edge] = gather(run.tilts, run.particles.parents, edge * run.particles.vectors)


@inlined
def _tilted_log_ratio(run: Guided, number: int) -> Vector:
    """The log of the model's probability of the block's flows over the tilted one."""
    system, block, solver = run.particles.system, run.particles.block, run.atlas.solver
    program = system.programs[number]
    log_ratio = spread(0.0)
    for index in range(program.first_source, program.last_source):
        log_ratio += block.state[system.sources[index].cell] * log_norm(system, solver, index)
    for edge in range(program.first_edge, program.last_edge):
        log_ratio -= block.flows[edge] * solver.tilt[edge]
    return log_ratio


@kernel
def _draw_tilted(run: Guided, step: int, matched: bool, lanes: int) -> Vector:
    """Draw the flows with the parents' tilts. Returns the log of the model's probability over the proposal's."""
    system, block, crowd = run.particles.system, run.particles.block, run.particles.crowd
    solver, number = run.atlas.solver, stage_of(step)
    program, thinned = system.programs[number], run.atlas.guide.thinned
    load_tilts(run, number)
    for j in range(thinned.first[step + 1] - thinned.first[step] if matched else 0):
        row = (len(system.effects.start) - 1 + j) * run.particles.vectors
        solver.marking[j] = gather(run.tilts, run.particles.parents, row)
    move_drifts(system, block, step, True)
    if has_agents(crowd):
        sum_terms(system, block, number, step)
        restart_totals(system, block, step)
        meet_contacts(crowd, step)
        if matched:
            sweep(system, block, crowd, step, EACH, block.chance, block.chance)
            if not any_lane(crowd.result[1] != 0.0):  # faults are left for the plain draw to tell apart
                return match_agents(system, block, crowd, thinned, run.items, step, solver.tilt, solver.marking, lanes)
        return draw_crowd(system, block, crowd, step, TILTED, solver.tilt)
    prepare_step(system, block, step)
    tilt_chances(system, block, solver, number)
    if matched:
        log_weight = match_cohorts(
            system, block, thinned, run.items, step, solver.chance, solver.stay, solver.litters, solver.marking, lanes
        )
        return log_weight + _tilted_log_ratio(run, number)
    untilted = uniforms(block.stream) < _untilted_share(step)
    if any_lane(untilted):
        for edge in range(program.first_edge, program.last_edge):
            solver.chance[edge] = where(untilted, block.chance[edge], solver.chance[edge])
        for index in range(program.first_source, program.last_source):
            solver.stay[index] = where(untilted, block.stay[index], solver.stay[index])
        for row in range(system.cohorts * system.programs[LITTERS].outputs):
            solver.litters[row] = where(untilted, block.litters[row], solver.litters[row])
    draw_flows(system, block, number, solver.chance, solver.stay, solver.litters, lanes)
    return mixed_log_ratio(run, step)


@inlined
def _untilted_share(step: int) -> float:
    return UNTILTED if step else UNTILTED_START


@kernel
def mixed_log_ratio(run: Guided, step: int) -> Vector:
    """log p / (e p + (1 - e) q) for the block's flows, where q is p tilted and e is the untilted share."""
    log_ratio, share = _tilted_log_ratio(run, stage_of(step)), _untilted_share(step)
    smaller_one = exp(-abs(log_ratio))
    mixture = where(log_ratio < 0.0, share * smaller_one + (1.0 - share), share + (1.0 - share) * smaller_one)
    return smaller(log_ratio, 0.0) - log_positive(mixture)


@kernel
def _choose_parents(run: Guided, swarm: Swarm, parents: np.ndarray, step: int, total: float) -> None:
    if is_guided(run.atlas):
        defend(swarm, total, DEFENDED)
    resample(swarm, parents, total, uniform(run.particles.block.stream))


_run_filter = filter_loop(start_guided, look_ahead_guided, advance_guided, _choose_parents)


@entry
def run_guided(
    run: Guided, swarm: Swarm, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    _run_filter(by_reference(run), by_reference(swarm), values, seeds, outcomes, paths)
