"""A model of counts as the subject of a fit: its likelihood, and the hidden paths that go with the draws."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from headcount.engine.cohorts import Cohorts
from headcount.engine.progress import Progress
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.filters.choice import Filter
from headcount.filters.likelihood import Likelihood, require_data
from headcount.filters.simulation.sources import run_with_stand_ins
from headcount.inference.sampler import Posterior, Settings
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.results.hidden.counts import Digest, agents_table, digest, join_digests, states_table
from headcount.results.hidden.groups import report_groups
from headcount.results.hidden.runs import HiddenRuns, store_runs
from headcount.results.tree import DRAWS, group
from headcount.workflows.subjects.base import Hidden, Subject

FEWEST_PATHS, PATH_TASKS_AT_ONCE, NUMBERS_PER_TASK, FORWARD_RUNS_PER_TASK = 800, 16, 2_000_000, 64
# Independent draws are the faster, until there are too many dimensions for a mixture to fit the posterior.
MOST_FOR_SMC = 10


class Counts(Subject):
    model: Model

    def __init__(self, model: Model) -> None:
        require_data(model)
        self.model = model

    @property
    def best_method(self) -> str:
        return "smc" if 0 < len(self.model.parameters.free) <= MOST_FOR_SMC else "pmmh"

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model)

    def simulated(self, values: np.ndarray, seed: int) -> Model:
        """The same model, with a report simulated at these values wherever the data have one."""
        model, rng = self.model, generator(seed, "simulated reports")
        paths = ForwardSimulator(model, model.reports.last_step).run(values[None], run_seeds(rng, 1))
        steps, columns = model.reports.steps, dict(model.reports.columns)
        for item in model.observations:
            if item.only_a_weight:
                raise InputError(f"{item.key}: it uses its own column, so its reports cannot be simulated.")
            reported, drawn = ~np.isnan(columns[item.name]), draw_reports(paths, item, rng)[0, steps]
            if np.isnan(drawn[reported]).any():
                raise InputError(f"{item.key}: the arguments make no distribution: {item.distribution.requirement}.")
            columns[item.name] = np.where(reported, drawn, np.nan)
        return model.with_reports(steps, columns)

    def hidden(self, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress) -> Hidden:
        """Each draw holds the seed of its run, so repeating that run gives the path that belongs to it."""
        chains, length, _ = posterior.values.shape
        kept = np.arange(0, length, max(length * chains // max(settings.ess, FEWEST_PATHS), 1))
        values, choice = np.concatenate(posterior.values[:, kept]), posterior.choice
        if posterior.seeds is None:
            seeds = run_seeds(generator(settings.seed, "forward paths"), len(values))
        else:
            seeds = np.concatenate(posterior.seeds[:, kept])
        source: Likelihood | ForwardSimulator
        if choice is None:
            source, most = (
                ForwardSimulator(self.model, self.model.reports.last_step, per_agent=False),
                FORWARD_RUNS_PER_TASK,
            )
        else:
            source, most = self.likelihood, 2 * self.likelihood.runs_per_task(choice)
        cohorts, notes = source.cohorts, list[str]()
        numbers = (self.model.reports.last_step + 1) * len(cohorts) * len(self.model.flowchart)
        size = int(np.clip(NUMBERS_PER_TASK // numbers, 1, most))
        tasks = [
            (choice, values[at : at + size], seeds[at : at + size], settings.seed, at)
            for at in range(0, len(seeds), size)
        ]
        found: list[Digest] = []
        for first in range(0, len(tasks), PATH_TASKS_AT_ONCE):
            progress("Drawing hidden paths", first / len(tasks), "")
            found = [
                join_digests(found + executor.map(_digest_runs, source, tasks[first : first + PATH_TASKS_AT_ONCE]))
            ]
        agents = agents_table(cohorts, found[0], np.concatenate(posterior.values), notes)
        runs = store_runs(HiddenRuns(choice, values, seeds, posterior.seeds is not None), self.model, kept)
        groups = _hidden_groups(cohorts, found[0], kept) | runs
        return Hidden(groups, states_table(cohorts, found[0]), agents, tuple(notes))


def _digest_runs(source: Any, task: tuple[Filter | None, np.ndarray, np.ndarray, int, int]) -> Digest:
    choice, values, seeds, seed, first = task
    paths = run_with_stand_ins(source, values, seeds) if choice is None else source.paths(choice, values, seeds)
    return digest(paths, generator(seed, "posterior predictive", first))


def _hidden_groups(cohorts: Cohorts, hidden: Digest, kept: np.ndarray) -> dict[str, xr.Dataset]:
    """The groups of posterior.nc that follow from the paths."""
    model, rows = cohorts.model, cohorts.model.reports.steps
    times = model.clock.times(np.arange(hidden.counts.shape[1]))

    def over_time(arrays: dict[str, np.ndarray], steps: Any = slice(None), **more: Any) -> xr.Dataset:
        by_chain = {name: array.reshape(-1, len(kept), *array.shape[1:])[:, :, steps] for name, array in arrays.items()}
        return group(by_chain, [*DRAWS, "time", *more], draw=kept, time=times[steps], **more)

    observed = {item.name: model.reports.columns[item.name] for item in model.observations}
    counts = {"count": hidden.counts if (hidden.counts % 1).any() else hidden.counts.astype(np.int64)}
    return {
        "observed_data": group(observed, ["time"], time=times[rows]),
        "posterior_predictive": over_time(hidden.predicted, rows),
        "predictions": over_time(hidden.predicted),
        "hidden_states": over_time(counts, group=list(report_groups(cohorts)), state=list(model.states)),
        "hidden_actual": over_time(hidden.actual),
        "hidden_derived": over_time(hidden.derived),
    }
