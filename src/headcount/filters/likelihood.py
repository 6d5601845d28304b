"""The likelihood of a model, as Python sees it."""

from __future__ import annotations

import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.engine.cohorts import find_cohorts
from headcount.engine.executor import Executor
from headcount.engine.layout import build_system
from headcount.engine.paths import Paths, path_width, read_paths
from headcount.engine.vectors import LANES
from headcount.errors import InputError
from headcount.filters.cohort_filter import CohortRun, new_cohort_run, run_cohort_filters
from headcount.filters.loop import OUTCOME, Swarm, new_swarm
from headcount.filters.reservoirs import find_reservoirs
from headcount.model import Model

FILTERS = ("bootstrap", "guided")
TASK_WORK = 3_000_000
MAX_BYTES = 8 * 2**30


@dataclass(frozen=True)
class Filter:
    """A filter by name, and its number of particles."""

    name: str
    particles: int


@dataclass(frozen=True)
class Estimates:
    """One `OUTCOME` for each run, and the flows along one path from each, if they were asked for."""

    outcomes: np.ndarray
    paths: np.ndarray
    seconds: float

    @property
    def loglik(self) -> np.ndarray:
        return self.outcomes["loglik"]


class Likelihood:
    """Unbiased estimates of the likelihood. Any number of threads may share one."""

    def __init__(self, model: Model) -> None:
        if not model.observations or model.reports.source is None:
            missing = "[observations]" if not model.observations else "[data] file"
            raise InputError(
                f"{model.name}: {missing} is missing, so there is nothing to fit. Add it, or use simulate."
            )
        self.model, self.cohorts = model, find_cohorts(model)
        self.system = build_system(self.cohorts, model.reports.last_step, observed=True)
        self.reservoirs = find_reservoirs(self.cohorts)
        self.steps = model.reports.last_step + 1
        self.path_type = np.min_scalar_type(int(self.cohorts.sizes.max()))
        self._local = threading.local()

    @property
    def candidates(self) -> list[str]:
        """The filters that `auto` tries, the likeliest first."""
        return ["guided", "bootstrap"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.model,)  # compiled addresses mean nothing in another process

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, *, paths: bool = False) -> Estimates:
        """One run for each row of `values`. A run depends on its values and its seed alone."""
        run, swarm = self.workspace(choice, paths)
        outcomes = np.zeros(len(seeds), OUTCOME)
        recorded = np.zeros((len(seeds), len(run.flows), run.flows.shape[2]))
        began = time.perf_counter()
        run_cohort_filters(run, swarm, np.array(values, float, order="C"), np.array(seeds), outcomes, recorded)
        return Estimates(outcomes, recorded.astype(self.path_type), time.perf_counter() - began)

    def last_particles(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> tuple[Any, Paths | None]:
        """A run's outcome and, if it collapsed after some step, the paths of up to 2,000 particles until then."""
        outcome = self.estimate(choice, values[None], np.array([seed]), paths=True).outcomes[0]
        if outcome["collapse"] < 0 or outcome["fault_mark"] == -1:
            return outcome, None
        run, swarm = self.workspace(choice, True)
        chosen = np.arange(0, choice.particles, -(-choice.particles // 2000))
        recorded = np.zeros((len(chosen), outcome["collapse"] + 1, run.flows.shape[2]))
        for step in range(outcome["collapse"], -1, -1):
            recorded[:, step], chosen = run.flows[step, chosen], swarm.ancestors[step, chosen]
        return outcome, read_paths(self.cohorts, np.tile(values, (len(recorded), 1)), recorded)

    def work(self, choice: Filter, outcomes: np.ndarray) -> tuple[float, float]:
        """The mean operations of a run, as a fixed part and a part for each particle. No clock is read."""
        edges = self.steps * (len(self.system.effects.start) - self.system.start_edges + 4)
        guided = choice.name == "guided"
        return edges * 2.5 * LANES * float(outcomes["rounds"].mean()), edges * (2.0 if guided else 1.0)

    def runs_per_task(self, choice: Filter) -> int:
        """Few enough that workers finish together and an interrupt is heard soon."""
        return int(np.clip(TASK_WORK // (self.steps * len(self.system.effects.start) * (choice.particles + 50)), 1, 16))

    def workspace(self, choice: Filter, paths: bool) -> tuple[CohortRun, Swarm]:
        """This thread's arrays, as its latest run left them."""
        if getattr(self._local, "key", None) != (choice, paths):
            shape = (self.steps if paths else 0, path_width(self.cohorts))
            self._check_memory(choice, shape)
            parameters, guided = len(self.model.parameters.names), choice.name == "guided"
            run = new_cohort_run(self.system, parameters, self.reservoirs, choice.particles, guided, shape)
            self._local.arrays = run, new_swarm(choice.particles, max(shape[0], 1))
            self._local.key = choice, paths
        return self._local.arrays

    def _check_memory(self, choice: Filter, path_shape: tuple[int, int]) -> None:
        cells, edges = len(self.system.blank), len(self.system.effects.start)
        needed = 8 * choice.particles * (2 * cells + edges + path_shape[0] * (path_shape[1] + 1) + 6)
        needed += 8 * self.steps * (cells + edges) * 40 * (choice.name == "guided")
        if needed > MAX_BYTES:
            raise InputError(
                f"the {choice.name} filter with {choice.particles:,} particles would need {needed / 2**30:,.0f} GB, "
                f"and the limit is {MAX_BYTES // 2**30} GB. Use fewer particles or steps, or round the covariates."
            )


def estimate_many(
    likelihood: Likelihood, choice: Filter, values: np.ndarray, seeds: np.ndarray, executor: Executor, *,
    paths: bool = False,
) -> Estimates:  # fmt: skip
    """`Likelihood.estimate`, shared among the executor's workers."""
    size = likelihood.runs_per_task(choice)
    tasks = [
        (choice, values[at : at + size], seeds[at : at + size], paths) for at in range(0, max(len(seeds), 1), size)
    ]
    parts = executor.map(_estimate, likelihood, tasks)
    outcomes, recorded = (np.concatenate([getattr(part, name) for part in parts]) for name in ("outcomes", "paths"))
    return Estimates(outcomes, recorded, sum(part.seconds for part in parts))


def _estimate(likelihood: Likelihood, task: tuple[Filter, np.ndarray, np.ndarray, bool]) -> Estimates:
    return likelihood.estimate(*task[:3], paths=task[3])
