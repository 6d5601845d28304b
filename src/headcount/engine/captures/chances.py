"""A model of capture histories as arrays: one individual's chance of each move, and of each code."""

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
class Chances:
    """The first axes are [run, step, kind], and each has length 1 if nothing varies along it.

    `start` and `moves` end in [arrow], and `codes` in [state, code].
    """

    start: np.ndarray
    moves: np.ndarray
    codes: np.ndarray


def at(table: np.ndarray, run: Any, step: Any, kind: Any, *more: Any) -> np.ndarray:
    """Index one of the `Chances`."""
    places = [np.minimum(index, length - 1) for index, length in zip((run, step, kind), table.shape, strict=False)]
    return table[*places, *more]


class Individual:
    """The rules for one individual, over so many steps. Those of one kind have the same chances."""

    def __init__(self, model: Model, steps: int) -> None:
        self.model, self.steps = model.reaching(steps - 1), steps
        self.code_count = histories_of(model).code_count
        covariates = distinctions(model)
        self.kinds = Cohorts(model, label_rows(list(map(model.covariate, covariates)), len(model.population.counts)))
        self.chart = chart = self.model.flowchart
        self.state_of = chart.membership.argmax(axis=1)
        self.start_ends, self.move_ends = _ends(chart.start), _ends(chart.steps)
        self._chance_of_code = call("exp", model.observations[0].distribution.log_density(_CODE))
        # The observation seldom uses every covariate, so it is worked out once for the kinds that it treats alike.
        seen_by = find(Covariate, self._chance_of_code)
        self._seen_like = label_rows(list(map(self.kinds.covariate, seen_by)), len(self.kinds))
        examples = np.unique(self._seen_like, return_index=True)[1]
        self._seen_leaves: dict[Expr, np.ndarray] = {
            covariate: self.kinds.covariate(covariate)[examples, None, None] for covariate in seen_by
        }
        # Values have the axes [run, step, kind, state, code].
        self._leaves: dict[Expr, np.ndarray] = {_CODE: np.arange(float(self.code_count))}
        for leaf in find(Series, *self.model.dynamics):
            self._leaves[leaf] = model.reports.series(leaf, steps - 1).reshape(-1, 1, 1, 1)
        for covariate in find(Covariate, *self.model.dynamics):
            self._leaves[covariate] = self.kinds.covariate(covariate).reshape(-1, 1, 1)
        for state in model.states:
            self._leaves[Tally("count", state)] = (np.array(model.states) == state).astype(float)[:, None]

    @property
    def numbers_per_run(self) -> int:
        """The most that the chances of one run can hold."""
        return self.steps * len(self.kinds) * (len(self.chart.steps) + len(self.model.states) * self.code_count)

    def chances(self, values: np.ndarray) -> Chances:
        parameter = self.model.parameters.lookup(values[:, None, None, None, None])

        def lookup(leaf: Expr) -> Any:
            return self._leaves[leaf] if leaf in self._leaves else parameter(leaf)

        def seen_lookup(leaf: Expr) -> Any:
            return self._seen_leaves[leaf] if leaf in self._seen_leaves else lookup(leaf)

        every = np.ones((1, 1, 1, len(self.model.states), self.code_count))
        codes = np.multiply(evaluate(self._chance_of_code, seen_lookup), every, order="C")
        start, moves = (_stack(arrows, lookup) for arrows in (self.chart.start, self.chart.steps))
        return Chances(start, moves, codes.take(self._seen_like, axis=2) if codes.shape[2] > 1 else codes)

    def starting(self, chances: Chances) -> np.ndarray:
        """[run, step, kind, compartment] at a first capture."""
        return self._matrices(chances.start, self.start_ends)[..., 0, :]

    def moving(self, chances: Chances, step: int) -> np.ndarray:
        """[run, 1, kind, from, to] on entering that step."""
        step = min(step, chances.moves.shape[1] - 1)
        return self._matrices(chances.moves[:, step : step + 1], self.move_ends)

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
