"""The reports that a filter can match: those that count some agents exactly, or each with a known chance.

Such a report is y ~ Binomial(S, r), where S is a *sum* of cells to which each agent's outcome in a step adds 0 or 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import record_type
from headcount.engine.compiler.jit import kernel
from headcount.engine.layout import Layout
from headcount.engine.nodes.formulas import evaluate
from headcount.engine.system import Sparse, System, Workspace
from headcount.model import Model
from headcount.model.formulas.expressions import ONE, Call, Expr, Tally, find
from headcount.model.rules import Observation
from headcount.model.totals import is_whole

# A report is loose if its r is under this, and it is 0 or leaves so many agents unreported. Twisting functions serve
# a few such reports in a step at two thirds of the cost, and each then wastes under half of the particles.
LOOSE_CHANCE, LOOSE_UNREPORTED, MOST_LOOSE = 0.85, 3.0, 2


class Entry:
    """One report, at one step. It will `wait` so many steps more, and shares agents with `overlap` - 1 others."""

    sum: int
    observation: int
    readout: int
    value: float
    wait: int
    overlap: float


class Thinned(NamedTuple):
    # [sum]: its cells. [sum, edge]: what an agent taking it adds, from -1 to 1.
    cells: Sparse
    effect: np.ndarray
    # [sum, source]: 1 if its agents count unless they move, and whether any of their moves matter.
    stays: np.ndarray
    matters: np.ndarray
    # All that could be matched: step t's run from `first_known[t]`, with those that are due first.
    known: np.ndarray
    first_known: np.ndarray
    # Those that the run in hand matches, likewise; where each step's that are not yet due begin; and their r.
    entries: np.ndarray
    first: np.ndarray
    first_waiting: np.ndarray
    chance: np.ndarray
    # [step, observation]: whether it is due among them.
    due: np.ndarray


def summed_tallies(expr: Expr) -> list[Tally] | None:
    """The counts of agents, if it only adds them up."""
    if isinstance(expr, Tally):
        return [expr] if is_whole(expr) else None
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


def find_thinned(layout: Layout, *, matched: bool) -> Thinned:
    """The system's readout must be the model's `thinnings`. Unless `matched`, no report is."""
    model, system, steps = layout.cohorts.model, layout.system, len(layout.system.reported)
    sums = list[tuple[np.ndarray, ...]]()
    by_step: list[list[tuple[int, int, int, float, int]]] = [[] for _ in range(steps)]
    for readout, item in enumerate(thinnings(model) if matched else ()):
        values = model.reports.on_steps(item.name, steps - 1)
        for tallies, windows in layout.process.summed(item, summed_tallies(item.distribution.args[0]) or []):
            weights = layout.lowering.weights(tallies)
            effect, stays, matters = _outcomes(system, weights)
            counted = effect + np.repeat(stays, system.sources["last_edge"] - system.sources["first_litter"])
            if not np.isin(counted, (0, 1)).all() or weights.max() > 1:
                continue  # an agent could count twice
            # A sum that cannot fall is held under its report from the step at which it starts, or was last reported.
            rising = (effect[system.stages[1]["first_edge"] :] >= 0).all()
            for start, end in windows:
                for step in range(min(start + 1, end) if rising else end, end + 1):
                    by_step[step].append((len(sums), model.observations.index(item), readout, values[end], end - step))
            sums.append((weights, effect, stays, matters))
    weights, effect, stays, matters = (
        np.reshape([parts[k] for parts in sums], (len(sums), size))
        for k, size in enumerate((len(system.blank), system.edges, *[len(system.sources)] * 2))
    )
    matters = matters.astype(bool)
    choices, shared = matters[:, system.stages[1]["first_source"] :].sum(axis=1), matters @ matters.T
    entries = []
    for own in by_step:
        # The report that leaves the fewest choices is matched first, so that the others cannot use them up.
        own.sort(key=lambda entry: (entry[-1] > 0, choices[entry[0]]))
        numbers = [entry[0] for entry in own]
        entries += [(*entry, max(shared[entry[0], numbers].sum(), 1)) for entry in own]
    known, first = np.array(entries, record_type(Entry)), np.cumsum([0, *map(len, by_step)])
    return Thinned(
        cells=Sparse.from_dense(weights), effect=effect, stays=stays, matters=matters, known=known, first_known=first,
        entries=known.copy(), first=first.copy(), first_waiting=first.copy(), chance=np.zeros(len(known)),
        due=np.zeros(system.reported.shape, bool),
    )  # fmt: skip


def _outcomes(system: System, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sum's `effect`, `stays` and `matters`."""
    stoichiometry, sources = system.stoichiometry, system.sources
    edges = np.repeat(np.arange(system.edges), np.diff(stoichiometry.start))
    effect = np.bincount(edges, stoichiometry.weight * weights[stoichiometry.cell], system.edges)
    effect[: system.stages[0]["first_edge"]] = 0  # counts are placed before any filter has a say
    reach = np.cumsum([0, *np.abs(effect)])
    matters = reach[sources["last_edge"]] > reach[sources["first_edge"]]
    return effect, weights[sources["cell"]] * matters * (sources["first_litter"] == sources["first_edge"]), matters


@kernel
def begin_thinned(system: System, work: Workspace, thinned: Thinned, loose_too: bool) -> None:
    """Choose a run's entries. An r that makes no sense is left for the report's own density to find."""
    count = 0
    for step in range(len(system.reported)):
        first, last = thinned.first_known[step], thinned.first_known[step + 1]
        thinned.first[step] = thinned.first_waiting[step] = count
        for number in range(first, last):
            entry = thinned.known[number]
            evaluate(system, work, system.readout[0], step + entry.wait)
            r = work.outputs[entry.readout, 0]
            loose = r < LOOSE_CHANCE and not 0.0 < entry.value * (1.0 - r) < LOOSE_UNREPORTED * r
            kept = 0.0 <= r <= 1.0 and (loose_too or not loose or last - first > MOST_LOOSE)
            if entry.wait == 0:
                thinned.due[step, entry.observation] = kept
                thinned.first_waiting[step] += kept
            if kept:
                thinned.entries[count], thinned.chance[count], count = entry, r, count + 1
    thinned.first[len(system.reported)] = count
