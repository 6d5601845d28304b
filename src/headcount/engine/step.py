"""The order of a step, for a vector of particles at once. Everything that steps a model goes through here.

    begin_step   the drift moves, the stage's terms are read, and totals restart
    the flows    are drawn, expected, steered or given, and left in `work.flows`
    end_step     the flows are applied

The step's reports can then be weighed. `process/description.py` has the same in symbols.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.agents.step import Agents, draw_across, draw_agents, has_agents
from headcount.engine.agents.sweeps import PLAIN
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.nodes.drifting import move_drift
from headcount.engine.nodes.formulas import fill_tables, sum_terms
from headcount.engine.nodes.single_run import draw_packed
from headcount.engine.nodes.transitions import apply_flows, draw_flows, find_chances
from headcount.engine.streams import seed_stream
from headcount.engine.system import System, Workspace, stage_of

# How the drift moves: it has been set already, it takes its median, or it is drawn.
GIVEN, MEDIAN, RANDOM = range(3)


@kernel
def begin_run(system: System, work: Workspace, values: np.ndarray, seed: np.uint64) -> None:
    seed_stream(work.stream, seed)
    for observation in range(len(work.known_step)):
        work.known_step[observation] = -1
    fill_tables(system, work, values)


@kernel
def begin_step(system: System, work: Workspace, step: int, drift: int) -> None:
    if drift != GIVEN and len(system.drift):
        move_drift(system, work, step, drift == RANDOM)
    sum_terms(system, work, stage_of(system, step), system.term_shift[step] if step else 0)
    for total in range(len(system.totals)):
        work.state[system.totals[total]] *= system.carried[step, total]


@inlined
def end_step(system: System, work: Workspace, step: int) -> None:
    apply_flows(system, work, stage_of(system, step))


@inlined
def prepare_step(system: System, work: Workspace, step: int, drift: int) -> None:
    """Begin the step, and find every cohort's probabilities."""
    begin_step(system, work, step, drift)
    find_chances(system, work, step, False)


@kernel
def draw_step(system: System, work: Workspace, agents: Agents, step: int, lanes: int) -> None:
    """Begin the step, and draw its flows as the model itself would."""
    begin_step(system, work, step, RANDOM)
    if has_agents(agents):
        draw_agents(system, work, agents, step, PLAIN, work.flows)
    else:
        find_chances(system, work, step, True)
        draw_flows(system, work, stage_of(system, step), work.chance, work.stay, work.litters, lanes)


@kernel
def draw_single_step(system: System, work: Workspace, agents: Agents, step: int) -> None:
    """The same for one run, in the first lane. The others are put to work on its other agents or sources."""
    begin_step(system, work, step, RANDOM)
    if agents.layout.across:
        draw_across(system, work, agents, step)
    elif has_agents(agents):
        draw_agents(system, work, agents, step, PLAIN, work.flows)
    else:
        find_chances(system, work, step, True)
        draw_packed(system, work, stage_of(system, step))
