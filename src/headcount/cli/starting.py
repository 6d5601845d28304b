"""The command that writes a first model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import headcount as hc
from headcount.cli.options import Force, Where, pairs
from headcount.cli.output import Output


def new(
    kind: Annotated[str, Argument(metavar="KIND", help="sis, sir, seir, sird, rt or survival.")],
    file: Annotated[Path | None, Argument(metavar="FILE", help="Your counts, list of cases or histories.")] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The model file to write.")] = Path("model.toml"),
    population: Annotated[int | None, Option(help="The number at risk. Default: a guess.")] = None,
    column: Annotated[str | None, Option(metavar="HEADER", help="The column of cases.")] = None,
    deaths: Annotated[str | None, Option(metavar="HEADER", help="The column of deaths, for sird.")] = None,
    counts: Annotated[str | None, Option(metavar="KIND", help="Whether the cases are new, current or total.")] = None,
    time: Annotated[list[str] | None, Option(metavar="HEADER", help="The time, or each of its parts.")] = None,
    where: Where = None,
    first: Annotated[str | None, Option("--from", metavar="DATE", help="The first time to use.")] = None,
    until: Annotated[str | None, Option(metavar="DATE", help="The last time to use.")] = None,
    dates: Annotated[str | None, Option(metavar="STYLE", help="Such as day-first or iso-week.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, if it is in doubt.")] = None,
    data: Annotated[Path | None, Option("--data", hidden=True)] = None,
    force: Force = False,
    *,
    output: Output,
) -> None:
    """Write a starting model for your own file."""
    source = file or data
    if source is None:
        raise hc.InputError(f"name your file too, as in: headcount new {kind} cases.csv")
    made = hc.new(
        kind, source, out=out, population=population, column=column, deaths=deaths, counts=counts, time=time or None,
        where=pairs("--where", where), first=first, until=until, dates=dates, sheet=sheet, decimal=decimal, force=force,
    )  # fmt: skip
    output.note(made.notes)
    output.note([made.command], "Next")
    output.give(str(made.path), lambda: {"model": str(made.path), "notes": made.notes})
