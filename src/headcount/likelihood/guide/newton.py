"""Finding a step's tilts eta, so that the tilted step approximates p(u) psi(x_t) for x_t = K x + B' u.

The best tilts equal the slope of log psi along each edge, at the tilted mean of the flows:

    eta = B g - C m,  with C = B F' and m = F (mean of x_t - nominal).

That mean moves with eta at the rate V, the flows' tilted covariance. So Newton's method solves

    (R + C' V C) a = m + C' V (B g - eta),  and then sets eta = B g - C a.

The system has F's few rows, and is factored as L D L'. R is 1 on those rows. Each matched report adds a row with an
R of its own (see `saddlepoint.py`). Laplace's approximation then gives the particle's look-ahead:

    log E psi(x_t) = c + g . (mean of x_t - nominal) - |m|**2 / 2 - KL(tilted step, step) - log det D / 2.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import any_lane, exp_moderate, larger, log_positive, smaller, spread, where
from headcount.engine.nodes.offspring import headroom
from headcount.engine.nodes.transitions import log_norm
from headcount.engine.system import Node, System, Workspace, has_offspring, stage_of
from headcount.likelihood.guide.saddlepoint import (
    MAX_MULTIPLIER,
    WHILE_AIMING,
    set_multiplier,
    solve_multipliers,
    steered,
)
from headcount.likelihood.guide.twisting import Guide, Solver, triangle

# None of these can bias an estimate. exp(25) lifts a probability of 1e-11 to even odds. A mean is exponential in its
# tilt, so its tangent holds for about one unit.
MAX_TILT, MAX_TILT_CHANGE = 25.0, 1.0
# Stop when the next Newton step, judged by this one's gain and length, would gain less than this. It is a judgement:
# what is left ungained is variance in the log weight, and a step adds about as much anyway.
TOLERANCE = 0.3
# The last one or two agents of a source keep at least this chance of staying, or their own if that is less. It is a
# judgement, which costs at most a fifth of the particles where the last agents really must leave.
LAST_FEW, LEAST_STAY = 2.0, 0.2


@kernel
def begin_tilts(system: System, work: Workspace, guide: Guide, solver: Solver, twist: int, step: int) -> None:
    """Measure the workspace's state against a twisting function, and start from the nominal path's tilts."""
    nominal, stage = guide.nominal[twist], stage_of(system, step)
    solver.linear[0] = _along(guide.gradient[twist], work, nominal)
    for k in range(guide.rank[twist]):
        solver.offset[k], solver.noise[k], solver.width[k] = _along(guide.factor[twist, k], work, nominal), 1.0, 1.0
    for edge in range(stage.first_edge, stage.last_edge):
        solver.tilted.tilt[edge], solver.edge_gradient[edge] = guide.tilt[twist, edge], guide.edge_gradient[twist, edge]
    for j in range(steered(guide, step)):
        solver.tau[j], nobody = 0.0, guide.thinned.entries[guide.thinned.first[step] + j].value == 0.0
        multiplier = spread(-MAX_MULTIPLIER if nobody else guide.multiplier[twist, j])
        set_multiplier(system, guide.thinned, solver, step, j, multiplier)


@inlined
def _along(row: np.ndarray, work: Workspace, nominal: np.ndarray) -> Vector:
    total = spread(0.0)
    for cell in range(len(nominal)):
        total += (work.state[cell] - nominal[cell]) * row[cell]
    return total


@kernel
def solve_tilts(
    system: System, work: Workspace, guide: Guide, solver: Solver, twist: int, step: int, most_rounds: int
) -> tuple[Vector, int]:
    """Take Newton steps. Returns the gain in log psi that the last one promises, and the system's rows.

    The solver is left as that last step found it, with the step itself in `solver.change`.
    """
    rank, edge_factor, stage = guide.rank[twist], guide.edge_factor[twist], stage_of(system, step)
    while True:
        rows = solve_multipliers(system, work, guide, solver, twist, step, WHILE_AIMING)
        gain = _build_system(system, work, solver, stage, edge_factor, rows) + _solve_system(solver, rows)
        largest = spread(0.0)
        for edge in range(stage.first_edge, stage.last_edge):
            wanted = smaller(larger(wanted_tilt(solver, edge_factor, rank, edge), -MAX_TILT), MAX_TILT)
            change = wanted - solver.tilted.tilt[edge]
            largest = larger(abs(change), largest)
            solver.change[edge] = smaller(larger(change, -MAX_TILT_CHANGE), MAX_TILT_CHANGE)
        for index in range(stage.first_source, stage.last_source if stage.litters else 0):
            source = system.sources[index]
            for edge in range(source.first_edge, source.last_edge if has_offspring(source) else 0):
                safe = headroom(solver.tilted.litters[source.litter_row + 1])
                solver.change[edge] = smaller(solver.change[edge], safe)
        most_rounds -= 1
        if most_rounds == 0 or not any_lane(gain * smaller(largest * largest, 1.0) > TOLERANCE):
            taken = MAX_TILT_CHANGE / larger(largest, MAX_TILT_CHANGE)
            return 0.5 * gain * taken * (2.0 - taken), rows
        take_step(system, guide, solver, twist, step)


@inlined
def wanted_tilt(solver: Solver, edge_factor: np.ndarray, rows: int, edge: int) -> Vector:
    """B g - C a"""
    wanted = solver.edge_gradient[edge]
    for k in range(rows):
        wanted -= solver.solution[k] * edge_factor[edge, k]
    return wanted


@kernel
def take_step(system: System, guide: Guide, solver: Solver, twist: int, step: int) -> None:
    """A matched report's part of the step goes through its multiplier."""
    stage, thinned, k = stage_of(system, step), guide.thinned, guide.rank[twist]
    for edge in range(stage.first_edge, stage.last_edge):
        solver.tilted.tilt[edge] += solver.change[edge]
    for j in range(steered(guide, step)):
        if thinned.entries[thinned.first[step] + j].value > 0.0:
            change, k = solver.shift[j] - solver.solution[k] * solver.gain[j], k + 1
            change = smaller(smaller(larger(change, -MAX_TILT_CHANGE), MAX_TILT_CHANGE), solver.headroom[j])
            set_multiplier(system, thinned, solver, step, j, solver.multiplier[j] + change)


