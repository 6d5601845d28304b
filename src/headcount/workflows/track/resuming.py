"""Where a track can be taken up: after its last row, or before the first that was revised."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from headcount.inference.tracking.history import TrackSettings
from headcount.inference.tracking.tracker import Tracker
from headcount.results.storage.checkpoint import Checkpoint, read_earlier
from headcount.results.storage.checkpointer import require_unchanged
from headcount.results.storage.identity import model_identity


def track_identity(tracker: Tracker, settings: TrackSettings) -> dict[str, Any]:
    """All that a run depends on but its data."""
    identity = model_identity(tracker.model)
    identity.pop("the data", None)
    # Other rows of the same file are another region's, and no revision.
    identity["[data]"] = [item for item in identity.get("[data]", ()) if item[0] == "where"]
    return asdict(settings) | identity


def starting_point(
    tracker: Tracker, settings: TrackSettings, latest: Checkpoint, folder: Path
) -> tuple[Checkpoint | None, list[str]]:
    """The latest checkpoint whose data still stand, and a note if any were revised."""
    identity, fingerprints = track_identity(tracker, settings), tracker.fingerprints()
    require_unchanged(latest.identity, identity)

    def stands(checkpoint: Checkpoint) -> bool:
        if checkpoint.identity != identity:
            return False
        if _steps_in_common(checkpoint.fingerprints, fingerprints) <= checkpoint.step:
            return False
        return len(checkpoint.states) == len(tracker.states(0)) and tracker.accepts(checkpoint.states.shape[1])

    if stands(latest):
        return latest, []
    label, revised = tracker.model.clock.label, _steps_in_common(latest.fingerprints[:, :1], fingerprints[:, :1])
    reason = f"The data from {label(revised)} on were revised since the last run"
    if revised > latest.step:
        reason = "The new rows bear on steps that the last run had already taken"
    start = next(filter(stands, read_earlier(folder, _steps_in_common(latest.fingerprints, fingerprints))), None)
    return start, [f"{reason}, so it was redone from {label(start.step + 1) if start else 'the start'}."]


def _steps_in_common(before: np.ndarray, now: np.ndarray) -> int:
    shared = min(len(before), len(now))
    differing = np.flatnonzero((before[:shared] != now[:shared]).any(axis=1))
    return int(differing[0]) if len(differing) else shared
