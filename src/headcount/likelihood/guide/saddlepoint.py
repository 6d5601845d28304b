"""The reports that a step is going to match, as the guide sees them: smooth in the state, with no spike.

For y ~ Binomial(S, r), tilt each mark by lambda. Each agent in S is then worth tau = log(1 - r + r exp(lambda)), and is
marked with r* = r exp(lambda - tau). The saddlepoint approximation (Daniels, 1954) to the log
probability of y is

    S tau - y lambda - log(2 pi W + 1) / 2,  at the lambda where r* S = y,

with S at its tilted mean and W the marks' variance. So tau joins the tilt of each edge that raises S, and Newton's
method gets one more row, on which S is observed with variance S (1 - r*) / r*. The 1 beside 2 pi W is Gosper's
correction to Stirling's formula, and makes the value exact where W is 0.

With no guide, a report that is not yet due is treated alike, with a Poisson count L exp(lambda) for the marks to come.
"""

from __future__ import annotations

import math

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import any_lane, exp_moderate, larger, log_positive, smaller, spread, sqrt, where
from headcount.engine.nodes.formulas import sum_cells
from headcount.engine.nodes.offspring import headroom
from headcount.engine.nodes.transitions import tilt_chances
from headcount.engine.system import System, Workspace, has_offspring, stage_of
from headcount.likelihood.guide.thinning import Thinned
from headcount.likelihood.guide.twisting import Guide, Solver

# The marks get this much more variance, so that a path which cannot give a report still has a finite value. At 0.01
# the search stalled where a report takes every agent at risk; from 0.04 to 0.08 it did equally well on Abakaliki.
SOFTNESS = 0.05
# exp(-12) leaves a report of 0 right to a hundredth where a thousand moves were expected.
MAX_MULTIPLIER = 12.0
# A multiplier is left once the marks' mean is this many squared standard deviations from the report. The path's score
# must be steady to well within the search's own tolerance; a particle needs no more than its Newton steps do.
ON_THE_PATH, WHILE_AIMING, MOST_PASSES = 0.005, 0.4, 8
# The guess at the marks to come is taken to be out by this share. It is a judgement.
LATER_ERROR = 0.3


@inlined
def steered(guide: Guide, step: int) -> int:
    """How many of the step's entries get a multiplier. A guide has its own view of those that are not yet due."""
    thinned = guide.thinned
    return (thinned.first[step + 1] if guide.flat[0] else thinned.first_waiting[step]) - thinned.first[step]


@kernel
def set_multiplier(system: System, thinned: Thinned, solver: Solver, step: int, j: int, multiplier: Vector) -> None:
    """For the step's entry j. The change in tau goes into the tilts, and into the slopes that they aim for."""
    number, stage = thinned.first[step] + j, stage_of(system, step)
    r, effect = thinned.chance[number], thinned.effect[thinned.entries[number].sum]
    solver.multiplier[j] = smaller(larger(multiplier, -MAX_MULTIPLIER), MAX_MULTIPLIER)
    tau = log_positive(1.0 - r + r * exp_moderate(solver.multiplier[j]))
    change, solver.tau[j] = tau - solver.tau[j], tau
    for edge in range(stage.first_edge, stage.last_edge):
        if effect[edge]:
            solver.tilted.tilt[edge] += change * effect[edge]
            solver.edge_gradient[edge] += change * effect[edge]


@kernel
def choose_marking(guide: Guide, solver: Solver, step: int) -> None:
    """The chance r* with which to mark agents for each of the step's entries, or 0 to leave it to the tilts."""
    thinned, first = guide.thinned, guide.thinned.first[step]
    for j in range(thinned.first[step + 1] - first):
        entry, r = thinned.entries[first + j], thinned.chance[first + j]
        solver.marking[j] = 1.0 if r == 1.0 else 0.0
        if r < 1.0 and entry.wait == 0 and entry.value > 0.0:
            solver.marking[j] = smaller(r * exp_moderate(solver.multiplier[j] - solver.tau[j]), 1.0 - 1e-9)


