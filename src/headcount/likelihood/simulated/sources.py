"""Simulated reports, laid out like the real ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from headcount.engine.paths import Paths, path_width
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.likelihood.simulated.failures import Failures, with_stand_ins
from headcount.likelihood.simulated.series import SEED_LIMIT, run_trajectories
from headcount.model.formulas.expressions import Expr, Parameter, find

# Judgements of a task's memory and time. Its first seed keys the reports' noise, so they change the draws, but not
# their distribution.
NUMBERS_PER_TASK, MOST_PER_TASK, AGENT_STEPS_PER_TASK = 400_000, 256, 2e8
# A simulator's bands take this many runs, and no more than this share of a budget. Judgements, which trade smooth
# bands against the runs left for the fit.
BAND_RUNS, BAND_SHARE = 200, 0.1


@dataclass(frozen=True)
class Runs:
    """`outputs` is [run, number], and all NaN for a run that failed."""

    outputs: np.ndarray
    failures: Failures

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.isnan(self.outputs).any(axis=1)

    @staticmethod
    def join(parts: Sequence[Runs]) -> Runs:
        return Runs(np.vstack([part.outputs for part in parts]), sum((part.failures for part in parts), Failures()))


class Source(ABC):
    """A run's reports form one row: each series in turn, at the steps where the data have it."""

    runs_per_task: int
    # Whether the results' hidden path for a value and a seed is that of the run made here.
    repeatable = True

    def __init__(self, model: Any) -> None:
        self.model, reports = model, model.reports
        known = {item.name: ~np.isnan(reports.columns[item.name]) for item in model.observations}
        self.observations = [item for item in model.observations if known[item.name].any()]
        if not self.observations:
            raise InputError(f"{model.name}: the data hold no reports, so there is nothing to fit.")
        for item in self.observations:
            if item.only_a_weight:
                remedy = "Use --method pmmh." if getattr(model, "stepping", True) else "Write it without that column."
                raise InputError(
                    f"{model.name}: {item.key}: this uses its own column, so it cannot be simulated. {remedy}"
                )
        self.steps = {item.name: reports.steps[known[item.name]] for item in self.observations}
        self.observed = np.concatenate([reports.columns[name][known[name]] for name in self.steps])
        ends = pairwise(np.cumsum([0, *map(len, self.steps.values())]).tolist())
        self.places = {name: slice(*span) for name, span in zip(self.steps, ends, strict=True)}

    def holds_counts(self, name: str) -> bool:
        reports = self.observed[self.places[name]]
        return bool(((reports >= 0) & (reports == np.rint(reports))).all())

    def spreads_like_counts(self, name: str) -> bool:
        """More when it is large, unlike a count reported with normal noise."""
        family = next(item.distribution.name for item in self.observations if item.name == name)
        return family != "normal" and self.holds_counts(name)

    def seeds(self, rng: np.random.Generator, runs: int) -> np.ndarray:
        return run_seeds(rng, runs)

    def band_runs(self, budget: int) -> int:
        """The part of a budget to keep back for the bands of the results."""
        return 0

    @abstractmethod
    def parameters_used(self, leaving_out: Collection[Expr]) -> list[str]:
        """The free parameters on which a run depends, but for these parts of the observations."""

    @abstractmethod
    def _paths(self, values: np.ndarray, seeds: np.ndarray) -> tuple[Iterable[tuple[slice, Any]], dict[int, str]]:
        """Some stretches of the runs, with their paths; and what went wrong in those that failed."""

    def run(self, values: np.ndarray, seeds: np.ndarray, noiseless: Collection[str] = ()) -> Runs:
        """For the series in `noiseless`, the reports' mean. The noise of the others is keyed by the first seed."""
        outputs = np.full((len(seeds), len(self.observed)), np.nan)
        stretches, problems = self._paths(values, seeds)
        for rows, paths in stretches:
            rng = generator(int(seeds[rows][0]), "reports")
            for item in self.observations:
                drawn = draw_reports(paths, item, None if item.name in noiseless else rng)
                outputs[rows, self.places[item.name]] = drawn[:, self.steps[item.name]]
        for row in np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
            if row not in problems:
                problems[row] = self._describe_gap(outputs[row])
            outputs[row] = np.nan
        return Runs(outputs, Failures.among(values, seeds, problems))

    def _describe_gap(self, output: np.ndarray) -> str:
        item = next(item for item in self.observations if not np.isfinite(output[self.places[item.name]]).all())
        step = self.steps[item.name][np.isfinite(output[self.places[item.name]]).argmin()]
        return (
            f"{item.name} is NaN or infinite for {self.model.clock.label(step)}, where {item.distribution.requirement}"
        )


