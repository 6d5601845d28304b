"""Forward runs of a capture study: the real individuals are marked when they were, and then left to the model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from headcount.engine.captures.chances import Individual, at
from headcount.engine.captures.releases import alike_releases, describe_nonsense, replicate
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.kinds.histories import histories_of
from headcount.tables.histories.occasions import MAX_OCCASIONS, UNSURVEYED
from headcount.workflows.simulate.base import Batch, ForwardRuns


class CaptureStudy(ForwardRuns):
    max_steps = MAX_OCCASIONS

    def __init__(self, model: Model, last_step: int, mean_field: bool = False) -> None:
        super().__init__(model, last_step, mean_field)
        self.captures, self.individual = histories_of(model).captures, Individual(model, last_step + 1)
        self.rows, self.counts = alike_releases(self.individual, self.captures)

    def prepare(self, runs: int, workers: int) -> int:
        return self.individual.numbers_per_run + self.model.population.size * self.individual.steps

    def batch(self, values: np.ndarray, seed: int, first: int) -> Batch:
        return self.expect(values) if self.mean_field else self.run(values, generator(seed, "runs", first))

    def one_by_one(self, values: np.ndarray, rng: np.random.Generator) -> list[Callable[[], Batch]]:
        return [partial(self.run, row[None], rng) for row in values]

    def run(self, values: np.ndarray, rng: np.random.Generator) -> Batch:
        """[run, step]: the marked individuals in each state, and those caught, first captures included."""
        again = replicate(self.individual, self.captures, self.rows, self.counts, values, rng)
        marks = {state: again.states == number for number, state in enumerate(self.model.states)}
        marks[self.model.observations[0].name] = again.captures.codes > 0
        return {name: again.totals(len(values), mark).astype(np.int64) for name, mark in marks.items()}

    def expect(self, values: np.ndarray) -> Batch:
        """The means of `run`."""
        individual, captures, rows = self.individual, self.captures, self.rows
        chances, runs, kind = individual.chances(values), np.arange(len(values))[:, None], individual.kinds.of_row[rows]
        starting, released = individual.starting(chances), ~captures.never_released[rows, None]
        held, found = np.zeros((len(values), len(rows), len(individual.chart))), []
        for step in range(individual.steps):
            real = step < captures.occasions
            matrices = at(individual.moving(chances, step), runs, 0, kind)
            moved = self._times(held[..., None], matrices, values, step).sum(axis=2)
            unseen = at(chances.codes, runs, step, kind)[..., individual.state_of, 0]
            seen = self._times(moved, 1 - unseen, values, step, "observations")
            if real:
                seen *= captures.codes[rows, step, None] != UNSURVEYED
            marked = (self.counts * (captures.first[rows] == step))[:, None]
            new = self._times(marked, at(starting, runs, step, kind), values, step, "initial")
            states = (moved + new).sum(axis=1) @ individual.chart.membership
            found.append(np.column_stack([states, (seen + new).sum(axis=(1, 2))]))
            held = moved - seen * (captures.loss_rate[step] if real else 0) + new * released
        return dict(zip([*self.model.states, self.model.observations[0].name], np.array(found).T, strict=True))

    def _times(
        self, numbers: np.ndarray, chances: np.ndarray, values: np.ndarray, step: int, section: str = "transitions"
    ) -> np.ndarray:
        product = np.where(numbers > 0, numbers * chances, 0)
        for run in np.argwhere(np.isnan(product))[:1, 0]:
            raise InputError(describe_nonsense(self.individual, values[run], step, section))
        return product
