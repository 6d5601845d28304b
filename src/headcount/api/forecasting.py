"""Running on from a fit or a track."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from headcount.api import Location
from headcount.api.saving import write_forecast
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.parallel.executor import Threads
from headcount.report.progress import progress_bar
from headcount.results.fit import Fit
from headcount.results.forecast import Forecast
from headcount.results.loading import load
from headcount.results.storage.folders import held
from headcount.results.track import Track
from headcount.workflows.forecast import assembly


def forecast(
    source: Fit | Track | Location,
    *,
    steps: int | None = None,
    scenarios: Mapping[str, str | Sequence[str]] | None = None,
    backtest: int | Sequence[Any] | None = None,
    runs: int | None = None,
    location: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    quiet: bool = False,
) -> Forecast:
    """Run on for `steps` from the parameters and hidden states. Given a folder, add the forecast to it and its report.

    `scenarios` gives changes by name, such as `{"closure": "beta = beta / 2 from 2020-02-05 for age < 18"}`.
    `backtest` is a number of earlier cut-offs, or their dates, from which to refit, forecast and score. `location`
    fills that column of the hubverse table.
    """

    if not isinstance(source, Fit | Track | str | os.PathLike):
        raise InputError(f"forecast takes the result of fit or track, or its folder, not {type(source).__name__}.")
    folder = None if isinstance(source, Fit | Track) else Path(source)
    if folder is not None and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Run fit or track first, and name the folder that it wrote.")
    request = assembly.Request(steps, scenarios or {}, backtest, runs, location, choose_seed(seed))
    with held(folder), Threads(workers) as threads, progress_bar(quiet) as progress:
        result = assembly.forecast(source if folder is None else load(folder), request, threads, progress)
        if folder is not None:
            progress("Writing the report", 0.0, "")
            write_forecast(result, folder)
    return result
