"""The record of how one run of a likelihood went."""

from __future__ import annotations

from headcount.engine.compiler.annotations import Vector, record_type
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import any_lane
from headcount.engine.system import OUTGROWN


class Outcome:
    loglik: float
    # The step at which every particle lost its weight, or -1.
    collapse: int
    # Particles that met a probability or density that made no sense, and the step and mark of the first.
    faults: int
    fault_step: int
    fault_mark: int
    # Guides built, the passes that their searches took, and how many did not settle or could not be used.
    guides: int
    rounds: int
    unsettled: int
    unusable: int


OUTCOME = record_type(Outcome)


@inlined
def note_outgrown(outcome: Outcome, step: int, marks: Vector) -> None:
    """Whatever the lane's weight, and even if it only looked ahead: the short table has already changed the run."""
    if any_lane(marks == OUTGROWN):
        note_fault(outcome, step, OUTGROWN)


@kernel
def note_fault(outcome: Outcome, step: int, mark: int) -> None:
    if outcome.faults == 0 or mark == OUTGROWN:
        outcome.fault_step, outcome.fault_mark = step, mark
    outcome.faults += 1
