"""The posterior predictive check of a fit, whichever method drew it."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from headcount.inference.diagnostics import misfit_warnings
from headcount.model.fittable import Fittable
from headcount.results.tree import variable_name
from headcount.tables import format_time


def predictive_warnings(model: Fittable, groups: Mapping[str, xr.Dataset]) -> list[str]:
    if "observed_data" not in groups or "posterior_predictive" not in groups:
        return []
    observed, predicted = groups["observed_data"], groups["posterior_predictive"]
    weights = {variable_name(item.name) for item in model.observations if item.only_a_weight}
    families = {variable_name(item.name): item.distribution.name for item in model.observations}
    warnings = []
    for name, reports in observed.data_vars.items():
        if name in predicted and name not in weights and reports.dims == ("time",):
            times = [str(format_time(time)) for time in reports["time"].to_numpy()]
            replicates = predicted[name].to_numpy().reshape(-1, len(times))
            warnings += misfit_warnings(
                str(name), times, reports.to_numpy().astype(float), replicates, families.get(str(name), "")
            )
    return warnings
