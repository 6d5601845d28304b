"""Draws as an xarray DataTree in the ArviZ schema: flat, with coordinates in each group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

DRAWS = ("chain", "draw")


def variable_name(name: str) -> str:
    """NetCDF reads a slash as a step into a group, so a look-alike takes its place."""
    return name.replace("/", "\u2215")


def group(variables: Mapping[str, np.ndarray], dims: Sequence[str], **coords: Any) -> xr.Dataset:
    """A group whose variables share `dims`. Chains and draws are numbered from 0 unless given."""
    import xarray as xr  # slow to import, and `loglik` never needs it

    arrays = {variable_name(name): (tuple(dims), np.array(values)) for name, values in variables.items()}
    library = {"inference_library": "headcount", "inference_library_version": version("headcount")}
    dataset = xr.Dataset(arrays, attrs=library)
    numbered = {dim: np.arange(dataset.sizes[dim]) for dim in DRAWS if dim in dataset.sizes}
    return dataset.assign_coords(numbered | coords)


def build_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    import xarray as xr

    named = {
        name: dataset.rename({own: variable_name(str(own)) for own in dataset.data_vars if "/" in str(own)})
        for name, dataset in groups.items()
        if dataset.data_vars
    }
    return xr.DataTree.from_dict(named)
