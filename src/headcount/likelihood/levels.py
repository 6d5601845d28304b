"""What repeated unbiased estimates of a likelihood say about its log, and when they say nothing.

Arrays of logs have the repeats on their last axis. A run that collapsed is minus infinity.
"""

from __future__ import annotations

import math

import numpy as np

# The probability that `lower_bound` lies above the truth, whatever the estimates' distribution.
RISK = 1e-3
# With these, twice a standard error that is shown covers the truth in about 85% of sets of 10 lognormal
# estimates (tests/likelihood/test_auto.py). Student's t would give 92% for normal ones.
FEWEST_FOR_ERROR, LARGEST_ERROR = 5, 0.5


def level(logs: np.ndarray) -> np.ndarray:
    """The log of the mean estimate."""
    return np.logaddexp.reduce(logs, axis=-1) - math.log(logs.shape[-1])


def lower_bound(logs: np.ndarray) -> np.ndarray:
    """A figure that the true log likelihood exceeds, except with probability `RISK`.

    The product of j independent estimates has mean L^j, so by Markov's inequality the mean of their logs exceeds
    log L + d with probability at most exp(-j d). The j highest of K are one of choose(K, j) sets, for one of K sizes.
    """
    repeats = logs.shape[-1]
    sizes = np.arange(1, repeats + 1)
    log_sets = np.cumsum(np.log((repeats + 1 - sizes) / sizes))
    sums = np.cumsum(-np.sort(-logs, axis=-1), axis=-1)
    return ((sums - log_sets - math.log(repeats / RISK)) / sizes).max(axis=-1)


def log_mean(logs: np.ndarray) -> tuple[float, float]:
    """The log of the mean of repeated estimates, and its Monte Carlo error, which `too_noisy` may disown."""
    mean = float(level(logs))
    if len(logs) < 2 or not np.isfinite(mean):
        return mean, np.inf
    return mean, float(np.exp(logs - mean).std(ddof=1) / np.sqrt(len(logs)))


def too_noisy(logs: np.ndarray) -> bool:
    """Whether the mean may rest on estimates too rare to have been seen.

    The usual standard error cannot tell: where one estimate outweighs the rest it is 1, however wrong the mean.
    So it is also found as for lognormal estimates, sqrt((exp(variance) - 1) / K), with the variance of the logs'
    upper half. The lower half does no harm to the mean.
    """
    finite = logs[np.isfinite(logs)]
    if len(finite) < 2:
        return True
    variance = 2 * np.sum(np.maximum(finite - np.median(finite), 0) ** 2) / (len(finite) - 1)
    return bool(variance > math.log1p(len(finite) * LARGEST_ERROR**2) or log_mean(logs)[1] > LARGEST_ERROR)
