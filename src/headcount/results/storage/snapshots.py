"""A run's state as a file of arrays and JSON. Reading builds only what the state's own annotations name."""

from __future__ import annotations

import json
import math
import os
import types
import typing
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.results.storage.migration import current_fields
from headcount.results.storage.summary import FORMAT, require_format, versions

SNAPSHOT = "checkpoint.npz"
# A long run holds thousands of small arrays, and each member of a zip file takes time. So those share members.
_SMALL_BYTES = 2**16
START_AFRESH = "Run again with --force in place of --resume."


@dataclass(frozen=True)
class Packed:
    """A copy of a value, for a state to hold when only a later reader knows its type."""

    text: str
    arrays: dict[str, np.ndarray]

    @property
    def nbytes(self) -> int:
        return len(self.text) + sum(array.nbytes for array in self.arrays.values())

    def unpack(self, kind: Any) -> Any:
        return Snapshot({"versions": versions()}, json.loads(self.text), self.arrays).state(kind)


def pack(value: Any) -> Packed:
    members = _Members()
    text = json.dumps(_encode(value, members))
    return Packed(text, {name: array.copy() for name, array in members.joined().items()})


@dataclass(frozen=True)
class Snapshot:
    header: dict[str, Any]
    tree: Any
    arrays: dict[str, np.ndarray]

    def state(self, kind: type) -> Any:
        return self._read(kind, self.tree)

    def finished_tasks(self) -> dict[str, Packed]:
        """Of the step that was under way from that state."""
        return self._read(dict[str, Packed], self.header.get("tasks", {"items": []}))

    def _read(self, kind: Any, tree: Any) -> Any:
        try:
            return _decode(kind, tree, self.arrays)
        except (KeyError, TypeError, ValueError):
            writer = self.header.get("versions", {}).get("headcount")
            raise InputError(
                f"the checkpoint is another command's, or Headcount {writer} wrote it in another way. {START_AFRESH}"
            ) from None


class _Members:
    """Arrays laid end to end in the members of a file."""

    def __init__(self) -> None:
        self._parts: dict[str, list[np.ndarray]] = {}
        self._sizes: dict[str, int] = {}
        self._shared: dict[np.dtype, str] = {}

    def add(self, array: np.ndarray) -> dict[str, Any]:
        name = f"array_{len(self._parts)}"
        name = self._shared.setdefault(array.dtype, name) if array.nbytes < _SMALL_BYTES else name
        # The order in memory is kept, because the rounding of a sum depends on it.
        order: Any = "F" if np.isfortran(array) else "C"
        start = self._sizes.get(name, 0)
        self._parts.setdefault(name, []).append(array.ravel(order))
        self._sizes[name] = start + array.size
        return {"array": name, "start": start, "shape": array.shape, "order": order}

    def joined(self) -> dict[str, Any]:
        return {name: np.concatenate(parts) if parts[1:] else parts[0] for name, parts in self._parts.items()}


def write_snapshot(
    folder: Path, header: Mapping[str, Any], state: Any, tasks: Mapping[str, Packed] | None = None
) -> None:
    """The earlier file stays whole until the new one is on the disk."""
    members = _Members()
    # The copy is made at once, since another thread may be adding tasks.
    contents = {"state": _encode(state, members)} | ({"tasks": _encode(dict(tasks), members)} if tasks else {})
    text = json.dumps({"format": FORMAT, "versions": versions(), **header, **contents})
    partial = folder / f".{SNAPSHOT}.partial"
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **members.joined())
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
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        require_format(header["format"], folder)
        return Snapshot(header, header.pop("state"), arrays)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a changed byte can raise almost anything from the zip reader
        raise InputError(f"{path} is damaged, or cannot be read ({error}). {START_AFRESH}") from None


def _encode(value: Any, members: _Members) -> Any:
    if isinstance(value, np.ndarray):
        return members.add(value)
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {"items": [[_encode(key, members), _encode(item, members)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, members) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(kind: Any, node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(node, dict | list):
        return node
    if "array" in node and isinstance(node, dict):
        flat = arrays[node["array"]][node["start"] :][: math.prod(node["shape"])]
        return (flat.copy() if flat.nbytes < _SMALL_BYTES else flat).reshape(node["shape"], order=node["order"])
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        kind = typing.get_args(kind)[0]
    inner = [item for item in typing.get_args(kind) if item is not Ellipsis] or [Any]
    if isinstance(node, list):
        items = [_decode(inner[position % len(inner)], item, arrays) for position, item in enumerate(node)]
        return tuple(items) if typing.get_origin(kind) is tuple else items
    if isinstance(kind, type) and is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(hints[name], item, arrays) for name, item in current_fields(kind, node)})
    return {_decode(tuple[Any, ...], key, arrays): _decode(inner[-1], item, arrays) for key, item in node["items"]}
