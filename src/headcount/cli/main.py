"""The commands. Exit 0: done; 2: bad input; 1: the run failed."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import headcount as hc
from headcount.cli import fitting, forecasting, judging, starting
from headcount.cli.options import (
    Data,
    FilterName,
    Force,
    Json,
    ModelPath,
    Quiet,
    Seed,
    Set,
    Where,
    Workers,
    model_changes,
    open_noting,
)
from headcount.cli.output import say, say_json, show, tell
from headcount.errors import Stopped

app = typer.Typer(
    help="Fit agent-based models to the counts people actually have.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"headcount {hc.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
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
    model = hc.example(name, folder, force=force) / "model.toml"
    tell("Next", [] if quiet else [f"headcount fit {model}"])
    return say_json({"model": str(model)}) if as_json else say(str(model))


app.command()(starting.new)


@app.command()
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
    result = hc.check(model, out=out, seed=seed, force=force, **model_changes(data, where, fixed))
    say_json(result.to_dict()) if as_json else say(repr(result))
    tell("Prior predictive", [str(out)] if out and not quiet else [])


@app.command()
def simulate(
    model: ModelPath,
    steps: Annotated[int | None, Option(help="The last step. Default: the data's, or 100.")] = None,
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
    table = hc.simulate(
        opened, steps=steps, runs=runs, mean_field=mean_field, out=out, seed=seed, workers=workers, force=force
    )
    if as_json:
        say_json(table.to_dict("list") if out is None else {"out": str(out), "rows": len(table)})
    elif out is None:
        write_csv(table, sys.stdout)
    else:
        say(str(out))


@app.command()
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
    result = hc.loglik(opened, filter=filter_name, particles=particles, repeats=repeats, seed=seed, workers=workers)
    show(result, as_json)


def _stoppable(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except Stopped as stop:
            tell("Stopped", [str(stop)])
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(128 + stop.signal)  # all is saved, so there is no reason to wait for the workers' tasks

    return run


for command in (fitting.fit, fitting.track, forecasting.forecast, judging.compare, judging.study):
    app.command()(_stoppable(command))


def main() -> None:
    # The workers use every core, and the small matrices here gain nothing from more threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the libraries makes a million lasting objects, which the collector need not keep visiting.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="headcount")
    except hc.HeadcountError as error:
        tell("Error", [str(error)])
        sys.exit(error.exit_code)
    except MemoryError:
        tell("Error", ["the run needs more memory than there is. Use fewer particles, runs, steps or workers."])
        sys.exit(1)
