"""The commands that fit a model, or follow one."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

import headcount as hc
from headcount.cli.options import Changes, LongRun, Method, ModelPath, lists
from headcount.cli.output import Output


def fit(
    model: ModelPath,
    *,
    method: Method,
    mean_field: Annotated[bool, Option("--mean-field", help="Fit the deterministic compartment model.")] = False,
    update: Annotated[Path | None, Option(metavar="DIR", help="Start from this fit, to take in new data.")] = None,
    run: LongRun,
    changes: Changes,
    output: Output,
) -> None:
    """Fit the model to its data, and write the results and a report."""
    result = hc.fit(
        changes.open(model, output), mean_field=mean_field, update=update, quiet=output.quiet,
        **method.keywords(), **run.keywords("results"),
    )  # fmt: skip
    output.show(result, run.out)


def track(
    model: ModelPath,
    particles: Annotated[int | None, Option(help="Default: 20000.")] = None,
    lag: Annotated[int | None, Option(help="The steps of hindsight that smoothing uses. Default: 21.")] = None,
    resampling: Annotated[
        str | None, Option(metavar="NAME", help="systematic (default), multinomial or paper.")
    ] = None,
    each: Annotated[list[str] | None, Option(metavar="COLUMN=A,B", help="Run on each of these regions.")] = None,
    sweep: Annotated[list[str] | None, Option(metavar="NAME=X,Y", help="Run at each of these values.")] = None,
    *,
    run: LongRun,
    changes: Changes,
    output: Output,
) -> None:
    """Follow drifting quantities, such as Rt, day by day."""
    result = hc.track(
        model, particles=particles, lag=lag, resampling=resampling, each=lists("--each", each),
        sweep=lists("--sweep", sweep), quiet=output.quiet, **run.keywords("track"), **changes.keywords(),
    )  # fmt: skip
    output.show(result, run.out, result.summary["notes"])
