"""Looking at a model without fitting it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from headcount.api import Location
from headcount.engine.streams import choose_seed
from headcount.model import Model, open_model
from headcount.model.fittable import Fittable
from headcount.parallel import open_executor
from headcount.parallel.executor import Threads
from headcount.results.storage.folders import claim_file, staged
from headcount.tables import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from headcount.workflows.check.result import Check
    from headcount.workflows.loglik import Loglik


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
    from headcount.workflows.check.result import Check
    from headcount.workflows.simulate import prior_predictive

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
    model: Fittable | Location,
    *,
    filter: str = "auto",
    particles: int | None = None,
    repeats: int = 10,
    data: Any = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, float] | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Loglik:
    """The log likelihood, with every parameter fixed by the model or by `set`.

    `particles` defaults to 256, or for capture histories to the simulations that the filter usually needs.
    """
    from headcount.workflows.loglik import loglik as run
    from headcount.workflows.subjects import open_subject

    opened = open_subject(model, data=data, where=where, set=set)
    with open_executor(workers, processes=opened.needs_processes) as executor:
        return run(opened, filter, particles, repeats, choose_seed(seed), executor)
