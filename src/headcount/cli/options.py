"""Options that several commands share, and reading their text."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from headcount.cli.output import tell, working
from headcount.errors import InputError

ModelPath = Annotated[Path, Argument(metavar="MODEL", help="The model file.")]
Data = Annotated[list[Path] | None, Option("--data", metavar="FILE", help="Read this data file instead. Repeatable.")]
Where = Annotated[list[str] | None, Option("--where", metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. Repeatable.")]
Steps = Annotated[int | None, Option(help="The last step. Default: the data's, or 100.")]
Seed = Annotated[int | None, Option(help="Makes the run repeatable. Default: a new one.")]
Workers = Annotated[int | None, Option(help="Threads or processes to use. Default: one for each core.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress or notes. Warnings still appear.")]
Force = Annotated[bool, Option("--force", help="Replace files that already exist.")]
FilterName = Annotated[
    str,
    Option(
        "--filter",
        metavar="NAME",
        help="auto, guided, adapted, bootstrap, auxiliary, controlled or exact. For capture histories: exact, "
        "matching, pseudo, abc, kernel, linear or neural.",
    ),
]
Method = Annotated[
    str, Option(metavar="NAME", help="auto, smc, pmmh, gibbs, mle, abc, synthetic, emulator or recursive.")
]
Ess = Annotated[int | None, Option(help="The effective sample size to reach. Default: 400.")]
Chains = Annotated[int | None, Option(help="How many chains. Default: 4.")]
Budget = Annotated[int | None, Option(help="The most filter runs or simulations. Default: the method's own.")]
Particles = Annotated[int | None, Option(help="Particles in each run. Default: chosen by pilot runs.")]
MethodOptions = Annotated[
    list[str] | None, Option("--option", metavar="NAME=VALUE", help="A setting of the method. Repeatable.")
]
Resume = Annotated[bool, Option("--resume", help="Go on with the run in DIR, or start it if it saved nothing.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop after about this long, ready to resume.")]
CheckpointEvery = Annotated[float | None, Option(metavar="SECONDS", help="How often to save. Default: 10.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]


def open_noting(path: Path, data: Data, where: Where, fixed: Set, quiet: bool) -> Any:
    from headcount.model import open_model

    with working("Reading the model", quiet):
        model = open_model(path, **model_changes(data, where, fixed))
    tell("Note", [] if quiet else model.notes)
    return model


def new_folder(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


def model_changes(data: list[Path] | None, where: list[str] | None, fixed: list[str] | None) -> dict[str, Any]:
    return {"data": data or None, "where": pairs("--where", where), "set": pairs("--set", fixed)}


def lists(flag: str, items: list[str] | None) -> dict[str, Any]:
    return {name: [value.strip() for value in values.split(",")] for name, values in pairs(flag, items).items()}


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    found = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{flag} {item}: write it as {flag} name=value, with no spaces around the =.")
        found[name.strip()] = value.strip()
    return found
