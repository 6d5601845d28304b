"""Reports that are too large for the population, found from the data alone, before any filter runs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from headcount.model.fittable import Fittable
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import ONE, Expr, Series, Tally
from headcount.model.formulas.spelling import spell
from headcount.model.parsed import ParsedModel
from headcount.model.rules import Observation
from headcount.model.totals import restarts

# A report this unlikely, with every agent counted, is a mistake and not noise. A judgement: exp(-20) is 2e-9, so even
# a million sound reports would seldom hold one.
IMPOSSIBLE_LOG_DENSITY = -20.0
# Combinations of small and evenly spaced counts that are tried before a report is refused. A judgement, which
# trades the time to read a model against refusing a report that some rare combination could give.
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


class AtCapacity:
    """An observation's reports, against what it would give with every tally as large as the population allows."""

    def __init__(self, model: ParsedModel, observation: Observation, draws: np.ndarray) -> None:
        self.model, self.observation, self.draws = model, observation, draws
        self.rows = np.flatnonzero(~np.isnan(model.reports.columns[observation.name]))
        self.steps, self.values = model.reports.reported(observation.name)
        self.log_density = observation.distribution.log_density(Series("report", observation.name))
        # Whether it counts agents, and only so many that the population sets a limit.
        kinds = {tally.kind for tally in observation.tallies}
        self.bounded = bool(kinds) and "drift" not in kinds and not model.contacts.growing

    def fullest(self, leaf: Expr, reports: int | slice = slice(None)) -> Any:
        model, steps, last = self.model, self.steps[reports], self.model.reports.last_step
        if isinstance(leaf, Series):
            return model.reports.series(leaf, last)[steps]
        if not isinstance(leaf, Tally):
            return model.parameters.lookup(self.draws[:, None])(leaf)
        if leaf.kind == "drift" or model.contacts.growing:
            return 1.0
        starts = model.reports.window_starts(leaf.window, last)[steps]
        return most_counted(model, leaf, steps - starts if restarts(leaf) else steps + 1)

    def of(self, expr: Expr, share: float = 1.0) -> np.ndarray:
        """[draw, report], with each tally at that share of its limit."""
        value = evaluate(expr, lambda leaf: self.fullest(leaf) * (share if isinstance(leaf, Tally) else 1.0))
        return np.broadcast_to(value, (len(self.draws), len(self.rows)))

    @cached_property
    def most(self) -> np.ndarray:
        """For each report, the limit of all that it counts."""
        return sum(map(self.fullest, self.observation.tallies), np.zeros(len(self.rows)))

    def improbable(self) -> Iterator[str]:
        """The worst report that is far more than even the whole population would give, at every draw from the prior."""
        model, observation, values = self.model, self.observation, self.values
        if len(observation.tallies) != 1 or not self.bounded:
            return
        # The whole population must be what gives the most, which is not so of N - count(S).
        mean, *smaller = (self.of(observation.distribution.mean, share) for share in (1.0, 0.0, 0.5))
        if not np.any(values > mean.max(axis=0)) or np.any(mean < np.maximum(*smaller)):
            return
        # Every one of a wide distribution's values is unlikely, which the factor allows for.
        chance = np.nan_to_num(self.of(self.log_density), nan=-np.inf).max(axis=0) + np.log1p(np.abs(values))
        chance[values <= mean.max(axis=0)] = 0.0
        if chance[worst := chance.argmin()] < IMPOSSIBLE_LOG_DENSITY:
            report = describe_report(model, observation.name, self.rows[worst])
            yield (
                f"On {model.clock.label(self.steps[worst])}, {report}, but even "
                f"{spell(observation.tallies[0])} = {self.most[worst]:,.0f}, the most that the population "
                f"allows, would give about {mean[:, worst].max():,.0f}. Check that report."
            )

    def impossible(self) -> Iterator[int]:
        """The reports that exceed all that they count, and that no counts could give."""
        if self.bounded and (excessive := self.values > self.most).any():
            above = self.values > self.of(self.observation.distribution.mean)
            hopeless = np.all((self.of(self.log_density) < IMPOSSIBLE_LOG_DENSITY) & above, axis=0)
            yield from (at for at in np.flatnonzero(hopeless & excessive).tolist() if not self._fewer_could_give(at))

    def _fewer_could_give(self, at: int) -> bool:
        """Whether some smaller counts give that report, as they can where it does not rise with them."""
        rng, counts = np.random.default_rng(0), dict[Expr, np.ndarray]()
        for tally in self.observation.tallies:
            most = self.fullest(tally, at)
            counts[tally] = rng.choice(np.minimum([*range(20), *np.rint(np.linspace(0, most, 41))], most), COUNTS_TRIED)
        density = evaluate(self.log_density, lambda leaf: counts[leaf] if leaf in counts else self.fullest(leaf, at))
        return bool(np.any(density >= IMPOSSIBLE_LOG_DENSITY))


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
