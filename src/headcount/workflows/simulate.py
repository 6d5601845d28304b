"""Forward runs as a table."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.engine.executor import Threads
from headcount.engine.faults import describe_values
from headcount.engine.memory import footprint, require_memory
from headcount.engine.paths import path_width
from headcount.engine.simulator import Simulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.workflows.simulate_histories import simulate_histories

DEFAULT_STEPS, MAX_ROWS = 100, 100_000_000
NUMBERS_PER_TASK, RUNS_PER_TASK = 2_000_000, 256
# Laying a model out can take longer than running it, so the latest is kept for the next call, unless it is large.
_KEEPING, MOST_ROWS_KEPT = (lru_cache(maxsize=1)(footprint), lru_cache(maxsize=1)(Simulator)), 10_000


def simulate(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Threads
) -> pd.DataFrame:
    if model.captures is not None:
        return simulate_histories(model, steps, runs, mean_field, seed, executor)
    last_step = whole_number(
        "steps", (model.reports.last_step or DEFAULT_STEPS) if steps is None else steps, 0, MAX_STEPS
    )
    runs = whole_number("runs", runs, 1, MAX_ROWS // (last_step + 1))
    measure, build = _KEEPING if len(model.population.counts) <= MOST_ROWS_KEPT else (footprint, Simulator)
    needs = measure(model.reaching(last_step), mean_field=mean_field)
    require_memory(
        needs.simulating(last_step, runs, executor.workers),
        f"{model.name}: {runs:,} run{'s' * (runs > 1)} of {last_step:,} steps",
        "Use fewer --runs, --steps or --workers, or round the covariates so that more agents are alike.",
    )
    simulator = build(model, last_step, mean_field)
    width = max(path_width(simulator.cohorts), len(simulator.layout.rows), 1)
    size = int(np.clip(NUMBERS_PER_TASK // ((last_step + 1) * width), 1, RUNS_PER_TASK))
    tasks = [(seed, first, min(size, runs - first)) for first in range(0, runs, size)]
    parts = executor.map(_simulate_some, simulator, tasks)
    numbers = np.arange(last_step + 1)
    columns = {"run": np.repeat(np.arange(runs), len(numbers)), "step": np.tile(numbers, runs)}
    columns["time"] = np.tile(model.clock.labels(numbers), runs)
    return pd.DataFrame(columns | {name: np.concatenate([part[name] for part in parts]).ravel() for name in parts[0]})


def _simulate_some(simulator: Simulator, task: tuple[int, int, int]) -> dict[str, np.ndarray]:
    seed, first, runs = task
    model, mean_field = simulator.model, simulator.mean_field
    values = model.parameters.draw(generator(seed, "prior", first), runs)
    paths = simulator.run(values, run_seeds(generator(seed, "runs", first), runs))
    counts = paths.counts.sum(axis=2).astype(float if mean_field else np.int64)
    columns = {state: counts[..., index] for index, state in enumerate(model.states)}
    columns |= {drift.name: paths.drift[..., index] for index, drift in enumerate(model.drifting)}
    for observation in model.observations:
        rng = None if mean_field else generator(seed, "reports", first, observation.name)
        reports = draw_reports(paths, observation, rng)
        for run, step in np.argwhere(np.isnan(reports))[:1]:
            raise InputError(
                f"{model.name}: {observation.key}: at step {step} ({model.clock.label(step)})"
                f"{describe_values(simulator.cohorts, values[run].tolist())}, the arguments make no distribution: "
                f"{observation.distribution.requirement}."
            )
        whole = not (mean_field or observation.only_a_weight or observation.distribution.family.continuous)
        columns[observation.name] = reports.astype(np.int64) if whole else reports
    return columns
