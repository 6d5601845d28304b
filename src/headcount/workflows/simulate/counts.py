"""Forward runs of a model of counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from headcount.arguments import whole_number
from headcount.engine.faults import describe_values
from headcount.engine.memory import footprint, require_memory
from headcount.engine.paths import path_width
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.clock import MAX_STEPS
from headcount.parallel.executor import Executor
from headcount.workflows.simulate.batches import DEFAULT_STEPS, MAX_ROWS, PRIOR_RUNS, Batch, split_runs

# Laying a model out can take longer than running it, so the latest is kept for the next call, unless it is large.
_KEEPING, MOST_ROWS_KEPT = (lru_cache(maxsize=1)(footprint), lru_cache(maxsize=1)(ForwardSimulator)), 10_000


def simulate_batches(
    model: Model, steps: int | None, runs: int, mean_field: bool, seed: int, executor: Executor
) -> list[Batch]:
    last_step = whole_number(
        "steps", (model.reports.last_step or DEFAULT_STEPS) if steps is None else steps, 0, MAX_STEPS
    )
    runs = whole_number("runs", runs, 1, MAX_ROWS // (last_step + 1))
    measure, build = _KEEPING if len(model.population.counts) <= MOST_ROWS_KEPT else (footprint, ForwardSimulator)
    needs = measure(model.reaching(last_step), mean_field=mean_field)
    require_memory(
        needs.simulating(last_step, runs, executor.workers),
        f"{model.name}: {runs:,} run{'s' * (runs > 1)} of {last_step:,} steps",
        "Use fewer --runs, --steps or --workers, or round the covariates so that more agents are alike.",
    )
    simulator = build(model, last_step, mean_field)
    width = max(path_width(simulator.cohorts), len(simulator.layout.rows), 1)
    tasks = [(seed, *batch) for batch in split_runs(runs, (last_step + 1) * width)]
    return executor.map(_simulate_some, simulator, tasks)


def _simulate_some(simulator: ForwardSimulator, task: tuple[int, int, int]) -> Batch:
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


def prior_runs(model: Model, rng: np.random.Generator) -> list[Callable[[], Batch]]:
    steps = model.reports.last_step or DEFAULT_STEPS
    needed = footprint(model).simulating(steps, PRIOR_RUNS)
    require_memory(needed, f"{model.name}: drawing from the prior", "Lengthen [time] step, or use less of the data.")
    simulator = ForwardSimulator(model, steps)

    def run(values: np.ndarray, seed: np.ndarray) -> Batch:
        paths = simulator.run(values[None], seed[None])
        reports = {item.name: draw_reports(paths, item, rng) for item in model.observations}
        return reports | dict(zip(model.states, np.moveaxis(paths.counts.sum(axis=2), -1, 0), strict=True))

    pairs = zip(model.parameters.draw(rng, PRIOR_RUNS), run_seeds(rng, PRIOR_RUNS), strict=True)
    return [partial(run, values, seed) for values, seed in pairs]
