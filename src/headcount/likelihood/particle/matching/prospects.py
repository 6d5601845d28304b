"""Which particles can no longer give the later reports: too few agents are left to be counted, or none is infected.

A report of y needs a sum of at least y, or of at least 1 if its mean is then 0. Each agent can add only so much to
that sum, by its compartment; and once nobody is infected, some arrows are closed for good. Both bounds are
proved from the model's formulas, so taking such particles' weight leaves the estimate unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import any_lane, rows_from, spread, where
from headcount.engine.layout import Layout
from headcount.engine.system import Sparse, System
from headcount.likelihood.guide.thinning import summed_tallies
from headcount.likelihood.particle.weights import Weights, row_count
from headcount.model.flowchart import Arrow, Flowchart
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import ANY_STATE, ONE, ZERO, Call, Expr, Tally, find
from headcount.model.rules import Observation
from headcount.model.totals import RUNNING_TOTALS, entries, restarts

# What an agent can add where there is no bound. It passes any report, and a count of 0 still cancels it.
UNBOUNDED = 1e18
# How many of a function's first arguments it only tests.
_TESTED = dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "and", "or"), 2) | dict.fromkeys(("not", "if", "pick"), 1)


class Prospects(NamedTuple):
    # Row 0 is the infected agents. Row 2 d + 1 is the most that demand d can be given, and the next row that with none
    # infected.
    supply: Sparse
    # For each of its entries: the running total that it reads, or -1.
    total: np.ndarray
    # [step, demand]: what it needs from that step on.
    need: np.ndarray


def find_prospects(layout: Layout, *, wanted: bool) -> Prospects:
    if not wanted:
        return Prospects(Sparse.from_dense(np.zeros((0, 0))), np.zeros(0, np.int64), np.zeros((1, 0)))
    cohorts, lowering, steps = layout.cohorts, layout.lowering, len(layout.system.reported)
    model, chart = cohorts.model, cohorts.model.flowchart
    infected = proven_infected(chart)
    open_without = [arrow for arrow in chart.steps if not _closed(chart, arrow, infected)]

    def on_cells(by_cohort: np.ndarray, by_compartment: np.ndarray) -> np.ndarray:
        return lowering.cells.pack({"counts": np.outer(by_cohort, by_compartment)})

    rows = [
        on_cells(np.ones(len(cohorts)), chart.membership[:, [state in infected for state in chart.states]].sum(axis=1))
    ]
    needs = []
    for item in model.observations:
        tallies, least = _least_sums(item, np.nan_to_num(model.reports.on_steps(item.name, steps - 1)))
        for terms, windows in layout.process.summed(item, tallies) if tallies else ():
            need, ends = np.zeros(steps), [end for _, end in windows]
            need[ends] = least[ends]
            # Entries in separate intervals add up. Any other sum has only to be reached at each report.
            accumulate = np.add if all(map(restarts, tallies)) else np.maximum
            needs.append(accumulate.accumulate(need[::-1])[::-1])
            for arrows in (chart.steps, open_without):
                gains = (
                    on_cells(cohorts.members(tally.condition), _most_added(chart, arrows, tally)) for tally in tallies
                )
                rows.append(lowering.weights(terms) + sum(gains))
    supply = Sparse.from_dense(np.array(rows))
    totals = lowering.cells.pack({"totals": 1 + np.arange(len(layout.system.totals))}).astype(np.int64) - 1
    return Prospects(supply, totals[supply.cell], np.reshape(needs, (len(needs), steps)).T.copy())


def _least_sums(item: Observation, values: np.ndarray) -> tuple[list[Tally], np.ndarray]:
    """Counts whose sum each report bounds from below, and those bounds."""
    name, first = item.distribution.name, item.distribution.args[0]
    if name in ("binomial", "beta_binomial", "exactly") and (tallies := summed_tallies(first)):
        return tallies, values
    tallies = [tally for tally in find(Tally, first) if tally.kind != "drift"]
    counted = name in ("binomial", "beta_binomial", "exactly", "poisson", "negative_binomial", "bernoulli", "rounded")
    return tallies * (counted and _with_none(first, tallies) == ZERO), np.minimum(values, 1)


def _with_none(expr: Expr, empty: Collection[Tally]) -> Expr:
    """As far as it simplifies when these are 0.

    0 times or over something may be no number. The particle is then lost anyway, unless a test hides that.
    """

    @cache
    def simplified(node: Expr, tested: bool) -> Expr:
        if not isinstance(node, Call):
            return ZERO if node in empty else node
        function, tests = node.function, _TESTED.get(node.function, 0)
        args = tuple(simplified(arg, tested or place < tests) for place, arg in enumerate(node.args))
        if ZERO in args and (
            function == "and" or (not tested and (function == "*" or (function, args[0]) == ("/", ZERO)))
        ):
            return ZERO
        if function == "**" and args[1] == ZERO:
            return ONE
        if function in ("if", "pick") and len(set(args[1:])) == 1:
            return args[1]
        return fold(Call(function, args)) if args != node.args else node

    return simplified(expr, False)


def _closed(chart: Flowchart, arrow: Arrow, empty: Collection[str]) -> bool:
    """Whether nobody takes it while these states are empty."""
    if chart.compartments[arrow.source].state in empty:
        return True
    tallies = [
        tally for tally in find(Tally, arrow.probability) if tally.kind in ("count", "nearby") and tally.state in empty
    ]
    return bool(tallies) and _with_none(arrow.probability, tallies) == ZERO


def proven_infected(chart: Flowchart) -> set[str]:
    """States that stay empty once they all are, and whose being so closes some arrow."""
    infected = set()
    for arrow in chart.steps:
        own = chart.compartments[arrow.source].state
        needed = [
            tally.state
            for tally in find(Tally, arrow.probability)
            if tally.state in chart.states and tally.state != own
        ]
        if needed and _closed(chart, arrow, needed):
            for state in list(needed):
                fewer = [other for other in needed if other != state]
                needed = fewer if _closed(chart, arrow, fewer) else needed
            infected.update(needed)
    while more := {
        chart.compartments[arrow.source].state
        for arrow in chart.steps
        if chart.compartments[arrow.target].state in infected and not _closed(chart, arrow, infected)
    }:
        infected |= more
    return infected


def _most_added(chart: Flowchart, arrows: Collection[Arrow], tally: Tally) -> np.ndarray:
    """[compartment]: the most that one agent there, with its descendants, can add to the tally along these arrows."""
    if tally.state == ANY_STATE or (tally.kind != "count" and RUNNING_TOTALS[tally.kind].added is not entries):
        return np.full(len(chart), UNBOUNDED)
    states = {
        (chart.compartments[arrow.source].state, chart.compartments[arrow.target].state, arrow.moves)
        for arrow in arrows
    }
    leads = np.zeros((len(chart.states),) * 2, bool)
    for source, target, moves in states:
        leads[chart.states.index(source), chart.states.index(target)] |= source != target or not moves
    for _ in range(len(chart.states).bit_length()):
        leads |= leads @ leads
    goal, reaches = chart.states.index(tally.state), leads | np.eye(len(leads), dtype=bool)
    most = leads[:, goal] * (UNBOUNDED if leads[goal, goal] and tally.kind != "count" else 1.0)
    for source, target, _ in (item for item in states if not item[2]):
        if reaches[chart.states.index(target), goal]:
            most[reaches[:, chart.states.index(source)]] = UNBOUNDED
    if tally.kind == "count" and most[goal] == 1:
        most[goal] = 0  # those in it are in the sum already
    return chart.membership @ most


@kernel
def drop_hopeless(system: System, prospects: Prospects, weights: Weights, states: Rows, step: int) -> None:
    """Before the move into `step`. If no particle has a future, all go on, so as to collapse at the report to blame."""
    hopeful = False
    for row in range(row_count(weights)):
        state, log_weight = rows_from(states, row * len(system.blank)), weights.log_weight[row]
        infected = _supply(system, prospects, 0, state, step)
        for demand in range(prospects.need.shape[1]):
            if prospects.need[step, demand] > 0.0:
                supply = _supply(system, prospects, 2 * demand + 1, state, step)
                if any_lane(infected == 0.0):
                    supply = where(infected == 0.0, _supply(system, prospects, 2 * demand + 2, state, step), supply)
                log_weight = where(supply < prospects.need[step, demand], -math.inf, log_weight)
        weights.weight[row], hopeful = log_weight, hopeful or any_lane(log_weight > -math.inf)
    for row in range(row_count(weights) if hopeful else 0):
        weights.log_weight[row] = weights.weight[row]


@kernel
def _supply(system: System, prospects: Prospects, row: int, state: Rows, step: int) -> Vector:
    supply, carried, total = prospects.supply, system.carried[step], spread(0.0)
    for entry in range(supply.start[row], supply.start[row + 1]):
        place = prospects.total[entry]
        total += state[supply.cell[entry]] * (supply.weight[entry] * (carried[place] if place >= 0 else 1.0))
    return total
