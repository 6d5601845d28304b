"""Reports that are too large for the population, found from the data alone, before any filter runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from headcount.model.fittable import Fittable
from headcount.model.formulas.evaluate import Lookup, evaluate
from headcount.model.formulas.expressions import ONE, Expr, Series, Tally
from headcount.model.formulas.spelling import spell
from headcount.model.parsed import ParsedModel
from headcount.model.rules import Observation

# A report this unlikely, with every agent counted, is a mistake and not noise.
IMPOSSIBLE_LOG_DENSITY = -20.0
# Combinations of small and evenly spaced counts that are tried before a report is refused.
COUNTS_TRIED = 1000


def describe_report(model: Fittable, name: str, row: int) -> str:
    """Its value, and its file and line, unless the reports have been replaced since they were read."""
    source, value = model.reports.source, model.reports.columns[name][row]
    as_read = source is not None and row < len(source.times) and source.values[name][row] == value
    return f"{name} = {value:,.10g} was reported" + (f" ({source.place(name, row)})" if source and as_read else "")


def impossible_totals(model: ParsedModel) -> Iterator[str]:
    """Reports that never exceed their entries, yet sum to more agents than could enter. The likelihood is then 0."""
    reports = model.reports
    yield from _falling_totals(model)
    for item in model.observations if not model.contacts.growing else ():
        tally = item.distribution.upper
        if not isinstance(tally, Tally) or tally.kind != "entered" or _can_reach(model, tally.state, tally.state):
            continue
        rows = _disjoint_rows(model, item.name)
        values, most = reports.columns[item.name][rows], _most_entries(model, tally)
        if values.sum() > most:
            largest = rows[values.argmax()]
            yield (
                f"On {model.clock.label(reports.steps[largest])}, {describe_report(model, item.name, largest)}, which "
                f"is the largest of reports that sum to {values.sum():,.0f}. But {spell(tally)} can sum to at most "
                f"{most:,.0f}, since an agent enters {tally.state} only once. No parameters can give these data."
            )


def _falling_totals(model: ParsedModel) -> Iterator[str]:
    for item in model.observations:
        name, (tally, *others) = item.distribution.name, item.distribution.args
        exact = name == "exactly" or (name == "binomial" and others == [ONE])
        if exact and isinstance(tally, Tally) and tally.kind == "ever":
            values = model.reports.columns.get(item.name, np.zeros(0))
            rows = np.flatnonzero(~np.isnan(values))
            for at in np.flatnonzero(np.diff(values[rows]) < 0)[:1]:
                yield (
                    f"On {model.clock.label(model.reports.steps[rows[at + 1]])}, "
                    f"{describe_report(model, item.name, rows[at + 1])} after {values[rows[at]]:,.0f}, but "
                    f"{spell(tally)} cannot fall. No parameters can give these data: correct one of the two."
                )


def _disjoint_rows(model: ParsedModel, name: str) -> np.ndarray:
    """The rows of reports whose intervals do not overlap, so that no entry is counted twice."""
    reports, rows, end = model.reports, [], 0
    starts = reports.window_starts(name, reports.last_step)
    for row in np.flatnonzero(~np.isnan(reports.columns[name])):
        if starts[reports.steps[row]] >= end:
            rows.append(row)
            end = reports.steps[row]
    return np.array(rows, np.int64)


def _most_entries(model: ParsedModel, tally: Tally) -> float:
    """Agents placed at random may lie outside a condition, so they are taken off only a count of everyone."""
    beyond = [item.number for item in model.placements if not _can_reach(model, item.state, tally.state)]
    least = [number if isinstance(number, Expr) else number.lower for number in beyond]
    placed = sum(getattr(number, "value", 0.0) for number in least) if tally.condition is None else 0.0
    return most_counted(model, tally, 1) - placed


def improbable_reports(model: ParsedModel, observation: Observation, draws: np.ndarray) -> Iterator[str]:
    """The worst report that is far more than even the whole population would give, at every draw from the prior."""
    reports, name, distribution = model.reports, observation.name, observation.distribution
    rows = np.flatnonzero(~np.isnan(reports.columns[name]))
    if len(observation.tallies) != 1 or observation.tallies[0].kind == "drift" or model.contacts.growing:
        return
    values, shape, (tally,) = reports.columns[name][rows], (len(draws), len(rows)), observation.tallies
    fullest = fullest_lookup(model, draws, reports.steps[rows])

    def mean_with(share: float) -> np.ndarray:
        mean = evaluate(distribution.mean, lambda leaf: fullest(leaf) * (share if leaf == tally else 1.0))
        return np.broadcast_to(mean, shape)

    # The whole population must be what gives the most, which is not so of N - count(S).
    mean = mean_with(1.0)
    if not np.any(values > mean.max(axis=0)) or np.any(mean < np.maximum(mean_with(0.0), mean_with(0.5))):
        return
    density = np.broadcast_to(evaluate(distribution.log_density(Series("report", name)), fullest), shape)
    # Every one of a wide distribution's values is unlikely, which the factor allows for.
    chance = np.nan_to_num(density, nan=-np.inf).max(axis=0) + np.log1p(np.abs(values))
    chance[values <= mean.max(axis=0)] = 0.0
    if chance[worst := chance.argmin()] < IMPOSSIBLE_LOG_DENSITY:
        most = np.broadcast_to(fullest(tally), values.shape)[worst]
        yield (
            f"On {model.clock.label(reports.steps[rows[worst]])}, {describe_report(model, name, rows[worst])}, but "
            f"even {spell(tally)} = {most:,.0f}, the most that the population allows, would give about "
            f"{mean[:, worst].max():,.0f}. Check that report."
        )


def fewer_could_give(model: ParsedModel, observation: Observation, draws: np.ndarray, step: int) -> bool:
    """Whether some smaller counts give that step's report, as they can where it does not rise with them."""
    fullest, rng = fullest_lookup(model, draws, np.array([step])), np.random.default_rng(0)
    counts = {}
    for tally in observation.tallies:
        most = np.max(fullest(tally))
        counts[tally] = rng.choice(np.minimum([*range(20), *np.rint(np.linspace(0, most, 41))], most), COUNTS_TRIED)
    log_density = observation.distribution.log_density(Series("report", observation.name))
    density = evaluate(log_density, lambda leaf: counts[leaf] if isinstance(leaf, Tally) else fullest(leaf))
    return bool(np.any(density >= IMPOSSIBLE_LOG_DENSITY))


