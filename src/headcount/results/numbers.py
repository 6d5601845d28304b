"""Figures, and tables of them, as a person reads them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

HEADINGS = {
    "mean": "Mean", "sd": "SD", "q2.5": "2.5%", "q50": "Median", "q97.5": "97.5%", "ess_bulk": "Effective draws",
    "r_hat": "R-hat", "estimate": "Estimate", "se": "Standard error", "lower": "Lower", "upper": "Upper",
}  # fmt: skip


def table_columns(summary: Mapping[str, Any]) -> list[str]:
    return list(HEADINGS)[-4:] if summary["method"] == "mle" else list(HEADINGS)[:-4]


def figure_cells(figures: Mapping[str, float | None], columns: Sequence[str]) -> list[str]:
    """One row of a posterior table. Estimates keep two significant digits of their spread."""
    widths = figures.get("sd"), figures.get("se"), _range(figures)
    spread = min((width for width in widths if width and 0 < width < math.inf), default=None)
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


def estimates_text(summary: Mapping[str, Any]) -> str:
    """Each parameter and derived quantity, in aligned columns."""
    quantities, columns = summary["parameters"] | summary["derived"], table_columns(summary)
    rows = [["", *columns], *([name, *figure_cells(figures, columns)] for name, figures in quantities.items())]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)


def as_text(table: pd.DataFrame, labels: list[str], formats: Mapping[str, str]) -> pd.DataFrame:
    """The `labels`, and then each formatted column that holds anything."""
    columns = {
        name: table[name].map(form.format).where(table[name].notna(), "-")
        for name, form in formats.items()
        if table[name].notna().any()
    }
    return table[labels].assign(**columns)


def amount(value: float) -> str:
    """Three significant digits, or the whole number."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value + 0.0:.3g}"
