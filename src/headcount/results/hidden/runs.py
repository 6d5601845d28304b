"""The runs that gave a fit's hidden paths: the filter, and each one's values and seed.

A seed repeats its run only in the release that drew it, so a stored one is never relied on to find a path again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.inference.sampler import Posterior
from headcount.likelihood.choice import MEAN_FIELD, Filter
from headcount.model import Model
from headcount.results.tree import DRAWS, group

if TYPE_CHECKING:
    import xarray as xr

GROUP = "hidden_runs"


@dataclass(frozen=True)
class HiddenRuns:
    """With no filter a path is a forward run, which has to do with the data only if the method `selected` it."""

    choice: Filter | None
    values: np.ndarray
    seeds: np.ndarray
    selected: bool

    @staticmethod
    def behind(posterior: Posterior, kept: np.ndarray, seed: int, chains: int | None = None) -> HiddenRuns:
        """The runs that gave these draws of the first `chains`; or, if the method kept none, fresh ones."""
        values, own = np.concatenate(posterior.values[:chains, kept]), posterior.seeds
        seeds = run_seeds(generator(seed, "forward paths"), len(values)) if own is None else own[:chains, kept].ravel()
        return HiddenRuns(posterior.choice, values, seeds, own is not None)

    @property
    def mean_field(self) -> bool:
        return self.choice is not None and self.choice.name == MEAN_FIELD

    def take(self, rows: slice | np.ndarray) -> HiddenRuns:
        return replace(self, values=self.values[rows], seeds=self.seeds[rows])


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
        raise InputError("this fit does not hold the values of its hidden paths. Fit it again.")
    stored, names = draws[GROUP], list(model.parameters.names)
    if names != (stored["parameter"].to_numpy().tolist() if "value" in stored else []):
        raise InputError("the model in inputs/ no longer has the parameters that were fitted. Fit it again.")
    seeds = stored["seed"].to_numpy().ravel()
    values = stored["value"].to_numpy().reshape(len(seeds), -1) if names else np.zeros((len(seeds), 0))
    choice = Filter(stored.attrs["filter"], int(stored.attrs["particles"])) if stored.attrs["filter"] else None
    return HiddenRuns(choice, values, seeds, bool(stored.attrs["selected"]))
