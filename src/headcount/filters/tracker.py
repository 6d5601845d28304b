"""The bootstrap filter one step at a time, with its particles shared among threads, for `track`."""

from __future__ import annotations

import hashlib
import threading
from typing import Any

import numpy as np

from headcount.engine.cohorts import find_cohorts
from headcount.engine.executor import Threads
from headcount.engine.forward import draw_step
from headcount.engine.jit import entry, kernel
from headcount.engine.reference import by_reference
from headcount.engine.roster import lay_out
from headcount.engine.step import place_agents, restart_totals, run_program, sum_terms
from headcount.engine.streams import generator, run_seeds
from headcount.engine.vectors import LANES, in_lane, new_rows
from headcount.errors import InputError
from headcount.filters.likelihood import MAX_BYTES
from headcount.filters.particles import Particles, begin, choose_run, finish_step, load, new_particles
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.model.expressions import Covariate, Expr, Tally, find

# Each chunk has its own seed at each step, so the result does not depend on the threads.
CHUNK = 256 * LANES


@kernel
def _advance(
    particles: Particles, step: int, parents: np.ndarray, first: int, last: int, scores: np.ndarray, out: np.ndarray
) -> None:
    system, block, readout = particles.system, particles.block, len(particles.system.programs) - 1
    for start in range(first, last, LANES):
        lanes = choose_run(particles, start, last)
        if step:
            load(particles, parents, step, lanes)
        else:
            place_agents(system, block, True)
        draw_step(system, block, particles.crowd, step, lanes)
        restart_totals(system, block, step)
        density = finish_step(particles, step, lanes)
        sum_terms(system, block, readout, step)
        run_program(system, block, readout, step, block.outputs)
        for lane in range(lanes):
            scores[0, start + lane], scores[1, start + lane] = in_lane(density, lane), block.fault[0, lane]
            for row in range(out.shape[1]):
                out[start + lane, row] = block.outputs[row, lane]


@entry
def advance_chunk(
    particles: Particles,
    values: np.ndarray,
    seed: np.uint64,
    step: int,
    parents: np.ndarray,
    first: int,
    scores: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each particle, `scores` gets the reports' log density and any fault's mark, and `out` the readout."""
    run = by_reference(particles)
    begin(run, values, seed)
    _advance(run, step, parents, first, min(first + CHUNK, len(parents)), scores, out)


def tracked(model: Model) -> dict[str, Expr]:
    """Each state, drifting quantity, and derived quantity that has one value at each step."""
    quantities: dict[str, Expr] = {state: Tally("count", state) for state in model.states}
    for name, expr in model.by_step.items():
        if not find(Covariate, expr) and all(tally.kind != "nearby" for tally in find(Tally, expr)):
            quantities[f"{name} (derived)" if name in model.states else name] = expr
    return quantities


class Tracker:
    def __init__(self, model: Model, size: int, seed: int) -> None:
        model = model.reaching(MAX_STEPS)  # the cells must stay the same as the data grow
        self.model, self.size, self.seed, quantities = model, size, seed, tracked(model)
        self.names = [*quantities, *(f"mean({observation.name})" for observation in model.observations)]
        readout = [*quantities.values(), *(item.distribution.mean for item in model.observations)]
        self.layout = lay_out(find_cohorts(model), model.reports.last_step, observed=True, sweeps=(), readout=readout)
        self._vectors, self._local = -(-size // LANES), threading.local()
        if 16 * size * len(self.layout.system.blank) > MAX_BYTES:
            raise InputError(f"{size:,} particles of this model would need over {MAX_BYTES // 2**30} GB. Use fewer.")
        self._rows = new_rows(2 * self._vectors * len(self.layout.system.blank))

    def states(self, step: int) -> np.ndarray:
        """A view of every particle's cells after that step, which must be the latest."""
        return self._rows.view(float).reshape(2, -1)[step % 2]

    def advance(self, step: int, parents: np.ndarray, threads: Threads) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each particle's log density and mark, and the tracked values as [particle, name]."""
        firsts = range(0, self.size, CHUNK)
        seeds = run_seeds(generator(self.seed, "track", step), len(firsts))
        scores, out = np.empty((2, self.size)), np.empty((self.size, len(self.names)), np.float32)
        threads.map(
            Tracker._advance_chunk,
            self,
            [(seed, step, parents, first, scores, out) for seed, first in zip(seeds, firsts, strict=True)],
        )
        return scores[0], scores[1], out

    def _advance_chunk(self, task: tuple[Any, ...]) -> None:
        if not hasattr(self._local, "particles"):
            own = new_particles(self.layout, len(self.model.parameters.names), LANES, (0, 0))
            self._local.particles = own._replace(vectors=self._vectors, states=self._rows)
        advance_chunk(self._local.particles, self.model.parameters.blank(1)[0], *task)

    def fingerprints(self) -> np.ndarray:
        """For each step, a digest of all that the data tell the filter there."""
        system = self.layout.system
        rows = np.nan_to_num(np.hstack([system.series, system.keep, system.reported]), nan=-np.inf)
        start = str(self.model.clock).encode()
        return np.array([hashlib.sha256(start + row.tobytes()).hexdigest()[:16] for row in rows])
