"""A forecast's answers as short tables of text, for a terminal or a page."""

from __future__ import annotations

import numpy as np
import pandas as pd

from headcount.results.numbers import amount

ROWS_FOR_EACH = 7


def _interval(rows: pd.DataFrame) -> list[str]:
    return [f"{amount(low)} to {amount(high)}" for low, high in zip(rows["q5"], rows["q95"], strict=True)]


def reports_table(reports: pd.DataFrame) -> pd.DataFrame:
    """The first and the last of each observation's reports, and a few between."""
    rows = reports.reset_index()
    shown = [
        label
        for _, own in rows.groupby("name", sort=False)
        for label in own.index[np.unique(np.linspace(0, len(own) - 1, ROWS_FOR_EACH).round().astype(int))]
    ]
    rows = rows.loc[shown]
    columns = {"Report": rows["name"], "Time": rows["time"].astype(str), "Median": rows["q50"].map(amount)}
    return pd.DataFrame(columns | {"90% interval": _interval(rows)})


def averted_table(averted: pd.DataFrame) -> pd.DataFrame:
    rows = averted.reset_index()
    columns = {"Scenario": rows["scenario"], "Entering": rows["state"], "Median": rows["q50"].map(amount)}
    return pd.DataFrame(columns | {"90% interval": _interval(rows), "Chance of fewer": rows["fewer"].map(_share)})


def scores_table(scores: pd.DataFrame) -> pd.DataFrame:
    rows = scores.reset_index()
    return pd.DataFrame(
        {
            "Report": rows["name"],
            "Scored": rows["reports"].map(amount),
            "In 50%": rows["cover50"].map(_share),
            "In 90%": rows["cover90"].map(_share),
            "Score": rows["wis"].map(amount),
            "Naive score": rows["naive_wis"].map(amount),
            "Ratio": rows["relative_wis"].map(amount),
        }
    )


def _share(value: float) -> str:
    return ">99%" if 0.995 <= value < 1 else "<1%" if 0 < value <= 0.005 else f"{value:.0%}"
