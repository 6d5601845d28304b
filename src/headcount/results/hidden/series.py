"""Draws over time, as states.csv and as groups of posterior.nc. Every kind of data gives them in these forms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from headcount.model import Model
from headcount.model.fittable import Fittable
from headcount.results.summaries import describe
from headcount.results.tree import DRAWS, group

if TYPE_CHECKING:
    import xarray as xr

# [draw, step] for each group and name.
Series = dict[tuple[str, str], np.ndarray]
# For a derived quantity that shares its name with a state or an observation.
SUFFIX = " (derived)"


def state_series(model: Model, groups: Iterable[str], counts: np.ndarray) -> Series:
    """From [draw, step, group, state]."""
    return {(name, state): counts[:, :, g, s] for g, name in enumerate(groups) for s, state in enumerate(model.states)}


def series_table(model: Fittable, steps: np.ndarray, series: Series) -> pd.DataFrame:
    columns = {"time": model.clock.labels(steps), "step": steps}
    parts = [pd.DataFrame(columns | {"group": at, "name": name} | describe(series[at, name])) for at, name in series]
    return pd.concat(parts, ignore_index=True)


def over_time(
    model: Fittable, draws: np.ndarray, steps: np.ndarray, arrays: Mapping[str, np.ndarray], **labels: Any
) -> xr.Dataset:
    """These `steps` of arrays that are [draw, step, *labels]. `draws` numbers those of each chain."""
    by_chain = {name: array.reshape(-1, len(draws), *array.shape[1:])[:, :, steps] for name, array in arrays.items()}
    return group(by_chain, [*DRAWS, "time", *labels], draw=draws, time=model.clock.times(steps), **labels)


def predictive_groups(model: Fittable, draws: np.ndarray, predicted: Mapping[str, np.ndarray]) -> dict[str, xr.Dataset]:
    """The reports, and their posterior predictive."""
    reports = model.reports
    observed = {item.name: reports.columns[item.name] for item in model.observations}
    return {
        "observed_data": group(observed, ["time"], time=model.clock.times(reports.steps)),
        "posterior_predictive": over_time(model, draws, reports.steps, predicted),
    }