@kernel
def spare_the_last(system: System, work: Workspace, solver: Solver, step: int) -> None:
    """A nominal path can go on with a fraction of a case, and would have a particle give up its only whole one."""
    stage, tilted = stage_of(system, step), solver.tilted
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        agents, stay = work.state[source.cell], work.stay[index]
        at_stake = (agents > 0.0) & (agents <= LAST_FEW) & (stay > 0.0) & (tilted.stay[index] < 3.0 * LEAST_STAY)
        pressed = spread(0.0)
        for edge in range(source.first_edge, source.last_edge if any_lane(at_stake) else 0):
            pressed = larger(tilted.tilt[edge], pressed)
        if any_lane(at_stake & (pressed > 0.0)) and not has_offspring(source):
            odds, least = spread(1e-300), smaller(stay, LEAST_STAY)
            for edge in range(source.first_edge, source.last_edge):
                odds += work.chance[edge] * exp_moderate(tilted.tilt[edge])
            excess = log_positive(where(at_stake, larger(odds * least / (stay * (1.0 - least)), 1.0), 1.0))
            for edge in range(source.first_edge, source.last_edge):
                tilted.tilt[edge] -= excess


@kernel
def log_expected_psi(
    system: System, work: Workspace, guide: Guide, solver: Solver, twist: int, step: int, rows: int
) -> Vector:
    """After `solve_tilts`, and short of its gain."""
    stage, tilted, width = stage_of(system, step), solver.tilted, spread(1.0)
    value = guide.level[twist] + solver.linear[0] + solver.saddle[0]
    for index in range(stage.first_source, stage.last_source):
        source, each = system.sources[index], log_norm(system, tilted, index)
        for edge in range(source.first_edge, source.last_edge):
            each += tilted.chance[edge] * (guide.edge_gradient[twist, edge] - tilted.tilt[edge])
        value += work.state[source.cell] * each
    for k in range(rows):
        value -= 0.5 * solver.residual[k] * solver.residual[k]
        width *= solver.cholesky[triangle(k) + k] * solver.width[k]
    return value + 0.5 * log_positive(larger(width, 1e-300))


@inlined
def _build_system(
    system: System, work: Workspace, solver: Solver, stage: Node, edge_factor: np.ndarray, rows: int
) -> Vector:
    """Fill m, C' V e and C' V C, where e = B g - eta. Returns e' V e.

    For a multinomial, v' V w is n times the sum over the pairs of its outcomes of q_i q_j (v_i - v_j) (w_i - w_j).
    """
    m, a, matrix, tilted, gain = solver.residual, solver.solution, solver.cholesky, solver.tilted, spread(0.0)
    for k in range(rows):
        m[k], a[k] = solver.offset[k], 0.0
        for j in range(k + 1):
            matrix[triangle(k) + j] = 0.0
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        for edge in range(source.first_edge, source.last_edge):
            flow, own = work.state[source.cell] * tilted.chance[edge], edge_factor[edge]
            # The edge's rivals are staying, which changes nothing, and then the later edges.
            gap, variance = solver.edge_gradient[edge] - tilted.tilt[edge], flow * tilted.dispersion[index]
            gain += variance * gap * gap
            for k in range(rows):
                along = variance * own[k]
                m[k], a[k] = m[k] + flow * own[k], a[k] + along * gap
                for j in range(k + 1):
                    matrix[triangle(k) + j] += along * own[j]
            for rival in range(edge + 1, source.last_edge):
                other, apart = edge_factor[rival], gap - solver.edge_gradient[rival] + tilted.tilt[rival]
                variance = flow * tilted.chance[rival]
                if has_offspring(source):  # the newborn rise and fall together, as far as their number varies
                    variance *= (1.0 - tilted.dispersion[index]) / (tilted.chance[edge] + tilted.chance[rival] + 1e-300)
                gain += variance * apart * apart
                for k in range(rows):
                    along = variance * (own[k] - other[k])
                    a[k] += along * apart
                    for j in range(k + 1):
                        matrix[triangle(k) + j] += along * (own[j] - other[j])
    return gain


@inlined
def _solve_system(solver: Solver, rows: int) -> Vector:
    """Find L, D and a. Returns |m|**2 - a' L D L' a, which with e' V e is twice the gain of a full step."""
    lower, a, gain = solver.cholesky, solver.solution, spread(0.0)
    for k in range(rows):
        row = triangle(k)
        value, pivot = a[k] + solver.residual[k], lower[row + k]
        for j in range(1, k):
            for i in range(j):
                lower[row + j] -= lower[row + i] * lower[triangle(j) + i]
        for j in range(k):
            entry = lower[row + j] * lower[triangle(j) + j]
            value, pivot = value - lower[row + j] * a[j], pivot - entry * lower[row + j]
            lower[row + j] = entry
        lower[row + k] = inverse = 1.0 / (larger(pivot, 0.0) + solver.noise[k])
        a[k] = value * inverse
        gain += solver.residual[k] * solver.residual[k] - value * a[k]
    for k in range(rows - 1, 0, -1):
        for j in range(k):
            a[j] -= lower[triangle(k) + j] * a[k]
    return gain
