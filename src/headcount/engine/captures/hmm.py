"""One marked individual as a hidden Markov model, with its probabilities as arrays.

With z_t its compartment and y_t its code on occasion t, and f the occasion of its first capture,

    P(z_f = j) = delta_f[j]                      initial
    P(z_t = j | z_(t-1) = i) = Gamma_t[i, j]     transition
    P(y_t = y | z_t = j) = P_t[state of j, y]    detection

The Cormack-Jolly-Seber model has the states alive and dead, Gamma = [[phi, 1 - phi], [0, 1]] and P[alive, 1] = p
(Hooten, Wikle and Schwob, 2020, equations 1 and 2). A state with stays has several compartments. Individuals who agree
on every covariate in use have one covariate *pattern*, and so the same probabilities.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.agents.population import label_rows
from headcount.model.checks import ROUNDING
from headcount.model.flowchart import Arrow
from headcount.model.formulas.evaluate import Lookup, evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Series, Tally, call, find
from headcount.model.kinds.histories import histories_of
from headcount.process.cohorts import Cohorts, distinctions

_CODE = Series("report")


@dataclass(frozen=True)
class Probabilities:
    """The first axes are [run, step, pattern], and each has length 1 if nothing varies along it.

    `initial` and `transition` end in [arrow], and `detection` in [state, code].
    """

    initial: np.ndarray
    transition: np.ndarray
    detection: np.ndarray


def at(table: np.ndarray, run: Any, step: Any, pattern: Any, *more: Any) -> np.ndarray:
    """Index one of the `Probabilities`."""
    places = [np.minimum(index, length - 1) for index, length in zip((run, step, pattern), table.shape, strict=False)]
    return table[*places, *more]


def covariate_patterns(model: Model, *exprs: Expr) -> Cohorts:
    """The rows of the population, grouped by their values of the covariates in these expressions."""
    return Cohorts(model, label_rows(list(map(model.covariate, find(Covariate, *exprs))), len(model.population.counts)))


class HiddenMarkov:
    """The rules for one individual, over so many steps. Those of one pattern have the same chances."""

    def __init__(self, model: Model, steps: int) -> None:
        self.model, self.steps = model.reaching(steps - 1), steps
        self.code_count = histories_of(model).code_count
        self.patterns = covariate_patterns(model, *distinctions(model))
        self.chart = chart = self.model.flowchart
        self.state_of = chart.membership.argmax(axis=1)
        self.start_ends, self.move_ends = _ends(chart.start), _ends(chart.steps)
        self._detection = call("exp", model.observations[0].distribution.log_density(_CODE))
        # The observation seldom uses every covariate, so it is worked out once for the patterns that it treats alike.
        seen, covariates = covariate_patterns(model, self._detection), find(Covariate, self._detection)
        self._seen_like = seen.of_row[self.patterns.first_row]
        self._seen_leaves: dict[Expr, np.ndarray] = {leaf: seen.covariate(leaf)[:, None, None] for leaf in covariates}
        # Values have the axes [run, step, pattern, state, code].
        self._leaves: dict[Expr, np.ndarray] = {_CODE: np.arange(float(self.code_count))}
        for leaf in find(Series, *self.model.dynamics):
            self._leaves[leaf] = model.reports.series(leaf, steps - 1).reshape(-1, 1, 1, 1)
        for covariate in find(Covariate, *self.model.dynamics):
            self._leaves[covariate] = self.patterns.covariate(covariate).reshape(-1, 1, 1)
        for state in model.states:
            self._leaves[Tally("count", state)] = (np.array(model.states) == state).astype(float)[:, None]

    @property
    def numbers_per_run(self) -> int:
        """The most that the chances of one run can hold."""
        return self.steps * len(self.patterns) * (len(self.chart.steps) + len(self.model.states) * self.code_count)

    def chances(self, values: np.ndarray) -> Probabilities:
        parameter = self.model.parameters.lookup(values[:, None, None, None, None])

        def lookup(leaf: Expr) -> Any:
            return self._leaves[leaf] if leaf in self._leaves else parameter(leaf)

        def seen_lookup(leaf: Expr) -> Any:
            return self._seen_leaves[leaf] if leaf in self._seen_leaves else lookup(leaf)

        every = np.ones((1, 1, 1, len(self.model.states), self.code_count))
        codes = np.multiply(evaluate(self._detection, seen_lookup), every, order="C")
        start, moves = (_stack(arrows, lookup) for arrows in (self.chart.start, self.chart.steps))
        return Probabilities(start, moves, codes.take(self._seen_like, axis=2) if codes.shape[2] > 1 else codes)

    def initial(self, chances: Probabilities) -> np.ndarray:
        """[run, step, pattern, compartment] at a first capture."""
        return self._matrices(chances.initial, self.start_ends)[..., 0, :]

    def transition(self, chances: Probabilities, step: int) -> np.ndarray:
        """[run, 1, pattern, from, to] on entering that step."""
        step = min(step, chances.transition.shape[1] - 1)
        return self._matrices(chances.transition[:, step : step + 1], self.move_ends)

    def _matrices(self, table: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """A row of chances that make no sense is NaN."""
        size = len(self.chart)
        matrices = np.zeros((*table.shape[:-1], size, size))
        for arrow, (source, target) in enumerate(ends):
            matrices[..., source, target] += np.where(table[..., arrow] >= 0, table[..., arrow], np.nan)
        staying = 1 - matrices @ np.ones(size)
        matrices[..., np.arange(size), np.arange(size)] += np.maximum(staying, 0)
        matrices[~(staying >= -ROUNDING)] = np.nan
        return matrices


def _ends(arrows: Sequence[Arrow]) -> np.ndarray:
    return np.array([(arrow.source, arrow.target) for arrow in arrows], np.int64).reshape(-1, 2)


def _stack(arrows: Sequence[Arrow], lookup: Lookup) -> np.ndarray:
    values = [evaluate(arrow.probability, lookup) for arrow in arrows]
    table = np.empty((*np.broadcast_shapes((1, 1, 1, 1, 1), *map(np.shape, values))[:4], len(arrows)))
    for arrow, value in enumerate(values):
        table[..., arrow : arrow + 1] = value
    return table[:, :, :, 0]
