"""Putting a kernel's mark of a fault into words."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.system import BAD_DRIFT, BAD_PLACEMENT, BAD_REPORT, EXPLODED, MOST_AGENTS, System
from headcount.model.formulas.expressions import ONE
from headcount.model.litters import MAX_SIZES
from headcount.model.stays import MAX_STAY
from headcount.process.cohorts import Cohorts, describe_rows

_PROBLEMS = {
    "probability": "a probability left 0 to 1",
    "rate": "a rate was negative or not a number",
    "after": f"a stay made no distribution or could last over {MAX_STAY:,} steps (if so, lengthen step or use a rate)",
    "offspring": (
        "the probability left 0 to 1, or the number made no distribution, could be negative, or could take over "
        f"{MAX_SIZES:,} values"
    ),
}


def faulty_rules(cohorts: Cohorts, system: System, mark: int) -> tuple[int, list[Any]]:
    """For a mark above 0: the cohort, and the rules whose probabilities made no sense."""
    chart, source = cohorts.model.flowchart, system.sources[mark - 1]
    arrows = chart.steps if mark > system.stages[1]["first_source"] else chart.start
    own = arrows[source["first_arrow"] :][: source["last_edge"] - source["first_litter"]]
    return int(source["cohort"]), list({id(arrow.rule): arrow.rule for arrow in own}.values())


def in_first_room(cohorts: Cohorts, marks: np.ndarray) -> np.ndarray:
    """The marks of the same rules in the model as it was read, so that faults from any room can be told alike."""
    model = cohorts.model
    if not model.room:
        return marks
    own, first = (
        list(dict.fromkeys((chart.compartments[arrow.source], arrow.draw) for arrow in chart.steps))
        for chart in (model.flowchart, model.with_room(0).flowchart)
    )
    kinds = [(part.state, part.present, draw) for part, draw in first]
    places = np.array(
        [first.index(key) if key in first else kinds.index((key[0].state, key[0].present, key[1])) for key in own]
    )
    earlier = 1 + len(cohorts) * (len(model.placements) + len({arrow.source for arrow in model.flowchart.start}))
    cohort, source = np.divmod(np.maximum(marks - earlier, 0).astype(np.int64), len(own))
    return np.where(marks < earlier, marks, earlier + cohort * len(first) + places[source])


def describe_fault(cohorts: Cohorts, system: System, mark: int) -> str:
    """The key at fault and what went wrong, as far as the mark alone can tell."""
    model = cohorts.model
    if mark == BAD_PLACEMENT:
        keys = " and ".join(placement.key for placement in model.placements)
        return f"{keys}: the number to place was not a whole number from 0 to the size of the population"
    if mark == BAD_DRIFT:
        return "[drifting]: a quantity became infinite, or its arguments made no distribution"
    if mark == EXPLODED:
        return f"[offspring]: the number of agents exploded, past {MOST_AGENTS:.0e}"
    if mark < 0:
        observation = model.observations[BAD_REPORT - mark]
        return f"{observation.key}: the arguments made no distribution ({observation.distribution.requirement})"
    cohort, rules = faulty_rules(cohorts, system, mark)
    problems = dict.fromkeys(_PROBLEMS[rule.kind] for rule in rules)
    if any(rule.kind == "after" and rule.chance != ONE for rule in rules):
        problems["the chances did not sum to 1"] = None
    if sum(rule.kind == "probability" for rule in rules) > 1:
        problems["the exits summed past 1"] = None
    return f"{' and '.join(rule.key for rule in rules)}: {', or '.join(problems)}{for_agents(cohorts, cohort)}"


def for_agents(cohorts: Cohorts, cohort: int) -> str:
    if not cohorts.columns:
        return ""
    return f" for agents with {describe_rows(cohorts.model, cohorts.columns, cohorts.of_row == cohort)}"


def describe_values(cohorts: Cohorts, values: list[float]) -> str:
    pairs = [f"{name} = {value:.4g}" for name, value in zip(cohorts.model.parameters.names, values, strict=True)]
    return f" (with {', '.join(pairs[:12])}{', ...' if len(pairs) > 12 else ''})" if pairs else ""
