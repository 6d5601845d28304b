"""A model of counts as the subject of a fit: its likelihood, and the hidden paths that go with the draws."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.engine.paths import Paths
from headcount.engine.progress import Progress
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.inference.sampler import Posterior, Settings
from headcount.likelihood.counts import Likelihood, require_data
from headcount.likelihood.simulated.sources import run_with_stand_ins
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.process.cohorts import Cohorts
from headcount.results.hidden.counts import PathSummary, agents_table, join_summaries, states_table, summarise_paths
from headcount.results.hidden.groups import report_groups
from headcount.results.hidden.paths import SparsePaths, store_paths
from headcount.results.hidden.runs import HiddenRuns, store_runs
from headcount.results.hidden.series import over_time, predictive_groups
from headcount.workflows.subjects.base import Hidden, Subject, thinned
from headcount.workflows.subjects.redrawing import redraw

if TYPE_CHECKING:
    import xarray as xr

# Judgements. 800 paths leave 20 beyond each end of a 95% band, and each costs a run of the filter. The rest size the
# tasks, whose first path keys the predicted reports: they change those draws, but not their distribution.
FEWEST_PATHS, PATH_TASKS_AT_ONCE, NUMBERS_PER_TASK, FORWARD_RUNS_PER_TASK = 800, 16, 2_000_000, 64
# Paths are halved until they have this many numbers, which is 10 to 30 MB on disk; but a forecast needs this many.
MOST_STORED, FEWEST_STORED = 4_000_000, 100
NOT_REPEATED = "The draws' own hidden paths could not be found again from their seeds"


class Counts(Subject):
    model: Model

    def __init__(self, model: Model) -> None:
        require_data(model)
        self.model = model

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
        kept = thinned(posterior, max(settings.ess, FEWEST_PATHS))
        runs, notes, warnings = HiddenRuns.behind(posterior, kept, settings.seed), list[str](), list[str]()
        if runs.selected and not runs.mean_field and posterior.seeds_hold and not posterior.seeds_hold(kept):
            runs, notes, warnings = redraw(runs, self.likelihood, NOT_REPEATED, settings.seed, executor, progress)
        source = self.source_of(runs)
        cohorts, (found, paths) = source.cohorts, self._draw_paths(source, runs, settings.seed, executor, progress)
        agents = agents_table(cohorts, found, np.concatenate(posterior.values), notes)
        groups = _hidden_groups(cohorts, found, kept) | store_runs(runs, self.model, kept)
        if paths is not None:
            groups |= store_paths(paths, cohorts)
            if len(paths.draws) < (count := len(runs.seeds)):
                notes.append(
                    f"To keep posterior.nc small, it holds {len(paths.draws):,} of the {count:,} hidden paths. "
                    "Forecasts start from those."
                )
        return Hidden(groups, states_table(cohorts, found), agents, tuple(notes), tuple(warnings))

    def source_of(self, runs: HiddenRuns) -> Likelihood | ForwardSimulator:
        if runs.choice is None:
            return ForwardSimulator(self.model, self.model.reports.last_step, per_agent=False)
        return self.likelihood

    def _draw_paths(
        self, source: Likelihood | ForwardSimulator, runs: HiddenRuns, seed: int, executor: Executor, progress: Progress
    ) -> tuple[PathSummary, SparsePaths | None]:
        """The summary of them all, and those to store. The mean field's follow from their values alone."""
        most = FORWARD_RUNS_PER_TASK if runs.choice is None else 2 * self.likelihood.runs_per_task(runs.choice)
        numbers = (self.model.reports.last_step + 1) * len(source.cohorts) * len(self.model.flowchart)
        size, count = int(np.clip(NUMBERS_PER_TASK // numbers, 1, most)), len(runs.seeds)
        found, stored, stride = list[PathSummary](), list[SparsePaths](), 0 if runs.mean_field else 1
        for first in range(0, count, size * PATH_TASKS_AT_ONCE):
            progress("Drawing hidden paths", first / count, "")
            starts = range(first, count, size)[:PATH_TASKS_AT_ONCE]
            tasks = [(runs.take(slice(at, at + size)), seed, at, stride) for at in starts]
            parts = executor.map(_summarise_runs, source, tasks)
            found = [join_summaries(found + [part[0] for part in parts])]
            stored += [part[1] for part in parts if part[1] is not None]
            while sum(part.size for part in stored) > MOST_STORED and count >= 2 * stride * FEWEST_STORED:
                stride *= 2
                stored = [part.take(np.flatnonzero(part.draws % stride == 0)) for part in stored]
        return found[0], SparsePaths.join(stored) if stored else None


def repeat_runs(source: Any, runs: HiddenRuns) -> Paths:
    if runs.choice is None:
        return run_with_stand_ins(source, runs.values, runs.seeds)
    return source.paths(runs.choice, runs.values, runs.seeds)


def _summarise_runs(source: Any, task: tuple[HiddenRuns, int, int, int]) -> tuple[PathSummary, SparsePaths | None]:
    """With the paths whose number is a multiple of the stride, unless that is 0."""
    runs, seed, first, stride = task
    paths, stored = repeat_runs(source, runs), None
    if stride and -first % stride < len(runs.seeds):
        own = slice(-first % stride, None, stride)
        stored = SparsePaths.of(paths.take(own), np.arange(first, first + len(runs.seeds))[own])
    return summarise_paths(paths, generator(seed, "posterior predictive", first)), stored


def _hidden_groups(cohorts: Cohorts, hidden: PathSummary, kept: np.ndarray) -> dict[str, xr.Dataset]:
    """The groups of posterior.nc that follow from the paths."""
    model, counts = cohorts.model, hidden.counts if (hidden.counts % 1).any() else hidden.counts.astype(np.int64)
    at_every_step = partial(over_time, model, kept, np.arange(counts.shape[1]))
    return predictive_groups(model, kept, hidden.predicted) | {
        "predictions": at_every_step(hidden.predicted),
        "hidden_states": at_every_step({"count": counts}, group=list(report_groups(cohorts)), state=list(model.states)),
        "hidden_actual": at_every_step(hidden.actual),
        "hidden_derived": at_every_step(hidden.derived),
    }
