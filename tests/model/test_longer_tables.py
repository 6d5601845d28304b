"""A path can be moved to a flowchart with longer tables, since that has every arrow that the path could have taken."""

import numpy as np
import pytest
from support import sir

from headcount.engine.paths import Paths
from headcount.process.cohorts import find_cohorts

STAYS = ["exponential(3)", "poisson(2)", "poisson(0.05)", "poisson(2 * beta)", "poisson(0.1 if beta < 0.99999 else 3)"]


@pytest.mark.parametrize("after", STAYS)
def test_every_arrow_within_reach_is_carried(after):
    transitions = {"S -> I": {"probability": "beta * share(I)"}, "I -> R": {"after": after}}
    model = sir(transitions=transitions, contacts={"present": 0.8})
    chart, steps = model.flowchart, model.reports.last_step + 1
    flows, reached = np.zeros((1, steps, 1, len(chart.steps))), {arrow.target for arrow in chart.start}
    reached |= {chart.entry(state) for state in model.states}
    for step in range(1, steps):
        flows[0, step, 0] = [arrow.source in reached for arrow in chart.steps]
        reached |= {arrow.target for arrow in chart.steps if arrow.source in reached}
    initial = np.full((1, 1, len(chart)), 100.0)
    paths = Paths(find_cohorts(model), model.parameters.blank(1), initial, flows, np.zeros((1, steps, 0)))
    for longer in (model.with_room(1), model.reaching(12)):
        moved = paths.within(longer)
        assert moved.flows.sum() == flows.sum()
        assert np.array_equal(moved.counts, paths.counts)
