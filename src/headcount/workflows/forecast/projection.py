"""Many runs from an origin, boiled down to the series that are reported."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from headcount.engine.faults import describe_fault
from headcount.engine.memory import MAX_BYTES
from headcount.engine.paths import path_width
from headcount.engine.progress import Progress
from headcount.engine.scenarios.worlds import Worlds
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.model.scenario_model import ScenarioModel
from headcount.model.scenarios import BASELINE, Scenario
from headcount.parallel.executor import Executor
from headcount.results.forecasting.predictions import Predictions, Series, read_predictions, series_count
from headcount.workflows.forecast.origins import Origin

# They size the tasks, whose first run keys their draws. So they change the draws, but not their distribution.
NUMBERS_PER_TASK, RUNS_PER_TASK, TASKS_AT_ONCE = 2_000_000, 125, 8
# More than this share of the runs cannot be left out without bending the result. A judgement: it is one tail of a 90%
# interval.
MOST_LOST = 0.05


@dataclass(frozen=True)
class Projection:
    """For the baseline and each scenario, each series as [run, step]. A run is the same run in them all."""

    steps: np.ndarray
    worlds: dict[str, Predictions]
    runs: int
    warnings: list[str]


@dataclass(frozen=True)
class Effort:
    """How many runs to make, from what seed, and where."""

    runs: int
    seed: int
    executor: Executor
    progress: Progress


@dataclass(frozen=True)
class _Job:
    origin: Origin
    worlds: Worlds
    steps: np.ndarray
    due: Mapping[str, np.ndarray]
    runs: int
    seed: int


def project(
    origin: Origin, scenarios: Sequence[Scenario], last_step: int, due: Mapping[str, np.ndarray], effort: Effort
) -> Projection:
    """`due` gives the steps at which each observation is reported."""
    fitted, runs = origin.cohorts.model, effort.runs
    model = ScenarioModel(fitted, scenarios, last_step)
    worlds = Worlds(model, origin.cohorts, last_step, origin.mean_field)
    origin.require(worlds)
    steps = np.arange(min([fitted.reports.last_step + 1, *(item.first for item in scenarios)]), last_step + 1)
    numbers = (last_step + 1) * max(path_width(worlds.cohorts), len(worlds.cohorts) * len(model.flowchart))
    needed = 8 * max(2 * runs * len(steps) * series_count(worlds.cohorts) * (len(scenarios) + 1), 6 * numbers)
    if needed > MAX_BYTES:
        raise InputError(f"this forecast would need {needed / 2**30:,.0f} GB. Use fewer --steps, --runs or scenarios.")
    size = int(np.clip(NUMBERS_PER_TASK // numbers, 1, RUNS_PER_TASK))
    job, tasks = _Job(origin, worlds, steps, due, runs, effort.seed), [(at, size) for at in range(0, runs, size)]
    parts = []
    for first in range(0, len(tasks), TASKS_AT_ONCE):
        effort.progress("Running on", first / len(tasks), "")
        parts += effort.executor.map(_run_some, job, tasks[first : first + TASKS_AT_ONCE])
    names, faults = [BASELINE, *(item.name for item in scenarios)], np.concatenate([part[1] for part in parts], axis=1)
    warnings = [f"The scenario {name!r} changes nothing that the model uses after its start." for name in model.unfelt]
    warnings += _lost_runs(worlds, names, faults)
    sound = ~faults[..., 1].any(axis=0)

    def joined(world: int) -> dict[Series, np.ndarray]:
        keys = list(parts[0][0][world])
        return {key: np.concatenate([part[0][world].pop(key) for part in parts])[sound] for key in keys}

    return Projection(steps, {name: joined(world) for world, name in enumerate(names)}, int(sound.sum()), warnings)


def _run_some(job: _Job, task: tuple[int, int]) -> tuple[list[Predictions], np.ndarray]:
    """Each world's series, and the faults as [world, run, 2]."""
    first, size = task
    pasts = job.origin.pasts((np.arange(first, min(first + size, job.runs)) + 0.5) / job.runs)
    by_world, faults, baseline = list[Predictions](), [], None
    for world in job.worlds.run(pasts, generator(job.seed, "forecast", first)):
        rng = generator(job.seed, "forecast reports", first)
        by_world.append(read_predictions(world.paths, job.steps, job.due, rng, baseline))
        baseline = baseline or (world.paths, by_world[0])
        faults.append(world.faults)
    return by_world, np.array(faults)


def _lost_runs(worlds: Worlds, names: list[str], faults: np.ndarray) -> list[str]:
    lost, runs = int(faults[..., 1].any(axis=0).sum()), faults.shape[1]
    if not lost:
        return []
    world, run = np.argwhere(faults[..., 1])[0]
    step, mark = faults[world, run].astype(int)
    where = f"on {worlds.model.clock.label(step)}{f', in the scenario {names[world]!r}' * bool(world)}"
    first = f"The first was {where}: {describe_fault(worlds.cohorts, worlds.layout.system, mark)}"
    if lost > MOST_LOST * runs:
        raise InputError(f"{lost:,} of {runs:,} runs failed. {first}. Mend that rule or change, or use fewer --steps.")
    return [f"{lost:,} of {runs:,} runs failed and were left out. {first}."]
