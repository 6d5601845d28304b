"""A projection's runs as tables of quantiles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from headcount.model import Model
from headcount.model.scenarios import BASELINE
from headcount.results.forecasting.predictions import REPORT, Series
from headcount.results.forecasting.scores import HUB_LEVELS, quantiles
from headcount.results.summaries import concatenate
from headcount.workflows.forecast.projection import Projection

LEVELS = {"q2.5": 0.025, "q5": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95, "q97.5": 0.975}


def forecast_table(model: Model, projection: Projection) -> pd.DataFrame:
    parts = [
        _rows(model, projection.steps, scenario, series, runs)
        for scenario, predicted in projection.worlds.items()
        for series, runs in predicted.items()
    ]
    return pd.DataFrame(concatenate(parts)).infer_objects()


def differences_table(model: Model, projection: Projection) -> pd.DataFrame | None:
    """Run by run, each scenario less the baseline. Reports are compared by their means, which have no noise."""
    baseline, parts = projection.worlds[BASELINE], []
    for scenario, predicted in list(projection.worlds.items())[1:]:
        for series in (series for series in predicted if series.kind != REPORT):
            with np.errstate(invalid="ignore"):
                gaps = predicted[series] - baseline[series]
            shares = {"lower": (gaps < 0).mean(axis=0), "higher": (gaps > 0).mean(axis=0)}
            parts.append(_rows(model, projection.steps, scenario, series, gaps, **shares))
    return pd.DataFrame(concatenate(parts)).infer_objects() if parts else None


def _rows(
    model: Model, steps: np.ndarray, scenario: str, series: Series, runs: np.ndarray, **more: np.ndarray
) -> dict[str, Any]:
    has_value = ~np.isnan(runs).all(axis=0)
    runs, rows = runs[:, has_value], int(has_value.sum())
    columns = {"time": np.array(model.clock.labels(steps), object), "step": steps}
    columns["horizon"] = steps - model.reports.last_step
    labels = {"kind": series.kind, "group": series.group, "name": series.name}
    with np.errstate(invalid="ignore"):
        moments = {"mean": np.nanmean(runs, axis=0), "sd": np.nanstd(runs, axis=0)}
    return {
        "scenario": np.full(rows, scenario, object),
        **{name: column[has_value] for name, column in columns.items()},
        **{name: np.full(rows, label, object) for name, label in labels.items()},
        **moments,
        **dict(zip(LEVELS, quantiles(runs, list(LEVELS.values())), strict=True)),
        **{name: column[has_value] for name, column in more.items()},
    }


def hubverse_table(model: Model, projection: Projection, location: str) -> pd.DataFrame:
    """Each future report at the hubs' 23 quantiles. The horizon counts reports: weeks, for weekly data."""
    last, parts = model.reports.last_step, []
    reference, *times = model.clock.labels([last, *projection.steps])
    for scenario, predicted in projection.worlds.items():
        for observation in model.observations:
            runs = predicted[Series(REPORT, observation.name)]
            future = np.flatnonzero((projection.steps > last) & ~np.isnan(runs).all(axis=0))
            columns = {
                "reference_date": reference,
                "target": observation.name,
                "horizon": np.repeat(np.arange(1, len(future) + 1), len(HUB_LEVELS)),
                "target_end_date": np.repeat(np.array(times)[future], len(HUB_LEVELS)),
                "location": location,
                **({"scenario_id": scenario} if len(projection.worlds) > 1 else {}),
                "output_type": "quantile",
                "output_type_id": np.tile(HUB_LEVELS, len(future)),
                "value": quantiles(runs[:, future], HUB_LEVELS).T.ravel(),
            }
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
