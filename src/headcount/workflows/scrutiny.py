"""The warnings that any posterior may earn, whichever method drew it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from headcount.inference.doubts import misfit_warnings, mode_warnings, prior_warnings, ridge_warnings
from headcount.model.fittable import Fittable
from headcount.model.parameters import Parameters
from headcount.results.tree import variable_name
from headcount.tables import format_time


def posterior_warnings(
    parameters: Parameters, values: np.ndarray, prior: np.ndarray, effective: Mapping[str, float]
) -> list[str]:
    """`values` and `prior` end in [parameter], and `effective` is each one's effective sample size."""
    if not parameters.free:
        return []
    natural, unbounded = [], []
    for sample in (values.reshape(-1, values.shape[-1]), prior):
        natural.append({name: sample[:, parameters.index[name]] for name in parameters.free})
        unbounded.append(dict(zip(parameters.free, np.nan_to_num(parameters.unconstrain(sample)).T, strict=True)))
    return [*mode_warnings(natural[0], unbounded[0], effective), *ridge_warnings(*unbounded), *prior_warnings(*natural)]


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
