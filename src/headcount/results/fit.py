"""The result of a fit, in memory and as a folder."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from headcount.errors import InputError
from headcount.model import Model
from headcount.results.inputs import MODEL_FILE, save_inputs
from headcount.results.summaries import plain
from headcount.tables import read_written_csv, write_csv

FORMAT = 1
SUMMARY, DRAWS, STATES, AGENTS, INPUTS, REPORT = (
    "summary.json", "posterior.nc", "states.csv", "agents.csv", "inputs", "report.html",
)  # fmt: skip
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
        text = json.dumps(plain(self.summary), indent=2, ensure_ascii=False, allow_nan=False)
        (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")
        compressed = {
            node.path: {
                name: {"zlib": True, "complevel": 1}
                for name, array in node.data_vars.items()
                if array.ndim > 2 and array.size
            }
            for node in self.draws.children.values()
        }
        self.draws.to_netcdf(folder / DRAWS, engine="h5netcdf", encoding=compressed)
        write_csv(self.states, folder / STATES)
        write_csv(self.agents, folder / AGENTS)
        save_inputs(self.model, folder / INPUTS)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        shown = self.table.filter(["mean", "sd", "q2.5", "q97.5", "ess_bulk", "r_hat"])
        return "\n".join(
            [f"{self.model.title} ({verdict})", shown.to_string(float_format="{:.4g}".format), *self.warnings]
        )


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open the folder that a fit wrote. Nothing in it is executed."""
    folder = Path(folder)
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if summary["format"] > FORMAT:
            raise InputError(
                f"{folder} is in format {summary['format']}, and this version reads up to {FORMAT}. Upgrade Headcount."
            )
        with xr.open_datatree(folder / DRAWS, engine="h5netcdf") as tree:
            draws = tree.load()
        text = ("id", "group", "name")
        states, agents = (read_written_csv(folder / name, text) for name in (STATES, AGENTS))
        fixed = summary["fixed"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is not a whole results folder ({error}). Name a folder that fit wrote.") from None
    return Fit(Model(folder / INPUTS / MODEL_FILE, set=fixed), summary, draws, states, agents)
