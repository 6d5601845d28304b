"""The result of a study, in memory and as a folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from headcount.model import Model
from headcount.results.numbers import as_text
from headcount.results.result import Result
from headcount.results.storage.folders import REPORT, SUMMARY
from headcount.results.storage.inputs import INPUTS, MODEL_FILE, save_inputs
from headcount.tables import read_written_csv

TABLE, REPLICATES = "study.csv", "replicates.csv"
FILES = (SUMMARY, TABLE, REPLICATES, INPUTS, REPORT)
_SHOWN = {
    "truth": "{:.3g}", "bias": "{:+.3g}", "bias_se": "{:.2g}", "rmse": "{:.3g}", "sd": "{:.3g}",
    "coverage_90": "{:.1%}", "coverage_95": "{:.1%}", "rank_p": "{:.2g}", "converged": "{:.0%}",
}  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """`table` has a row for each setting and quantity, and `replicates` one for each fit too."""

    models: dict[str, Any]
    summary: dict[str, Any]
    table: pd.DataFrame
    replicates: pd.DataFrame

    @property
    def shown(self) -> pd.DataFrame:
        """The main columns, as text."""
        return as_text(self.table, ["setting", "name"], _SHOWN)

    def write(self, folder: Path) -> None:
        self._write(folder, {TABLE: self.table, REPLICATES: self.replicates})
        (folder / INPUTS).mkdir()
        for number, model in enumerate(self.models.values(), start=1):
            if isinstance(model, Model):
                save_inputs(model, folder / INPUTS / str(number))

    def to_text(self) -> str:
        return f"{self.summary['title']}\n\n{self.shown.to_string(index=False)}"

    def _repr_html_(self) -> str:
        return self._html(self.summary["title"], {"Recovery": self.shown}, index=False)


def read_study(summary: dict[str, Any], folder: Path) -> Study:
    files = {name: folder / INPUTS / str(at) / MODEL_FILE for at, name in enumerate(summary["models"], start=1)}
    models = {name: Model(file, set=summary["models"][name]) for name, file in files.items() if file.exists()}
    table, replicates = (read_written_csv(folder / name, ("setting", "name")) for name in (TABLE, REPLICATES))
    return Study(models, summary, table, replicates)
