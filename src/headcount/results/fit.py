"""The result of a fit, in memory and as a folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from headcount.model import Model
from headcount.results.inputs import INPUTS, save_inputs
from headcount.results.notebook import result_html
from headcount.results.summaries import REPORT, SUMMARY, write_summary
from headcount.tables import write_csv

DRAWS, STATES, AGENTS = "posterior.nc", "states.csv", "agents.csv"
FILES = (SUMMARY, DRAWS, STATES, AGENTS, INPUTS, REPORT)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`summary`, `draws`, `states` and `agents` are the contents of the four files of those kinds."""

    model: Model
    summary: dict[str, Any]
    draws: xr.DataTree
    states: pd.DataFrame
    agents: pd.DataFrame

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each parameter and each quantity derived from the parameters."""
        return pd.DataFrame.from_dict(self.summary["parameters"] | self.summary["derived"], orient="index", dtype=float)

    def write(self, folder: Path) -> None:
        write_summary(self.summary, folder)
        compressed = {
            node.path: {
                name: {"zlib": True, "complevel": 1}
                for name, array in node.data_vars.items()
                if array.ndim > 2 and array.size
            }
            for node in self.draws.children.values()
        }
        # HDF5 crashes the process when a disk fills, so it writes to memory.
        (folder / DRAWS).write_bytes(self.draws.to_netcdf(engine="h5netcdf", encoding=compressed))
        write_csv(self.states, folder / STATES)
        write_csv(self.agents, folder / AGENTS)
        save_inputs(self.model, folder / INPUTS)

    @property
    def _shown(self) -> pd.DataFrame:
        return self.table.filter(
            ["mean", "sd", "q2.5", "q97.5", "ess_bulk", "r_hat", "estimate", "se", "lower", "upper"]
        )

    @property
    def _heading(self) -> str:
        return f"{self.model.title} ({'converged' if self.converged else 'NOT CONVERGED'})"

    def _repr_html_(self) -> str:
        method = f"Method {self.summary['method']}, seed {self.summary['seed']}"
        return result_html(self._heading, self.warnings, {method: self._shown})

    def __repr__(self) -> str:
        return "\n".join([self._heading, self._shown.to_string(float_format="{:.4g}".format), *self.warnings])
