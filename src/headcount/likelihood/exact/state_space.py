"""The size of the exact recursion for a model, and room for it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from headcount.engine.lowering import Lowering
from headcount.engine.system import System, new_workspace
from headcount.likelihood.exact.recursion import Recursion
from headcount.model.capacity import most_counted
from headcount.process.cohorts import Cohorts
from headcount.process.description import Process

# A belief of so many states takes 32 MB, and so many transitions about two minutes.
MAX_STATES, MAX_WORK, MAX_COHORT = 2**22, 2e10, 1000


class StateSpace:
    def __init__(self, cohorts: Cohorts) -> None:
        self.cohorts, self.model = cohorts, cohorts.model

    @cached_property
    def radix(self) -> list[int]:
        """[cell]: how many values it can take. A cohort's first compartment follows from its others."""
        return self._lowering.cells.pack(self._radices).astype(np.int64).tolist()

    @cached_property
    def _lowering(self) -> Lowering:
        return Lowering(Process(self.cohorts, self.model.reports.last_step, observed=True))

    @cached_property
    def _radices(self) -> dict[str, np.ndarray]:
        process, totals = self._lowering.process, []
        for total in process.totals:
            longest = np.diff([0, *np.flatnonzero(~process.carried(total)), process.last_step + 1]).max()
            totals.append(most_counted(self.model, total, longest))
        counts = np.outer(self.cohorts.sizes, np.arange(len(process.chart)) > 0)
        return {"counts": counts + 1, "totals": np.array(totals) + 1}

    @cached_property
    def work(self) -> float:
        """About how many pairs of a state and an outcome a run goes through."""
        states, exits = len(self.model.flowchart), len(self.model.flowchart.steps)
        # Sharing a cohort out among its states and its moves, all at once.
        pairs = math.prod(float(math.comb(int(size) + states + exits - 1, int(size))) for size in self.cohorts.sizes)
        totals = math.prod(self._radices["totals"].tolist())
        return (pairs * math.sqrt(totals) + math.prod(map(float, self.radix))) * (self.model.reports.last_step + 1)

    def why_too_large(self) -> str | None:
        if self.model.drifts or self.model.contacts.growing:
            return "drift and offspring have no limit to their states"
        if len(self.cohorts) > 30 or self.model.population.size > MAX_COHORT or math.prod(self.radix) > MAX_STATES:
            return f"it takes at most {MAX_STATES:,} joint states and {MAX_COHORT:,} agents, and this model has more"
        if self.work > MAX_WORK:
            return f"it would go through about {self.work:.0e} transitions, and the limit is {MAX_WORK:.0e}"
        return None

    def new_recursion(self, system: System, paths: bool) -> Recursion:
        radix = np.array(self.radix)
        worth = np.cumprod([1, *radix[:-1]]) * (radix > 1)
        stoichiometry, edges, states = system.stoichiometry, system.edges, math.prod(self.radix)
        rows = np.repeat(np.arange(edges), np.diff(stoichiometry.start))
        jump = np.bincount(rows, stoichiometry.weight * worth[stoichiometry.cell], edges).astype(np.int64)
        kept = ((len(system.placements) + len(system.reported)) * paths, states)
        sizes = system.sources["last_edge"] - system.sources["first_edge"]
        return Recursion(
            system=system, work=new_workspace(system, len(self.model.parameters.names)),
            radix=radix, worth=worth, jump=jump,
            belief=np.zeros((2, states)),
            came_from=np.zeros(kept, np.int32),
            came_by=np.zeros(kept, np.int32),
            source_of=np.repeat(np.arange(len(sizes)), sizes),
            flow=np.zeros(edges, np.int64),
            mass=np.zeros(edges + 1),
            number=np.zeros(edges + 1, np.int64),
            left=np.zeros(edges, np.int64),
            pmf=np.zeros((edges, self.cohorts.sizes.max() + 1)),
            placed=np.zeros(self.model.population.size + 1),
        )  # fmt: skip
