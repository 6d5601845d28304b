"""How many forward runs there may be, and how many go in one task."""

from __future__ import annotations

import numpy as np

DEFAULT_STEPS, MAX_ROWS, PRIOR_RUNS = 100, 100_000_000, 300
NUMBERS_PER_TASK, RUNS_PER_TASK = 2_000_000, 256

# Each state, drifting quantity and observation, as [run, step].
Batch = dict[str, np.ndarray]


def split_runs(runs: int, numbers_per_run: int) -> list[tuple[int, int]]:
    """Each batch's first run, and its size."""
    size = int(np.clip(NUMBERS_PER_TASK // numbers_per_run, 1, RUNS_PER_TASK))
    return [(first, min(size, runs - first)) for first in range(0, runs, size)]
