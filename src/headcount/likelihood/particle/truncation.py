"""Noticing an agent who stays past the end of a stay's table.

By chance that is rarer than `room.TAIL`. But a steered filter makes it certain where the reports ask for it, and the
likelihood then rests on the table's last hazard in place of the true ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import Vector, spread
from headcount.engine.layout import Layout
from headcount.engine.system import Block


class Cuts(NamedTuple):
    """The cells at which tables are cut, and the edges by which their agents leave the state."""

    cells: np.ndarray
    exits: np.ndarray


def find_cuts(layout: Layout) -> Cuts:
    chart, cohorts = layout.cohorts.model.flowchart, np.arange(len(layout.cohorts))[:, None]
    states = [part.state for part in chart.compartments]
    exits = [
        number
        for number, arrow in enumerate(chart.steps)
        if arrow.moves and arrow.source in chart.cuts and states[arrow.target] != states[arrow.source]
    ]
    cells = cohorts * len(chart) + np.array(chart.cuts, np.int64)
    edges = layout.system.start_edges + cohorts * len(chart.steps) + np.array(exits, np.int64)
    return Cuts(cells.ravel(), edges.ravel())


@kernel
def overstayers(cuts: Cuts, block: Block) -> Vector:
    """Once a step's flows are drawn, and before they are applied."""
    agents = spread(0.0)
    for place in range(len(cuts.cells)):
        agents += block.state[cuts.cells[place]]
    for place in range(len(cuts.exits)):
        agents -= block.flows[cuts.exits[place]]
    return agents
