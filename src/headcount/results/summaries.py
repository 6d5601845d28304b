"""Draws to the figures that a user reads."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.inference.convergence import R_HAT_LIMIT, Diagnosis, diagnose

FORMAT = 1
SUMMARY, REPORT = "summary.json", "report.html"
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


def convergence_warnings(diagnoses: Mapping[str, Diagnosis], ess: float) -> list[str]:
    warnings = []
    apart = {name: item.r_hat for name, item in diagnoses.items() if item.r_hat > R_HAT_LIMIT}
    if apart:
        worst = max(apart, key=apart.__getitem__)
        warnings.append(
            f"The chains disagree about {_listed(apart)}: R-hat is {apart[worst]:.3f} for {worst}, and should be at "
            f"most {R_HAT_LIMIT}."
        )
    short = {name: np.nan_to_num(item.ess_bulk) for name, item in diagnoses.items() if not item.ess_bulk >= ess}
    if short:
        worst = min(short, key=short.__getitem__)
        warnings.append(
            f"There are too few effective draws of {_listed(short)}: {short[worst]:,.0f} for {worst}, of the "
            f"{ess:,.0f} asked for."
        )
    thin = [name for name, item in diagnoses.items() if item.ess_tail < ess / 4 and name not in short]
    if thin:
        warnings.append(
            f"The tails of {_listed(thin)} were seldom visited, so the ends of the intervals are uncertain."
        )
    return warnings


def _listed(names: Any) -> str:
    first, *rest = names
    if len(rest) > 4:
        return f"{', '.join([first, *rest[:3]])} and {len(rest) - 3} more"
    return f"{', '.join([first, *rest[:-1]])} and {rest[-1]}" if rest else first


def plain(value: Any) -> Any:
    """Ready for JSON, which has no NaN or infinity: they become null."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def versions() -> dict[str, str]:
    return {name: version(name) for name in ("headcount", "numpy", "numba", "scipy")}


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    text = json.dumps(plain(summary), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def require_format(found: int, folder: Path) -> None:
    if found > FORMAT:
        raise InputError(f"{folder} is in format {found}, and this version reads up to {FORMAT}. Upgrade Headcount.")
