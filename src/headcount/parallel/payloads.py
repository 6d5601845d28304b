"""What tasks share, packed once for other processes and unpacked once in each. Payloads never touch a disk."""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import cloudpickle

from headcount.errors import InputError, RunError

MOST_KEPT, VERSION = 4, version("headcount")
_unpacked: dict[str, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Payload:
    name: str
    version: str
    contents: bytes


def pack(shared: Any) -> Payload:
    try:
        return Payload(uuid.uuid4().hex, VERSION, cloudpickle.dumps(shared))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"the model cannot be sent to other processes ({error}). Open files, locks and the like inside the "
            "function that uses them."
        ) from None


def run_task(function: Callable[[Any, Any], Any], payload: Payload, task: bytes) -> Any:
    if payload.version != VERSION:
        raise RunError(f"a worker has Headcount {VERSION}, and this run {payload.version}. Install the same on all.")
    with _lock:
        shared = _unpacked.pop(payload.name) if payload.name in _unpacked else pickle.loads(payload.contents)
        _unpacked[payload.name] = shared
        for name in list(_unpacked)[:-MOST_KEPT]:
            del _unpacked[name]
    return function(shared, pickle.loads(task))


class Sent:
    """The latest few shared objects, each with what `send` made of its payload."""

    def __init__(self, send: Callable[[Payload], Any]) -> None:
        self._send, self._kept = send, list[tuple[Any, Any]]()

    def __getitem__(self, shared: Any) -> Any:
        for earlier, sent in self._kept:
            if earlier is shared:
                return sent
        self._kept = [*self._kept, (shared, self._send(pack(shared)))][-MOST_KEPT:]
        return self._kept[-1][1]
