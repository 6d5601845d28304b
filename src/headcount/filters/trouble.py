"""What went wrong in a filter, in words. Nothing is floored or hidden."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from headcount.engine.faults import describe_fault
from headcount.filters.choice import Filter
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Series, Tally
from headcount.model.rules import Observation

if TYPE_CHECKING:
    from headcount.filters.likelihood import Likelihood


def describe_collapse(likelihood: Likelihood, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
    """Run a collapsed filter again, and say where its particles stood when the last one lost its weight."""
    model, layout = likelihood.model, likelihood.layout(choice)
    outcome, reached = likelihood.last_particles(choice, values, seed)
    step = int(outcome["collapse"])
    if outcome["faults"] and (reached is None or outcome["faults"] >= choice.particles):
        fault = describe_fault(layout.cohorts, layout.system, int(outcome["fault_mark"]))
        return f"On {model.clock.label(step)} no particle was left. {fault}."
    if reached is None:
        return f"The reports of {model.clock.label(step)} are impossible under the model."
    lookup = reached.lookup()
    seen = [item for item in model.observations if not np.isnan(model.reports.on_steps(item.name, step)[step])]

    def at_step(expr: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate(expr, lookup), (len(reached.values), step + 1, 1))[:, step, 0]

    def impossible(item: Observation) -> bool:
        return not (at_step(item.distribution.log_density(Series("report", item.name))) > -np.inf).any()

    parts = []
    for item in [item for item in seen if impossible(item)] or seen:
        ranges = [f"{_spell(tally)} {_span(at_step(tally))}" for tally in item.tallies]
        report = f"{item.name} = {model.reports.on_steps(item.name, step)[step]:,.10g} was reported"
        parts.append(f"{report}, but the particles reached {' and '.join(ranges)}" if ranges else report)
    return f"On {model.clock.label(step)}, {'; '.join(parts) or 'no particle was left'}."


def _spell(tally: Tally) -> str:
    return f"{tally.kind}({tally.state}{', ...' if tally.condition else ''})"


def _span(counts: np.ndarray) -> str:
    least, most = counts.min(), counts.max()
    return f"= {least:,.0f}" if least == most else f"from {least:,.0f} to {most:,.0f}"


def describe_outcomes(likelihood: Likelihood, choice: Filter, outcomes: np.ndarray) -> list[str]:
    """Warnings about particles that were given no weight, and about guides that failed."""
    warnings, runs, layout = [], len(outcomes), likelihood.layout(choice)
    if choice.swap:
        warnings.append("The swap chain only approximates the choice of agents, so this likelihood is approximate.")
    faulty = outcomes[outcomes["faults"] > 0]
    if len(faulty):
        fault = describe_fault(layout.cohorts, layout.system, int(faulty[0]["fault_mark"]))
        warnings.append(
            f"{faulty['faults'].sum():,} particles in {len(faulty):,} of {runs:,} filter runs were given no weight. "
            f"The first was on {likelihood.model.clock.label(int(faulty[0]['fault_step']))}: {fault}."
        )
    # A few such runs, far out in the tails, are normal and change nothing.
    unusable, unsettled = (outcomes["unusable"] > 0).sum(), (outcomes["unsettled"] > 0).sum()
    if unusable > 0.01 * runs:
        warnings.append(
            f"In {unusable:,} of {runs:,} filter runs no guide could be built, and the filter fell back on the "
            "bootstrap proposal. The estimates stay unbiased, but are noisier."
        )
    if unsettled > 0.01 * runs:
        warnings.append(
            f"In {unsettled:,} of {runs:,} filter runs the guide did not converge, and the filter fell back on the "
            "best one found. The estimates stay unbiased, but are noisier."
        )
    return warnings