def fullest_lookup(model: ParsedModel, draws: np.ndarray, steps: np.ndarray) -> Lookup:
    """Leaves at the reported steps, with every tally as large as the population allows."""
    last = model.reports.last_step

    def lookup(leaf: Expr) -> Any:
        if isinstance(leaf, Series):
            return model.reports.series(leaf, last)[steps]
        if not isinstance(leaf, Tally):
            return model.parameters.lookup(draws[:, None])(leaf)
        if leaf.kind == "drift" or model.contacts.growing:
            return 1.0
        starts = model.reports.window_starts(leaf.window, last)[steps]
        return most_counted(model, leaf, steps + 1 if leaf.kind == "ever" else steps - starts)

    return lookup


def most_counted(model: ParsedModel, tally: Tally, span: Any) -> Any:
    """The most that a tally can reach, where entries are counted over `span` steps."""
    agents = float(model.population.counts[model.population.members(tally.condition)].sum())
    if tally.kind == "count":
        return agents
    return agents * (np.ceil(span / 2) if _can_reach(model, tally.state, tally.state) else np.minimum(span, 1))


def _can_reach(model: ParsedModel, source: str, target: str) -> bool:
    reached: set[str] = set()
    frontier = {source}
    while frontier:
        frontier = {move.target for move in model.transitions if move.source in frontier} - reached
        reached |= frontier
    return target in reached
