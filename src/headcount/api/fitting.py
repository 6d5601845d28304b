"""Fitting a model."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.api.saving import save
from headcount.engine.executor import Threads
from headcount.engine.streams import choose_seed
from headcount.model import Model
from headcount.results.folders import claim

if TYPE_CHECKING:
    from headcount.results.fit import Fit


def fit(
    model: Model | Location,
    *,
    method: str = "auto",
    out: Location | None = None,
    ess: int = 400,
    chains: int = 4,
    budget: int | None = None,
    filter: str = "auto",
    particles: int | None = None,
    options: Mapping[str, Any] | None = None,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    quiet: bool = False,
    force: bool = False,
) -> Fit:
    """The posterior, sampled until every quantity has `ess` effective draws or `budget` filters have run.

    With `out`, the results and the report are written to that folder.
    """
    from headcount.report.progress import progress_bar
    from headcount.results.fit import FILES
    from headcount.workflows.fit import fit as run
    from headcount.workflows.fit import read_settings
    from headcount.workflows.subjects import open_subject

    settings = read_settings(ess, chains, budget, filter, particles, choose_seed(seed), options or {})
    opened = open_subject(model, data=data, where=where, set=set)
    if out is not None:
        claim(Path(out), FILES, force=force)
    _import_meanwhile("arviz_stats.base", *(["headcount.report.fit_page", "h5netcdf"] if out is not None else []))
    with Threads(workers) as executor, progress_bar(quiet) as progress:
        result = run(opened, method, settings, executor, progress)
        if out is not None:
            progress("Writing the report", 0.0, "")
            save(result, out, force=True)
    return result


def _import_meanwhile(*modules: str) -> None:
    """Load slow libraries while the kernels run, rather than afterwards with every other core idle."""
    threading.Thread(target=lambda: list(map(import_module, modules))).start()
