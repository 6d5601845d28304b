"""The commands that fit a model, or follow one."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

import headcount as hc
from headcount.cli.options import (
    Budget,
    Chains,
    CheckpointEvery,
    Data,
    Ess,
    FilterName,
    Force,
    Json,
    Method,
    MethodOptions,
    ModelPath,
    Particles,
    Quiet,
    Resume,
    Scheduler,
    Seed,
    Set,
    TimeLimit,
    Where,
    Workers,
    lists,
    model_changes,
    new_folder,
    open_noting,
    pairs,
)
from headcount.cli.output import show


def fit(
    model: ModelPath,
    method: Method = "auto",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The results folder. Default: a new one, such as results.")
    ] = None,
    ess: Ess = None,
    chains: Chains = None,
    budget: Budget = None,
    filter_name: FilterName = "auto",
    particles: Particles = None,
    option: MethodOptions = None,
    mean_field: Annotated[bool, Option("--mean-field", help="Fit the deterministic compartment model.")] = False,
    update: Annotated[Path | None, Option(metavar="DIR", help="Start from this fit, to take in new data.")] = None,
    resume: Resume = False,
    time_limit: TimeLimit = None,
    checkpoint_every: CheckpointEvery = None,
    data: Data = None,
    where: Where = None,
    fixed: Set = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Fit the model to its data, and write the results and a report."""
    out = out or (None if resume else new_folder("results"))
    result = hc.fit(
        open_noting(model, data, where, fixed, quiet), method=method, out=out, ess=ess, chains=chains, budget=budget,
        filter=filter_name, particles=particles, options=pairs("--option", option), mean_field=mean_field,
        update=update, resume=resume, time_limit=time_limit, checkpoint_every=checkpoint_every, seed=seed,
        workers=workers, scheduler=scheduler, quiet=quiet, force=force,
    )  # fmt: skip
    show(result, as_json, out)


def track(
    model: ModelPath,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The results folder. Default: a new one, such as track.")
    ] = None,
    particles: Annotated[int | None, Option(help="Default: 20000.")] = None,
    lag: Annotated[int | None, Option(help="The steps of hindsight that smoothing uses. Default: 21.")] = None,
    resampling: Annotated[
        str | None, Option(metavar="NAME", help="systematic (default), multinomial or paper.")
    ] = None,
    each: Annotated[list[str] | None, Option(metavar="COLUMN=A,B", help="Run on each of these regions.")] = None,
    sweep: Annotated[list[str] | None, Option(metavar="NAME=X,Y", help="Run at each of these values.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Take in only the rows that are new since the run in DIR.")
    ] = False,
    time_limit: TimeLimit = None,
    checkpoint_every: CheckpointEvery = None,
    data: Data = None,
    where: Where = None,
    fixed: Set = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Follow drifting quantities, such as Rt, day by day."""
    out = out or (None if resume else new_folder("track"))
    result = hc.track(
        model, out=out, particles=particles, lag=lag, resampling=resampling, each=lists("--each", each),
        sweep=lists("--sweep", sweep), resume=resume, seed=seed, workers=workers, quiet=quiet, force=force,
        time_limit=time_limit, checkpoint_every=checkpoint_every, scheduler=scheduler,
        **model_changes(data, where, fixed),
    )  # fmt: skip
    show(result, as_json, out, [] if quiet else result.summary["notes"])