@kernel
def solve_multipliers(
    system: System, work: Workspace, guide: Guide, solver: Solver, twist: int, step: int, tolerance: float
) -> int:
    """As `tilt_chances`, at the saddlepoint. Fills the rows past F's own, and returns how many in all."""
    thinned, first, passes = guide.thinned, guide.thinned.first[step], MOST_PASSES
    while True:
        tilt_chances(system, work, stage_of(system, step), solver.tilted)
        k, unsettled, solver.saddle[0], passes = guide.rank[twist], False, spread(0.0), passes - 1
        solver.waste[0] = 1.0
        for j in range(steered(guide, step)):
            unsettled |= any_lane(_weigh_entry(system, work, thinned, solver, step, j, k) > tolerance)
            k += thinned.entries[first + j].value > 0.0
        if not (unsettled and passes):
            return k
        for j in range(steered(guide, step)):
            set_multiplier(system, thinned, solver, step, j, solver.multiplier[j] + solver.shift[j])


@kernel
def _weigh_entry(
    system: System, work: Workspace, thinned: Thinned, solver: Solver, step: int, j: int, k: int
) -> Vector:
    """Add its value to `saddle`, and write row k unless it reports 0. Returns twice what its `shift` should change."""
    number, stage = thinned.first[step] + j, stage_of(system, step)
    entry, r, multiplier = thinned.entries[number], thinned.chance[number], solver.multiplier[j]
    effect, stays, matters = thinned.effect[entry.sum], thinned.stays[entry.sum], thinned.matters[entry.sum]
    rise, variance, untilted = spread(0.0), spread(0.0), spread(0.0)
    for index in range(stage.first_source, stage.last_source):
        if matters[index]:
            source, each, plain = system.sources[index], spread(0.0), spread(0.0)
            for edge in range(source.first_edge, source.last_edge):
                each, plain = each + solver.tilted.chance[edge] * effect[edge], plain + work.chance[edge] * effect[edge]
            agents, inside = work.state[source.cell], stays[index] + each
            variance += agents * inside * (solver.tilted.dispersion[index] if has_offspring(source) else 1.0 - inside)
            rise, untilted = rise + agents * each, untilted + agents * plain
    before, theta = sum_cells(thinned.cells, entry.sum, work.state), exp_moderate(multiplier)
    # The steps to come are guessed to be between this one and what the report still asks of them.
    later = 0.5 * entry.wait * (r * untilted + larger(entry.value - r * before, 0.0) / (entry.wait + 1))
    total, marking = larger(before + rise, 0.0), larger(r * theta / (1.0 - r + r * theta), 1e-6)
    solver.saddle[0] += total * solver.tau[j] + later * (theta - 1.0)
    solver.shift[j] = 0.0
    if entry.value == 0.0:
        return spread(0.0)
    soft = SOFTNESS + LATER_ERROR * LATER_ERROR * later * later
    thinning, mean = total * marking * (1.0 - marking) + later * theta + soft, total * marking + later * theta
    whole, excess = thinning + marking * marking * larger(variance, 0.0), mean + soft * multiplier - entry.value
    # For a sum of Bernoulli draws these never overshoot. They are exact where nearly none succeed, or nearly all.
    up = 1.0 + abs(excess) / whole
    ratio = where(excess < 0.0, up, smaller(larger(1.0 - excess / (mean + soft), 0.05), 1.0 / up))
    # Offspring may vary more than a Poisson, and this is exact for a negative binomial.
    d, wanted = larger((whole - soft) / (mean + soft) - 1.0, 0.0), larger(mean + soft - excess, 0.05 * (mean + soft))
    solver.headroom[j] = math.inf
    if any_lane(d > 0.0):
        ratio, solver.headroom[j] = where(d > 0.0, wanted * (1.0 + d) / (mean + soft + wanted * d), ratio), headroom(d)
    shift = (
        smaller(larger(multiplier + log_positive(ratio) / entry.overlap, -MAX_MULTIPLIER), MAX_MULTIPLIER) - multiplier
    )
    solver.shift[j], solver.gain[j] = shift, 1.0 / marking
    solver.saddle[0] += multiplier * (0.5 * soft * multiplier - entry.value) + 0.5 * excess * shift
    # Past the last multiplier the value is linear. A row with this much more variance aims to close the whole gap.
    gap = where(abs(multiplier) < MAX_MULTIPLIER, 0.0, abs(excess) / MAX_MULTIPLIER)
    solver.noise[k], solver.offset[k] = (thinning + gap) / (marking * marking), -rise
    solver.width[k] = (whole + gap) / ((2.0 * math.pi * whole + 1.0) * marking * marking)
    if entry.wait == 0:
        # Where the step has k times the thinning's variance, normal weights have mean square (1 + k) / sqrt(1 + 2 k).
        solver.waste[0] *= whole / sqrt(thinning * (2.0 * whole - thinning))
    return -excess * shift
