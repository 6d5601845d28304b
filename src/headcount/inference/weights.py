"""Importance weights: their worth in independent draws, the evidence that they give, and resampling by them."""

from __future__ import annotations

import math

import numpy as np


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


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling."""
    reach = np.cumsum(weights)
    return np.searchsorted(reach, (np.arange(size) + rng.random()) * (reach[-1] / size), side="right")
