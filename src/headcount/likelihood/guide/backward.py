"""The guide's backward pass: each twisting function from the one after it, and from its own step's reports.

    psi_t(x) = p(y_t | x) E[psi_{t+1}(x_{t+1}) | x]

The step is linearised at its nominal tilts, as in iterative LQR (Li and Todorov, 2004), so that the forward pass goes
uphill. With A = K + B' J for J the Jacobian of the tilted mean flows, and a, L, D and the Newton step from `newton.py`,

    g_t = K (g_{t+1} - F_{t+1}' a) + J' (Newton step in eta) + gradient of the sum of n log Z
    F_t = inv(L sqrt(D)) F_{t+1} A

which is the backward information filter in square-root form. Each report then adds its slope to g, and a row to F.
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import in_lane
from headcount.engine.nodes.formulas import run_program, sum_terms
from headcount.engine.step import GIVEN, prepare_step
from headcount.engine.system import System, Workspace, stage_of
from headcount.likelihood.guide.barriers import add_barriers
from headcount.likelihood.guide.linearise import Slopes, add_flow_slopes, linearise_step
from headcount.likelihood.guide.newton import begin_tilts, log_expected_psi, solve_tilts, wanted_tilt
from headcount.likelihood.guide.rank import reduce_rank
from headcount.likelihood.guide.saddlepoint import steered
from headcount.likelihood.guide.twisting import Guide, Solver, add_cells, dot_cells, new_row, triangle

# Many densities end at a count of 0, so they are expanded a little above it. It is a judgement, between the 0 and the 1
# that particles there hold.
SMALLEST_COUNT = 0.25
# Where a report reads several terms, each counts towards its curvature by its Poisson variance, or at least by this.
LEAST_WEIGHT = 16.0


@inlined
def load_state(work: Workspace, state: np.ndarray) -> None:
    for cell in range(len(state)):
        work.state[cell] = state[cell]


@inlined
def _add_scaled(row: np.ndarray, other: np.ndarray, scale: float) -> None:
    for cell in range(len(row)):
        row[cell] += scale * other[cell]


@kernel
def write_twist(
    system: System, work: Workspace, guide: Guide, solver: Solver, slopes: Slopes, twist: int, step: int
) -> float:
    """Returns what the next step's tilts stand to gain."""
    gain, gradient, factor, stage = 0.0, guide.gradient[twist], guide.factor[twist], stage_of(system, step)
    guide.rank[twist], guide.level[twist] = 0, 0.0
    for cell in range(len(gradient)):
        gradient[cell] = 0.0
    if step + 1 < len(system.reported):
        gain = _pull_back(system, work, guide, solver, slopes, twist, step + 1)
    load_state(work, guide.nominal[twist])
    for observation in range(len(system.reports)):
        if system.reported[step, observation] and not guide.thinned.due[step, observation]:
            _add_report(system, work, guide, slopes, twist, step, observation)
    add_barriers(guide, twist, step)
    reduce_rank(system, guide, twist)
    for edge in range(stage.first_edge, stage.last_edge):
        guide.edge_gradient[twist, edge] = dot_cells(system.stoichiometry, edge, gradient)
        for k in range(guide.rank[twist]):
            guide.edge_factor[twist, edge, k] = dot_cells(system.stoichiometry, edge, factor[k])
    add_matched_rows(system, guide, twist, step)
    return gain


@kernel
def add_matched_rows(system: System, guide: Guide, twist: int, step: int) -> None:
    """Past the rank, C has a column for the sum of each report above 0 that has a multiplier."""
    stage, thinned, k = stage_of(system, step), guide.thinned, guide.rank[twist]
    for j in range(steered(guide, step)):
        entry = thinned.entries[thinned.first[step] + j]
        if entry.value > 0.0:
            for edge in range(stage.first_edge, stage.last_edge):
                guide.edge_factor[twist, edge, k] = thinned.effect[entry.sum, edge]
            k += 1


