"""The guided proposal; the adapted one, whose guide is flat; and the bootstrap one, which has none.

Each particle finds the tilts eta that suit its own state, and its look-ahead is h = E[psi_t(x_t) | x] (see
`guide/newton.py`). A cohort's flows u then come from a defensive mixture of the step p and the tilted one q, so

    w is multiplied by p(y_t | x_t) p(u) / (e p(u) + (1 - e) q(u)),  where e is the untilted share.

Individual agents have e = 0. So does a step whose reports are matched, where `matching/marks.py` draws the tilted flows
so that they give those reports.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.agents.step import draw_agents, has_agents, list_chances, survey_agents
from headcount.engine.agents.sweeps import TILTED, TOTALS
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import (
    LANES,
    any_lane,
    exp,
    gather,
    in_lane,
    larger,
    log_positive,
    new_rows,
    smaller,
    where,
)
from headcount.engine.layout import Layout
from headcount.engine.nodes.offspring import litter_row
from headcount.engine.nodes.transitions import draw_flows, find_chances, log_tilt_ratio, tilt_chances
from headcount.engine.step import MEDIAN, RANDOM, begin_step, draw_step
from headcount.engine.streams import uniforms
from headcount.engine.system import OUTGROWN, Node, Sparse, stage_of
from headcount.likelihood.cost import matching_work
from headcount.likelihood.guide.infected import find_infected
from headcount.likelihood.guide.newton import begin_tilts, log_expected_psi, solve_tilts, spare_the_last, take_step
from headcount.likelihood.guide.saddlepoint import choose_marking, steered
from headcount.likelihood.guide.selection import (
    MAIN,
    Guides,
    assign_guides,
    begin_guides,
    is_guided,
    level_guides,
    new_guides,
)
from headcount.likelihood.guide.thinning import begin_thinned, find_thinned
from headcount.likelihood.outcomes import Outcome, note_fault, note_outgrown
from headcount.likelihood.particle.loop import choose_systematically, compiled_filter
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
from headcount.likelihood.particle.weights import Weights, defend

# A judgement: each Newton step costs about as much as the draw, and most particles stop sooner.
NEWTON_STEPS = 3
# This share of cohorts' steps is drawn untilted, which keeps each step's p / q under 50 (Hesterberg, 1995). More start
# so, since the guide may neglect some of the places where an infection can begin. Both are judgements.
UNTILTED, UNTILTED_START = 0.02, 0.125
# What a step adds to the weights' relative variance anyway: 0.2 on the Diamond Princess, 0.3 on the SIS benchmark.
USUAL_STEP_VARIANCE = 0.3
# This share of each resampling ignores the look-ahead. It costs at most that share of the particles.
DEFENDED = 0.05


class Guided(NamedTuple):
    particles: Particles
    guides: Guides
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
    steers = kind != "bootstrap"
    thinned = find_thinned(layout, matched=steers and not conditional)
    infected = Sparse.from_dense(np.zeros((0, 0))) if conditional else find_infected(layout)
    guides = new_guides(layout, particles.work, infected, thinned, count, kind)
    tilts = new_rows(particles.vectors * (len(particles.work.chance) + guides.guide.multiplier.shape[1]) * steers)
    return Guided(
        particles=particles, guides=guides, cuts=find_cuts(layout), prospects=find_prospects(layout, wanted=steers),
        items=items_for(layout, thinned), waste=np.zeros(1), tilts=tilts,
        least_waste=1.0 + USUAL_STEP_VARIANCE * matching_work(layout),
    )  # fmt: skip


@kernel
def _load_followers(run: Guided, parents: np.ndarray, step: int, guide: int, index: int) -> tuple[int, int]:
    """Load the next particles whose parents follow `guide`. Returns how many, and where to look for more."""
    members, guide_of, lanes = run.particles.members, run.guides.guide_of[step & 1], 0
    if run.guides.followers[guide] == len(parents):
        lanes, index = choose_run(run.particles, index, len(parents)), index + LANES
    while index < len(parents) and lanes < LANES:
        members[lanes] = index
        lanes += guide_of[parents[index]] == guide
        index += 1
    if lanes:
        load(run.particles, parents, step, lanes)
    return lanes, index


@kernel
def start_guided(run: Guided, weights: Weights, outcome: Outcome) -> None:
    begin_thinned(run.particles.system, run.particles.work, run.guides.guide.thinned, not run.guides.searches)
    begin_guides(run.particles.system, run.particles.work, run.guides, outcome)
    place(run.particles, weights, outcome)


@inlined
def _steers(guides: Guides, step: int) -> bool:
    return is_guided(guides) and (not guides.guide.flat[0] or steered(guides.guide, step) > 0)


@kernel
def look_ahead_guided(run: Guided, weights: Weights, step: int, outcome: Outcome) -> bool:
    """Each particle finds its own tilts for the move into `step`."""
    particles, guides = run.particles, run.guides
    if step and run.prospects.need.shape[1]:
        drop_hopeless(particles.system, run.prospects, weights, states_after(particles, step - 1), step)
    if not _steers(guides, step):
        return False
    if step and not guides.guide.flat[0]:
        assign_guides(
            particles.system, particles.work, guides, weights, states_after(particles, step - 1), step, outcome
        )
    run.waste[0] = 0.0
    for guide in range(len(guides.built)):
        index = 0
        while guides.followers[guide] and index < weights.size:
            lanes, index = _load_followers(run, weights.themselves, step, guide, index)
            if lanes:
                _find_tilts(run, weights, step, guide * len(particles.system.reported) + step, lanes)
                note_outgrown(outcome, step, particles.work.fault[0])
    if guides.followers[MAIN] < weights.size:
        level_guides(guides, weights, step)
    # Counts placed at random may have left groups uninfected, which the main guide cannot judge. Nor can a report's
    # chance be judged before the drift has moved, unless tilts are already steering towards it.
    thinned = guides.guide.thinned
    blind = len(particles.system.drift) > 0 and thinned.first_waiting[step] == thinned.first[step + 1]
    return not blind and (step > 0 or len(particles.system.placements) == 0)


@kernel
def _find_tilts(run: Guided, weights: Weights, step: int, twist: int, lanes: int) -> None:
    system, work, agents = run.particles.system, run.particles.work, run.particles.agents
    guide, solver, stage = run.guides.guide, run.guides.solver, stage_of(system, step)
    begin_step(system, work, step, MEDIAN)
    if has_agents(agents):
        # A class's mean probabilities depend on which of its agents are at risk, and whom they meet.
        survey_agents(system, work, agents, step, TOTALS)
    else:
        find_chances(system, work, step, False)
    begin_tilts(system, work, guide, solver, twist, step)
    gain, rows = solve_tilts(system, work, guide, solver, twist, step, 1 if guide.flat[0] else NEWTON_STEPS)
    value = smaller(larger(gain + log_expected_psi(system, work, guide, solver, twist, step, rows), -1e13), 1e13)
    take_step(system, guide, solver, twist, step)
    if not guide.flat[0]:
        spare_the_last(system, work, solver, step)
    choose_marking(guide, solver, step)
    first, edges = guide.thinned.first[step], system.edges
    waste = log_positive(smaller(solver.waste[0], 10.0))
    for lane in range(lanes):
        index = run.particles.members[lane]
        run.waste[0] += in_lane(waste, lane)
        weights.look_ahead[0, index] = in_lane(value, lane)
        for edge in range(stage.first_edge, stage.last_edge):
            run.tilts[edge * run.particles.vectors, index] = solver.tilted.tilt[edge, lane]
        for j in range(guide.thinned.first[step + 1] - first):
            run.tilts[(edges + j) * run.particles.vectors, index] = solver.marking[j, lane]


@kernel
def advance_guided(run: Guided, weights: Weights, parents: np.ndarray, step: int, outcome: Outcome) -> None:
    particles, guides = run.particles, run.guides
    if not _steers(guides, step):
        for first in range(0, weights.size, LANES):
            lanes = choose_run(particles, first, weights.size)
            load(particles, parents, step, lanes)
            draw_step(particles.system, particles.work, particles.agents, step, lanes)
            credit(particles, weights, step, lanes, finish_step(particles, step, lanes), outcome)
        return
    matched = _worth_matching(run, weights, step)
    for guide in range(len(guides.built)):
        index = 0
        while guides.followers[guide] and index < weights.size:
            lanes, index = _load_followers(run, parents, step, guide, index)
            if lanes:
                log_ratio = _draw_tilted(run, step, matched, lanes)
                if step and any_lane(overstayers(run.cuts, particles.work) > 0.0):
                    note_fault(outcome, step, OUTGROWN)
                credit(particles, weights, step, lanes, log_ratio + finish_step(particles, step, lanes), outcome)
                for lane in range(lanes):
                    guides.guide_of[(step + 1) & 1, particles.members[lane]] = guide


@kernel
def _worth_matching(run: Guided, weights: Weights, step: int) -> bool:
    """Exact reports always are. For loose ones, the guide's tilts may do nearly as well for much less."""
    thinned = run.guides.guide.thinned
    if not len(run.items.source):
        return False
    for number in range(thinned.first[step], thinned.first[step + 1]):
        if thinned.chance[number] == 1.0:
            return True
    return run.waste[0] > (0.0 if run.guides.guide.flat[0] else weights.size * math.log(run.least_waste))


