"""The result of comparing fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from headcount.results.numbers import as_text
from headcount.results.result import Result

_SHOWN = {
    "log_evidence": "{:.2f}", "log_evidence_se": "{:.2f}", "probability": "{:.3f}", "predictive_score": "{:.2f}",
    "predictive_score_se": "{:.2f}", "loglik": "{:.2f}", "aicc": "{:.2f}", "aicc_weight": "{:.3f}",
}  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`table` has a row for each fit, the best first. A figure that a fit cannot give is NaN."""

    table: pd.DataFrame
    summary: dict[str, Any]

    @property
    def notes(self) -> list[str]:
        return self.summary["notes"]

    def to_dict(self) -> dict[str, Any]:
        return {"fits": self.table.to_dict("records"), **self.summary}

    @property
    def shown(self) -> pd.DataFrame:
        """The columns that hold anything, as text."""
        return as_text(self.table, ["fit", "method"], _SHOWN)

    def to_text(self) -> str:
        return "\n".join([self.shown.to_string(index=False), "", *self.notes])

    def _repr_html_(self) -> str:
        return self._html("Fits compared", {" ".join(self.notes): self.shown}, index=False)