@kernel
def _pull_back(
    system: System, work: Workspace, guide: Guide, solver: Solver, slopes: Slopes, twist: int, step: int
) -> float:
    """Write log E psi for the move into `step`, around the nominal state before it."""
    stage, thinned, tilted, later = system.stages[1], guide.thinned, solver.tilted, twist + 1
    gradient, factor, edge_factor = guide.gradient[twist], guide.factor[twist], guide.edge_factor[later]
    load_state(work, guide.nominal[twist])
    prepare_step(system, work, step, GIVEN)
    begin_tilts(system, work, guide, solver, later, step)
    gain, rows = solve_tilts(system, work, guide, solver, later, step, 1)
    guide.level[twist] = in_lane(gain + log_expected_psi(system, work, guide, solver, later, step, rows), 0)

    # Start from g and F of the next step, with the reports that it matches.
    _add_scaled(gradient, guide.gradient[later], 1.0)
    for k in range(guide.rank[later]):
        _add_scaled(factor[new_row(guide, twist)], guide.factor[later, k], 1.0)
    for j in range(steered(guide, step)):
        entry = thinned.entries[thinned.first[step] + j]
        add_cells(thinned.cells, entry.sum, solver.tau[j, 0], gradient)
        if entry.value > 0.0:
            add_cells(thinned.cells, entry.sum, 1.0, factor[new_row(guide, twist)])
    # K (g - F' a), and F K.
    for k in range(rows):
        _add_scaled(gradient, factor[k], -solver.solution[k, 0])
    for total in range(len(system.totals)):
        gradient[system.totals[total]] *= system.carried[step, total]
        for k in range(rows):
            factor[k, system.totals[total]] *= system.carried[step, total]

    for edge in range(stage.first_edge, stage.last_edge):
        slopes.worth[edge] = in_lane(wanted_tilt(solver, edge_factor, rows, edge) - tilted.tilt[edge], 0)
    linearise_step(system, work, tilted, slopes, step)
    add_flow_slopes(system, tilted, slopes, step, 1.0, gradient)
    # Row by row, F A = F K + C' J, and forward substitution by L.
    for k in range(rows):
        for edge in range(stage.first_edge, stage.last_edge):
            slopes.worth[edge] = edge_factor[edge, k]
        add_flow_slopes(system, tilted, slopes, step, 0.0, factor[k])
        for j in range(k):
            _add_scaled(factor[k], factor[j], -solver.cholesky[triangle(k) + j, 0])
    for k in range(rows):
        scale = math.sqrt(solver.cholesky[triangle(k) + k, 0])
        for cell in range(len(gradient)):
            factor[k, cell] *= scale
    return in_lane(gain, 0)


@kernel
def _add_report(
    system: System, work: Workspace, guide: Guide, slopes: Slopes, twist: int, step: int, observation: int
) -> None:
    """Add a report's smooth log density l, with all its curvature put along the gradient of its mean, mu.

    Where l depends on the terms through mu alone, that is the Gauss-Newton curvature -l''(mu) mu' mu'.
    """
    node, out, lifted = system.reports[observation], slopes.outputs, slopes.by_term
    sum_terms(system, work, node, 0)
    for j in range(node.inputs):
        lifted[j] = max(SMALLEST_COUNT - work.terms[j, 0], 0.0)
        work.terms[j] += lifted[j]
    run_program(system, work, node, slopes.of_reports[observation], step, out)
    level, bend, rise, lift = out[0, 0], 0.0, 0.0, 0.0
    for j in range(node.inputs):
        slope, along, second = out[3 * j + 1, 0], out[3 * j + 2, 0], out[3 * j + 3, 0]
        weight = max(work.terms[j, 0], LEAST_WEIGHT)
        bend, rise = bend - weight * second, rise + weight * along * along
        level, lift = level - slope * lifted[j], lift + along * lifted[j]
    if node.inputs == 0 or not math.isfinite(level + bend + rise):
        return
    # Far out in a heavy tail the density is convex. Its size still sets a sound length of step.
    curvature, row = abs(bend) / rise if rise > 0.0 else 0.0, guide.factor[twist, new_row(guide, twist)]
    guide.level[twist] += level - 0.5 * curvature * lift * lift
    for j in range(node.inputs):
        slope, along = out[3 * j + 1, 0], out[3 * j + 2, 0]
        add_cells(system.terms, node.first_term + j, slope + curvature * along * lift, guide.gradient[twist])
        add_cells(system.terms, node.first_term + j, math.sqrt(curvature) * along, row)
