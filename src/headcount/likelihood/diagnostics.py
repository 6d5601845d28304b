"""What went wrong in a filter, in words. Nothing is floored or hidden."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from headcount.engine.faults import describe_fault
from headcount.engine.layout import Layout
from headcount.engine.paths import Paths
from headcount.engine.streams import generator, run_seeds
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
from headcount.model import Model
from headcount.model.capacity import describe_report, impossible_totals
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Series, find
from headcount.model.formulas.spelling import spell
from headcount.model.rules import Observation

# Each filter has this many runs in which to show that some reports can be reached.
TRIES = 3
# A message names at most this many reports, out of at most so many of one row that are tried alone.
MOST_NAMED, MOST_TRIED = 2, 20


class Filters(Protocol):
    """What these messages ask of the likelihood of counts."""

    model: Model

    def layout(self, choice: Filter) -> Layout: ...
    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates: ...
    def last_particles(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> tuple[Any, Paths | None]: ...
    def of_model(self, model: Model) -> Filters: ...


@dataclass(frozen=True)
class _Run:
    """A run that collapsed."""

    likelihood: Filters
    choice: Filter
    values: np.ndarray
    seed: np.uint64
    step: int


def describe_collapse(likelihood: Filters, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
    """Name the report that cannot be reached.

    A filter that looks ahead can collapse long before that report, so the data are cut short until a run gets through.
    """
    model = likelihood.model
    if problem := next(impossible_totals(model), ""):
        return problem
    outcome, reached = likelihood.last_particles(choice, values, seed)
    run = _Run(likelihood, choice, values, seed, int(outcome["collapse"]))
    if outcome["faults"] and (reached is None or outcome["faults"] >= choice.particles):
        layout = likelihood.layout(choice)
        fault = describe_fault(layout.cohorts, layout.system, int(outcome["fault_mark"]))
        return f"On {model.clock.label(run.step)} no particle was left. {fault}."
    # Where other runs get through, this one was only unlucky, and its own end is all there is to tell.
    if (other := _furthest(likelihood, run)) is not None:
        row, longest = _first_unreached(run, max(other, run, key=attrgetter("step")))
        reached = longest.likelihood.last_particles(longest.choice, values, longest.seed)[1]
        at_row = longest.step == model.reports.steps[row]
        if not (at_row and _missed_reports(longest, reached)) and _sound_before(run, row):
            return _reports_of_row(run, row)
        run = longest
    later = f"On {model.clock.label(run.step)}, no particle was left that could give the reports from then on."
    return _missed_reports(run, reached) or later


def _tries(likelihood: Filters, choice: Filter, like: _Run) -> tuple[np.ndarray, np.ndarray]:
    """The seeds and outcomes of a few runs at the same values."""
    seeds = run_seeds(generator(int(like.seed), "collapse"), 1 if choice.noiseless else TRIES)
    return seeds, likelihood.estimate(choice, np.tile(like.values, (len(seeds), 1)), seeds).outcomes


def _sound_before(run: _Run, row: int) -> bool:
    """Whether every run gets as far as that row. If some do not, the row may be blamed for no more than bad luck."""
    if row == 0 or run.choice.noiseless:
        return True
    return bool(np.isfinite(_tries(_up_to(run.likelihood, row - 1), run.choice, run)[1]["loglik"]).all())


def _furthest(likelihood: Filters, like: _Run) -> _Run | None:
    """The longest of a few runs by that filter and by the bootstrap filter, or None if any gets through."""
    choices = [like.choice] if like.choice.noiseless else [like.choice, Filter("bootstrap", like.choice.particles)]
    runs = []
    for choice in dict.fromkeys(choices):
        seeds, outcomes = _tries(likelihood, choice, like)
        if np.isfinite(outcomes["loglik"]).any():
            return None
        steps = outcomes["collapse"]
        runs.append(_Run(likelihood, choice, like.values, seeds[steps.argmax()], int(steps.max())))
    # The bootstrap filter wins a tie, since its particles show what the model itself gives.
    return max(reversed(runs), key=attrgetter("step"))


def _first_unreached(run: _Run, longest: _Run) -> tuple[int, _Run]:
    """By bisection, the first row that no run gets past, and the longest run on the data up to there."""
    reports = run.likelihood.model.reports
    low, high = min(int(np.searchsorted(reports.steps, longest.step)), len(reports.steps) - 1), len(reports.steps) - 1
    middle = low  # most often it is the row at which the run ended
    while low < high and not run.choice.noiseless:
        shorter = _furthest(_up_to(run.likelihood, middle), run)
        if shorter is None:
            low = middle + 1
        else:
            high, longest = middle, shorter
        middle = (low + high) // 2
    return low, longest


def _up_to(likelihood: Filters, row: int, without: Collection[str] = ()) -> Filters:
    """The likelihood of the reports up to that row, and of the row itself without those observations.

    A column that an expression reads keeps its values, and the data go on until it has one.
    """
    model, reports = likelihood.model, likelihood.model.reports
    read = {series.name for series in find(Series, *model.dynamics)} & reports.columns.keys()
    end = max([row, *(int(np.isnan(reports.columns[name]).argmin()) for name in read)]) + 1
    columns = {name: column[:end].copy() for name, column in reports.columns.items()}
    for name in columns.keys() - read:
        columns[name][row + (name not in without) :] = np.nan
    return likelihood.of_model(model.with_reports(reports.steps[:end], columns))


def _missed_reports(run: _Run, reached: Paths | None) -> str:
    """The reports of the run's last step that none of its particles could give, or could give together."""
    model, step = run.likelihood.model, run.step
    rows = np.flatnonzero(model.reports.steps == step)
    if reached is None or not len(rows):
        return ""
    lookup, row = reached.lookup(), int(rows[0])

    def at_step(expr: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate(expr, lookup), (len(reached.values), step + 1, 1))[:, step, 0]

    seen = _reported(run, row)
    gives = np.array([at_step(item.distribution.log_density(Series("report", item.name))) > -np.inf for item in seen])
    if not seen or gives.all(axis=0).any():
        return ""
    missed = [item for item, given in zip(seen, gives, strict=True) if not given.any()]
    parts = []
    for item in missed[:MOST_NAMED] or [seen[gives.sum(axis=1).argmin()]]:
        ranges = " and ".join(f"{spell(tally)} {_span(at_step(tally))}" for tally in item.tallies[:MOST_NAMED])
        contrast = "but" if missed else "and no particle gave it together with the others, though"
        parts.append(
            describe_report(model, item.name, row) + f", {contrast} the particles reached {ranges}" * bool(ranges)
        )
    more = f", and likewise for {len(missed) - MOST_NAMED} more" * (len(missed) > MOST_NAMED)
    return f"On {model.clock.label(step)}, {'; '.join(parts)}{more}."


