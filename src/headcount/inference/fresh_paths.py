"""The runs behind hidden paths: whether a draw's seed still stands for its run, and fresh runs where it does not.

A filter with finitely many particles draws a path from nearly the right distribution. The error in total variation is
of the order of the variance of its likelihood (Andrieu, Doucet and Holenstein, 2010), so a precise one is used.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.progress import Progress
from headcount.engine.streams import generator, run_seeds
from headcount.errors import RunError
from headcount.inference.effort import more_particles
from headcount.inference.target import Points, Target
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator, estimate_many
from headcount.likelihood.tuning import tune
from headcount.parallel.executor import Executor

# A fifth of the variance at which samplers run: a judgement, which trades the paths' error against their time. A filter
# that collapses every other time fails all the tries once in a million.
PATH_VARIANCE, PATH_TRIES = 0.2, 20
# Far above rounding, and far below the difference between two runs.
SAME_RUN = 1e-6


def precise_filter(likelihood: Estimator, values: np.ndarray, seed: int, executor: Executor) -> Filter:
    """For hidden paths at these draws."""
    pilot, _ = tune(likelihood, likelihood.candidates, None, values, seed, executor)
    if np.isinf(pilot.logs).all():
        raise RunError(likelihood.describe_collapse(pilot.choice, values[0], np.uint64(seed)))
    return more_particles(pilot.choice, pilot.variance / PATH_VARIANCE)


def surviving_runs(
    likelihood: Estimator, choice: Filter, values: np.ndarray, seed: int, executor: Executor, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the seed of a run that does not collapse; and the draws for which none was found."""
    rng, seeds, left = generator(seed, "paths"), np.zeros(len(values), np.uint64), np.arange(len(values))
    for _ in range(PATH_TRIES):
        progress("Drawing hidden paths", 0.0, "")
        seeds[left] = run_seeds(rng, len(left))
        left = left[~np.isfinite(estimate_many(likelihood, choice, values[left], seeds[left], executor).loglik)]
        if not len(left):
            break
    return seeds, left


def runs_repeat(target: Target, draws: Points, kept: np.ndarray) -> bool:
    """Whether these draws of each chain get the log likelihoods again that they were accepted with."""
    draws = draws.take(np.s_[:, kept])
    draws = draws.take(np.unravel_index(np.unique(draws.seeds, return_index=True)[1], draws.seeds.shape))
    again = target.estimate(draws.values, draws.seeds).loglik
    return bool(np.isfinite(again).all() and np.allclose(again, draws.loglik, rtol=1e-10, atol=SAME_RUN))
