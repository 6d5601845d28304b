"""The work of a filter, counted from its shape so that no choice depends on the clock.

A unit is about a nanosecond on the machine where the coefficients were measured. Only their ratios matter.
"""

from __future__ import annotations

from headcount.engine.compiler.vectors import LANES
from headcount.engine.roster import Layout
from headcount.filters.choice import COUNTED, Filter

EXACT_TRANSITION = 6.0
# For one particle and step: in any case; for each edge, drawn plainly or tilted; for each agent and contact.
OVERHEAD, PLAIN_EDGE, TILTED_EDGE, AGENT, CONTACT = 30.0, 14.0, 42.0, 0.4, 0.12
# For each edge of a class, whose agents draw the flow; and for each edge in one lane of a guide's round.
PLAIN_CLASS_EDGE, TILTED_CLASS_EDGE, GUIDE_EDGE = 2.0, 25.0, 55.0


def particle_work(choice: Filter, layout: Layout, rounds: float) -> tuple[float, float]:
    """A run's fixed part, when its guides take so many rounds, and its part for each particle."""
    system, roster, guided = layout.system, layout.roster, choice.kind in ("guided", "adapted")
    steps, edges = len(system.reported), len(system.effects.start) - 1 - system.start_edges
    sweep = AGENT * len(layout.rows) + CONTACT * len(roster.others) / len(roster.starts)
    if choice.kind in COUNTED:
        fixed, each = _counted_work(len(layout.rows), system.states == 3, choice.kind == "controlled")
        return steps * fixed, steps * (3 * OVERHEAD + 2 * sweep + each)
    if layout.per_agent:
        each = 3 * sweep + TILTED_CLASS_EDGE * edges if guided else sweep + PLAIN_CLASS_EDGE * edges
    else:
        each = (TILTED_EDGE if guided else PLAIN_EDGE) * edges
    rounds *= choice.kind == "guided"
    return steps * LANES * rounds * (OVERHEAD + GUIDE_EDGE * edges), steps * (OVERHEAD + each)


def _counted_work(agents: int, removal: bool, whole_future: bool) -> tuple[float, float]:
    """For one step: the table of psi, and one particle's draws."""
    draw = 0.55 * agents**1.5
    if not removal:
        return 40.0 * agents, draw
    return 0.05 * agents**4 if whole_future else 40.0 * agents**2, 2 * draw + 0.7 * agents**2
