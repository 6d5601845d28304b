"""Options that several commands share, and reading their text."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from headcount.cli.output import Output
from headcount.errors import InputError

_OUT = "The results folder. Default: a new one, such as results, track or study."
_RESUME = "Go on with the run in DIR, or start it if it saved nothing. A track takes in only the rows that are new."
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="The model file.")]
Where = Annotated[list[str] | None, Option("--where", metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable.")]
Steps = Annotated[int | None, Option(help="The last step. Default: the data's, or 100.")]
Seed = Annotated[int | None, Option(help="Makes the run repeatable. Default: a new one.")]
Workers = Annotated[int | None, Option(help="Threads or processes to use. Default: one for each core.")]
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
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]


@dataclass
class Changes:
    """The flags that change a model as it is opened."""

    data: Annotated[list[Path] | None, Option(metavar="FILE", help="Read this data file instead. Repeatable.")] = None
    where: Where = None
    set: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Fix a parameter. Repeatable.")] = None

    def keywords(self) -> dict[str, Any]:
        return {"data": self.data or None, "where": pairs("--where", self.where), "set": pairs("--set", self.set)}

    def open(self, path: Path, output: Output) -> Any:
        from headcount.model import open_model

        with output.working("Reading the model"):
            model = open_model(path, **self.keywords())
        output.note(model.notes)
        return model


@dataclass
class Method:
    """The flags that say how to fit."""

    method: Annotated[
        str, Option(metavar="NAME", help="auto, smc, pmmh, gibbs, mle, abc, synthetic, emulator or recursive.")
    ] = "auto"
    ess: Annotated[int | None, Option(help="The effective sample size to reach. Default: 400.")] = None
    chains: Annotated[int | None, Option(help="How many chains. Default: 4.")] = None
    budget: Annotated[int | None, Option(help="The most filter runs or simulations. Default: the method's own.")] = None
    filter: FilterName = "auto"
    particles: Annotated[int | None, Option(help="Particles in each run. Default: chosen by pilot runs.")] = None
    options: Annotated[
        list[str] | None, Option("--option", metavar="NAME=VALUE", help="A setting of the method. Repeatable.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return vars(self) | {"options": pairs("--option", self.options)}


@dataclass
class LongRun:
    """The flags of a command that saves as it goes."""

    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None
    resume: Annotated[bool, Option("--resume", help=_RESUME)] = False
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop after about this long, ready to resume.")
    ] = None
    checkpoint_every: Annotated[float | None, Option(metavar="SECONDS", help="How often to save. Default: 10.")] = None
    seed: Seed = None
    workers: Workers = None
    scheduler: Scheduler = None
    force: Force = False

    def keywords(self, stem: str) -> dict[str, Any]:
        """Unless a folder is named, it chooses a new one."""
        if self.out is None and not self.resume:
            names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
            self.out = next(Path(name) for name in names if not Path(name).exists())
        return vars(self)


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
