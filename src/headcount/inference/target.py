"""The posterior that a sampler explores, in the unbounded space of the free parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from headcount.engine.streams import run_seeds
from headcount.inference.mixture import Mixture
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator, estimate_many
from headcount.parallel.executor import Executor


@dataclass(frozen=True)
class Points:
    """Parameter points, each with its estimated likelihood and that run's seed, which stands for its hidden path."""

    position: np.ndarray
    values: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray
    seeds: np.ndarray

    def __len__(self) -> int:
        return len(self.loglik)

    def take(self, rows: np.ndarray | list[int] | slice) -> Points:
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence[Points]) -> Points:
        return Points(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Points)))

    def as_tried(self, log_proposal: np.ndarray) -> np.ndarray:
        """Rows from which a better proposal can be learnt: the position, the log target, the log proposal."""
        return np.column_stack([self.position, self.log_target(), log_proposal])

    def log_target(self, power: float = 1.0) -> np.ndarray:
        return self.log_prior + power * self.loglik


@dataclass(frozen=True)
class Target:
    """With an `origin`, that takes the prior's place in the points, and `loglik` is all the rest of the posterior."""

    likelihood: Estimator
    choice: Filter
    origin: Mixture | None = None

    def evaluate(
        self, position: np.ndarray, rng: np.random.Generator, executor: Executor | None = None
    ) -> tuple[Points, np.ndarray]:
        """The points, and the outcomes of the filter runs. None is run where the prior is 0."""
        values, log_prior = self.likelihood.model.parameters.constrain(position)
        possible, seeds, loglik = np.isfinite(log_prior), run_seeds(rng, len(position)), np.full(len(position), -np.inf)
        runs = self.choice, values[possible], seeds[possible]
        estimates = estimate_many(self.likelihood, *runs, executor) if executor else self.likelihood.estimate(*runs)
        loglik[possible] = estimates.loglik
        if self.origin is not None:
            log_origin = self.origin.log_density(position)
            log_prior, loglik = log_origin, loglik + log_prior - log_origin
        return Points(position, values, log_prior, loglik, seeds), estimates.outcomes
