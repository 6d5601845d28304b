"""The result of comparing fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from headcount.results.text_tables import as_text

_SHOWN = {
    "log_evidence": "{:.2f}", "log_evidence_se": "{:.2f}", "probability": "{:.3f}", "predictive_score": "{:.2f}",
    "predictive_score_se": "{:.2f}", "loglik": "{:.2f}", "aicc": "{:.2f}", "aicc_weight": "{:.3f}",
}  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row for each fit, the best first. A figure that a fit cannot give is NaN."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {"fits": self.table.to_dict("records"), "notes": self.notes, "warnings": self.warnings}

    @property
    def shown(self) -> pd.DataFrame:
        """The columns that hold anything, as text."""
        return as_text(self.table, ["fit", "method"], _SHOWN)

    def __repr__(self) -> str:
        return "\n".join([self.shown.to_string(index=False), "", *self.notes])

    def _repr_html_(self) -> str:
        return str(self.shown.to_html(index=False))
