"""What it takes to draw a fit's hidden paths again: for each, its values and its seed, and the filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from headcount.errors import InputError
from headcount.filters.choice import Filter
from headcount.model import Model
from headcount.results.tree import DRAWS, group

GROUP = "hidden_runs"


@dataclass(frozen=True)
class HiddenRuns:
    """With no filter a path is a forward run, which has to do with the data only if the method `selected` it."""

    choice: Filter | None
    values: np.ndarray
    seeds: np.ndarray
    selected: bool


def store_runs(runs: HiddenRuns, model: Model, kept: np.ndarray) -> dict[str, xr.Dataset]:
    """The group of posterior.nc. `kept` numbers each chain's draws."""
    stored = group({"seed": runs.seeds.reshape(-1, len(kept))}, DRAWS, draw=kept)
    if model.parameters.names:
        stored["value"] = (*DRAWS, "parameter"), runs.values.reshape(-1, len(kept), runs.values.shape[1])
        stored = stored.assign_coords(parameter=list(model.parameters.names))
    choice = runs.choice or Filter("", 0)
    return {GROUP: stored.assign_attrs(filter=choice.name, particles=choice.particles, selected=int(runs.selected))}


def read_runs(draws: xr.DataTree, model: Model) -> HiddenRuns:
    if GROUP not in draws:
        raise InputError("this fit does not hold the seeds of its hidden paths. Fit it again.")
    stored, names = draws[GROUP], list(model.parameters.names)
    if names != (stored["parameter"].to_numpy().tolist() if "value" in stored else []):
        raise InputError("the model in inputs/ no longer has the parameters that were fitted. Fit it again.")
    seeds = stored["seed"].to_numpy().ravel()
    values = stored["value"].to_numpy().reshape(len(seeds), -1) if names else np.zeros((len(seeds), 0))
    choice = Filter(stored.attrs["filter"], int(stored.attrs["particles"])) if stored.attrs["filter"] else None
    return HiddenRuns(choice, values, seeds, bool(stored.attrs["selected"]))
