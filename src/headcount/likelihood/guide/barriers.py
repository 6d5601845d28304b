"""Keeping a guide's path from carrying an infection on a fraction of an agent.

The path treats counts as continuous, so it can hold an outbreak back cheaply with a hundredth of a case.
Particles cannot, and would follow such a guide to extinction. Where that happens, the search goes on with
a barrier under each reservoir's carriers for as long as an outbreak is still to come from it.
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import Vector, larger, log_positive, smaller, spread
from headcount.engine.system import Block, Sparse
from headcount.likelihood.guide.tilt import Guide

# An epidemic that will never again have more carriers than this is over, as far as guides go.
FEW_CARRIERS = 5.0
FRACTIONAL = 0.3
# With only one reservoir, whatever is still to come must come from it, however small.
ANY_CARRIERS = 0.8
# Below one carrier the barrier adds STRENGTH * (log z - z + 1).
STRENGTH, LEAST_CARRIERS = 2.0, 1e-9


@inlined
def carriers_in_lanes(reservoirs: Sparse, reservoir: int, block: Block) -> Vector:
    carriers = spread(0.0)
    for entry in range(reservoirs.start[reservoir], reservoirs.start[reservoir + 1]):
        carriers += block.state[reservoirs.cell[entry]]
    return carriers


@kernel
def _carriers(reservoirs: Sparse, reservoir: int, state: np.ndarray) -> float:
    carriers = 0.0
    for entry in range(reservoirs.start[reservoir], reservoirs.start[reservoir + 1]):
        carriers += state[reservoirs.cell[entry]]
    return carriers


@kernel
def survey_path(guide: Guide, first_page: int, first_step: int, steps: int) -> bool:
    """Fill `peak` and `growth`, and raise barriers. Returns whether any new one is needed."""
    raised = False
    for reservoir in range(len(guide.barrier_until)):
        peak, last_needed, fractional = 0.0, -1, False
        for step in range(steps - 1, max(first_step - 1, 0) - 1, -1):
            carriers = _carriers(guide.reservoirs, reservoir, guide.nominal[first_page + step])
            guide.peak[first_page + step, reservoir] = peak = max(peak, carriers)
            guide.growth[first_page + step, reservoir] = peak / carriers if carriers > 0.0 else math.inf
            if peak > (FEW_CARRIERS if len(guide.barrier_until) > 1 else ANY_CARRIERS):
                last_needed, fractional = max(last_needed, step), fractional or 0.0 < carriers < FRACTIONAL
        if fractional and guide.barrier_until[reservoir] < 0:
            guide.barrier_until[reservoir], raised = last_needed, True
    return raised


@kernel
def barrier_score(guide: Guide, block: Block, step: int) -> Vector:
    score = spread(0.0)
    for reservoir in range(len(guide.barrier_until)):
        if step <= guide.barrier_until[reservoir]:
            carriers = smaller(larger(carriers_in_lanes(guide.reservoirs, reservoir, block), LEAST_CARRIERS), 1.0)
            score += STRENGTH * (log_positive(carriers) - carriers + 1.0)
    return score


@kernel
def add_barriers(guide: Guide, page: int, step: int) -> None:
    reservoirs, form = guide.reservoirs, guide.form[page]
    for reservoir in range(len(guide.barrier_until)):
        carriers = (
            _carriers(reservoirs, reservoir, guide.nominal[page]) if step <= guide.barrier_until[reservoir] else 1.0
        )
        if LEAST_CARRIERS < carriers < 1.0:
            guide.level[page] += STRENGTH * (math.log(carriers) - carriers + 1.0)
            guide.rank[page] += 1
            curve = form[guide.rank[page]]
            for cell in range(len(curve)):
                curve[cell] = 0.0
            for entry in range(reservoirs.start[reservoir], reservoirs.start[reservoir + 1]):
                form[0, reservoirs.cell[entry]] += STRENGTH * (1.0 / carriers - 1.0)
                curve[reservoirs.cell[entry]] = math.sqrt(STRENGTH) / carriers
