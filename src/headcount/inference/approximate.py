"""What the methods that work from simulation alone share."""

from __future__ import annotations

import numpy as np
import xarray as xr

from headcount.errors import InputError
from headcount.inference.sampler import Settings
from headcount.likelihood.simulated.summaries import Summaries

# Only for the report's figures.
SUMMARIES_KEPT = 1000


def refuse_filters(settings: Settings, method: str, *, particles: bool = False) -> None:
    if settings.filter != "auto":
        raise InputError(f"the method {method} uses no filter. Leave out --filter and --mean-field.")
    if settings.particles and not particles:
        raise InputError(f"the method {method} has no particles. Set its effort with --budget.")


def summaries_group(summaries: Summaries, simulated: np.ndarray) -> dict[str, xr.Dataset]:
    """The group of posterior.nc with the data's summaries, and those of runs from the posterior."""
    shown = simulated[:: -(-len(simulated) // SUMMARIES_KEPT) or 1]
    variables = {"observed": ("summary", summaries.observed), "simulated": (("run", "summary"), shown)}
    return {"summaries": xr.Dataset(variables, {"summary": summaries.names})}