def _reports_of_row(run: _Run, row: int) -> str:
    """With no particles to look at, each report of the row is tried without the others."""
    model, seen = run.likelihood.model, _reported(run, row)
    names, label = {item.name for item in seen}, model.clock.label(int(model.reports.steps[row]))
    alone = (
        item
        for item in seen[:MOST_TRIED]
        if len(seen) == 1 or _furthest(_up_to(run.likelihood, row, names - {item.name}), run)
    )
    verdict = "is impossible at these values" if run.choice.noiseless else "no run could give after the earlier reports"
    if (item := next(alone, None)) is None:
        return f"The reports of {label} form a set that {verdict}."
    counted = " and ".join(map(spell, item.tallies[:MOST_NAMED]))
    return f"On {label}, {describe_report(model, item.name, row)}{f' for {counted}' * bool(counted)}, which {verdict}."


def _reported(run: _Run, row: int) -> list[Observation]:
    model = run.likelihood.model
    return [item for item in model.observations if not np.isnan(model.reports.columns[item.name][row])]


def _span(counts: np.ndarray) -> str:
    least, most = counts.min(), counts.max()
    return f"= {least:,.0f}" if least == most else f"from {least:,.0f} to {most:,.0f}"


def describe_outcomes(likelihood: Filters, choice: Filter, outcomes: np.ndarray) -> list[str]:
    """Warnings about particles that were given no weight, and about guides that failed."""
    warnings, runs, layout = [], len(outcomes), likelihood.layout(choice)
    if choice.swap:
        warnings.append("The swap chain only approximates the choice of agents, so this likelihood is approximate.")
    faulty = outcomes[outcomes["faults"] > 0]
    if len(faulty):
        fault = describe_fault(layout.cohorts, layout.system, int(faulty[0]["fault_mark"]))
        lost = "states" if choice.noiseless else "particles"
        warnings.append(
            f"{faulty['faults'].sum():,} {lost} in {len(faulty):,} of {runs:,} filter runs were given no weight. "
            f"The first was on {likelihood.model.clock.label(int(faulty[0]['fault_step']))}: {fault}."
        )
    # A few such runs, far out in the tails, are normal and change nothing.
    unusable, unsettled = (outcomes["unusable"] > 0).sum(), (outcomes["unsettled"] > 0).sum()
    if unusable > 0.01 * runs:
        warnings.append(
            f"In {unusable:,} of {runs:,} filter runs no guide could be built, and the filter went on "
            "without one. The estimates stay unbiased, but are noisier."
        )
    if unsettled > 0.01 * runs:
        warnings.append(
            f"In {unsettled:,} of {runs:,} filter runs the guide did not converge, and the filter fell back on the "
            "best one found. The estimates stay unbiased, but are noisier."
        )
    return warnings
