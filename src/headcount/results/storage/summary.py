"""summary.json: its format, and writing it."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.results.storage.folders import SUMMARY

FORMAT = 2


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


def new_summary(title: str, method: str, seed: int, converged: bool, warnings: list[str], **own: Any) -> dict[str, Any]:
    """What every result's summary holds, around its `own` entries. `seconds` is set when the run ends."""
    opening = {"format": FORMAT, "title": title, "method": method, "seed": seed, "seconds": 0.0}
    return opening | {"converged": converged, "warnings": warnings, **own, "versions": versions()}


def write_summary(summary: Mapping[str, Any], folder: Path, name: str = SUMMARY) -> None:
    text = json.dumps(plain(summary), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / name).write_text(text + "\n", encoding="utf-8")


def require_format(found: int, folder: Path) -> None:
    if found > FORMAT:
        raise InputError(f"{folder} is in format {found}, and this version reads up to {FORMAT}. Upgrade Headcount.")
