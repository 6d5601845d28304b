"""Drifting values. Each is drawn by inversion: its formula is its quantile, at a uniform number that is given."""

from __future__ import annotations

import math

from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import spread, where
from headcount.engine.nodes.formulas import evaluate, sum_terms
from headcount.engine.streams import uniforms
from headcount.engine.system import BAD_DRIFT, System, Workspace

# A uniform number can be 0, whose quantile is infinite. This is a quarter of their spacing, so none reaches 1.
ABOVE_ZERO = 2.0**-54


@kernel
def move_drift(system: System, work: Workspace, step: int, at_random: bool) -> None:
    """Unless `at_random`, each takes its median."""
    node = system.drifting[min(step, 1)]
    sum_terms(system, work, node, 0)
    for given in range(node.last_term - node.first_term, node.inputs):
        work.terms[given] = uniforms(work.stream) + ABOVE_ZERO if at_random else spread(0.5)
    evaluate(system, work, node, step)
    for number in range(len(system.drift)):
        work.state[system.drift[number]] = work.outputs[number]
        work.fault[0] = where(abs(work.outputs[number]) < math.inf, work.fault[0], BAD_DRIFT)
