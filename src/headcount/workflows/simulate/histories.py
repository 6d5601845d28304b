"""Forward runs of a capture study: the real individuals are marked when they were, and then left to the model."""

from __future__ import annotations

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov, at
from headcount.engine.captures.simulation import alike_releases, describe_invalid, replicate
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model.kinds.histories import histories_of
from headcount.tables.histories.occasions import MAX_OCCASIONS, UNSURVEYED
from headcount.workflows.simulate.base import Batch, ForwardRuns


class CaptureStudy(ForwardRuns):
    max_steps = MAX_OCCASIONS

    def prepare(self, runs: int, workers: int) -> int:
        self.captures, self.individual = histories_of(self.model).captures, HiddenMarkov(self.model, self.last_step + 1)
        self.rows, self.counts = alike_releases(self.individual, self.captures)
        return self.individual.numbers_per_run + self.model.population.size * self.individual.steps

    def batch(self, values: np.ndarray, seed: int, first: int) -> Batch:
        """The marked individuals in each state, and those caught, first captures included."""
        if self.mean_field:
            return self._expected(values)
        rng = generator(seed, "runs", first)
        again = replicate(self.individual, self.captures, self.rows, self.counts, values, rng)
        marks = {state: again.states == number for number, state in enumerate(self.model.states)}
        marks[self.model.observations[0].name] = again.captures.codes > 0
        return {name: again.totals(len(values), mark).astype(np.int64) for name, mark in marks.items()}

    def _expected(self, values: np.ndarray) -> Batch:
        individual, captures, rows = self.individual, self.captures, self.rows
        chances, runs = individual.chances(values), np.arange(len(values))[:, None]
        pattern = individual.patterns.of_row[rows]
        initial, released = individual.initial(chances), ~captures.never_released[rows, None]
        held, found = np.zeros((len(values), len(rows), len(individual.chart))), []
        for step in range(individual.steps):
            real = step < captures.occasions
            matrices = at(individual.transition(chances, step), runs, 0, pattern)
            moved = self._times(held[..., None], matrices, values, step).sum(axis=2)
            unseen = at(chances.detection, runs, step, pattern)[..., individual.state_of, 0]
            seen = self._times(moved, 1 - unseen, values, step, "observations")
            if real:
                seen *= captures.codes[rows, step, None] != UNSURVEYED
            marked = (self.counts * (captures.first[rows] == step))[:, None]
            new = self._times(marked, at(initial, runs, step, pattern), values, step, "initial")
            states = (moved + new).sum(axis=1) @ individual.chart.membership
            found.append(np.column_stack([states, (seen + new).sum(axis=(1, 2))]))
            held = moved - seen * (captures.loss_rate[step] if real else 0) + new * released
        return dict(zip([*self.model.states, self.model.observations[0].name], np.array(found).T, strict=True))

    def _times(
        self, numbers: np.ndarray, chances: np.ndarray, values: np.ndarray, step: int, section: str = "transitions"
    ) -> np.ndarray:
        product = np.where(numbers > 0, numbers * chances, 0)
        for run in np.argwhere(np.isnan(product))[:1, 0]:
            raise InputError(describe_invalid(self.individual, values[run], step, section))
        return product
