"""A forecast's answers as short tables of text, for a terminal or a page."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from headcount.results.numbers import amount

ROWS_FOR_EACH = 7
_SCORES = {
    "name": "Report", "reports": "Scored", "cover50": "In 50%", "cover90": "In 90%", "wis": "Score",
    "naive_wis": "Naive score", "relative_wis": "Ratio",
}  # fmt: skip


def _estimates(rows: pd.DataFrame) -> dict[str, Any]:
    intervals = [f"{amount(low)} to {amount(high)}" for low, high in zip(rows["q5"], rows["q95"], strict=True)]
    return {"Median": rows["q50"].map(amount), "90% interval": intervals}


def reports_table(reports: pd.DataFrame) -> pd.DataFrame:
    """The first and the last of each observation's reports, and a few between."""
    rows = reports.reset_index()
    shown = [
        label
        for _, own in rows.groupby("name", sort=False)
        for label in own.index[np.unique(np.linspace(0, len(own) - 1, ROWS_FOR_EACH).round().astype(int))]
    ]
    rows = rows.loc[shown]
    return pd.DataFrame({"Report": rows["name"], "Time": rows["time"].astype(str), **_estimates(rows)})


def averted_table(averted: pd.DataFrame) -> pd.DataFrame:
    rows = averted.reset_index()
    labels = {"Scenario": rows["scenario"], "Entering": rows["state"]}
    return pd.DataFrame(labels | _estimates(rows) | {"Chance of fewer": rows["fewer"].map(_share)})


def scores_table(scores: pd.DataFrame) -> pd.DataFrame:
    shown = {name: scores[name].map(_share if name.startswith("cover") else amount) for name in scores}
    return pd.DataFrame(shown).reset_index().rename(columns=_SCORES)


def _share(value: float) -> str:
    return ">99%" if 0.995 <= value < 1 else "<1%" if 0 < value <= 0.005 else f"{value:.0%}"
