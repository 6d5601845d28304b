"""Draws to the figures that a user reads."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.inference.convergence import Diagnosis, diagnose
from headcount.results.storage.folders import SUMMARY

FORMAT = 1
REPORT = "report.html"
QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Mean, sd and quantiles over the first axis, leaving out draws that have no value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, sd, quantile = (
            (np.nanmean, np.nanstd, np.nanquantile) if np.isnan(draws).any() else (np.mean, np.std, np.quantile)
        )
        quantiles = quantile(draws, list(QUANTILES.values()), axis=0)
        return {
            "mean": mean(draws, axis=0),
            "sd": sd(draws, axis=0, ddof=1),
            **dict(zip(QUANTILES, quantiles, strict=True)),
        }


def summarise(draws: np.ndarray, diagnosis: Diagnosis | None) -> dict[str, float]:
    """`draws` is [chain, draw]."""
    figures = {name: float(value) for name, value in describe(draws.ravel()).items()}
    return figures | asdict(diagnosis or diagnose(draws))


def plain(value: Any) -> Any:
    """Ready for JSON, which has no NaN or infinity: they become null."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in ("headcount", "numpy", "numba", "scipy")}


def write_summary(summary: Mapping[str, Any], folder: Path, name: str = SUMMARY) -> None:
    text = json.dumps(plain(summary), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / name).write_text(text + "\n", encoding="utf-8")


def require_format(found: int, folder: Path) -> None:
    if found > FORMAT:
        raise InputError(f"{folder} is in format {found}, and this version reads up to {FORMAT}. Upgrade Headcount.")
