"""Ranking fits to the same data.

The one-step-ahead score sums log p(report | all earlier ones) over the later reports, with the parameters
learnt from those earlier ones alone. That sum is the whole evidence less the evidence of the first reports.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.engine.progress import Progress
from headcount.errors import InputError, RunError
from headcount.inference.methods import sampler_for
from headcount.inference.sampler import Settings
from headcount.likelihood.choice import FILTERS, MEAN_FIELD
from headcount.model import Model
from headcount.parallel.executor import Executor
from headcount.results.comparison import Comparison
from headcount.results.fit import Fit
from headcount.workflows.subjects import subject_of

# These give the model's own posterior, so its evidence may be worked out for them.
EXACT_METHODS = ("pmmh", "smc", "gibbs")
# Judgements. Learning from more reports frees the score from the priors, but leaves fewer to score. A gap in log
# evidence under 1 is a Bayes factor under e, about where the usual scales begin to count one as evidence.
LEARNING_SHARE, CLOSE = 1 / 3, 1.0
_FIGURES = ("log_evidence", "log_evidence_se", "predictive_score", "predictive_score_se", "loglik", "aicc")


@dataclass
class _Scorer:
    """Works out evidences, and collects what went wrong on the way."""

    seed: int
    executor: Executor
    progress: Progress
    warnings: list[str] = field(default_factory=list)

    def evidence(self, label: str, model: Model, filter: str) -> tuple[float, float]:
        def progress(stage: str, done: float, account: str) -> None:
            self.progress(f"{label}: {stage.lower()}", done, account)

        sampler = sampler_for("smc")(subject_of(model), Settings(self.seed, filter=filter), self.executor, progress)
        try:
            posterior = sampler.run()
        except RunError as error:
            self.warnings.append(f"{label} could not be scored: {error}")
            return math.nan, math.nan
        if not posterior.converged:
            self.warnings.append(
                f"{label}: a run behind its scores did not converge, so they are less sure than shown."
            )
        return posterior.summary.get("log_evidence", math.nan), posterior.summary.get("log_evidence_se", math.nan)

    def row(self, label: str, fit: Fit, learning: int | None, *, mean_field: bool) -> dict[str, Any]:
        """`learning` is how many reports come before those that are predicted."""
        summary, own = fit.summary, fit.summary["sampler"].get("filter", "exact")
        row = {"fit": label, "title": summary["title"], "method": "smc" if mean_field else summary["method"]}
        row |= {name: math.nan if mean_field or summary.get(name) is None else summary[name] for name in _FIGURES}
        if own not in FILTERS:  # an approximate likelihood is on a scale of its own
            row |= dict.fromkeys(_FIGURES, math.nan)
        if not mean_field and not fit.converged:
            self.warnings.append(f"{label} has not converged, so its place may be wrong.")
        filter = MEAN_FIELD if mean_field or own == MEAN_FIELD else "auto"
        scorable = summary["kind"] != "simulator" and row["method"] in EXACT_METHODS
        if scorable and math.isnan(row["log_evidence"]):
            row["log_evidence"], row["log_evidence_se"] = self.evidence(label, fit.model, filter)
        if scorable and learning is not None and math.isfinite(row["log_evidence"]):
            cut_off = fit.model.reporting_steps[learning - 1]
            early, error = self.evidence(label, fit.model.until(cut_off), filter) if learning else (0, 0)
            row["predictive_score"] = row["log_evidence"] - early
            row["predictive_score_se"] = math.hypot(row["log_evidence_se"], error)
        return row


def compare(
    fits: Mapping[str, Fit], mean_field: bool, after: int | None, seed: int, executor: Executor, progress: Progress
) -> Comparison:
    if len(fits) < 2 - mean_field:
        raise InputError("name two or more fits to compare, or one with --mean-field.")
    _require_same_data(fits)
    of_counts = all(fit.summary["kind"] == "counts" for fit in fits.values())
    if not of_counts and (mean_field or after is not None):
        raise InputError("--mean-field and --after need model files of counts. Leave them out.")
    notes, learning, scorer = [], None, _Scorer(seed, executor, progress)
    if of_counts:
        reports = len(next(iter(fits.values())).model.reporting_steps)
        learning = int(LEARNING_SHARE * reports) if after is None else whole_number("after", after, 0, reports - 1)
        scored = f"The predictive score is for the last {reports - learning} of the {reports} reporting times"
        notes.append(f"{scored}, each predicted from all before it. It depends less on the priors than the evidence.")
    rows = [scorer.row(label, fit, learning, mean_field=False) for label, fit in fits.items()]
    for label, fit in fits.items() if mean_field else ():
        if fit.summary["sampler"].get("filter") != MEAN_FIELD:
            rows.append(scorer.row(f"{label} (mean field)", fit, learning, mean_field=True))
    table = pd.DataFrame(rows).sort_values(["log_evidence", "aicc"], ascending=[False, True], ignore_index=True)
    table.insert(5, "probability", _shares(table["log_evidence"]))
    table["aicc_weight"] = _shares(-table["aicc"] / 2)
    for label, method in table.loc[table[["log_evidence", "aicc"]].isna().all(axis=1), ["fit", "method"]].to_numpy():
        if method not in EXACT_METHODS:
            scorer.warnings.append(f"{label} has no evidence: {method} gives none here. Fit it by smc to rank it.")
    notes = notes if table["predictive_score"].notna().any() else []
    return Comparison(table, {"notes": [*_verdict(table), *notes], "warnings": list(dict.fromkeys(scorer.warnings))})


def _shares(logs: pd.Series) -> pd.Series:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _verdict(table: pd.DataFrame) -> list[str]:
    ranked = table.dropna(subset="log_evidence")
    if len(ranked) < 2:
        by_aicc = table.dropna(subset="aicc").sort_values("aicc")
        return [f"{by_aicc['fit'].iloc[0]} has the lowest AICc."] if len(by_aicc) > 1 else []
    (best, second), gap = ranked["fit"][:2], ranked["log_evidence"].iloc[0] - ranked["log_evidence"].iloc[1]
    if gap < max(CLOSE, 3 * math.hypot(*ranked["log_evidence_se"][:2])):
        return [f"The data do not choose between {best} and {second}: their log evidences differ by {gap:.2f}."]
    return [f"The data favour {best}: its log evidence is {gap:.1f} above that of {second}, given their priors."]


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    (first, data), *others = ((label, _data_of(fit)) for label, fit in fits.items())
    for label, own in others:
        if own != data:
            raise InputError(
                f"{first} and {label} were fitted to different data, so their scores cannot be compared. Fit both to "
                "the same reports, over the same dates."
            )


def _data_of(fit: Fit) -> Counter[Hashable]:
    """What the likelihood explains, whatever its columns are called and however its rows are grouped."""
    data = fit.model.data.individual_data()
    for reports in fit.draws["observed_data"].data_vars.values() if fit.model.data.has_series else ():
        known = reports.to_series().dropna()
        data[tuple(zip(known.index, known.to_numpy().tolist(), strict=True))] += 1
    return data
