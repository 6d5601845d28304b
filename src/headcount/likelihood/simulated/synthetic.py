"""The synthetic likelihood (Wood, 2010): a normal density fitted to the summaries of runs at one parameter value.

With s the data's summaries, [summary], and m and S the mean and covariance of those of the n runs that succeeded,

    log L = log N(s; m, S + diag(floor)) + log(n / runs)

The floor and the last term are additions to Wood's. The floor keeps the density finite where all runs agree.
"""

from __future__ import annotations

import math
import time

import numpy as np

from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.simulated.failures import new_outcomes, note_failures
from headcount.likelihood.simulated.sources import Runs
from headcount.likelihood.simulated.summaries import Summaries

NAME = "synthetic"
# Runs beyond the number of summaries. S needs 1 to have full rank, and 3 for its inverse to have a finite mean.
SPARE_RUNS = 3
# The floor comes from so many copies of the data, with a count raised by 1 at this chance, or a measurement moved by
# this share of its series' sd. Judgements: a higher floor widens the posterior, and a lower one lets chains stick.
JITTERS, COUNT_JITTER, RELATIVE_JITTER = 400, 1 / 48, 1e-3
# An estimate's own work, counted in runs.
OVERHEAD = 10


class SyntheticLikelihood:
    """A filter's particles are here the runs behind each estimate."""

    candidates = [NAME]  # noqa: RUF012 - the protocol asks for a list

    def __init__(self, summaries: Summaries) -> None:
        self.summaries, self.model, self._floor = summaries, summaries.source.model, _least_variance(summaries)

    def require(self, choice: Filter) -> None:
        least = len(self.summaries) + SPARE_RUNS
        if choice.particles < least:
            raise InputError(
                f"{len(self.summaries)} summaries need at least {least} simulations for each estimate, not "
                f"{choice.particles}. Raise --particles, or use fewer summaries."
            )

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        return OVERHEAD, 1

    def runs_per_task(self, choice: Filter) -> int:
        return max(4 * self.summaries.source.runs_per_task // choice.particles, 1)

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        began, outcomes = time.perf_counter(), new_outcomes(values)
        for outcome, row, seed in zip(outcomes, values, seeds, strict=True):
            runs = self._simulate(choice, row, seed)
            outcome["loglik"] = self._log_density(runs)
            outcome["collapse"] = 0 if outcome["loglik"] == -math.inf else -1
            note_failures(outcome, runs.failures)
        return Estimates(outcomes, time.perf_counter() - began)

    def _simulate(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> Runs:
        source = self.summaries.source
        seeds = source.seeds(generator(int(seed), "synthetic"), choice.particles)
        parts = np.array_split(seeds, -(-len(seeds) // max(source.runs_per_task, 32)))
        return Runs.join([self.summaries.run(np.tile(values, (len(part), 1)), part) for part in parts])

    def _log_density(self, runs: Runs) -> float:
        """A failed run matches nothing, so the density is scaled by the share that succeeded."""
        found = runs.outputs[runs.succeeded]
        if len(found) < len(self.summaries) + SPARE_RUNS:
            return -math.inf
        with np.errstate(all="ignore"):
            offsets = found - found.mean(axis=0)
            covariance = offsets.T @ offsets / (len(found) - 1)
            covariance += np.diag(self._floor + 1e-10 * np.diag(covariance))
            if not np.isfinite(covariance).all():
                return -math.inf
            root = np.linalg.cholesky(covariance)
            scores = np.linalg.solve(root, self.summaries.observed - found.mean(axis=0))
            density = -0.5 * (scores @ scores + len(scores) * math.log(2 * math.pi)) - np.log(np.diag(root)).sum()
        return float(density) + math.log(len(found) / len(runs.outputs))

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        failures = self._simulate(choice, values, seed).failures
        return f"Too many simulations failed. {failures.first(self.model.parameters)}" if failures.count else ""

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        return []  # the method counts the failures of its whole run


def _least_variance(summaries: Summaries) -> np.ndarray:
    """What each summary would vary by if the data were slightly off, so that runs which all agree have a density."""
    source, rng = summaries.source, generator(0, "jitter")
    jittered = np.tile(source.observed, (JITTERS, 1))
    for name, place in source.places.items():
        reports = jittered[:, place]
        if source.holds_counts(name):
            reports += rng.random(reports.shape) < COUNT_JITTER
        else:
            reports += RELATIVE_JITTER * (reports.std() or np.abs(reports).max()) * rng.standard_normal(reports.shape)
    moved = np.nan_to_num(summaries.of(jittered)[0] - summaries.observed)
    return np.maximum(np.mean(moved**2, axis=0), (RELATIVE_JITTER * summaries.observed) ** 2 / JITTERS + 1e-12)
