"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from headcount.errors import InputError

ModelPath = Annotated[Path, Argument(metavar="MODEL", help="The model file.")]
Data = Annotated[list[Path] | None, Option("--data", metavar="FILE", help="Read the counts from this file instead.")]
Where = Annotated[list[str] | None, Option("--where", metavar="COLUMN=VALUE", help="Keep only these rows of the data.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. Repeatable.")]
Seed = Annotated[int | None, Option(help="Makes the run repeatable. Default: a new one.")]
Workers = Annotated[int | None, Option(help="Threads to use. Default: one for each core.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress or notes. Warnings still appear.")]
Force = Annotated[bool, Option("--force", help="Replace files that already exist.")]
FilterName = Annotated[
    str, Option("--filter", metavar="NAME", help="auto, guided, bootstrap, auxiliary, controlled or exact.")
]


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
