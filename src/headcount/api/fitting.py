"""Fitting a model."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.api.saving import earlier_run, results_folder, write_fit
from headcount.errors import InputError
from headcount.likelihood.choice import MEAN_FIELD
from headcount.parallel import open_executor
from headcount.report.progress import progress_bar
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.folders import held

if TYPE_CHECKING:
    from headcount.model.fittable import Fittable
    from headcount.results.fit import Fit


def fit(
    model: Fittable | Location,
    *,
    method: str = "auto",
    out: Location | None = None,
    ess: int | None = None,
    chains: int | None = None,
    budget: int | None = None,
    filter: str = "auto",
    particles: int | None = None,
    options: Mapping[str, Any] | None = None,
    mean_field: bool = False,
    update: Fit | Location | None = None,
    resume: bool = False,
    time_limit: float | None = None,
    checkpoint_every: float | None = None,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    force: bool = False,
) -> Fit:
    """The posterior, sampled until every quantity has `ess` effective draws (400) or `budget` runs are spent.

    `options` are the method's own settings. `mean_field` fits the deterministic compartment model instead, and
    `update` starts from an earlier fit, to take in new data. With `out`, the results, the report and checkpoints
    are written to that folder, and `resume` goes on from there: to the end, or to a larger `ess`. `scheduler` is
    a Dask client, or a scheduler's address.
    """
    folder = results_folder(out, resume=resume)
    checkpointer = Checkpointer(folder, checkpoint_every, time_limit)
    with progress_bar(quiet):
        from headcount.results.fit import FILES
        from headcount.workflows import fit as workflow
        from headcount.workflows.subjects import open_subject

        opened = open_subject(model, data=data, where=where, set=set)
    if mean_field and filter not in ("auto", MEAN_FIELD):
        raise InputError("the mean-field model needs no filter. Leave out --filter.")
    if update is not None and method not in ("auto", "smc"):
        raise InputError("only smc can update a fit. Leave out --method.")
    given = {
        "method": "smc" if update is not None else None if method == "auto" else method,
        "filter": MEAN_FIELD if mean_field else None if filter == "auto" else filter,
        "start": None if update is None else workflow.draws_to_update(update, opened),
        "ess": ess, "chains": chains, "budget": budget, "particles": particles, "seed": seed,
        "options": options or None,
    }  # fmt: skip
    with held(folder), checkpointer.guard():
        earlier = earlier_run(folder, FILES, resume=resume, force=force)
        method, settings = workflow.read_settings(given, earlier.header.get("settings") if earlier else None)
        _import_meanwhile("arviz_stats.base", *(["headcount.report.fit_page", "h5netcdf"] if folder else []))
        processes = opened.needs_processes
        with progress_bar(quiet) as progress, open_executor(workers, scheduler, processes=processes) as executor:
            result = checkpointer.within_limit(
                lambda: workflow.fit(opened, method, settings, executor, progress, checkpointer, earlier)
            )
            if folder is not None:
                progress("Writing the report", 0.0, "")
                write_fit(result, folder, checkpointer)
    return result


def _import_meanwhile(*modules: str) -> None:
    """Load slow libraries while the kernels run, rather than afterwards with every other core idle."""
    threading.Thread(target=lambda: list(map(import_module, modules))).start()
