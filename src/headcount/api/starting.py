"""Writing a first model for the user's own file."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from headcount.api import Location
from headcount.errors import InputError
from headcount.results.storage.folders import claim_file, staged
from headcount.workflows.starters.writing import Stated, write_starter


@dataclass(frozen=True, repr=False)
class NewModel:
    """It stands for its path. `notes` say what was guessed, and `command` runs it."""

    path: Path
    notes: list[str]
    command: str

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return "\n".join([str(self.path), *(f"Note: {note}" for note in self.notes)])


def new(
    kind: str,
    data: Location,
    *,
    out: Location = "model.toml",
    population: int | None = None,
    column: str | None = None,
    deaths: str | None = None,
    counts: str | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    first: Any = None,
    until: Any = None,
    dates: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    force: bool = False,
) -> NewModel:
    """Write a commented model of the file `data`. `kind` is sis, sir, seir, sird, rt or survival.

    `column` and `deaths` name the columns of counts, and `counts` says whether the first is "new", "current" or
    "total". What is left out is guessed. The rest are keys of `[data]`, with `first` for `from`.
    """

    if not isinstance(data, str | os.PathLike):
        raise InputError("a model file reads its data from a file. Save the table, and give its path.")
    path = Path(out) if Path(out).suffix and not Path(out).is_dir() else Path(out) / "model.toml"
    if path.resolve() == Path(data).resolve():
        raise InputError(f"{path} is the data. Name another file with --out.")
    claim_file(path, force=force)
    keys = {"time": time, "where": where or None, "from": first, "until": until}
    keys |= {"dates": dates, "sheet": sheet, "decimal": decimal}
    given = {key: value for key, value in keys.items() if value is not None}
    stated = Stated(population, column, deaths, counts, given)
    starter = write_starter(kind, Path(data), path.parent, stated)
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(starter.text, encoding="utf-8")
    return NewModel(path, starter.notes, f"headcount {starter.command} {shlex.quote(str(path))}")
