"""The commands that look at a model without fitting it."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import headcount as hc
from headcount.cli.options import Changes, FilterName, Force, ModelPath, Seed, Steps, Workers
from headcount.cli.output import Output


def example(
    name: Annotated[str | None, Argument(help="The example to copy. Leave out to list them.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Where to put it. Default: its name.")] = None,
    force: Force = False,
    *,
    output: Output,
) -> None:
    """List the built-in examples, or copy one."""
    if name is None:
        titles = hc.example()
        return output.give("\n".join(f"{key:<20} {title}" for key, title in titles.items()), lambda: titles)
    from headcount.workflows.examples import first_command

    model = hc.example(name, folder, force=force) / "model.toml"
    output.note([f"headcount {first_command(name)} {shlex.quote(str(model))}"], "Next")
    return output.give(str(model), lambda: {"model": str(model)})


def check(
    model: ModelPath,
    out: Annotated[
        Path | None, Option(help="Draw the prior predictive: a .png, .svg, .pdf or .html file, or a folder.")
    ] = None,
    *,
    changes: Changes,
    seed: Seed = None,
    workers: Annotated[int | None, Option(hidden=True)] = None,
    force: Force = False,
    output: Output,
) -> None:
    """Say how the model and its data were read."""
    with output.working("Checking the model"):
        result = hc.check(model, out=out, seed=seed, force=force, **changes.keywords())
    output.give(repr(result), result.to_dict)
    output.note([str(out)] if out else [], "Prior predictive")


def simulate(
    model: ModelPath,
    steps: Steps = None,
    runs: Annotated[int, Option(help="How many runs.")] = 1,
    mean_field: Annotated[bool, Option("--mean-field", help="Run the deterministic compartment model.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="A CSV file to write. Default: standard output.")] = None,
    *,
    changes: Changes,
    seed: Seed = None,
    workers: Workers = None,
    force: Force = False,
    output: Output,
) -> None:
    """Run the model forward."""
    from headcount.tables import write_csv

    opened = changes.open(model, output)
    if opened.parameters.free:
        output.note([f"Each run draws {', '.join(opened.parameters.free)} from the prior. Fix them with --set."])
    with output.working("Simulating"):
        table = hc.simulate(
            opened, steps=steps, runs=runs, mean_field=mean_field, out=out, seed=seed, workers=workers, force=force
        )
    if out is None and not output.as_json:
        return write_csv(table, sys.stdout)
    return output.give(
        str(out), lambda: table.to_dict("list") if out is None else {"out": str(out), "rows": len(table)}
    )


def loglik(
    model: ModelPath,
    filter_name: FilterName = "auto",
    particles: Annotated[int | None, Option(help="Particles in each run. Default: 256 for counts.")] = None,
    repeats: Annotated[int, Option(help="How many runs.")] = 10,
    *,
    changes: Changes,
    seed: Seed = None,
    workers: Workers = None,
    output: Output,
) -> None:
    """Estimate the log likelihood at the --set values."""
    opened = changes.open(model, output)
    with output.working("Running the filter"):
        result = hc.loglik(opened, filter=filter_name, particles=particles, repeats=repeats, seed=seed, workers=workers)
    output.show(result)
