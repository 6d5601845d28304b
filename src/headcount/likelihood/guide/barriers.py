"""Keeping a guide's path from carrying an infection on a fraction of an agent.

The path treats counts as continuous, so it can hold an outbreak back cheaply with a hundredth of a case. Particles
cannot, and would follow such a guide to extinction. Where that happens, the search goes on with a barrier under each
group's z infected agents, for as long as an outbreak is still to come from it:

    STRENGTH * (log z - z + 1) for z < 1,  which meets 0 at z = 1 with no slope.
"""

from __future__ import annotations

import math

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import larger, log_positive, smaller, spread
from headcount.engine.nodes.formulas import sum_cells
from headcount.engine.system import Workspace
from headcount.likelihood.guide.twisting import Guide, add_cells, dot_cells, new_row

# These are judgements, which shape the guide and cannot bias an estimate. An epidemic that will never again have more
# infected than the first is over, as far as guides go, and a path with fewer than the second is on a fraction of one.
FEW_INFECTED, FRACTIONAL = 5.0, 0.3
# With only one group, whatever is still to come must come from it, however small.
ANY_INFECTED = 0.8
# At a strength of 1, holding z < 1 cases would cost what the chance z of having one does. Twice that keeps paths off
# it.
STRENGTH, LEAST_INFECTED = 2.0, 1e-9


@kernel
def survey_path(guide: Guide, first_twist: int, first_step: int, steps: int) -> bool:
    """Fill `peak` and `growth`, and raise barriers. Returns whether any new one is needed."""
    raised = False
    for group in range(len(guide.barrier_until)):
        peak, last_needed, fractional = 0.0, -1, False
        for step in range(steps - 1, max(first_step - 1, 0) - 1, -1):
            cases = dot_cells(guide.infected, group, guide.nominal[first_twist + step])
            guide.peak[first_twist + step, group] = peak = max(peak, cases)
            guide.growth[first_twist + step, group] = peak / cases if cases > 0.0 else math.inf
            if peak > (FEW_INFECTED if len(guide.barrier_until) > 1 else ANY_INFECTED):
                last_needed, fractional = max(last_needed, step), fractional or 0.0 < cases < FRACTIONAL
        if fractional and guide.barrier_until[group] < 0:
            guide.barrier_until[group], raised = last_needed, True
    return raised


@kernel
def barrier_score(guide: Guide, work: Workspace, step: int) -> Vector:
    score = spread(0.0)
    for group in range(len(guide.barrier_until)):
        if step <= guide.barrier_until[group]:
            cases = smaller(larger(sum_cells(guide.infected, group, work.state), LEAST_INFECTED), 1.0)
            score += STRENGTH * (log_positive(cases) - cases + 1.0)
    return score


@kernel
def add_barriers(guide: Guide, twist: int, step: int) -> None:
    for group in range(len(guide.barrier_until)):
        cases = dot_cells(guide.infected, group, guide.nominal[twist]) if step <= guide.barrier_until[group] else 1.0
        if LEAST_INFECTED < cases < 1.0:
            guide.level[twist] += STRENGTH * (math.log(cases) - cases + 1.0)
            add_cells(guide.infected, group, STRENGTH * (1.0 / cases - 1.0), guide.gradient[twist])
            add_cells(guide.infected, group, math.sqrt(STRENGTH) / cases, guide.factor[twist, new_row(guide, twist)])
