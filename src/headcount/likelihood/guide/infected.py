"""The infected compartments, in each group of agents from which the infection can die out for good.

A group that may or may not catch the infection gives the data two explanations, and one guide follows only
one. So the filter watches how many each group has infected, and builds more guides where it must.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.layout import Layout
from headcount.engine.system import Sparse
from headcount.likelihood.particle.matching.prospects import proven_infected
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import ANY_STATE, Covariate, Expr, Series, Tally, find
from headcount.model.rules import Move
from headcount.process.cohorts import Cohorts
from headcount.process.units import find_units

# Beyond this many groups, no one of them matters much, and they count as one. It is a judgement: each
# group can double the guides that are needed.
MAX_GROUPS = 8


def find_infected(layout: Layout) -> Sparse:
    cohorts, model, chart = layout.cohorts, layout.process.model, layout.process.chart
    tallies = [
        tally for tally in find(Tally, *model.probabilities) if tally.kind != "drift" and tally.state != ANY_STATE
    ]
    # The states that drive transitions or make agents, and those that lead to them with no help from anyone else.
    driving = {tally.state for tally in tallies if tally.kind in ("count", "nearby")}
    infected = (proven_infected(chart) or driving or {tally.state for tally in tallies}) | {
        rule.source for rule in model.offspring
    }
    unaided = [move for move in model.transitions if not isinstance(move, Move) or _happens_unaided(cohorts, move)]
    while more := {move.source for move in unaided if move.target in infected} - infected:
        infected |= more
    states = np.array(sorted(part for state in infected for part in chart.within(state)), np.int64)
    group = find_units(layout.process, only=tallies) if tallies else np.zeros(len(cohorts), np.int64)
    group *= group.max() < MAX_GROUPS
    counts = layout.system.counts
    cells = [counts[group == number][:, states].ravel() for number in np.unique(group)] if len(states) else []
    start = np.cumsum([0, *map(len, cells)])
    return Sparse(start, np.concatenate([np.zeros(0, np.int64), *cells]), np.ones(start[-1]))


def _happens_unaided(cohorts: Cohorts, move: Move) -> bool:
    model = cohorts.model
    values = model.parameters.draw(np.random.default_rng(0), 1)[0]

    def lookup(leaf: Expr) -> Any:
        if isinstance(leaf, Covariate):
            return cohorts.covariate(leaf)[:1000]
        if isinstance(leaf, Series):
            return model.reports.series(leaf, model.reports.last_step)[:, None]
        return 0.0 if isinstance(leaf, Tally) else model.parameters.lookup(values)(leaf)

    return bool(np.any(evaluate(move.probability, lookup) > 0))
