"""Figures written with as many digits as their uncertainty deserves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence


def figure_cells(figures: Mapping[str, float | None], columns: Sequence[str]) -> list[str]:
    """One row of a posterior table. Estimates keep two significant digits of their spread."""
    spread = min((width for width in (figures["sd"], _range(figures)) if width and 0 < width < math.inf), default=None)
    cells = []
    for column in columns:
        value = figures[column]
        if value is None or not math.isfinite(value):
            cells.append("-")
        elif column in ("ess_bulk", "r_hat"):
            cells.append(f"{value:,.0f}" if column == "ess_bulk" else f"{value:.3f}")
        else:
            cells.append(_rounded(value, spread))
    return cells


def _range(figures: Mapping[str, float | None]) -> float | None:
    """A heavy tail can make the sd useless as a scale, so the quartiles have a say."""
    low, high = figures.get("q25"), figures.get("q75")
    return None if low is None or high is None else high - low


def _rounded(value: float, spread: float | None) -> str:
    decimals = None if spread is None else max(1 - math.floor(math.log10(spread)), 0)
    return f"{value:.4g}" if decimals is None or decimals > 6 or abs(value) >= 1e9 else f"{value:,.{decimals}f}"
