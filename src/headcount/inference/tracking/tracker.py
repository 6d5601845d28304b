"""The bootstrap filter one step at a time, with its particles shared among threads, for `track`."""

from __future__ import annotations

import copy
import hashlib
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from headcount.engine.compiler.vectors import LANES, new_rows
from headcount.engine.faults import in_first_room
from headcount.engine.layout import lay_out
from headcount.engine.memory import MAX_BYTES
from headcount.engine.streams import generator, run_seeds
from headcount.engine.system import OUTGROWN
from headcount.errors import InputError
from headcount.likelihood.particle.online import advance_chunk
from headcount.likelihood.particle.particles import new_particles
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Name, Number, Tally, find
from headcount.parallel.executor import Executor
from headcount.process.cohorts import find_cohorts

# Each chunk has its own seed at each step, so the result does not depend on the threads.
SMALL_CHUNK, LARGE_CHUNK, CHUNKS = 128 * LANES, 1024 * LANES, 16
# In place of a list of parents: each particle is its own.
OWN_PARENTS = np.zeros(0, np.int32)


def tracked(model: Model) -> dict[str, Expr]:
    """Each state, drifting quantity, derived quantity that has one value at each step, and expected report."""
    quantities: dict[str, Expr] = {state: Tally("count", state) for state in model.states}
    for name, expr in model.by_step.items():
        if not find(Covariate, expr) and all(tally.kind != "nearby" for tally in find(Tally, expr)):
            quantities[f"{name} (derived)" if name in model.states else name] = expr
    return quantities | {f"mean({item.name})": item.distribution.mean for item in model.observations}


