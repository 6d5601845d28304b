"""Forward runs, of a model of counts or of a capture study."""

from __future__ import annotations

import numpy as np
import pandas as pd

from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.workflows.simulate import counts, histories
from headcount.workflows.simulate.batches import PRIOR_RUNS


def simulate(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Executor
) -> pd.DataFrame:
    """A row for each run and step."""
    simulate_batches = counts.simulate_batches if model.captures is None else histories.simulate_batches
    batches = simulate_batches(model, steps, runs, mean_field, seed, executor)
    columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    runs, length = columns[model.states[0]].shape
    table = {"run": np.repeat(np.arange(runs), length), "step": np.tile(np.arange(length), runs)}
    table["time"] = np.tile(model.clock.labels(np.arange(length)), runs)
    return pd.DataFrame(table | {name: column.ravel() for name, column in columns.items()})


def prior_predictive(model: Model, seed: int, notes: list[str]) -> dict[str, np.ndarray]:
    """[run, step] for each observation and each state. Runs that meet an impossible probability are left out."""
    prior_runs = counts.prior_runs if model.captures is None else histories.prior_runs
    runs, failures = [], []
    for run in prior_runs(model, generator(seed, "prior predictive")):
        try:
            runs.append(run())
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