class EngineSource(Source):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        steps = model.reports.last_step + 1
        self._simulator = simulator = ForwardSimulator(model, steps - 1)
        self.repeatable = not simulator.layout.per_agent
        most = NUMBERS_PER_TASK // (steps * max(path_width(simulator.cohorts), 1))
        if simulator.layout.per_agent:
            most = min(most, AGENT_STEPS_PER_TASK // (steps * model.population.size))
        self.runs_per_task = int(np.clip(most, 1, MOST_PER_TASK))

    def parameters_used(self, leaving_out: Collection[Expr]) -> list[str]:
        parts = [expr for expr in self.model.dynamics if not any(expr is part for part in leaving_out)]
        return [name for name in self.model.parameters.free if Parameter(name) in find(Parameter, *parts)]

    def _paths(self, values: np.ndarray, seeds: np.ndarray) -> tuple[Iterable[tuple[slice, Any]], dict[int, str]]:
        return run_apart(self._simulator, values, seeds)


class UserSource(Source):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.runs_per_task = model.runs_per_task

    def seeds(self, rng: np.random.Generator, runs: int) -> np.ndarray:
        return run_seeds(rng, runs) % np.uint64(SEED_LIMIT)

    def band_runs(self, budget: int) -> int:
        return min(BAND_RUNS, int(BAND_SHARE * budget))

    def parameters_used(self, leaving_out: Collection[Expr]) -> list[str]:
        """The function may use any, but is taken not to use those of the parts left out."""
        parts = [part for item in self.observations for part in item.distribution.parts]
        others = find(Parameter, *(part for part in parts if not any(part is left for left in leaving_out)))
        unused = [parameter.name for parameter in find(Parameter, *leaving_out) if parameter not in others]
        return [name for name in self.model.parameters.free if name not in unused]

    def _paths(self, values: np.ndarray, seeds: np.ndarray) -> tuple[Iterable[tuple[slice, Any]], dict[int, str]]:
        trajectories, problems = run_trajectories(self.model, values, seeds)
        return [(slice(None), trajectories)] if len(problems) < len(seeds) else [], problems


def run_apart(
    simulator: ForwardSimulator, values: np.ndarray, seeds: np.ndarray
) -> tuple[list[tuple[slice, Paths]], dict[int, str]]:
    """The engine stops at the first fault, so a batch with one is halved until the faulty runs stand alone."""
    stretches, problems, pending = [], {}, [(0, len(seeds))] if len(seeds) else []
    while pending:
        first, last = pending.pop()
        try:
            stretches.append((slice(first, last), simulator.run(values[first:last], seeds[first:last])))
        except InputError as error:
            if last - first == 1:
                problems[first] = str(error).removeprefix(f"{simulator.model.name}: ")
            else:
                pending += [((first + last) // 2, last), (first, (first + last) // 2)]
    return stretches, problems


def run_with_stand_ins(simulator: ForwardSimulator, values: np.ndarray, seeds: np.ndarray) -> Paths:
    """An approximate posterior may reach values whose runs fail. The runs beside those stand in for them."""
    stretches, problems = run_apart(simulator, values, seeds)
    if not problems:
        return stretches[0][1]
    good = np.setdiff1d(np.arange(len(seeds)), list(problems)) if stretches else np.arange(1)
    rows = with_stand_ins(good, len(seeds))
    return simulator.run(values[rows], seeds[rows])


def source_for(model: Any) -> Source:
    model.require("series")
    if not model.parameters.free:
        raise InputError(f"{model.name}: every parameter is fixed, so there is nothing to fit. Give one a prior.")
    return UserSource(model) if model.kind == "simulator" else EngineSource(model)
