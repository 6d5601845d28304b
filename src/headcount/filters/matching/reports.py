"""The reports that a filter can match: those that count some agents exactly, or each with a known chance.

Such a report is y ~ Binomial(Z, r), where Z is a *sum* of cells to which each agent's outcome in a step adds 0 or 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.cohorts import Cohorts
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import Vector, spread
from headcount.engine.layout import ObservedCells
from headcount.engine.step import run_program
from headcount.engine.system import START, STEP, Block, Sparse, System
from headcount.model import Model
from headcount.model.formulas.expressions import ONE, Call, Expr, Tally, find
from headcount.model.rules import Observation

# Tilts alone serve a loose report. Marks are drawn if the step's variance is so many times the thinning's, or so few
# agents go unreported. They about double the cost of a step of cohorts, and multiply that of distinct agents by five.
WORTH_MARKING = {False: (1.0, 3.0), True: (5.0, 1.5)}
# One report, at one step. It `wait`s so many steps more, and shares agents with `overlap` others, itself included.
ENTRY = np.dtype(
    [("sum", np.int64), ("readout", np.int64), ("value", np.float64), ("wait", np.int64), ("overlap", np.float64)]
)


class Thinned(NamedTuple):
    # [sum]: its cells. [sum, edge]: what an agent taking it adds, from -1 to 1.
    cells: Sparse
    effect: np.ndarray
    # [sum, source]: 1 if its agents count unless they move, and whether any of their moves matter.
    stays: np.ndarray
    matters: np.ndarray
    # The entries of step t run from `first[t]`. Those that are due come first, and end at `first_waiting[t]`.
    entries: np.ndarray
    first: np.ndarray
    first_waiting: np.ndarray
    # [step, observation]: whether it is due among them. [entry]: r, for the run in hand.
    due: np.ndarray
    chance: np.ndarray
    # When marks are worth drawing: see `WORTH_MARKING`.
    sharp: float
    few_unreported: float


def summed_tallies(expr: Expr) -> list[Tally] | None:
    """The counts of agents, if it only adds them up."""
    if isinstance(expr, Tally):
        return [expr] if expr.kind in ("count", "entered", "ever") else None
    if isinstance(expr, Call) and expr.function == "+":
        left, right = map(summed_tallies, expr.args)
        return left + right if left and right else None
    return None


def thinnings(model: Model) -> dict[Observation, Expr]:
    """The chance r, for each observation that thins a sum of counts by one that no hidden state affects."""
    found = {}
    for item in model.observations:
        name, args = item.distribution.name, item.distribution.args
        if name in ("binomial", "exactly") and summed_tallies(args[0]) and not find(Tally, *args[1:]):
            found[item] = args[1] if name == "binomial" else ONE
    return found


def find_thinned(cohorts: Cohorts, system: System, *, per_agent: bool, matched: bool) -> Thinned:
    """The system's readout must be the model's `thinnings`. Unless `matched`, no report is."""
    model, steps = cohorts.model, len(system.reported)
    cells, sums = ObservedCells(cohorts, steps - 1), list[tuple[np.ndarray, ...]]()
    by_step: list[list[tuple[int, int, float, int]]] = [[] for _ in range(steps)]
    due = np.zeros(system.reported.shape, bool)
    for readout, item in enumerate(thinnings(model) if matched else ()):
        values = model.reports.on_steps(item.name, steps - 1)
        for weights, windows in cells.sums(item, summed_tallies(item.distribution.args[0]) or []):
            effect, stays, matters = _outcomes(system, weights)
            if (
                not np.isin(
                    effect + np.repeat(stays, system.sources["last_edge"] - system.sources["first_litter"]), (0, 1)
                ).all()
                or weights.max() > 1
            ):
                continue  # an agent could count twice
            # A sum that cannot fall is held under its report from the step at which it starts, or was last reported.
            rising = (effect[system.start_edges :] >= 0).all()
            for start, end in windows:
                due[end, model.observations.index(item)] = True
                for step in range(min(start + 1, end) if rising else end, end + 1):
                    by_step[step].append((len(sums), readout, values[end], end - step))
            sums.append((weights, effect, stays, matters))
    weights, effect, stays, matters = (
        np.reshape([parts[k] for parts in sums], (len(sums), size))
        for k, size in enumerate((len(system.blank), len(system.effects.start) - 1, *[len(system.sources)] * 2))
    )
    matters = matters.astype(bool)
    choices, shared = matters[:, system.programs[STEP]["first_source"] :].sum(axis=1), matters @ matters.T
    entries = []
    for own in by_step:
        # The report that leaves the fewest choices is matched first, so that the others cannot use them up.
        own.sort(key=lambda entry: (entry[3] > 0, choices[entry[0]]))
        numbers = [entry[0] for entry in own]
        entries += [(*entry, max(shared[entry[0], numbers].sum(), 1)) for entry in own]
    first = np.cumsum([0, *map(len, by_step)])
    first_waiting = first[:-1] + due.sum(axis=1)
    return Thinned(
        Sparse.from_dense(weights), effect, stays, matters, np.array(entries, ENTRY), first, first_waiting,
        due, np.zeros(len(entries)), *WORTH_MARKING[per_agent],
    )  # fmt: skip


def _outcomes(system: System, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sum's `effect`, `stays` and `matters`."""
    effects, sources = system.effects, system.sources
    edges = np.repeat(np.arange(len(effects.start) - 1), np.diff(effects.start))
    effect = np.bincount(edges, effects.weight * weights[effects.cell], len(effects.start) - 1)
    effect[: system.programs[START]["first_edge"]] = 0  # counts are placed before any filter has a say
    reach = np.cumsum([0, *np.abs(effect)])
    matters = reach[sources["last_edge"]] > reach[sources["first_edge"]]
    return effect, weights[sources["cell"]] * matters * (sources["first_litter"] == sources["first_edge"]), matters


@kernel
def begin_thinned(system: System, block: Block, thinned: Thinned) -> None:
    """Work out each entry's r. One that makes no sense is left for the report's own density to find."""
    for step in range(len(system.reported)):
        for number in range(thinned.first[step], thinned.first[step + 1]):
            entry = thinned.entries[number]
            run_program(system, block, len(system.programs) - 1, step + entry.wait, block.outputs)
            chance = block.outputs[entry.readout, 0]
            thinned.chance[number] = chance if 0.0 <= chance <= 1.0 else 0.5


@kernel
def sum_cells(cells: Sparse, row: int, block: Block) -> Vector:
    total = spread(0.0)
    for entry in range(cells.start[row], cells.start[row + 1]):
        total += block.state[cells.cell[entry]] * cells.weight[entry]
    return total
