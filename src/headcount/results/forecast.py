"""A forecast, in memory and as files in its fit's or track's folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from headcount.model import Model
from headcount.model.scenarios import BASELINE
from headcount.results.forecasting.predictions import REPORT, TOTAL
from headcount.results.forecasting.tables import averted_table, reports_table, scores_table
from headcount.results.hidden.series import SUFFIX
from headcount.results.result import Result
from headcount.results.track import Track

SUMMARY, TABLE, HUBVERSE = "forecast.json", "forecast.csv", "hubverse.csv"
DIFFERENCES, BACKTEST = "differences.csv", "backtest.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """`source` is the `Fit` or `Track`. The four tables are the files of those kinds; the last two may be None."""

    source: Any
    summary: dict[str, Any]
    table: pd.DataFrame
    hubverse: pd.DataFrame
    differences: pd.DataFrame | None
    backtest: pd.DataFrame | None

    @property
    def model(self) -> Model:
        return self.source.model

    @property
    def span(self) -> tuple[str, str]:
        """The last row's time and the forecast's, as a sentence names them."""
        clock, now = self.model.clock, self.model.reports.last_step
        return clock.label(now), clock.label(now + self.summary["steps"])

    def series(self, name: str, scenario: str = BASELINE, group: str = "all") -> pd.DataFrame:
        table = self.table
        return table[(table["name"] == name) & (table["scenario"] == scenario) & (table["group"] == group)]

    def past(self, name: str) -> np.ndarray:
        """The middle value of a hidden quantity at each step of the data, as the source found it."""
        name = name if name.removesuffix(SUFFIX) in self.model.states else name.removesuffix(SUFFIX)
        if isinstance(self.source, Track):
            return self.source.series(name)["mean"].to_numpy()
        rows = self.source.states
        return rows["q50"][(rows["name"] == name) & (rows["group"] == "all")].to_numpy()

    @property
    def reports(self) -> pd.DataFrame:
        """The baseline's future reports."""
        table, names = self.table, [item.name for item in self.model.observations]
        rows = (table["scenario"] == BASELINE) & (table["kind"] == REPORT) & table["name"].isin(names)
        return table[rows & (table["horizon"] > 0)].set_index(["name", "time"])[["mean", "q5", "q50", "q95"]]

    @property
    def averted(self) -> pd.DataFrame | None:
        """By the last step, how many fewer agents have entered each state than in the baseline."""
        if self.differences is None:
            return None
        rows = self.differences[(self.differences["kind"] == TOTAL) & (self.differences["group"] == "all")]
        rows = rows[rows["step"] == rows["step"].max()]
        rows = rows.assign(state=rows["name"].str[len("total(") : -1]).set_index(["scenario", "state"])
        turned = {"mean": "mean", "q5": "q95", "q50": "q50", "q95": "q5"}
        return pd.DataFrame({name: 0 - rows[other] for name, other in turned.items()} | {"fewer": rows["lower"]})

    @property
    def scores(self) -> pd.DataFrame | None:
        """For each observation, the backtest's coverage and its mean weighted interval score. Lower is better."""
        if self.backtest is None:
            return None
        rows, observed = self.backtest, self.backtest["observed"]
        inside = {"cover50": observed.between(rows["q25"], rows["q75"])}
        inside["cover90"] = observed.between(rows["q5"], rows["q95"])
        by_name = rows.assign(**inside).groupby("name", sort=False)
        scores = by_name[[*inside, "wis", "naive_wis"]].mean()
        scores.insert(0, "reports", by_name.size())
        return scores.assign(relative_wis=scores["wis"] / scores["naive_wis"])

    def to_dict(self) -> dict[str, Any]:
        """forecast.json."""
        tables = {"reports": self.reports, "averted": self.averted, "scores": self.scores}
        return self.summary | {
            name: [] if table is None else table.reset_index().to_dict("records") for name, table in tables.items()
        }

    def write(self, folder: Path) -> None:
        tables = {TABLE: self.table, HUBVERSE: self.hubverse, DIFFERENCES: self.differences, BACKTEST: self.backtest}
        self._write(folder, tables, SUMMARY)

    def _titled_tables(self) -> dict[str, pd.DataFrame]:
        (first, last), averted, scores = self.span, self.averted, self.scores
        tables = {f"Forecast from {first}": reports_table(self.reports)}
        if averted is not None:
            tables[f"Averted by {last} (negative means added)"] = averted_table(averted)
        if scores is not None:
            tables["Backtest (a ratio under 1 beats repeating the last report)"] = scores_table(scores)
        return {title: table for title, table in tables.items() if len(table)}

    def _repr_html_(self) -> str:
        return self._html(self.summary["title"], self._titled_tables(), index=False)

    def to_text(self) -> str:
        tables = [f"{title}\n{table.to_string(index=False)}" for title, table in self._titled_tables().items()]
        return "\n\n".join([self.summary["title"], *tables])
