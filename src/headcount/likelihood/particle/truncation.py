"""Noticing an agent who stays past the end of a stay's table.

By chance that is rarer than `room.TAIL`. But a steered filter makes it certain where the reports ask for it, and the
likelihood then rests on the table's last hazard in place of the true ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import spread
from headcount.engine.layout import Layout
from headcount.engine.system import Workspace


class Cuts(NamedTuple):
    """The cells at which tables are cut, and the edges by which their agents leave the state."""

    cells: np.ndarray
    exits: np.ndarray


def find_cuts(layout: Layout) -> Cuts:
    chart, edges = layout.process.chart, layout.lowering.edges.places[layout.process.stages[1]]
    states = [part.state for part in chart.compartments]
    exits = [
        number
        for number, arrow in enumerate(chart.steps)
        if arrow.moves and arrow.source in chart.cuts and states[arrow.target] != states[arrow.source]
    ]
    return Cuts(layout.system.counts[:, list(chart.cuts)].ravel(), edges[:, exits].ravel())


@kernel
def overstayers(cuts: Cuts, work: Workspace) -> Vector:
    """Once a step's flows are drawn, and before they are applied."""
    agents = spread(0.0)
    for place in range(len(cuts.cells)):
        agents += work.state[cuts.cells[place]]
    for place in range(len(cuts.exits)):
        agents -= work.flows[cuts.exits[place]]
    return agents
