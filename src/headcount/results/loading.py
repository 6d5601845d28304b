"""Opening a results folder. Nothing in it is executed."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from headcount.errors import InputError
from headcount.model import Model
from headcount.model.simulator import stored_simulator
from headcount.results.fit import AGENTS, DRAWS, STATES, Fit
from headcount.results.storage.folders import SUMMARY, folder_names
from headcount.results.storage.inputs import EDITED, INPUTS, MODEL_FILE, was_edited
from headcount.results.storage.snapshots import SNAPSHOT
from headcount.results.storage.summary import require_format
from headcount.results.study import read_study
from headcount.results.track import TABLE, Track
from headcount.tables import read_written_csv

_TEXT = ("id", "group", "name", "run")


def load(folder: str | os.PathLike[str]) -> Any:
    """The `Fit`, `Track` or `Study` that was written there."""
    folder = Path(folder)
    if (folder / SNAPSHOT).exists() and not (folder / SUMMARY).exists():
        raise InputError(f"{folder} holds a run that has not finished. Repeat its command with --resume.")
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        require_format(summary["format"], folder)
        if summary["method"] == "study":
            return read_study(summary, folder)
        runs = {label: load(folder / name) for label, name in folder_names(summary.get("runs", {})).items()}
        model = next(iter(runs.values())).model if runs else _model(folder / INPUTS, summary)
        if not runs and was_edited(folder / INPUTS) and EDITED not in summary["notes"]:
            summary["notes"].append(EDITED)
        if summary["method"] == "track":
            table = read_written_csv(folder / TABLE, _TEXT)
            return Track(model, summary, table, runs, None if runs else folder.absolute())
        with xr.open_datatree(folder / DRAWS, engine="h5netcdf") as tree:
            states, agents = (read_written_csv(folder / name, _TEXT) for name in (STATES, AGENTS))
            return Fit(model, summary, tree.load(), states, agents)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder} is not a whole results folder ({error}). Name one that fit or track wrote."
        ) from None


def _model(inputs: Path, summary: dict[str, Any]) -> Any:
    opener = stored_simulator if summary.get("kind") == "simulator" else Model
    return opener(inputs / MODEL_FILE, set=summary["fixed"])
