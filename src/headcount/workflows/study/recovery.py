"""What a study's replicates say: bias, coverage, and whether the truths' ranks are uniform (Talts and others, 2018).

If the truth is drawn from the prior and the fit is exact, the share of draws below it is uniform on (0, 1). That is
tested by Kolmogorov and Smirnov's test, with Bonferroni's correction. Tables have a row for each fit and quantity.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from headcount.phrases import listed
from headcount.workflows.study.design import Cell
from headcount.workflows.study.replicates import FIGURES, Replicate

# A calibrated study is warned of at most this often. A judgement.
POOLED, SURPRISING = "(all parameters)", 0.01
INTERVALS = {"coverage_90": ("q5", "q95"), "coverage_95": ("q2.5", "q97.5")}


def replicates_table(cells: Sequence[Cell], replicates: Sequence[Replicate]) -> pd.DataFrame:
    rows = [
        (cells[item.cell].label, item.number, name, *figures, item.converged, item.several_modes, item.runs)
        for item in replicates
        for name, figures in item.figures.items()
    ]
    return pd.DataFrame(rows, columns=["setting", "replicate", "name", *FIGURES, "converged", "several_modes", "runs"])


def recovery_table(cells: Sequence[Cell], replicates: pd.DataFrame) -> pd.DataFrame:
    """Ranks should be uniform only if every true value came from the prior, so only then are they tested."""
    rows = []
    for cell in cells:
        own, free = replicates[replicates["setting"] == cell.label], cell.model.parameters.free
        found = {
            str(name): _errors(part, cell.truth.get(str(name))) | _coverage(part) | _uniformity(part, not cell.truth)
            for name, part in own.groupby("name", sort=False)
        }
        if found:
            least = np.min([found[name]["rank_p"] for name in free])
            found[POOLED] = _coverage(own[own["name"].isin(free)]) | {"rank_p": np.minimum(least * len(free), 1.0)}
        rows += [{"setting": cell.label, "name": name, **figures} for name, figures in found.items()]
    return pd.DataFrame(rows)


def _errors(part: pd.DataFrame, truth: float | None) -> dict[str, float]:
    error, constant = part["estimate"] - part["truth"], len(part) > 1 and part["truth"].nunique() == 1
    return {
        "truth": truth if truth is not None else part["truth"].iloc[0] if constant else math.nan,
        "bias": error.mean(), "bias_se": error.sem(), "rmse": math.sqrt((error**2).mean()), "sd": part["sd"].mean(),
    }  # fmt: skip


def _coverage(part: pd.DataFrame) -> dict[str, Any]:
    """A profile interval's missing end is an open one."""
    figures: dict[str, Any] = {"fits": part["replicate"].nunique()}
    for label, (lower, upper) in INTERVALS.items():
        given = part[lower].notna() | part[upper].notna()
        figures[label] = (~(part[lower] > part["truth"]) & ~(part[upper] < part["truth"]))[given].mean()
    means = {name: part[name].mean() for name in ("converged", "several_modes", "runs")}
    return figures | means | {"ess_bulk": part.groupby("replicate")["ess_bulk"].min().mean()}


def _uniformity(part: pd.DataFrame, from_prior: bool) -> dict[str, float]:
    ranks = part["rank"].dropna()
    return {"rank_p": stats.kstest(ranks, "uniform").pvalue if from_prior and len(ranks) else math.nan}


def study_warnings(cells: Sequence[Cell], replicates: Sequence[Replicate], table: pd.DataFrame) -> list[str]:
    warnings, failed = [], [item for item in replicates if item.failure]
    if failed:
        worst = cells[Counter(item.cell for item in failed).most_common(1)[0][0]].label
        warnings.append(
            f"{len(failed)} of the {len(replicates)} replicates failed, most of them in {worst}, and are left out, "
            f"which may flatter the rest. The first: {failed[0].failure}"
        )
    pooled = table[table["name"] == POOLED].set_index("setting")
    checks = {
        "Some fits did not converge in {}. They are counted as they stood. Raise --budget.": pooled["converged"] < 1,
        "Some posteriors have several modes in {}, so a bias there says little.": pooled["several_modes"] > 0,
        "The true values' ranks are not uniform in {}: those fits are not calibrated.": (
            pooled["rank_p"] < SURPRISING / len(pooled)
        ),
    }
    return warnings + [text.format(_settings(pooled.index[found])) for text, found in checks.items() if found.any()]


def _settings(labels: Sequence[str]) -> str:
    return "this study" if list(labels) == ["all"] else listed(f"({label})" for label in labels)
