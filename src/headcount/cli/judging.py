"""The commands that judge fits: against each other, or against a known truth."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import headcount as hc
from headcount.cli.options import Changes, Force, LongRun, Method, Scheduler, Steps, Workers, lists, pairs
from headcount.cli.output import Output


def compare(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The results of fits to the same data.")],
    mean_field: Annotated[bool, Option("--mean-field", help="Add each one's deterministic compartment model.")] = False,
    after: Annotated[int | None, Option(help="Predict the reports after this many. Default: a third.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the table to this CSV file too.")] = None,
    seed: Annotated[int | None, Option(help="Makes the run repeatable. Default: the first fit's.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
    *,
    output: Output,
) -> None:
    """Rank fits by their evidence and their predictions."""
    result = hc.compare(
        *folders, mean_field=mean_field, after=after, out=out, seed=seed, workers=workers, scheduler=scheduler,
        quiet=output.quiet, force=force,
    )  # fmt: skip
    output.show(result)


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
    *,
    method: Method,
    run: LongRun,
    changes: Changes,
    output: Output,
) -> None:
    """Simulate and refit many times. Reports bias, coverage and calibration."""
    result = hc.study(
        models, replicates=replicates, truth=pairs("--truth", truth), vary=lists("--vary", vary), steps=steps,
        agents=agents, quiet=output.quiet, **method.keywords(), **run.keywords("study"),
        **changes.keywords(),
    )  # fmt: skip
    output.show(result, run.out)
