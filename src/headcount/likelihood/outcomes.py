"""The record of how one run of a likelihood went."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import Vector, any_lane
from headcount.engine.system import OUTGROWN

OUTCOME = np.dtype(
    [
        ("loglik", np.float64),
        # The step at which every particle lost its weight, or -1.
        ("collapse", np.int64),
        # Particles that met a probability or density that made no sense, and the step and mark of the first.
        ("faults", np.int64), ("fault_step", np.int64), ("fault_mark", np.int64),
        # Guides built, the passes that their searches took, and how many did not settle or could not be used.
        ("guides", np.int64), ("rounds", np.int64), ("unsettled", np.int64), ("unusable", np.int64),
    ]
)  # fmt: skip


@inlined
def note_outgrown(outcome: Any, step: int, marks: Vector) -> None:
    """Whatever the lane's weight, and even if it only looked ahead: the short table has already changed the run."""
    if any_lane(marks == OUTGROWN):
        note_fault(outcome, step, OUTGROWN)


@kernel
def note_fault(outcome: Any, step: int, mark: int) -> None:
    if outcome.faults == 0 or mark == OUTGROWN:
        outcome.fault_step, outcome.fault_mark = step, mark
    outcome.faults += 1
