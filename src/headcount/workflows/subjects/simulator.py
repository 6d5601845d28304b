"""A user's own simulator as the subject of a fit: its filter if it steps, and the runs that go with the draws."""

from __future__ import annotations

import copy
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from headcount.engine.progress import Progress
from headcount.engine.simulator import draw_reports
from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.inference.counting import Counting
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Posterior, Sampler, Settings
from headcount.likelihood.particle.stepping import LOSSES, SteppingLikelihood, has_likelihood
from headcount.likelihood.simulated.failures import Failures
from headcount.likelihood.simulated.series import SEED_LIMIT, run_trajectories
from headcount.likelihood.simulated.sources import BAND_RUNS, UserSource
from headcount.model.formulas.evaluate import evaluate
from headcount.model.outline import RESERVED_COLUMNS
from headcount.model.simulator import Simulator, not_stored
from headcount.parallel.executor import Executor
from headcount.results.hidden.runs import HiddenRuns
from headcount.results.hidden.series import over_time, predictive_groups, series_table
from headcount.results.summaries import QUANTILES
from headcount.workflows.subjects.base import Hidden, Subject

FORWARD_METHODS, FILTER_METHODS = ("abc", "synthetic", "emulator"), ("pmmh", "smc")
Series = dict[str, np.ndarray]


class OwnSimulator(Subject):
    model: Simulator

    def __init__(self, model: Simulator) -> None:
        if model.function is not_stored:
            not_stored()
        if not model.observations or not len(model.reports.steps):
            raise InputError(f"{model.name}: there are no data to fit. Give data= to Simulator or to fit.")
        self.model = model

    @property
    def best_method(self) -> str:
        return "pmmh" if has_likelihood(self.model) else "abc"

    @cached_property
    def likelihood(self) -> SteppingLikelihood:
        return SteppingLikelihood(self.model)

    def sampler_for(self, method: str) -> Callable[..., Sampler[Any]]:
        if method in FORWARD_METHODS:
            return sampler_for(method)
        if method not in FILTER_METHODS:
            raise InputError(
                f"{self.model.name}: the method {method} needs a model file. Use {', '.join(FORWARD_METHODS)}; or, "
                f"if the simulator steps, {' or '.join(FILTER_METHODS)}."
            )
        self.likelihood.counted = True
        return lambda *arguments: Counting(sampler_for(method)(*arguments), LOSSES)

    def identity(self) -> dict[str, Any]:
        """Of the code, only the source of the function or the class itself can be seen, and not what that calls."""
        model = self.model
        code = model.function if inspect.isroutine(model.function) else type(model.function)
        source = code.__qualname__
        with suppress(OSError, TypeError):
            source = inspect.getsource(code)
        digest = hashlib.sha256(source.encode()).hexdigest()
        return super().identity() | {"the simulator's code": [digest], "runs_per_task": model.runs_per_task}

    def simulated(self, values: np.ndarray, seed: int) -> Simulator:
        """The same simulator, with a report simulated at these values wherever the data have one."""
        source, other = UserSource(self.model), copy.copy(self.model)
        runs = source.run(values[None], source.seeds(generator(seed, "simulated reports"), 1))
        runs.failures.require_some_success(self.model)
        columns = {name: column.copy() for name, column in other.reports.columns.items()}
        for name, place in source.places.items():
            columns[name][~np.isnan(columns[name])] = runs.outputs[0, place]
        other.reports = replace(other.reports, columns=columns)
        return other

    def hidden(self, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress) -> Hidden:
        """A filter's paths, or the runs that ABC accepted, or else fresh runs."""
        progress("Running the simulator for the bands", 0.0, "")
        model, runs = self.model, posterior.account.get("band_runs", BAND_RUNS)
        chains, length = min(len(posterior.values), runs), posterior.values.shape[1]
        kept = np.linspace(0, length - 1, runs // chains).astype(int)
        behind = HiddenRuns.behind(posterior, kept, settings.seed, chains)
        behind = behind if behind.selected else replace(behind, seeds=behind.seeds % np.uint64(SEED_LIMIT))
        size, source = model.runs_per_task, model if posterior.choice is None else self.likelihood
        tasks = [behind.take(slice(at, at + size)) for at in range(0, len(behind.seeds), size)]
        series, predicted, failures = zip(*executor.map(_run_bands, source, tasks), strict=True)
        sizes = [len(task.seeds) for task in tasks]
        states, reports = (_joined(parts, sizes, model.reports.last_step + 1) for parts in (series, predicted))
        draws = kept if len(np.unique(kept)) == len(kept) else np.arange(len(kept))
        failed = sum(failures, Failures()).warnings(model.parameters, "runs for the bands")
        agents = pd.DataFrame(columns=["id", "name", "time", "mean", "sd", *QUANTILES])
        given = [np.flatnonzero(np.isfinite(trajectory).any(axis=0)) for trajectory in states.values()]
        steps = np.unique(np.concatenate([model.reports.steps, *given]))
        groups = predictive_groups(model, draws, reports)
        groups["predictions"] = over_time(model, draws, steps, reports)
        groups["hidden_states"] = over_time(model, draws, steps, states)
        return Hidden(groups, _table(model, steps, states), agents, warnings=tuple(failed))


def _run_bands(source: Any, task: HiddenRuns) -> tuple[Series, Series, Failures]:
    choice, values, seeds = task.choice, task.values, task.seeds
    paths: Any
    paths, problems = (
        run_trajectories(source, values, seeds) if choice is None else (source.paths(choice, values, seeds), {})
    )
    model, rng = paths.model, generator(int(seeds[0]), "reports")
    shape = len(seeds), paths.last_step + 1, 1
    series = {name: trajectory for name, trajectory in paths.series.items() if name not in RESERVED_COLUMNS}
    for name, expr in model.by_step.items():
        series[name] = np.broadcast_to(evaluate(expr, paths.lookup()), shape)[..., 0]
    predicted = {item.name: draw_reports(paths, item, rng) for item in model.observations}
    return series, predicted, Failures.among(values, seeds, problems)


def _joined(parts: tuple[Series, ...], sizes: list[int], steps: int) -> Series:
    """Leaving out any series that never has a value."""
    names = dict.fromkeys(name for part in parts for name in part if np.isfinite(part[name]).any())
    blanks = [np.full((size, steps), np.nan) for size in sizes]
    return {
        name: np.vstack([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)]) for name in names
    }


def _table(model: Simulator, steps: np.ndarray, series: Series) -> pd.DataFrame:
    if not series:
        return pd.DataFrame(columns=["time", "step", "group", "name", "mean"])
    return series_table(model, steps, {("all", name): draws[:, steps] for name, draws in series.items()})
