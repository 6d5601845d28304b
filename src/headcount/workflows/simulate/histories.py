"""Forward runs of a capture study: the real individuals are marked when they were, and then left to the model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from headcount.arguments import whole_number
from headcount.engine.captures.chances import Individual, at
from headcount.engine.captures.releases import alike_releases, describe_nonsense, replicate
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.tables.histories.occasions import MAX_OCCASIONS, UNSURVEYED
from headcount.workflows.simulate.batches import MAX_ROWS, PRIOR_RUNS, Batch, split_runs


class CaptureStudy:
    def __init__(self, model: Model, steps: int) -> None:
        assert model.captures is not None
        self.model, self.captures, self.individual = model, model.captures, Individual(model, steps)
        self.rows, self.counts = alike_releases(self.individual, self.captures)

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
        starting, never_released = individual.starting(chances), captures.lost & (captures.last == captures.first)
        losses = captures.by_step(captures.last, captures.lost & ~never_released) / np.maximum(captures.recaptured, 1)
        held, found = np.zeros((len(values), len(rows), len(individual.chart))), []
        for step in range(individual.steps):
            real = step < captures.occasions
            moved = self._times(held[..., None], at(individual.moving(chances, step), runs, 0, kind), values, step).sum(
                2
            )
            unseen = at(chances.codes, runs, step, kind)[..., individual.state_of, 0]
            seen = self._times(moved, 1 - unseen, values, step, "observations")
            if real:
                seen *= captures.codes[rows, step, None] != UNSURVEYED
            marked = (self.counts * (captures.first[rows] == step))[:, None]
            new = self._times(marked, at(starting, runs, step, kind), values, step, "initial")
            states = (moved + new).sum(axis=1) @ individual.chart.membership
            found.append(np.column_stack([states, (seen + new).sum(axis=(1, 2))]))
            held = moved - seen * (losses[step] if real else 0) + new * ~never_released[rows, None]
        return dict(zip([*self.model.states, self.model.observations[0].name], np.array(found).T, strict=True))

    def _times(
        self, numbers: np.ndarray, chances: np.ndarray, values: np.ndarray, step: int, section: str = "transitions"
    ) -> np.ndarray:
        product = np.where(numbers > 0, numbers * chances, 0)
        for run in np.argwhere(np.isnan(product))[:1, 0]:
            raise InputError(describe_nonsense(self.individual, values[run], step, section))
        return product


def simulate_batches(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Executor
) -> list[Batch]:
    length = whole_number("steps", model.reports.last_step if steps is None else steps, 0, MAX_OCCASIONS) + 1
    runs, study = whole_number("runs", runs, 1, MAX_ROWS // length), CaptureStudy(model, length)
    numbers = study.individual.numbers_per_run + model.population.size * length
    return executor.map(_simulate_some, study, [(seed, *batch, mean_field) for batch in split_runs(runs, numbers)])


def _simulate_some(study: CaptureStudy, task: tuple[int, int, int, bool]) -> Batch:
    seed, first, runs, mean_field = task
    values = study.model.parameters.draw(generator(seed, "prior", first), runs)
    return study.expect(values) if mean_field else study.run(values, generator(seed, "runs", first))


def prior_runs(model: Model, rng: np.random.Generator) -> list[Callable[[], Batch]]:
    study = CaptureStudy(model, model.reports.last_step + 1)
    return [partial(study.run, values[None], rng) for values in model.parameters.draw(rng, PRIOR_RUNS)]
