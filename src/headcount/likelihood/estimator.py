"""What inference asks of a likelihood, whether a filter, a recursion or a simulator supplies it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from headcount.engine.compiler.vectors import LANES
from headcount.likelihood.choice import Filter
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor


@dataclass(frozen=True)
class Estimates:
    """One `OUTCOME` for each run, and the seconds that they took."""

    outcomes: np.ndarray
    seconds: float

    @property
    def loglik(self) -> np.ndarray:
        return self.outcomes["loglik"]


class Estimator(Protocol):
    """Threads share one, and a cluster's workers each get a pickled copy.

    A `Filter` names the way of estimating and its effort. The one called "exact" has no noise.
    """

    @property
    def model(self) -> Fittable: ...

    @property
    def candidates(self) -> list[str]:
        """The filters that `auto` tries, the safest first."""

    def require(self, choice: Filter) -> None:
        """Raise an `InputError` if that filter is unknown, or does not suit the model."""

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        """One run for each row of `values`. A run depends on its values and its seed alone."""

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        """A run's operations, of about a nanosecond: a fixed part, and a part for each particle."""

    def runs_per_task(self, choice: Filter) -> int:
        """Few enough that workers finish together and an interrupt is heard soon."""

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        """Why that run gave a likelihood of 0."""

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        """Warnings about these runs, among them that the likelihood is approximate."""


def estimate_many(
    likelihood: Estimator, choice: Filter, values: np.ndarray, seeds: np.ndarray, executor: Executor
) -> Estimates:
    """`Estimator.estimate`, shared among the executor's workers."""
    size = likelihood.runs_per_task(choice)
    tasks = [(choice, values[at : at + size], seeds[at : at + size]) for at in range(0, max(len(seeds), 1), size)]
    parts = executor.map(_estimate, likelihood, tasks)
    return Estimates(np.concatenate([part.outcomes for part in parts]), sum(part.seconds for part in parts))


def estimate_warm(
    likelihood: Estimator, choice: Filter, values: np.ndarray, seeds: np.ndarray, executor: Executor
) -> Estimates:
    """As `estimate_many`, but the seconds leave out compiling, and training an emulator of histories."""
    likelihood.require(choice)
    small = Filter(choice.name, min(choice.particles, LANES)) if likelihood.model.data.whole_population else choice
    likelihood.estimate(small, values[:0], seeds[:0])
    return estimate_many(likelihood, choice, values, seeds, executor)


def _estimate(likelihood: Estimator, task: tuple[Filter, np.ndarray, np.ndarray]) -> Estimates:
    return likelihood.estimate(*task)
