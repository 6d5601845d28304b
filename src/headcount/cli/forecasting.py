"""The command that runs on from a fit or a track."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import headcount as hc
from headcount.cli.options import Seed, Workers, pairs
from headcount.cli.output import Output

_SCENARIO = (
    '"NAME: beta = beta / 2 from DATE until DATE for age >= 60". Only the change is needed. Repeatable; changes with '
    "one name act together."
)


def forecast(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that fit or track wrote.")],
    steps: Annotated[int | None, Option(help="How far past the data. Default: 14, or four reports if more.")] = None,
    scenario: Annotated[list[str] | None, Option(metavar="TEXT", help=_SCENARIO)] = None,
    fixed: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A scenario with this value after the data.")
    ] = None,
    backtest: Annotated[int | None, Option(metavar="N", help="Refit at this many earlier cut-offs, and score.")] = None,
    cut_off: Annotated[list[str] | None, Option(metavar="DATE", help="Backtest from this date. Repeatable.")] = None,
    runs: Annotated[int | None, Option(help="Default: 2000, or down to 400 for a large model.")] = None,
    location: Annotated[str | None, Option(metavar="NAME", help="For hubverse.csv. Default: the data's where.")] = None,
    seed: Seed = None,
    workers: Workers = None,
    force: Annotated[bool, Option("--force", hidden=True)] = False,
    *,
    output: Output,
) -> None:
    """Run on from a fit or a track, under any scenarios. The forecast is added to its folder."""
    if backtest is not None and cut_off:
        raise hc.InputError("give --backtest for a number of cut-offs, or --cut-off for their dates, but not both.")
    result = hc.forecast(
        folder, steps=steps, scenarios=_by_name(scenario or [], pairs("--set", fixed)), backtest=cut_off or backtest,
        runs=runs, location=location, seed=seed, workers=workers, quiet=output.quiet,
    )  # fmt: skip
    output.show(result, folder, result.summary["notes"])


def _by_name(texts: list[str], fixed: dict[str, str]) -> dict[str, Any]:
    """A colon after the first = is part of a time, and a scenario with no name is called by its text."""
    scenarios: dict[str, list[str]] = {}
    values = "; ".join(f"{name} = {value}" for name, value in fixed.items())
    for text in [*texts, values] if values else texts:
        name, _, change = text.partition(":") if ":" in text.partition("=")[0] else (text, "", text)
        scenarios.setdefault(name.strip(), []).append(change)
    return scenarios
