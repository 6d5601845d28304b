"""A copy of a model and its files that runs wherever it is put."""

from __future__ import annotations

import datetime as dt
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from headcount.model import Model
from headcount.model.files import locate
from headcount.model.schema import is_graph
from headcount.tables import write_csv

INPUTS, MODEL_FILE, AS_WRITTEN = "inputs", "model.toml", "model-as-written.toml"
_FILE_KEYS = {"population": "file", "data": "file", "contacts": "edges"}


def save_inputs(model: Model, folder: Path) -> None:
    """`model.toml` is the model as it ran, with its paths made local. Values fixed by `set` are in the summary."""
    folder.mkdir()
    keys = _tomlable(
        model.spec.model_dump(
            by_alias=True, exclude_unset=True, exclude={name: {key} for name, key in _FILE_KEYS.items()}
        )
    )
    parameters = keys.get("parameters", {})
    # TOML lists plain values before tables, so shortening only some would change the parameters' order.
    if not any("by" in entry for entry in parameters.values()):
        parameters |= {name: entry["prior"] for name, entry in parameters.items()}
    for name, key in _FILE_KEYS.items():
        source = getattr(getattr(model.spec, name), key, None)
        if name == "contacts" and is_graph(source):
            source, keys[name] = _edge_list(model), {"weight": "weight"}
        if isinstance(source, list):
            keys[name][key] = [_save_table(item, name, model, folder) for item in source]
        elif source is not None:
            keys[name][key] = _save_table(source, name, model, folder)
    (folder / MODEL_FILE).write_text(tomli_w.dumps(keys), encoding="utf-8")
    if model.path is not None:
        (folder / AS_WRITTEN).write_text(model.text, encoding="utf-8")


def _edge_list(model: Model) -> pd.DataFrame:
    assert model.contacts.network is not None
    edges, ids = model.contacts.network.matrices[0].tocoo(), model.population.ids
    frame = pd.DataFrame({"one": ids[edges.row], "other": ids[edges.col], "weight": edges.data})
    return frame[edges.row < edges.col]


def _save_table(source: Any, stem: str, model: Model, folder: Path) -> str:
    located = locate(source, model.folder)
    name = located.name if isinstance(located, Path) else f"{stem}.csv"
    while (folder / name).exists() or name in (MODEL_FILE, AS_WRITTEN):
        name = f"{stem}-{name}"
    if isinstance(located, Path):
        shutil.copyfile(located, folder / name)
    else:
        frame = (
            located
            if isinstance(located, pd.DataFrame)
            else pd.DataFrame({key: located[key] for key in _columns(located)})
        )
        write_csv(frame.reset_index() if any(frame.index.names) else frame, folder / name)
    return name


def _columns(table: Any) -> list[str]:
    return list(getattr(table, "columns", table))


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
