"""The commands, as Python functions. Each takes a `Model` or the path of a model file.

`data` replaces the model's data file, `where` its row filters, and `set` fixes parameters by name.
"""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.engine.executor import Threads
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.model import Model, open_model
from headcount.results.folders import claim, claim_file, folder_names, staged
from headcount.tables import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from headcount.results.fit import Fit
    from headcount.results.track import Track
    from headcount.workflows.check import Check
    from headcount.workflows.loglik import Loglik

# Each function imports its own workflow, so that no command waits for another's libraries.
Location = str | os.PathLike[str]


def example(name: str | None = None, folder: Location | None = None, *, force: bool = False) -> Any:
    """With no name, the built-in examples' titles by name. With one, copy it to `folder` and return that path."""
    from headcount.workflows.examples import copy_example, list_examples

    return list_examples() if name is None else copy_example(name, Path(folder or name), force=force)


def check(
    model: Model | Location,
    *,
    out: Location | None = None,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    force: bool = False,
) -> Check:
    """How the model and data were read. `out` names a picture, a page or a folder for the prior predictive."""
    from headcount.workflows.check import Check, prior_predictive

    opened = open_model(model, data=data, where=where, set=set)
    result = Check(opened, list(opened.notes))
    if out is not None:
        from headcount.report.prior_page import prior_files, write_prior_predictive

        files = prior_files(Path(out))
        for file in files:
            claim_file(file, force=force)
        runs = prior_predictive(opened, choose_seed(seed), result.notes)
        with staged(files[0].parent) as scratch:
            write_prior_predictive(result, runs, [scratch / file.name for file in files])
    return result


def simulate(
    model: Model | Location,
    *,
    steps: int | None = None,
    runs: int = 1,
    mean_field: bool = False,
    out: Location | None = None,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Forward runs over steps 0 to `steps`. Each draws the parameters that are not fixed from their priors.

    With `mean_field`, every flow is its expectation: the classical compartment model.
    """
    from headcount.workflows.simulate import simulate as run

    opened = open_model(model, data=data, where=where, set=set)
    if out is not None:
        claim_file(Path(out), force=force)
    with Threads(workers) as executor:
        table = run(opened, steps, runs, mean_field, choose_seed(seed), executor)
    if out is not None:
        with staged(Path(out).parent) as scratch:
            write_csv(table, scratch / Path(out).name)
    return table


def loglik(
    model: Model | Location,
    *,
    filter: str = "auto",
    particles: int = 256,
    repeats: int = 10,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Loglik:
    """The log likelihood, with every parameter fixed by the model or by `set`."""
    from headcount.workflows.loglik import loglik as run

    opened = open_model(model, data=data, where=where, set=set)
    with Threads(workers) as executor:
        return run(opened, filter, particles, repeats, choose_seed(seed), executor)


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

    settings = read_settings(method, ess, chains, budget, filter, particles, choose_seed(seed))
    opened = open_model(model, data=data, where=where, set=set)
    if out is not None:
        claim(Path(out), FILES, force=force)
    _import_meanwhile("arviz_stats.base", *(["headcount.report.fit_page", "h5netcdf"] if out is not None else []))
    with Threads(workers) as executor, progress_bar(quiet) as progress:
        result = run(opened, settings, executor, progress)
        if out is not None:
            progress("Writing the report", 0.0, "")
            save(result, out, force=True)
    return result


def _import_meanwhile(*modules: str) -> None:
    """Load slow libraries while the kernels run, rather than afterwards with every other core idle."""
    threading.Thread(target=lambda: list(map(import_module, modules))).start()


def save(result: Fit, out: Location, *, force: bool = False) -> Path:
    """Write a fit and its report to the folder `out`, and return the report's path."""
    from headcount.report.fit_page import fit_page
    from headcount.results.fit import FILES, Fit

    if not isinstance(result, Fit):
        raise InputError(f"save takes the result of fit, not {type(result).__name__}.")
    claim(Path(out), FILES, force=force)
    return _write_with_report(Path(out), [result], lambda: fit_page(result))


def _write_with_report(folder: Path, parts: Sequence[Any], page: Callable[[], str]) -> Path:
    from headcount.results.summaries import REPORT

    with staged(folder) as scratch:
        for part in parts:
            part.write(scratch)
    # The results are safe on disk before any figure is drawn.
    with staged(folder) as scratch:
        (scratch / REPORT).write_text(page(), encoding="utf-8")
    return folder / REPORT


def track(
    model: Model | Location,
    *,
    out: Location | None = None,
    particles: int | None = None,
    lag: int | None = None,
    resampling: str | None = None,
    each: Mapping[str, Sequence[Any]] | None = None,
    sweep: Mapping[str, Sequence[float]] | None = None,
    resume: bool = False,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    quiet: bool = False,
    force: bool = False,
) -> Track:
    """Follow every state and drifting quantity step by step: forecast, filtered, and smoothed over `lag` steps.

    `each` gives values of data columns, such as regions, and `sweep` values of parameters: every combination is
    run, and overlaid. With `resume`, only rows that are new since the run in `out` are taken in.
    """
    from headcount.report.progress import progress_bar
    from headcount.results.checkpoint import read_checkpoint
    from headcount.results.track import TRACK_FILES
    from headcount.workflows import track as workflow

    if resume and out is None:
        raise InputError("to resume, name the earlier run's folder with --out.")
    models = {
        label: open_model(model, data=data, where={**(where or {}), **rows}, set={**(set or {}), **values})
        for label, rows, values in _combinations(each or {}, sweep or {})
    }
    folders = (
        {}
        if out is None
        else {"": Path(out)} | {label: Path(out, name) for label, name in folder_names(models).items()}
    )
    earlier = {label: resume and read_checkpoint(folders[label]) for label in models}
    for folder in folders.values():
        claim(folder, TRACK_FILES, force=force or any(earlier.values()))
    given = {
        "seed": None if seed is None else choose_seed(seed),
        "particles": particles,
        "lag": lag,
        "resampling": resampling,
    }
    runs, fresh_seed = {}, choose_seed(None)
    with Threads(workers) as threads, progress_bar(quiet) as progress:
        for label, opened in models.items():
            checkpoint = earlier.pop(label) or None
            settings = workflow.read_track_settings(given, checkpoint, fresh_seed)
            runs[label], checkpoint = workflow.track(opened, settings, checkpoint, threads, progress)
            if folders:
                _save_track(runs[label], folders[label], checkpoint)
    if "" in runs:
        return runs[""]
    result = workflow.overlay(runs)
    if folders:
        _save_track(result, folders[""])
    return result


def _combinations(
    each: Mapping[str, Sequence[Any]], sweep: Mapping[str, Sequence[float]]
) -> list[tuple[str, Any, Any]]:
    """A label, the row filters and the fixed values of each run."""
    for name, values in (*each.items(), *sweep.items()):
        if isinstance(values, str) or not np.ndim(values) or not len(values):
            raise InputError(f"give a list of values for {name}, not {values!r}.")
    runs = []
    for rows, values in itertools.product(itertools.product(*each.values()), itertools.product(*sweep.values())):
        where, fixed = dict(zip(each, rows, strict=True)), dict(zip(sweep, values, strict=True))
        runs.append((", ".join(f"{name}={value}" for name, value in (where | fixed).items()), where, fixed))
    return runs


def _save_track(result: Track, folder: Path, *more: Any) -> None:
    from headcount.report.track_page import track_page

    _write_with_report(folder, [result, *more], lambda: track_page(result))
