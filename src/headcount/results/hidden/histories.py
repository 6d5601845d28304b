"""What a fit says of marked individuals: who was in which state, and the recaptures against those expected."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from headcount.engine.captures.simulation import alike_releases, replicate
from headcount.engine.streams import generator
from headcount.likelihood.captures import HistoryLikelihood
from headcount.likelihood.exact.captures.smoothing import forward_backward
from headcount.model.kinds.histories import histories_of
from headcount.process.cohorts import find_cohorts
from headcount.results.hidden.agents import MAX_AGENT_ROWS, describe_by_agent, group_means
from headcount.results.hidden.groups import report_groups
from headcount.results.hidden.m_array import m_array
from headcount.results.hidden.series import SUFFIX, series_table, state_series
from headcount.results.summaries import QUANTILES, concatenate, describe

# Up to this many chances for each draw are kept draw by draw, which gives them intervals.
MAX_CHANCES_KEPT = 20_000


@dataclass(frozen=True)
class StateSummary:
    """`counts` is [draw, step, group, state], `caught` [draw, step] and `next_seen` [draw, released, recaptured].

    `chances` is [draw, history, step, state]; or where that is too much, their sum and the sum of their squares.
    """

    counts: np.ndarray
    caught: np.ndarray
    next_seen: np.ndarray
    chances: np.ndarray


class Smoother:
    """Works over the distinct histories of each cohort."""

    def __init__(self, likelihood: HistoryLikelihood) -> None:
        self.model, self.individual, cohorts = likelihood.model, likelihood.individual, find_cohorts(likelihood.model)
        self.study = histories_of(self.model).captures
        # The rows of the population in each.
        self.groups = {name: members[cohorts.of_row] for name, members in report_groups(cohorts).items()}
        self.of_row, rows, self.captures = self.study.distinct(cohorts.of_row)
        self.pattern = self.individual.patterns.of_row[rows]
        self.members = np.array(list(self.groups.values()), float)[:, rows]
        self.releases = alike_releases(self.individual, self.study)
        self.keeps_draws = self.captures.codes.size * len(self.model.states) <= MAX_CHANCES_KEPT

    @property
    def numbers_per_draw(self) -> int:
        paths = min(self.model.population.size, 50 * len(self.pattern))
        return (len(self.pattern) * len(self.individual.chart) ** 2 + paths) * self.study.occasions

    def summarise(self, task: tuple[np.ndarray, int, int]) -> StateSummary:
        values, seed, first = task
        rng = generator(seed, "fates", first)
        chances, numbers = forward_backward(self.individual, self.captures, self.pattern, values, rng)
        again = replicate(self.individual, self.study, *self.releases, values, rng)
        return StateSummary(
            np.einsum("gh,rhts->rtgs", self.members, numbers, optimize=True),
            again.totals(len(values), again.captures.codes > 0),
            m_array(again.captures, again.run, len(values)),
            chances if self.keeps_draws else np.array([chances.sum(axis=0), (chances**2).sum(axis=0)]),
        )

    def join(self, parts: list[StateSummary]) -> StateSummary:
        joined, chances = concatenate(parts), [part.chances for part in parts]
        return joined if self.keeps_draws else replace(joined, chances=np.sum(chances, axis=0))

    def states_table(self, summary: StateSummary, values: np.ndarray) -> pd.DataFrame:
        """The marked individuals in each state; then how many would be seen, and what is derived for each step."""
        model, name = self.model, self.model.observations[0].name
        series = state_series(model, self.groups, summary.counts)
        series["all", f"{name} (expected)"] = summary.caught
        series["all", f"{name} (observed)"] = np.tile(self.study.caught, (2, 1))
        for name, expr in model.derived_by("step").items():
            for group, means in group_means(model, values, expr, self.groups).items():
                series[group, name + SUFFIX * (name in model.states)] = means
        return series_table(model, np.arange(self.study.occasions), series)

    def agents_table(self, summary: StateSummary, values: np.ndarray, notes: list[str]) -> pd.DataFrame:
        """For each row: its derived quantities, then its chance of each state from its first capture on."""
        model, study, steps = self.model, self.study, np.arange(self.study.occasions)
        shown = (study.first[:, None] <= steps) & (steps <= study.end[:, None])
        if shown.sum() * len(model.states) > MAX_AGENT_ROWS:
            shown = steps == study.end[:, None]
            notes.append("To keep agents.csv small, it gives each individual's state on its last occasion only.")
        row, state, step = np.nonzero(np.repeat(shown[:, None], len(model.states), axis=1))
        figures = {key: array[self.of_row[row], step, state] for key, array in self._chances(summary).items()}
        times = np.array(model.clock.labels(steps), object)[step]
        derived = {name: describe_by_agent(model, values, expr) for name, expr in model.derived_by("agent").items()}
        parts = [pd.DataFrame({"name": name, "time": None, **own}) for name, own in derived.items()]
        parts.append(pd.DataFrame({"name": np.array(model.states)[state], "time": times, **figures}, index=row))
        table = pd.concat(parts).sort_index(kind="stable")
        table.insert(0, "id", model.population.ids[table.index])
        return table.reset_index(drop=True)

    def _chances(self, summary: StateSummary) -> dict[str, np.ndarray]:
        if self.keeps_draws:
            return describe(summary.chances)
        mean, square = summary.chances / len(summary.counts)
        unknown = np.full(mean.shape, np.nan)
        return {"mean": mean, "sd": np.sqrt(np.maximum(square - mean**2, 0)), **dict.fromkeys(QUANTILES, unknown)}
