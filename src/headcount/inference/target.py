"""The posterior that a sampler explores, in the unbounded space of the free parameters.

    log pi(z) = log p(z) + log L(theta(z); u)

z is a position, theta(z) the parameters' values, and p the prior with its Jacobian. L is an unbiased estimate of the
likelihood from the seed u. A point keeps its seed and its estimate, so the marginal of z is the exact posterior
(Andrieu and Roberts, 2009). Positions are [point, free parameter], and values [point, parameter].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.engine.streams import run_seeds
from headcount.inference.arrays import Arrays
from headcount.inference.mixture import Mixture
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates, Estimator, estimate_many
from headcount.parallel.executor import Executor


@dataclass(frozen=True)
class Points(Arrays):
    """Parameter points, each with its estimated likelihood and that run's seed, which stands for its hidden path."""

    position: np.ndarray
    values: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray
    seeds: np.ndarray

    def __len__(self) -> int:
        return len(self.loglik)

    def importance_rows(self, log_proposal: np.ndarray) -> np.ndarray:
        """Rows from which a better proposal can be learnt: the position, the log target, the log proposal."""
        return np.column_stack([self.position, self.log_target(), log_proposal])

    def log_target(self, power: float = 1.0) -> np.ndarray:
        return self.log_prior + power * self.loglik


@dataclass(frozen=True)
class Target:
    """A `reference` r takes the prior's place in the points, whose `loglik` is then log(p L / r).

    With no executor, the runs are made at once in this thread.
    """

    likelihood: Estimator
    choice: Filter
    executor: Executor | None = None
    reference: Mixture | None = None

    def estimate(self, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        runs, executor = (self.choice, values, seeds), self.executor
        return estimate_many(self.likelihood, *runs, executor) if executor else self.likelihood.estimate(*runs)

    def evaluate(self, position: np.ndarray, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
        """The points, and the outcomes of the filter runs. None is run where the prior is 0."""
        values, log_prior = self.likelihood.model.parameters.constrain(position)
        possible, seeds, loglik = np.isfinite(log_prior), run_seeds(rng, len(position)), np.full(len(position), -np.inf)
        estimates = self.estimate(values[possible], seeds[possible])
        loglik[possible] = estimates.loglik
        if self.reference is not None:
            log_reference = self.reference.log_density(position)
            log_prior, loglik = log_reference, loglik + log_prior - log_reference
        return Points(position, values, log_prior, loglik, seeds), estimates.outcomes
