"""One step of the bootstrap filter for a chunk of particles, with a readout of each."""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import LANES, in_lane
from headcount.engine.nodes.formulas import evaluate, sum_terms
from headcount.engine.nodes.placing import draw_placements
from headcount.engine.step import begin_run, draw_step
from headcount.likelihood.particle.particles import Particles, choose_run, finish_step, load


@kernel
def _advance(
    particles: Particles, step: int, parents: np.ndarray, first: int, last: int, scores: np.ndarray, out: np.ndarray
) -> None:
    system, work, readout = particles.system, particles.work, particles.system.readout[0]
    for start in range(first, last, LANES):
        lanes = choose_run(particles, start, last)
        if step == 0:
            draw_placements(system, work, True)
        else:
            load(particles, parents, step, lanes)
        draw_step(system, work, particles.agents, step, lanes)
        density = finish_step(particles, step, lanes)
        sum_terms(system, work, readout, 0)
        evaluate(system, work, readout, step)
        outputs = work.outputs
        for lane in range(lanes):
            scores[0, start + lane], scores[1, start + lane] = in_lane(density, lane), work.fault[0, lane]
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
    """For each particle, `scores` gets the reports' log density and any fault's mark, and `out` the readout."""
    run = by_reference(particles)
    begin_run(run.system, run.work, values, seed)
    _advance(run, step, parents, first, last, scores, out)
