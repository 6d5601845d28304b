"""The work of a filter, counted from its shape so that no choice depends on the clock.

A unit is about a nanosecond on the machine where the coefficients were measured. Only their ratios matter.
"""

from __future__ import annotations

from headcount.engine.compiler.vectors import LANES
from headcount.engine.layout import Layout
from headcount.likelihood.choice import CONTROLLED, Filter

EXACT_TRANSITION = 6.0
# For one particle and step: in any case; for each edge, drawn plainly or tilted; for each agent and contact.
OVERHEAD, PLAIN_EDGE, TILTED_EDGE, AGENT, CONTACT = 30.0, 14.0, 42.0, 0.4, 0.12
# For each edge of a class, whose agents draw the flow; and for each edge in one lane of a guide's round.
PLAIN_CLASS_EDGE, TILTED_CLASS_EDGE, GUIDE_EDGE = 2.0, 25.0, 55.0
# What matching reports adds, for each edge of cohorts or for each distinct agent.
MATCHED_EDGE, MATCHED_AGENT = 40.0, 15.0


def particle_work(choice: Filter, layout: Layout, rounds: float) -> tuple[float, float]:
    """A run's fixed part, when its guides take so many rounds, and its part for each particle."""
    steps = len(layout.system.reported)
    if choice.kind in CONTROLLED:
        fixed, each = _controlled_work(len(layout.rows), len(layout.process.chart) == 3, choice.kind == "controlled")
        return steps * fixed, steps * (3 * OVERHEAD + 2 * _sweep_work(layout) + each)
    each = _step_work(layout, tilted=choice.kind != "bootstrap")
    if choice.kind == "adapted":
        each *= 1 + matching_work(layout)
    guide = LANES * rounds * (OVERHEAD + GUIDE_EDGE * _edges(layout)) * (choice.kind == "guided")
    return steps * guide, steps * each


def matching_work(layout: Layout) -> float:
    """As a share of a tilted step's."""
    added = MATCHED_AGENT * len(layout.rows) if layout.per_agent else MATCHED_EDGE * _edges(layout)
    return added / _step_work(layout, tilted=True)


def _edges(layout: Layout) -> int:
    return len(layout.cohorts) * len(layout.process.chart.steps)


def _sweep_work(layout: Layout) -> float:
    return AGENT * len(layout.rows) + CONTACT * len(layout.agents.others) / len(layout.agents.starts)


def _step_work(layout: Layout, *, tilted: bool) -> float:
    if not layout.per_agent:
        return OVERHEAD + (TILTED_EDGE if tilted else PLAIN_EDGE) * _edges(layout)
    sweeps, each_edge = (3, TILTED_CLASS_EDGE) if tilted else (1, PLAIN_CLASS_EDGE)
    return OVERHEAD + sweeps * _sweep_work(layout) + each_edge * _edges(layout)


def _controlled_work(agents: int, removal: bool, whole_future: bool) -> tuple[float, float]:
    """For one step: the table of psi, and one particle's draws."""
    draw = 0.55 * agents**1.5
    if not removal:
        return 40.0 * agents, draw
    return 0.05 * agents**4 if whole_future else 40.0 * agents**2, 2 * draw + 0.7 * agents**2
