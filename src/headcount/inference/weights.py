"""Importance weights: their worth in independent draws, and the evidence that they give."""

from __future__ import annotations

import math

import numpy as np

# Beyond this k, an importance sample needs more draws than can be had (Vehtari and others, 2024). A tail is at most a
# fifth of the weights, and needs five.
PARETO_K_LIMIT, FEWEST_FOR_TAIL = 0.7, 25


def relative(log_weights: np.ndarray) -> np.ndarray:
    """The weights as shares of the largest."""
    return np.exp(log_weights - np.max(log_weights, initial=-1e300))


def effective_size(log_weights: np.ndarray) -> float:
    weights = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def evidence(log_weights: np.ndarray) -> dict[str, float]:
    """The log of the mean of independent weights, and its standard error, by their names in summary.json."""
    effective, size = effective_size(log_weights), len(log_weights)
    if effective < 2:
        return {}
    return {
        "log_evidence": float(np.logaddexp.reduce(log_weights) - math.log(size)),
        "log_evidence_se": math.sqrt(max(1 / effective - 1 / size, 0.0)),
    }


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto fit to the largest weights (Vehtari and others, 2024). NaN if there is none."""
    from arviz_stats.base import array_stats  # slow to import, and only a fit needs it

    if len(log_weights) < FEWEST_FOR_TAIL:
        return math.nan
    try:
        with np.errstate(all="ignore"):
            k = float(array_stats.pareto_khat(relative(log_weights)[None], r_eff=1.0, tail="right"))
    except ValueError:  # the largest are all equal
        return math.nan
    # Where a quarter of the tail is tied, as at 0, ArviZ has no fit and gives its prior's share alone.
    return k if np.isfinite(k) and _tail_is_distinct(log_weights) else math.nan


def _tail_is_distinct(log_weights: np.ndarray) -> bool:
    size = len(log_weights)
    tail = int(3 * math.sqrt(size)) if size > 225 else size // 5
    largest = np.sort(relative(log_weights))[-tail - 1 :]
    return bool(largest[int(tail / 4 + 0.5)] > largest[0])
