"""The commands that judge fits: against each other, or against a known truth."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
    Particles,
    Quiet,
    Resume,
    Scheduler,
    Seed,
    Set,
    Steps,
    TimeLimit,
    Where,
    Workers,
    lists,
    model_changes,
    new_folder,
    pairs,
)
from headcount.cli.output import show


def compare(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The results of fits to the same data.")],
    mean_field: Annotated[bool, Option("--mean-field", help="Add each one's deterministic compartment model.")] = False,
    after: Annotated[int | None, Option(help="Predict the reports after this many. Default: a third.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the table to this CSV file too.")] = None,
    seed: Annotated[int | None, Option(help="Makes the run repeatable. Default: the first fit's.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Rank fits by their evidence and their predictions."""
    result = hc.compare(
        *folders, mean_field=mean_field, after=after, out=out, seed=seed, workers=workers, scheduler=scheduler,
        quiet=quiet, force=force,
    )  # fmt: skip
    show(result, as_json)


def study(
    models: Annotated[list[Path], Argument(metavar="MODEL...", help="The model file, or several to set side by side.")],
    replicates: Annotated[int | None, Option(help="Data sets for each setting. Default: 20.")] = None,
    truth: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Simulate at this value. Default: drawn from the prior.")
    ] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="NAME=X,Y", help="Try each: of agents, steps, a setting or a true value.")
    ] = None,
    steps: Steps = None,
    agents: Annotated[int | None, Option(help="How many agents. Default: the model's.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The results folder. Default: a new one, such as study.")
    ] = None,
    method: Method = "auto",
    ess: Ess = None,
    chains: Chains = None,
    budget: Budget = None,
    filter_name: FilterName = "auto",
    particles: Particles = None,
    option: MethodOptions = None,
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
    """Simulate and refit many times. Reports bias, coverage and calibration."""
    out = out or (None if resume else new_folder("study"))
    result = hc.study(
        models, replicates=replicates, truth=pairs("--truth", truth), vary=lists("--vary", vary), steps=steps,
        agents=agents, method=method, ess=ess, chains=chains, budget=budget, filter=filter_name, particles=particles,
        options=pairs("--option", option), out=out, resume=resume, time_limit=time_limit,
        checkpoint_every=checkpoint_every, seed=seed, workers=workers, scheduler=scheduler, quiet=quiet, force=force,
        **model_changes(data, where, fixed),
    )  # fmt: skip
    show(result, as_json, out)
