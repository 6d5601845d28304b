"""Telling a difference from Monte Carlo error.

A first, small sample only names suspects. A verdict needs `CONFIRMED` standard errors in a fresh, larger one.
"""

import numpy as np
from scipy import special

# By Hoeffding's bound, a score of paired samples passes 6 with a chance under 3e-8, whatever their distribution.
SUSPECT, CONFIRMED = 3.7, 6.0
# Values this close are the same number, differently rounded.
ROUNDING = 1e-6


def scores(first, second):
    """[feature, step], for two samples [run, step].

    If they have one distribution, the differences between paired runs are symmetric about 0. The features are the
    value, its change over the step, its spread, and whether it passes each of three quantiles.
    """
    both = np.stack([first[: len(second)], second[: len(first)]]).astype(float)
    slack = ROUNDING * (1 + np.abs(both).max(axis=(0, 1)))
    change, spread = np.diff(both, axis=2, prepend=0), np.abs(both - both.mean(axis=(0, 1)))
    quantiles = np.quantile(both.reshape(-1, both.shape[2]), [0.1, 0.5, 0.9], axis=0)
    features = np.stack([both, change, np.abs(change), spread, *(both > cut + slack for cut in quantiles)])
    differences = features[:, 0] - features[:, 1]
    differences[np.abs(differences) < np.minimum(slack.max(), 0.5)] = 0
    return differences.sum(axis=1) / np.sqrt(np.maximum((differences**2).sum(axis=1), 1e-300))


def log_mean(logs):
    return special.logsumexp(logs) - np.log(len(logs))


def relative_spread(logs):
    """The coefficient of variation of the estimates with these logs. One alone is exact."""
    if len(logs) == 1:
        return 0.0
    return np.exp(logs - log_mean(logs)).std(ddof=1) if np.isfinite(logs).any() else np.inf


def gap(first, second, slack):
    """How many standard errors the means of two sets of estimates differ by, beyond a relative `slack`.

    They are given as logs. On that scale the error of a mean that one run dominates is still about 1.
    """
    means = log_mean(first), log_mean(second)
    if np.isnan(means).any():
        return np.inf
    if np.isinf(means).any():
        return 0.0 if means[0] == means[1] else np.inf
    error = np.sqrt(sum(relative_spread(logs) ** 2 / len(logs) for logs in (first, second)))
    return max(abs(means[0] - means[1]) - slack, 0) / max(error, 1e-300)
