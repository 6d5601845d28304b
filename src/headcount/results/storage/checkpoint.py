"""Where a track stands after its last row, kept so that tomorrow's rows need only tomorrow's work.

Agencies revise past rows, the latest most often, so earlier checkpoints are kept too: the older, the further apart.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.inference.tracking.history import History
from headcount.results.storage.snapshots import SNAPSHOT, START_AFRESH, read_snapshot, write_snapshot

CHECKPOINT, EARLIER = SNAPSHOT, "checkpoints"
CLOSEST = 14


@dataclass(frozen=True)
class Checkpoint:
    """`identity` is the model and the settings; `fingerprints` are the data of each step taken.

    `states` is [vector, cell, lane].
    """

    identity: dict[str, Any]
    fingerprints: np.ndarray
    states: np.ndarray
    history: History

    @property
    def step(self) -> int:
        return len(self.fingerprints) - 1

    def detached(self) -> Checkpoint:
        """One that holds however the run goes on, with no more than it needs."""
        return replace(self, states=self.states.copy(), history=self.history.pruned())

    def write(self, folder: Path) -> None:
        history = self.history.pruned()
        with np.errstate(invalid="ignore"):
            small = self.states.astype(np.uint16)
        is_small = (small == self.states).all(axis=(0, 2))
        stored = _Stored(
            self.fingerprints, is_small, small[:, is_small], self.states[:, ~is_small], np.array(history.figures),
            np.array(history.hindsight), replace(history, figures=[], hindsight=[]),
        )  # fmt: skip
        folder.mkdir(parents=True, exist_ok=True)
        write_snapshot(folder, {"command": "track", "identity": self.identity}, stored)


@dataclass(frozen=True)
class _Stored:
    """Most cells are small counts, which take a quarter of the room. Long lists of arrays are stacked."""

    fingerprints: np.ndarray
    is_small: np.ndarray
    small: np.ndarray
    others: np.ndarray
    figures: np.ndarray
    hindsight: np.ndarray
    history: History


def read_checkpoint(folder: Path) -> Checkpoint | None:
    snapshot = read_snapshot(folder)
    if snapshot is None:
        return None
    if snapshot.header.get("command") != "track":
        raise InputError(f"{folder} holds a run of another command. Name the folder that track wrote.")
    try:
        stored = snapshot.state(_Stored)
        states = np.empty((len(stored.small), len(stored.is_small), stored.small.shape[2]))
        states[:, stored.is_small], states[:, ~stored.is_small] = stored.small, stored.others
        history = replace(stored.history, figures=list(stored.figures), hindsight=list(stored.hindsight))
        return Checkpoint(snapshot.header["identity"], stored.fingerprints, states, history)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{folder / CHECKPOINT} is damaged ({error}). {START_AFRESH}") from None


def steps_to_keep(last_step: int) -> set[int]:
    """When the data end at `last_step`: the latest two multiples of each spacing. One that drops out never returns."""
    spacings = (CLOSEST << doublings for doublings in range(last_step.bit_length()))
    return {step for spacing in spacings for step in range(spacing, last_step + 1, spacing)[-2:]}


def keep_earlier(folder: Path, checkpoint: Checkpoint) -> None:
    with suppress(OSError):  # it would only have saved time
        checkpoint.write(folder / EARLIER / str(checkpoint.step))


def read_earlier(folder: Path, before: int) -> Iterator[Checkpoint]:
    """The latest first. One that cannot be read is passed over."""
    for step, path in sorted(_kept(folder).items(), reverse=True):
        with suppress(InputError):
            if step < before and (checkpoint := read_checkpoint(path)):
                yield checkpoint


def discard_earlier(folder: Path, last_step: int) -> None:
    for step, path in _kept(folder).items():
        if step not in steps_to_keep(last_step):
            shutil.rmtree(path, ignore_errors=True)


def _kept(folder: Path) -> dict[int, Path]:
    return {int(path.name): path for path in folder.glob(f"{EARLIER}/*") if path.name.isdecimal()}