class Tracker:
    def __init__(self, model: Model, size: int, seed: int) -> None:
        self.model = model.reaching(MAX_STEPS)  # the cells must stay the same as the data grow
        quantities = tracked(self.model)
        self.names, self._values = list(quantities), model.parameters.blank(1)[0]
        # The readout goes on with the observations' arguments, from which a free run's reports are drawn.
        self._readout = list(quantities.values())
        self._distributions = [self._from_readout(item.distribution) for item in model.observations]
        self.size, self.seed, self._columns = size, seed, len(self.names)
        self._lay_out(self.model)
        # The layout in which faults are marked, however the model grows.
        self.first_layout = self.layout

    def _lay_out(self, model: Model) -> None:
        cohorts, last_step = find_cohorts(model), model.reports.last_step
        self.model, self.layout = model, lay_out(cohorts, last_step, observed=True, sweeps=(), readout=self._readout)
        self._cells = len(self.layout.system.blank)
        if 16 * self.size * self._cells > MAX_BYTES:
            raise InputError(
                f"{self.size:,} particles of this model would need over {MAX_BYTES // 2**30} GB. Use fewer."
            )
        self._allocate()

    def accepts(self, cells: int) -> bool:
        """Whether its model, in some room, has so many cells. It grows to that room if need be."""
        model = self._model_with(cells)
        if model is not None and model.room > self.model.room:
            self._lay_out(model)
        return model is not None

    def _model_with(self, cells: int) -> Model | None:
        model = self.model.with_room(0)
        compartments = len(self.model.flowchart) + (cells - self._cells) / len(self.layout.cohorts)
        while len(model.flowchart) < min(compartments, len(model.with_room(model.room + 1).flowchart)):
            model = model.with_room(model.room + 1)
        return model if len(model.flowchart) == compartments else None

    def _widened(self, states: np.ndarray) -> np.ndarray:
        """Particles of this model in any room, whose second axis is the cell, as this one holds them."""
        if not self.accepts(states.shape[1]) or states.shape[1] == self._cells:
            return states
        earlier, places = self._model_with(states.shape[1]), self.layout.lowering.cells.places
        assert earlier is not None
        counts = places["counts"][:, earlier.flowchart.places_in(self.model.flowchart)[0]]
        widened = np.zeros((len(states), self._cells, *states.shape[2:]))
        widened[:, [*counts.ravel(), *places["drift"], *places["totals"]]] = states
        return widened

    def _from_readout(self, distribution: Distribution) -> Distribution:
        """The same distribution, with the number of a column of the readout in place of each argument."""

        def column(expr: Any) -> Any:
            if expr is None or isinstance(expr, Number):
                return expr
            if expr not in self._readout:
                self._readout.append(expr)
            return Name(str(self._readout.index(expr)))

        cuts = {"cut_below": column(distribution.cut_below), "cut_above": column(distribution.cut_above)}
        return replace(distribution, args=tuple(map(column, distribution.args)), **cuts)

    def _allocate(self) -> None:
        self._vectors, self._local = -(-self.size // LANES), threading.local()
        self._rows = new_rows(2 * self._vectors * self._cells)

    def for_free_runs(self, size: int, seed: int) -> Tracker:
        """Other particles of the same model, whose readout serves `draw_reports` too."""
        other = copy.copy(self)
        other.size, other.seed, other._columns = size, seed, len(self._readout)
        other._allocate()
        return other

    def states(self, step: int) -> np.ndarray:
        """A view, as [vector, cell, lane], of the particles after that step. It holds until the next has been taken."""
        return self._rows.view(float).reshape(2, self._vectors, self._cells, LANES)[step % 2]

    def set_states(self, step: int, states: np.ndarray) -> None:
        states = self._widened(states)
        self.states(step)[:] = states

    def cells(self, step: int, chosen: np.ndarray) -> np.ndarray:
        """[particle, cell]"""
        return self.states(step)[chosen // LANES, :, chosen % LANES]

    def set_cells(self, step: int, cells: np.ndarray) -> None:
        everyone, cells = np.arange(self.size), self._widened(cells)
        self.states(step)[everyone // LANES, :, everyone % LANES] = cells

    def advance(self, step: int, parents: np.ndarray, threads: Executor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each particle's log density and mark, and the tracked values as [particle, name]."""
        chunk = int(np.clip(-(-self._vectors // CHUNKS) * LANES, SMALL_CHUNK, LARGE_CHUNK))
        parents = parents if len(parents) else np.arange(self.size, dtype=np.int32)
        firsts = range(0, self.size, chunk)
        seeds = run_seeds(generator(self.seed, "track", step), len(firsts))
        scores, out = np.empty((2, self.size)), np.empty((self.size, self._columns), np.float32)
        chunks = [(seed, first, min(first + chunk, self.size)) for seed, first in zip(seeds, firsts, strict=True)]
        threads.map(Tracker._advance_chunk, self, [(step, parents, scores, out, *chunk) for chunk in chunks])
        if not (scores[1] == OUTGROWN).any():
            return scores[0], in_first_room(self.layout.cohorts, scores[1]), out
        before = self.states(step - 1)
        self._lay_out(self.model.with_room(self.model.room + 1))
        self.set_states(step - 1, before)
        return self.advance(step, parents, threads)

    def _advance_chunk(self, task: tuple[Any, ...]) -> None:
        if not hasattr(self._local, "particles"):
            own = new_particles(self.layout, len(self.model.parameters.names), LANES, (0, 0))
            self._local.particles = own._replace(vectors=self._vectors, states=self._rows)
        advance_chunk(self._local.particles, self._values, *task)

    def draw_reports(self, observation: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A report for each free run, from its readout. NaN where the arguments make no distribution."""
        distribution, reports = self._distributions[observation], np.full(len(values), np.nan)

        def lookup(rows: Any) -> Any:
            return lambda leaf: values[rows, int(leaf.name)].astype(float)

        valid = np.broadcast_to(evaluate(distribution.valid, lookup(slice(None))), len(values)) != 0
        reports[valid] = distribution.draw(rng, lookup(valid), (valid.sum(),))
        return reports

    def fingerprints(self) -> np.ndarray:
        """For each step, digests of all that the data tell the filter there: its row, and which totals restart."""
        system, start = self.layout.system, str(self.model.clock).encode()
        rows = np.nan_to_num(np.hstack([system.series, system.reported]), nan=-np.inf)
        return np.array(
            [
                [hashlib.sha256(start + part.tobytes()).hexdigest()[:16] for part in parts]
                for parts in zip(rows, system.carried, strict=True)
            ]
        )