@inlined
def load_tilts(run: Guided, stage: Node) -> None:
    for edge in range(stage.first_edge, stage.last_edge):
        run.guides.solver.tilted.tilt[edge] = gather(run.tilts, run.particles.parents, edge * run.particles.vectors)


@kernel
def _draw_tilted(run: Guided, step: int, matched: bool, lanes: int) -> Vector:
    """Draw the flows with the parents' tilts. Returns the log of the model's probability over the proposal's."""
    system, work, agents = run.particles.system, run.particles.work, run.particles.agents
    stage, thinned = stage_of(system, step), run.guides.guide.thinned
    tilted, marking = run.guides.solver.tilted, run.guides.solver.marking
    load_tilts(run, stage)
    for j in range(thinned.first[step + 1] - thinned.first[step] if matched else 0):
        marking[j] = gather(run.tilts, run.particles.parents, (system.edges + j) * run.particles.vectors)
    begin_step(system, work, step, RANDOM)
    if has_agents(agents):
        if matched and list_chances(system, work, agents, step):  # faults are left for the plain draw to tell apart
            return match_agents(system, work, agents, thinned, run.items, step, tilted.tilt, marking, lanes)
        return draw_agents(system, work, agents, step, TILTED, tilted.tilt)
    find_chances(system, work, step, False)
    tilt_chances(system, work, stage, tilted)
    if matched:
        log_weight = match_cohorts(system, work, thinned, run.items, step, tilted, marking, lanes)
        return log_weight + log_tilt_ratio(system, work, stage, tilted)
    untilted = uniforms(work.stream) < _untilted_share(step)
    if any_lane(untilted):
        for edge in range(stage.first_edge, stage.last_edge):
            tilted.chance[edge] = where(untilted, work.chance[edge], tilted.chance[edge])
        for index in range(stage.first_source, stage.last_source):
            source, tilted.stay[index] = system.sources[index], where(untilted, work.stay[index], tilted.stay[index])
            for row in range(source.litter_row, litter_row(source, source.first_edge)):
                tilted.litters[row] = where(untilted, work.litters[row], tilted.litters[row])
    draw_flows(system, work, stage, tilted.chance, tilted.stay, tilted.litters, lanes)
    return mixed_log_ratio(run, step)


@inlined
def _untilted_share(step: int) -> float:
    return UNTILTED if step else UNTILTED_START


@kernel
def mixed_log_ratio(run: Guided, step: int) -> Vector:
    """log p / (e p + (1 - e) q) for the workspace's flows, where q is p tilted and e is the untilted share."""
    system, share = run.particles.system, _untilted_share(step)
    log_ratio = log_tilt_ratio(system, run.particles.work, stage_of(system, step), run.guides.solver.tilted)
    smaller_one = exp(-abs(log_ratio))
    mixture = where(log_ratio < 0.0, share * smaller_one + (1.0 - share), share + (1.0 - share) * smaller_one)
    return smaller(log_ratio, 0.0) - log_positive(mixture)


@kernel
def _choose_parents(run: Guided, weights: Weights, parents: np.ndarray, step: int, total: float) -> None:
    if is_guided(run.guides):
        defend(weights, total, DEFENDED)
    choose_systematically(run, weights, parents, step, total)


_run_filter = compiled_filter(start_guided, look_ahead_guided, advance_guided, _choose_parents)


@entry
def run_guided(
    run: Guided, weights: Weights, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
) -> None:
    _run_filter(by_reference(run), by_reference(weights), values, seeds, outcomes, paths)
