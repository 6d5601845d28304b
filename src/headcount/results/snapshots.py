"""A run's state as a file of arrays and JSON. Reading builds only what the state's own annotations name."""

from __future__ import annotations

import json
import os
import types
import typing
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.results.summaries import FORMAT, require_format

SNAPSHOT = "checkpoint.npz"


@dataclass(frozen=True)
class Snapshot:
    header: dict[str, Any]
    tree: Any
    arrays: dict[str, np.ndarray]

    def state(self, kind: type) -> Any:
        return _decode(kind, self.tree, self.arrays)


def write_snapshot(folder: Path, header: Mapping[str, Any], state: Any) -> None:
    """The earlier file stays whole until the new one is on the disk."""
    arrays: dict[str, Any] = {}
    text = json.dumps({"format": FORMAT, **header, "state": _encode(state, arrays)})
    partial = folder / f".{SNAPSHOT}.partial"
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / SNAPSHOT)
    finally:
        partial.unlink(missing_ok=True)


def read_snapshot(folder: Path) -> Snapshot | None:
    path = folder / SNAPSHOT
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        require_format(header["format"], folder)
        return Snapshot(header, header.pop("state"), arrays)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or another command's ({error}). Run again with --force in place of --resume."
        ) from None


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {"items": [[key, _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(kind: Any, node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(node, dict | list):
        return node
    if "array" in node and isinstance(node, dict):
        return arrays[node["array"]]
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        kind = typing.get_args(kind)[0]
    inner = [item for item in typing.get_args(kind) if item is not Ellipsis] or [Any]
    if isinstance(node, list):
        items = [_decode(inner[position % len(inner)], item, arrays) for position, item in enumerate(node)]
        return tuple(items) if typing.get_origin(kind) is tuple else items
    if isinstance(kind, type) and is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(hints[name], item, arrays) for name, item in node["items"]})
    return {key: _decode(inner[-1], item, arrays) for key, item in node["items"]}
