"""Scoring forecasts that are given as quantiles, and the naive forecast that they must beat.

For quantiles q_k at K levels a_k, and the report y, the weighted interval score (Bracher, Ray, Gneiting and Reich,
2021) is twice the mean pinball loss:

    WIS = (2 / K) sum over k of (1[y < q_k] - a_k) (q_k - y)

Runs are [run, column], quantiles [level, column], and reports and scores [column].
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# The median and 11 central intervals, as the COVID-19 forecast hubs ask.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * twentieths, 2) for twentieths in range(1, 20)), 0.975, 0.99)
# A judgement, which trades time against noise. It leaves 100 runs beyond each outermost level.
NAIVE_RUNS = 10_000


def quantiles(runs: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[level, column], over the runs that have a value. Each is one run's value, so that counts stay whole."""
    ranks = np.ceil(np.outer(levels, (~np.isnan(runs)).sum(axis=0)) - 1e-9).astype(np.int64) - 1
    return np.take_along_axis(np.sort(runs, axis=0), np.maximum(ranks, 0), axis=0)


def weighted_interval_score(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """`predicted` is at the hubs' levels."""
    return 2 * (((observed < predicted) - np.array(HUB_LEVELS)[:, None]) * (predicted - observed)).mean(axis=0)


def naive_runs(past: np.ndarray, ahead: int, rng: np.random.Generator) -> np.ndarray:
    """[run, report]: a walk from the last report, whose steps are past changes with either sign.

    It is cut at 0, unless a report has been negative.
    """
    changes = np.diff(past) if len(past) > 1 else np.zeros(1)
    walks = rng.choice(changes, (NAIVE_RUNS // 2, ahead)) * rng.choice([-1, 1], (NAIVE_RUNS // 2, ahead))
    walks = np.cumsum([*walks, *-walks], axis=1)
    return np.maximum(past[-1] + walks, 0 if past.min() >= 0 else -np.inf)
