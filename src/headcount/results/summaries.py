"""Draws to the figures that a user reads."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from headcount.inference.convergence import Diagnosis, diagnose

QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Mean, sd and quantiles over the first axis, leaving out draws that have no value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        has_gaps = np.isnan(draws).any()
        mean, sd, quantile = (np.nanmean, np.nanstd, np.nanquantile) if has_gaps else (np.mean, np.std, np.quantile)
        quantiles = dict(zip(QUANTILES, quantile(draws, list(QUANTILES.values()), axis=0), strict=True))
        return {"mean": mean(draws, axis=0), "sd": sd(draws, axis=0, ddof=1), **quantiles}


def summarise(draws: np.ndarray, diagnosis: Diagnosis | None) -> dict[str, float]:
    """`draws` is [chain, draw]."""
    figures = {name: float(value) for name, value in describe(draws.ravel()).items()}
    return figures | asdict(diagnosis or diagnose(draws))


def concatenate(parts: Sequence[Any]) -> Any:
    """Batches of draws end to end: arrays, or dicts or dataclasses of them."""
    if isinstance(first := parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, dict):
        return {name: concatenate([part[name] for part in parts]) for name in first}
    return type(first)(**concatenate(list(map(vars, parts))))
