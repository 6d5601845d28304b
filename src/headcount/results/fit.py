"""The result of a fit, in memory and as a folder."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from headcount.results.hidden.paths import GROUP as PATHS
from headcount.results.numbers import estimates_text, table_columns
from headcount.results.result import Result
from headcount.results.storage.folders import REPORT, SUMMARY
from headcount.results.storage.inputs import INPUTS, save_inputs

DRAWS, STATES, AGENTS = "posterior.nc", "states.csv", "agents.csv"
FILES = (SUMMARY, DRAWS, STATES, AGENTS, INPUTS, REPORT)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """`summary`, `draws`, `states` and `agents` are the contents of the four files of those kinds."""

    # A `Model`, or a `Simulator`.
    model: Any
    summary: dict[str, Any]
    draws: xr.DataTree
    states: pd.DataFrame
    agents: pd.DataFrame

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each parameter and each quantity derived from the parameters."""
        return pd.DataFrame.from_dict(self.summary["parameters"] | self.summary["derived"], orient="index", dtype=float)

    def write(self, folder: Path) -> None:
        self._write(folder, {STATES: self.states, AGENTS: self.agents})
        compressed = {
            node.path: {
                name: {"zlib": True, "complevel": 1, "shuffle": True}
                for name, array in node.data_vars.items()
                if (array.ndim > 2 or node.name == PATHS) and array.size
            }
            for node in self.draws.children.values()
        }
        # HDF5 crashes the process when a disk fills, so it writes to memory.
        (folder / DRAWS).write_bytes(self.draws.to_netcdf(engine="h5netcdf", encoding=compressed))
        save_inputs(self.model, folder / INPUTS)

    def to_text(self) -> str:
        summary = self.summary
        return "\n".join([summary["title"], "", estimates_text(summary), "", *self._scores(), self._verdict()])

    def _repr_html_(self) -> str:
        heading = " ".join([self._verdict(), *(f"{score}." for score in self._scores())])
        shown = self.table.filter(table_columns(self.summary))
        return self._html(self.summary["title"], {heading: shown})

    def _scores(self) -> list[str]:
        summary, lines = self.summary, []
        for key, label in (("log_evidence", "Log evidence"), ("loglik", "Log likelihood")):
            if (value := summary.get(key)) is not None:
                error = summary.get(f"{key}_se")
                known = error and not math.isnan(error)
                lines.append(f"{label} {value:.2f} +/- {error:.2f}" if known else f"{label} {value:.4f}")
        if (k := summary.get("pareto_k")) is not None and math.isfinite(k):
            lines.append(f"Pareto k of the weights {k:.2f}")
        if summary.get("aicc") is not None:
            lines.append(f"AICc {summary['aicc']:.4f}, with {summary['estimable_parameters']} estimable parameters")
        return lines

    def _verdict(self) -> str:
        summary, verdict = self.summary, "Converged" if self.converged else "NOT CONVERGED"
        return f"{verdict} after {summary['seconds']:.1f} s (method {summary['method']}, seed {summary['seed']})."
