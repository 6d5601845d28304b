"""What `simulate` and the prior predictive ask of a kind of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from headcount.model import Model

DEFAULT_STEPS = 100

# Each state, drifting quantity and observation, as [run, step].
Batch = dict[str, np.ndarray]


def usual_steps(model: Model) -> int:
    return model.reports.last_step or DEFAULT_STEPS


@dataclass
class ForwardRuns(ABC):
    """Runs over steps 0 to `last_step`. Threads share one, after `prepare`."""

    model: Model
    last_step: int
    mean_field: bool = False
    # The prior predictive leaves a report that cannot be drawn as NaN, and has no flags to advise on.
    for_prior: bool = False
    max_steps: ClassVar[int]

    @abstractmethod
    def prepare(self, runs: int, workers: int) -> int:
        """Make ready for so many runs, or refuse them. Returns the numbers that one run holds in memory."""

    @abstractmethod
    def batch(self, values: np.ndarray, seed: int, first: int) -> Batch:
        """A run for each row of `values`, numbered from `first`."""
