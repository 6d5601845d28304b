"""A copy of a model and its files that runs wherever it is put."""

from __future__ import annotations

import datetime as dt
import hashlib
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from headcount.model import Model
from headcount.model.files import locate
from headcount.model.fittable import Fittable
from headcount.model.schema import is_graph
from headcount.tables import write_csv
from headcount.tables.formats.frames import split_frame
from headcount.tables.formats.unpacking import keeping, stored_bytes

INPUTS, MODEL_FILE, AS_WRITTEN = "inputs", "model.toml", "model-as-written.toml"
FILE_KEYS = {"population": ("file",), "data": ("file", "histories"), "contacts": ("edges",)}
_SEAL = "# SHA-256 of the rest of this file, as it ran: "
EDITED = (
    f"{INPUTS}/{MODEL_FILE} has been edited since the run. The parameters and hidden states are those of the model as "
    "it ran, and a forecast goes on from them by the edited one."
)


def save_inputs(model: Fittable, folder: Path) -> None:
    """`model.toml` is the model as it ran, with its paths made local. Values fixed by `set` are in the summary."""
    keys, files = gather_inputs(model)
    folder.mkdir()
    for name, contents in files.items():
        (folder / name).write_bytes(contents)
    text = tomli_w.dumps(keys)
    (folder / MODEL_FILE).write_text(f"{_seal(text)}\n{text}", encoding="utf-8")
    if isinstance(model, Model) and model.path is not None:
        (folder / AS_WRITTEN).write_text(model.text, encoding="utf-8")


def _seal(text: str) -> str:
    return _SEAL + hashlib.sha256(text.encode()).hexdigest()


def was_edited(folder: Path) -> bool:
    """Whether `model.toml` differs from what was saved. One of format 1 has no digest to tell by."""
    before, found, after = (folder / MODEL_FILE).read_text(encoding="utf-8").partition(_SEAL)
    digest, _, text = after.partition("\n")
    return bool(found) and found + digest != _seal(before + text)


def gather_inputs(model: Fittable) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The keys of a model file, and the files that they name, as those were when the model read them."""
    left_out: dict[str, Any] = {name: dict.fromkeys(keys, True) for name, keys in FILE_KEYS.items()}
    left_out["data"]["columns"] = {"__all__": {"file"}}
    keys = _tomlable(model.spec.model_dump(by_alias=True, exclude_unset=True, exclude=left_out))
    parameters = keys.get("parameters", {})
    # TOML lists plain values before tables, so shortening only some would change the parameters' order.
    if not any("by" in entry for entry in parameters.values()):
        parameters |= {name: entry["prior"] for name, entry in parameters.items()}
    copies = _Copies(model)
    for name, file_keys in FILE_KEYS.items():
        for key in file_keys:
            source = getattr(getattr(model.spec, name), key, None)
            if name == "contacts" and is_graph(source):
                source, keys[name] = _edge_list(model), _beside_edges(keys[name])
            if source is not None:
                keys[name][key] = copies.save(source, name)
    for name, entry in model.spec.data.columns.items():
        if entry.file is not None:
            keys["data"]["columns"][name]["file"] = copies.save(entry.file, "data")
    return keys, copies.files


def _edge_list(model: Fittable) -> pd.DataFrame:
    assert isinstance(model, Model) and model.contacts.network is not None
    edges, ids = model.contacts.network.matrices[0].tocoo(), model.population.ids
    frame = pd.DataFrame({"one": ids[edges.row], "other": ids[edges.col], "weight": edges.data})
    return frame[edges.row < edges.col]


def _beside_edges(section: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key == "present"} | {"weight": "weight"}


class _Copies:
    """A file that the model names twice is copied once."""

    def __init__(self, model: Fittable) -> None:
        self.files: dict[str, bytes] = {}
        self._model = model
        self._names: dict[Path, str] = {}

    def save(self, source: Any, stem: str) -> Any:
        if isinstance(source, list):
            return [self.save(item, stem) for item in source]
        table = locate(source, self._model.folder)
        if not isinstance(table, Path):
            name, text = self._free_name(f"{stem}.csv", stem), io.StringIO()
            write_csv(_as_read(table), text)
            self.files[name] = text.getvalue().encode()
            return name
        if table not in self._names:
            self._names[table] = self._free_name(table.name, stem)
            with keeping(self._model.files):
                self.files[self._names[table]] = stored_bytes(table)
        return self._names[table]

    def _free_name(self, name: str, stem: str) -> str:
        while name.casefold() in map(str.casefold, (*self.files, MODEL_FILE, AS_WRITTEN)):
            name = f"{stem}-{name}"
        return name


def _as_read(frame: Any) -> pd.DataFrame:
    """Any kind of frame, with the columns and cells that reading it gives."""
    headers, grid = split_frame(frame, "the data frame")
    cells = [np.array(column.levels, dtype=object)[column.codes] for column in grid.columns]
    return pd.DataFrame(np.column_stack(cells), columns=headers, dtype=object)


def _tomlable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _tomlable(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_tomlable(item) for item in value]
    if isinstance(value, np.datetime64 | pd.Timestamp | os.PathLike):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | dt.date) else str(value)
