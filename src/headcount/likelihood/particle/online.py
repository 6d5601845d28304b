"""One step of the bootstrap filter for a chunk of particles, with a readout of each."""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import LANES, in_lane, rows_from
from headcount.engine.forward import draw_step
from headcount.engine.step import place_agents, restart_totals, run_program, sum_terms
from headcount.likelihood.particle.particles import Particles, begin, choose_run, finish_step, load, states_after


@inlined
def _load_own(particles: Particles, step: int, start: int) -> None:
    """As `load`, where each particle is its own parent."""
    cells, state = len(particles.system.blank), particles.block.state
    own = rows_from(states_after(particles, step - 1), start // LANES * cells)
    for cell in range(cells):
        state[cell] = own[cell]
    particles.block.fault[0] = 0.0


@kernel
def _advance(
    particles: Particles, step: int, parents: np.ndarray, first: int, last: int, scores: np.ndarray, out: np.ndarray
) -> None:
    system, block, readout = particles.system, particles.block, len(particles.system.programs) - 1
    for start in range(first, last, LANES):
        lanes = choose_run(particles, start, last)
        if step == 0:
            place_agents(system, block, True)
        elif len(parents):
            load(particles, parents, step, lanes)
        else:
            _load_own(particles, step, start)
        draw_step(system, block, particles.crowd, step, lanes)
        restart_totals(system, block, step)
        density = finish_step(particles, step, lanes)
        sum_terms(system, block, readout, step)
        run_program(system, block, readout, step, block.outputs)
        outputs = block.outputs
        for lane in range(lanes):
            scores[0, start + lane], scores[1, start + lane] = in_lane(density, lane), block.fault[0, lane]
            for row in range(out.shape[1]):
                out[start + lane, row] = outputs[row, lane]


@entry
def advance_chunk(
    particles: Particles,
    values: np.ndarray,
    step: int,
    parents: np.ndarray,
    scores: np.ndarray,
    out: np.ndarray,
    seed: np.uint64,
    first: int,
    last: int,
) -> None:
    """For each particle, `scores` gets the reports' log density and any fault's mark, and `out` the readout.

    With no `parents`, each particle is its own.
    """
    run = by_reference(particles)
    begin(run, values, seed)
    _advance(run, step, parents, first, last, scores, out)
