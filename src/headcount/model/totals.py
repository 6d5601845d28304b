"""The terms that add up moves over several steps. Each that a model uses is a cell of its state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from headcount.model.formulas.expressions import Tally


class RunningTotal(NamedTuple):
    # What one agent's move adds to the total for a state, given what it adds to that state's count: -1, 0 or 1.
    added: Callable[[np.ndarray], np.ndarray]
    # If it restarts, it covers the latest step, or an observation's reporting interval. If not, it runs on from the
    # number who are in the state at step 0.
    restarts: bool
    # For the glossary of a report.
    meaning: str


def entries(change: np.ndarray) -> np.ndarray:
    return np.maximum(change, 0)


RUNNING_TOTALS = {
    "entered": RunningTotal(entries, True, "the number of entries into X, over its reporting interval if in a report"),
    "ever": RunningTotal(entries, False, "all entries into X so far, with those who started there"),
}


def restarts(tally: Tally) -> bool:
    return tally.kind in RUNNING_TOTALS and RUNNING_TOTALS[tally.kind].restarts


def is_whole(tally: Tally) -> bool:
    """Whether it is a number of agents or of their moves, and the same for everyone."""
    return tally.kind == "count" or tally.kind in RUNNING_TOTALS
