"""Where a track stands after its last row, kept so that tomorrow's rows need only tomorrow's work."""

from __future__ import annotations

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.inference.tracking import Course, lineages
from headcount.results.summaries import FORMAT, require_format

CHECKPOINT = "checkpoint.npz"
_LISTS = ("figures", "ess", "ancestors", "resampled", "faults", "parents", "hindsight")


@dataclass(frozen=True)
class Checkpoint:
    """`identity` is the model and the settings; `fingerprints` are the data, step by step."""

    identity: dict[str, Any]
    fingerprints: np.ndarray
    states: np.ndarray
    course: Course

    def write(self, folder: Path) -> None:
        course = self.course
        arrays: dict[str, Any] = {name: np.array(getattr(course, name)) for name in _LISTS}
        # Only the ancestors of today's particles can matter again.
        for back, line in enumerate(lineages(course, np.arange(len(course.log_weight)))):
            alive = np.unique(line)
            arrays |= {f"alive_{back}": alive.astype(np.int32), f"values_{back}": course.values[-1 - back][alive]}
        header = json.dumps({"format": FORMAT, "identity": self.identity, "loglik": course.loglik})
        arrays |= {"fingerprints": self.fingerprints, "states": self.states, "log_weight": course.log_weight}
        np.savez(folder / CHECKPOINT, header=header, **arrays)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(stored["header"].item())
            require_format(header["format"], folder)
            course = Course(stored["log_weight"], header["loglik"])
            for name in _LISTS:
                getattr(course, name).extend(stored[name].tolist() if stored[name].ndim == 1 else stored[name])
            for back in reversed(range(len(course.parents))):
                kept = stored[f"values_{back}"]
                course.values.append(np.zeros((len(course.log_weight), kept.shape[1]), np.float32))
                course.values[-1][stored[f"alive_{back}"]] = kept
            return Checkpoint(header["identity"], stored["fingerprints"], stored["states"], course)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Run again with --force in place of --resume.") from None
