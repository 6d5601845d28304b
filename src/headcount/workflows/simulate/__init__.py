"""Forward runs, as a table or for the prior predictive."""

from __future__ import annotations

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.results.summaries import concatenate
from headcount.workflows.kinds import serving
from headcount.workflows.simulate.base import Batch, ForwardRuns, usual_steps

MAX_ROWS = 100_000_000
# Judgements. The first trades time against smooth bands. The others trade memory against the overhead of a task; a
# task's first run is part of its seed, so they change the draws but not their distribution.
PRIOR_RUNS, NUMBERS_PER_TASK, RUNS_PER_TASK = 300, 2_000_000, 256


def simulate(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Executor
) -> pd.DataFrame:
    """A row for each run and step."""
    kind: type[ForwardRuns] = serving(model, "simulate")
    length = whole_number("steps", usual_steps(model) if steps is None else steps, 0, kind.max_steps) + 1
    runs, source = whole_number("runs", runs, 1, MAX_ROWS // length), kind(model, length - 1, mean_field)
    size = int(np.clip(NUMBERS_PER_TASK // source.prepare(runs, executor.workers), 1, RUNS_PER_TASK))
    batches = executor.map(_run_batch, source, [(seed, at, min(size, runs - at)) for at in range(0, runs, size)])
    table = {"run": np.repeat(np.arange(runs), length), "step": np.tile(np.arange(length), runs)}
    table["time"] = np.tile(model.clock.labels(np.arange(length)), runs)
    return pd.DataFrame(table | {name: column.ravel() for name, column in concatenate(batches).items()})


def _run_batch(source: ForwardRuns, task: tuple[int, int, int]) -> Batch:
    seed, first, runs = task
    return source.batch(source.model.parameters.draw(generator(seed, "prior", first), runs), seed, first)


def prior_predictive(model: Model, seed: int, notes: list[str]) -> dict[str, np.ndarray]:
    """[run, step] for each observation and each state. Runs that meet an impossible probability are left out."""
    source, runs, failures = serving(model, "simulate")(model, usual_steps(model), for_prior=True), [], []
    source.prepare(PRIOR_RUNS, 1)
    for run in range(PRIOR_RUNS):
        try:
            runs.append(_run_batch(source, (seed, run, 1)))
        except InputError as error:
            failures.append(error)
    if not runs:
        raise failures[0]
    if failures:
        notes.append(
            f"{len(failures)} of {PRIOR_RUNS} runs from the prior failed and are not drawn. The first: {failures[0]}"
        )
    names = [*(item.name for item in model.observations), *model.states]
    return {name: np.vstack([run[name] for run in runs]) for name in names}
