"""Putting a kernel's mark of a fault into words."""

from __future__ import annotations

from headcount.engine.cohorts import Cohorts, describe_rows
from headcount.engine.system import STEP, System
from headcount.model.rules import Move


def faulty_moves(cohorts: Cohorts, system: System, mark: int) -> tuple[int, list[Move]]:
    """For a mark above 0: the cohort, and the exits whose probabilities made no sense."""
    model, source = cohorts.model, system.sources[mark - 1]
    moves = model.moves if mark > system.programs[STEP]["first_source"] else model.initial_moves
    state = model.states[source["cell"] % len(model.states)]
    return int(source["cohort"]), [move for move in moves if move.source == state]


def describe_fault(cohorts: Cohorts, system: System, mark: int) -> str:
    """The key at fault and what went wrong, as far as the mark alone can tell."""
    model = cohorts.model
    if mark == -1:
        keys = " and ".join(placement.key for placement in model.placements)
        return f"{keys}: the number to place was not a whole number from 0 to the size of the population"
    if mark < 0:
        observation = model.observations[-2 - mark]
        return f"{observation.key}: the arguments made no distribution ({observation.distribution.requirement})"
    cohort, moves = faulty_moves(cohorts, system, mark)
    problem = "a rate was negative or not a number" if moves[0].kind == "rate" else "a probability left 0 to 1"
    if moves[0].kind == "probability" and len(moves) > 1:
        problem += ", or the exits summed past 1"
    return f"{' and '.join(move.key for move in moves)}: {problem}{for_agents(cohorts, cohort)}"


def for_agents(cohorts: Cohorts, cohort: int) -> str:
    if not cohorts.columns:
        return ""
    return f" for agents with {describe_rows(cohorts.model, cohorts.columns, cohorts.of_row == cohort)}"


def describe_values(cohorts: Cohorts, values: list[float]) -> str:
    pairs = [f"{name} = {value:.4g}" for name, value in zip(cohorts.model.parameters.names, values, strict=True)]
    return f" (with {', '.join(pairs[:12])}{', ...' if len(pairs) > 12 else ''})" if pairs else ""
