"""The m-array, which counts releases by when they were next caught, and a check of a fit against it."""

from __future__ import annotations

import numpy as np

from headcount.model.captures import Captures

MOST_OCCASIONS, POOR_FIT = 60, 0.01


def next_seen(captures: Captures, run: np.ndarray | None = None, runs: int = 1) -> np.ndarray:
    """[run, step of a release, step of the next capture], given each row's run. It is left empty for a long study."""
    size = captures.occasions * (captures.occasions <= MOST_OCCASIONS)
    row, step = np.nonzero(captures.codes[:, :size] > 0)
    again = np.flatnonzero(row[1:] == row[:-1])
    cells = step[again] * size + step[again + 1] + (0 if run is None else run[row[again]] * size * size)
    return np.bincount(cells, captures.counts[row[again]], runs * size * size).reshape(runs, size, size)


def share_as_far(observed: np.ndarray, repeated: np.ndarray) -> float:
    """Of the repeated studies, those as far from their mean as the real one is, by the Freeman-Tukey distance."""
    distances = ((np.sqrt([observed, *repeated]) - np.sqrt(repeated.mean(axis=0))) ** 2).sum(axis=(1, 2))
    return float(np.mean(distances[1:] >= distances[0]))


def poor_fit_warnings(captures: Captures, repeated: np.ndarray) -> list[str]:
    share = share_as_far(next_seen(captures)[0], repeated)
    if share >= POOR_FIT:
        return []
    return [
        f"The model fits the recaptures poorly: {round(share * len(repeated))} of {len(repeated):,} studies simulated "
        "from the fit stray as far from the expected m-array as the real one. Intervals are then too narrow. Look for "
        "transients, trap-shyness, or differences between individuals or occasions."
    ]
