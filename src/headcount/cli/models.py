"""The commands that look at a model without fitting it."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import headcount as hc
from headcount.cli.options import (
    Data,
    FilterName,
    Force,
    Json,
    ModelPath,
    Quiet,
    Seed,
    Set,
    Steps,
    Where,
    Workers,
    model_changes,
    open_noting,
)
from headcount.cli.output import say, say_json, show, tell, working


def example(
    name: Annotated[str | None, Argument(help="The example to copy. Leave out to list them.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Where to put it. Default: its name.")] = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """List the built-in examples, or copy one."""
    if name is None:
        titles = hc.example()
        return say_json(titles) if as_json else say("\n".join(f"{key:<20} {title}" for key, title in titles.items()))
    from headcount.workflows.examples import first_command

    model = hc.example(name, folder, force=force) / "model.toml"
    tell("Next", [] if quiet else [f"headcount {first_command(name)} {shlex.quote(str(model))}"])
    return say_json({"model": str(model)}) if as_json else say(str(model))


def check(
    model: ModelPath,
    out: Annotated[
        Path | None, Option(help="Draw the prior predictive: a .png, .svg, .pdf or .html file, or a folder.")
    ] = None,
    data: Data = None,
    where: Where = None,
    fixed: Set = None,
    seed: Seed = None,
    workers: Annotated[int | None, Option(hidden=True)] = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Say how the model and its data were read."""
    with working("Checking the model", quiet):
        result = hc.check(model, out=out, seed=seed, force=force, **model_changes(data, where, fixed))
    say_json(result.to_dict()) if as_json else say(repr(result))
    tell("Prior predictive", [str(out)] if out and not quiet else [])


def simulate(
    model: ModelPath,
    steps: Steps = None,
    runs: Annotated[int, Option(help="How many runs.")] = 1,
    mean_field: Annotated[bool, Option("--mean-field", help="Run the deterministic compartment model.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="A CSV file to write. Default: standard output.")] = None,
    data: Data = None,
    where: Where = None,
    fixed: Set = None,
    seed: Seed = None,
    workers: Workers = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Run the model forward."""
    from headcount.tables import write_csv

    opened = open_noting(model, data, where, fixed, quiet)
    if opened.parameters.free and not quiet:
        tell("Note", [f"Each run draws {', '.join(opened.parameters.free)} from the prior. Fix them with --set."])
    with working("Simulating", quiet):
        table = hc.simulate(
            opened, steps=steps, runs=runs, mean_field=mean_field, out=out, seed=seed, workers=workers, force=force
        )
    if as_json:
        say_json(table.to_dict("list") if out is None else {"out": str(out), "rows": len(table)})
    elif out is None:
        write_csv(table, sys.stdout)
    else:
        say(str(out))


def loglik(
    model: ModelPath,
    filter_name: FilterName = "auto",
    particles: Annotated[int | None, Option(help="Particles in each run. Default: 256 for counts.")] = None,
    repeats: Annotated[int, Option(help="How many runs.")] = 10,
    data: Data = None,
    where: Where = None,
    fixed: Set = None,
    seed: Seed = None,
    workers: Workers = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the log likelihood at the --set values."""
    opened = open_noting(model, data, where, fixed, quiet)
    with working("Running the filter", quiet):
        result = hc.loglik(opened, filter=filter_name, particles=particles, repeats=repeats, seed=seed, workers=workers)
    show(result, as_json)
