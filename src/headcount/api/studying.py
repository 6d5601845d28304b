"""Studying how well a model's parameters can be recovered."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.api.saving import earlier_run, results_folder, write_with_report
from headcount.arguments import whole_number
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.parallel import open_executor
from headcount.parallel.executor import Serial, count_workers
from headcount.report.progress import progress_bar
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.folders import held

if TYPE_CHECKING:
    from headcount.model.fittable import Fittable
    from headcount.results.study import Study

DEFAULT_REPLICATES = 20


def study(
    model: Fittable | Location | Sequence[Fittable | Location] | Mapping[str, Fittable | Location],
    *,
    replicates: int | None = None,
    truth: Mapping[str, float | str] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    steps: int | None = None,
    agents: int | None = None,
    method: str = "auto",
    ess: int | None = None,
    chains: int | None = None,
    budget: int | None = None,
    filter: str = "auto",
    particles: int | None = None,
    options: Mapping[str, Any] | None = None,
    out: Location | None = None,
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
) -> Study:
    """Simulate `replicates` data sets (20), fit each, and report bias, coverage and rank calibration.

    Parameters are simulated at their `truth`, or else drawn from the prior. `vary` gives values to try in every
    combination: of `agents`, `steps`, a true value, or a setting or option of the fit. `model` may be a list or
    a dict of models, to set side by side. The other arguments are those of `fit`.
    """
    folder = results_folder(out, resume=resume)
    checkpointer = Checkpointer(folder, checkpoint_every, time_limit)
    with progress_bar(quiet):
        from headcount.results.study import FILES
        from headcount.workflows.study import design, running

        models = _open_all(model, data=data, where=where, set=set)
    given = {
        "replicates": replicates, "truth": truth or None, "vary": vary or None, "steps": steps, "agents": agents,
        "method": None if method == "auto" else method, "filter": None if filter == "auto" else filter, "ess": ess,
        "chains": chains, "budget": budget, "particles": particles, "options": options or None, "seed": seed,
    }  # fmt: skip
    with held(folder), checkpointer.guard(), progress_bar(quiet) as progress:
        earlier = earlier_run(folder, FILES, resume=resume, force=force)
        asked = dict(earlier.header.get("design", {}) if earlier else {})
        asked |= {name: value for name, value in given.items() if value is not None}
        asked["seed"] = choose_seed(asked.get("seed"))
        asked["replicates"] = whole_number("replicates", asked.get("replicates", DEFAULT_REPLICATES), 1, 1e6)
        shared = {name: value for name, value in asked.items() if name not in ("replicates", "truth", "vary")}
        cells = design.lay_out_cells(models, asked.get("truth", {}), asked.get("vary", {}), shared)
        # A fit spends part of its time in Python, so processes beat threads; and a thread could not be interrupted.
        alone = scheduler is None and count_workers(workers) == 1
        with Serial() if alone else open_executor(workers, scheduler, processes=True) as executor:
            result = checkpointer.within_limit(
                lambda: running.study(models, cells, asked, executor, progress, checkpointer, earlier)
            )
        if folder is not None:
            from headcount.report.study_page import study_page

            progress("Writing the report", 0.0, "")
            write_with_report(folder, [result], lambda: study_page(result).html(), checkpointer)
    return result


def _open_all(given: Any, **changes: Any) -> dict[str, Any]:
    from headcount.workflows.subjects import open_subject

    if isinstance(given, Mapping):
        named = {str(name): model for name, model in given.items()}
    else:
        models = list(given) if isinstance(given, list | tuple) else [given]
        names = [Path(model).stem if isinstance(model, str | os.PathLike) else "" for model in models]
        distinct = all(names) and len(dict.fromkeys(names)) == len(names)
        named = {name if distinct else f"model {at + 1}": models[at] for at, name in enumerate(names)}
    if not named:
        raise InputError("name a model to study.")
    return {name: open_subject(model, **changes) for name, model in named.items()}
