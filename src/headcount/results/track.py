"""The result of tracking, in memory and as a folder."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from headcount.errors import InputError
from headcount.model import Model
from headcount.results.result import Result
from headcount.results.storage.checkpoint import CHECKPOINT, EARLIER, Checkpoint, read_checkpoint
from headcount.results.storage.folders import REPORT, SUMMARY
from headcount.results.storage.inputs import INPUTS, save_inputs

TABLE = "track.csv"
FILES = (SUMMARY, TABLE, INPUTS, CHECKPOINT, EARLIER, REPORT)


@dataclass(frozen=True, eq=False, repr=False)
class Track(Result):
    """`table` is track.csv. Of several regions or values, `runs` holds each, and the table has a column `run`."""

    model: Model
    summary: dict[str, Any]
    table: pd.DataFrame
    runs: dict[str, Track] = field(default_factory=dict)
    # The last particles, or the folder that holds them.
    end: Checkpoint | Path | None = None

    def checkpoint(self) -> Checkpoint | None:
        """Where a single run stands after its last row, if that was kept."""
        if not isinstance(self.end, Path):
            return self.end
        found = read_checkpoint(self.end)
        if found and (found.step + 1, found.history.loglik) != (len(self.summary["time"]), self.summary["loglik"]):
            raise InputError(
                f"{self.end} holds particles from a later run than these results. Finish that run with track --resume, "
                "and load the folder again."
            )
        return found

    def series(self, name: str, kind: str = "smoothed") -> pd.DataFrame:
        return self.table[(self.table["name"] == name) & (self.table["kind"] == kind)]

    @property
    def latest(self) -> pd.DataFrame:
        """Each drifting and derived quantity, smoothed, at the last step that the data can inform."""
        rows = self.table[(self.table["kind"] == "smoothed") & self.table["informed"]]
        rows = rows[rows["name"].isin(list(self.model.by_step or self.model.states))]
        keys = ["run", "name"] if self.runs else ["name"]
        return rows.groupby(keys, sort=False).tail(1).set_index(keys)[["time", "mean", "q5", "q95"]]

    def write(self, folder: Path) -> None:
        self._write(folder, {TABLE: self.table})
        if not self.runs:
            save_inputs(self.model, folder / INPUTS)

    def _repr_html_(self) -> str:
        return self._html(self.model.title, {"At the latest time that the data inform": self.latest})

    def to_text(self) -> str:
        return f"{self.model.title}\n\n{self.latest.to_string(float_format='{:.3g}'.format)}"
