"""What particle Gibbs asks of a model, as Python sees it: a new hidden path given the last, and a path's density."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from headcount.engine.paths import path_width
from headcount.engine.system import OUTGROWN
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.likelihood.outcomes import OUTCOME
from headcount.likelihood.particle.conditional.bridges import new_bridges
from headcount.likelihood.particle.conditional.complete_data import score_paths
from headcount.likelihood.particle.conditional.proposal import Conditional, new_conditional, run_conditional
from headcount.likelihood.particle.guided import new_guided
from headcount.likelihood.particle.particles import new_particles
from headcount.likelihood.particle.weights import Weights, new_weights
from headcount.model import Model

# Multinomial resampling is noisy, but the ancestors are drawn afresh only when it happens. The share is a judgement.
RESAMPLE_BELOW = 0.6


class OutgrownError(Exception):
    """The chains have reached values that need a model with more room."""


class PathChain:
    """Every agent's flows are kept, so distinct agents are cohorts of one. Threads may share one."""

    def __init__(self, model: Model, ancestor_sampling: bool) -> None:
        self.model, self.ancestor_sampling = model, ancestor_sampling
        self.likelihood, self._local = Likelihood(model, per_agent=False), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return PathChain, (self.model, self.ancestor_sampling)

    def renew(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """`paths` are [chain, step, edge], with one row of `values` and one seed each."""
        renewed, outcomes = np.array(paths, float, order="C"), np.zeros(len(seeds), OUTCOME)
        run_conditional(*self._workspace(choice), np.array(values, float, order="C"), seeds, outcomes, renewed)
        if (outcomes["fault_mark"] == OUTGROWN).any():
            raise OutgrownError
        return renewed

    def score(self, choice: Filter, position: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """The log density of each `position[chain, trial, free parameter]` given its chain's path, up to a constant."""
        particles, shape = self._workspace(choice)[0].particles, position.shape[:2]
        values, log_prior = self.model.parameters.constrain(position.reshape(shape[0] * shape[1], -1))
        scores = np.zeros(shape)
        score_paths(particles.system, particles.work, values.reshape(*shape, -1), np.array(paths, order="C"), scores)
        scores = np.where(np.isfinite(log_prior).reshape(shape), log_prior.reshape(shape) + scores, -np.inf)
        if np.isnan(scores).any():
            raise OutgrownError
        return scores

    def _workspace(self, choice: Filter) -> tuple[Conditional, Weights]:
        if getattr(self._local, "choice", None) != choice:
            layout, steps = self.likelihood.layout(choice), self.likelihood.steps
            shape = (steps, path_width(layout.cohorts))
            particles = new_particles(layout, len(self.model.parameters.names), choice.particles, shape)
            guided = new_guided(particles, layout, choice.particles, choice.kind, conditional=True)
            run = new_conditional(guided, new_bridges(layout.cohorts), self.ancestor_sampling)
            self._local.arrays, self._local.choice = (run, new_weights(choice.particles, RESAMPLE_BELOW, steps)), choice
        return self._local.arrays
