"""Forward runs of a capture study: the real individuals are marked when they were, and then left to the model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.engine.chances import Individual, at
from headcount.engine.executor import Executor
from headcount.engine.releases import alike_releases, describe_nonsense, replicate
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model import Model
from headcount.tables.histories_occasions import MAX_OCCASIONS, UNSURVEYED

MAX_ROWS, NUMBERS_PER_TASK, RUNS_PER_TASK, PRIOR_RUNS = 100_000_000, 2_000_000, 256, 300


class Study:
    def __init__(self, model: Model, steps: int) -> None:
        assert model.captures is not None
        self.model, self.captures, self.individual = model, model.captures, Individual(model, steps)
        self.rows, self.counts = alike_releases(self.individual, self.captures)

    def run(self, values: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """[run, step]: the marked individuals in each state, and those caught, first captures included."""
        again = replicate(self.individual, self.captures, self.rows, self.counts, values, rng)
        marks = {state: again.states == number for number, state in enumerate(self.model.states)}
        marks[self.model.observations[0].name] = again.captures.codes > 0
        return {name: again.totals(len(values), mark).astype(np.int64) for name, mark in marks.items()}

    def expect(self, values: np.ndarray) -> dict[str, np.ndarray]:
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


def simulate_histories(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Executor
) -> pd.DataFrame:
    length = whole_number("steps", model.reports.last_step if steps is None else steps, 0, MAX_OCCASIONS) + 1
    runs, study = whole_number("runs", runs, 1, MAX_ROWS // length), Study(model, length)
    numbers = study.individual.numbers_per_run + model.population.size * length
    size = int(np.clip(NUMBERS_PER_TASK // numbers, 1, RUNS_PER_TASK))
    tasks = [(seed, first, min(size, runs - first), mean_field) for first in range(0, runs, size)]
    parts, every = executor.map(_simulate_some, study, tasks), np.arange(length)
    columns = {"run": np.repeat(np.arange(runs), length), "step": np.tile(every, runs)}
    columns["time"] = np.tile(model.clock.labels(every), runs)
    return pd.DataFrame(columns | {name: np.concatenate([part[name] for part in parts]).ravel() for name in parts[0]})


def _simulate_some(study: Study, task: tuple[int, int, int, bool]) -> dict[str, np.ndarray]:
    seed, first, runs, mean_field = task
    values = study.model.parameters.draw(generator(seed, "prior", first), runs)
    return study.expect(values) if mean_field else study.run(values, generator(seed, "runs", first))


def prior_histories(model: Model, seed: int, notes: list[str]) -> dict[str, np.ndarray]:
    """The prior predictive, with the observation first. Runs that meet an impossible probability are left out."""
    study, rng = Study(model, model.reports.last_step + 1), generator(seed, "prior predictive")
    runs, failures = [], []
    for values in model.parameters.draw(rng, PRIOR_RUNS):
        try:
            runs.append(study.run(values[None], rng))
        except InputError as error:
            failures.append(error)
    if not runs:
        raise failures[0]
    if failures:
        notes.append(f"{len(failures)} of {PRIOR_RUNS} runs from the prior are not drawn. The first: {failures[0]}")
    return {name: np.vstack([run[name] for run in runs]) for name in (model.observations[0].name, *model.states)}
