"""The log likelihood as a function of position. Of the priors, only their ranges count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.engine.streams import run_seeds
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator, estimate_many
from headcount.likelihood.levels import log_mean, too_noisy
from headcount.model.fittable import Fittable
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Number
from headcount.parallel.executor import Executor, Serial

# How near a log or a logit may take a value to the end of its range.
EDGE = 30.0


@dataclass(frozen=True)
class Terrain:
    likelihood: Estimator
    choice: Filter

    @property
    def model(self) -> Fittable:
        return self.likelihood.model

    def values(self, position: np.ndarray) -> np.ndarray:
        return self.model.parameters.constrain(position)[0]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest positions. A bound that depends on another parameter is left to `loglik`."""
        parameters = self.model.parameters
        priors = [parameters.priors[name] for name in parameters.free]
        ends = []
        for side, key in ((-1, "lower"), (1, "upper")):
            values, end = parameters.draw(np.random.default_rng(0), 1), np.full(len(priors), side * np.inf)
            for column, (name, prior) in enumerate(zip(parameters.free, priors, strict=True)):
                bound, moved = getattr(prior, key), values.copy()
                if isinstance(bound, Number) and np.isfinite(bound.value):
                    moved[0, parameters.index[name]] = bound.value
                    at = parameters.unconstrain(moved)[0, column]
                    end[column] = side * EDGE if bound == prior.support[side > 0] else at
            ends.append(end)
        return ends[0], ends[1]

    def loglik(self, position: np.ndarray, rng: np.random.Generator, executor: Executor | None = None) -> np.ndarray:
        parameters, values = self.model.parameters, self.values(position)
        lookup, inside = parameters.lookup(values), np.isfinite(values).all(axis=1)
        for name, prior in parameters.priors.items():
            if prior.truncated:
                value, slack = values[:, parameters.index[name]], 1e-9
                inside &= (evaluate(prior.lower, lookup) - slack <= value) & (
                    value <= evaluate(prior.upper, lookup) + slack
                )
        runs = self.choice, values[inside], run_seeds(rng, len(values))[inside]
        loglik = np.full(len(values), -np.inf)
        loglik[inside] = estimate_many(self.likelihood, *runs, executor or Serial()).loglik
        return loglik

    def precise(
        self, position: np.ndarray, repeats: int, rng: np.random.Generator, executor: Executor | None = None
    ) -> tuple[float, float, bool]:
        """The log of the mean of fresh estimates at one position, its Monte Carlo error, and whether that is void."""
        if self.choice.noiseless:
            return float(self.loglik(position[None], rng)[0]), 0.0, False
        logs = self.loglik(np.tile(position, (repeats, 1)), rng, executor)
        return *log_mean(logs), too_noisy(logs)
