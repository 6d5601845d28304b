"""Finding a step's tilts.

The best tilts equal the slope of log psi along each edge at the tilted mean, and `aim` finds them by Newton's method.
The curvature has a low rank, so each Newton step solves a system of that size, however many cells there are: with
rows F, each observed with variance `noise`, and the flows' covariance V, its matrix is diag(noise) + F V F'.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    Vector,
    any_lane,
    exp_moderate,
    larger,
    log_positive,
    smaller,
    spread,
    sqrt,
    where,
)
from headcount.engine.offspring import is_brood
from headcount.engine.step import stage_of
from headcount.engine.system import LITTERS, Block, System
from headcount.likelihood.guide.offspring import headroom
from headcount.likelihood.guide.saddlepoint import (
    MAX_MULTIPLIER,
    WHILE_AIMING,
    set_multiplier,
    solve_multipliers,
    steered,
)
from headcount.likelihood.guide.tilt import Guide, Solver, tilt_cost, triangle

MAX_TILT = 25.0
MAX_TILT_CHANGE = 1.0
# Stop when the next Newton step, judged by this one's gain and length, would gain less than this.
TOLERANCE = 0.3
# The last one or two agents of a source keep at least this chance of staying, or their own if that is less.
LAST_FEW, LEAST_STAY = 2.0, 0.2


@kernel
def face_page(system: System, block: Block, guide: Guide, solver: Solver, page: int, step: int) -> None:
    """Measure the block's state against a step's page, and start the tilts at the page's own."""
    nominal, form, program = guide.nominal[page], guide.form[page], system.programs[stage_of(step)]
    for k in range(guide.rank[page] + 1):
        offset = spread(0.0)
        for cell in range(len(nominal)):
            offset += (block.state[cell] - nominal[cell]) * form[k, cell]
        solver.offset[k], solver.noise[k], solver.width[k] = offset, 1.0, 1.0
    for edge in range(program.first_edge, program.last_edge):
        solver.tilt[edge] = guide.tilt[page, edge]
        solver.slope[edge] = guide.edge_form[page, edge, 0]
    for j in range(steered(guide, step)):
        solver.tau[j], nobody = 0.0, guide.thinned.entries[guide.thinned.first[step] + j].value == 0.0
        set_multiplier(
            system, guide.thinned, solver, step, j, spread(-MAX_MULTIPLIER if nobody else guide.multiplier[page, j])
        )


@kernel
def aim(
    system: System, block: Block, guide: Guide, solver: Solver, page: int, step: int, most_rounds: int
) -> tuple[Vector, int]:
    """Take Newton steps on the tilts. Returns the gain in log psi that the last one promises, and the system's size.

    The solver is left as that last step found it, with the step itself in `solver.change`.
    """
    rank, forms, program = guide.rank[page], guide.edge_form[page], system.programs[stage_of(step)]
    while True:
        rows = solve_multipliers(system, block, guide, solver, page, step, WHILE_AIMING)
        gain = _linearise(system, block, solver, forms, rows, stage_of(step)) + _solve(solver, rows)
        largest = spread(0.0)
        for edge in range(program.first_edge, program.last_edge):
            change = smaller(larger(wanted_tilt(solver, forms, rank, edge), -MAX_TILT), MAX_TILT) - solver.tilt[edge]
            largest = larger(abs(change), largest)
            solver.change[edge] = smaller(larger(change, -MAX_TILT_CHANGE), MAX_TILT_CHANGE)
        for index in range(program.first_source, program.last_source if system.programs[LITTERS].outputs else 0):
            source = system.sources[index]
            for edge in range(source.first_edge, source.last_edge if is_brood(source) else 0):
                solver.change[edge] = smaller(solver.change[edge], headroom(solver.litters[source.litter_row + 1]))
        most_rounds -= 1
        if most_rounds == 0 or not any_lane(gain * smaller(largest * largest, 1.0) > TOLERANCE):
            taken = MAX_TILT_CHANGE / larger(largest, MAX_TILT_CHANGE)
            return 0.5 * gain * taken * (2.0 - taken), rows
        take_step(system, guide, solver, page, step)


@inlined
def wanted_tilt(solver: Solver, forms: np.ndarray, rank: int, edge: int) -> Vector:
    wanted = solver.slope[edge]
    for k in range(1, rank + 1):
        wanted -= solver.pull[k] * forms[edge, k]
    return wanted


@kernel
def take_step(system: System, guide: Guide, solver: Solver, page: int, step: int) -> None:
    program, thinned, k = system.programs[stage_of(step)], guide.thinned, guide.rank[page]
    for edge in range(program.first_edge, program.last_edge):
        solver.tilt[edge] += solver.change[edge]
    for j in range(steered(guide, step)):
        if thinned.entries[thinned.first[step] + j].value > 0.0:
            k += 1
            change = smaller(
                larger(solver.shift[j] - solver.pull[k] * solver.gain[j], -MAX_TILT_CHANGE), MAX_TILT_CHANGE
            )
            set_multiplier(system, thinned, solver, step, j, solver.multiplier[j] + smaller(change, solver.headroom[j]))


@kernel
def spare_the_last(system: System, block: Block, solver: Solver, step: int) -> None:
    """A nominal path can go on with a fraction of a carrier, and would have a particle give up its only whole one."""
    program = system.programs[stage_of(step)]
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        agents, stay = block.state[source.cell], block.stay[index]
        at_stake = (agents > 0.0) & (agents <= LAST_FEW) & (stay > 0.0) & (solver.stay[index] < 3.0 * LEAST_STAY)
        if any_lane(at_stake) and not is_brood(source):
            odds, least = spread(1e-300), smaller(stay, LEAST_STAY)
            for edge in range(source.first_edge, source.last_edge):
                odds += block.chance[edge] * exp_moderate(solver.tilt[edge])
            excess = log_positive(where(at_stake, larger(odds * least / (stay * (1.0 - least)), 1.0), 1.0))
            for edge in range(source.first_edge, source.last_edge):
                solver.tilt[edge] -= excess


@kernel
def expected_psi(system: System, block: Block, guide: Guide, solver: Solver, page: int, step: int, rows: int) -> Vector:
    """After `aim`, and short of its gain: the log of psi's expectation over the step.

    This is Laplace's approximation: psi at the tilted mean, less the tilt's cost and the width that psi
    takes from the step.
    """
    value = guide.level[page] + solver.mean[0] + solver.saddle[0] - tilt_cost(system, block, solver, stage_of(step))
    width = spread(1.0)
    for k in range(1, rows + 1):
        value -= 0.5 * solver.mean[k] * solver.mean[k]
        width *= solver.matrix[triangle(k) + k] * solver.width[k]
    return value + log_positive(larger(width, 1e-300))


@inlined
def _linearise(system: System, block: Block, solver: Solver, forms: np.ndarray, rank: int, number: int) -> Vector:
    """Build the Newton system. A multinomial's covariance is a sum over the pairs of its outcomes."""
    mean, pull, matrix, gain = solver.mean, solver.pull, solver.matrix, spread(0.0)
    for k in range(rank + 1):
        mean[k], pull[k] = solver.offset[k], 0.0
        for j in range(1, k + 1):
            matrix[triangle(k) + j] = 0.0
    for index in range(system.programs[number].first_source, system.programs[number].last_source):
        source = system.sources[index]
        for edge in range(source.first_edge, source.last_edge):
            flow, form = block.state[source.cell] * solver.chance[edge], forms[edge]
            for k in range(rank + 1):
                mean[k] += flow * form[k]
            # The edge's rivals are staying, which changes nothing, and then the later edges.
            for rival in range(edge, source.last_edge):
                gap, other, moves = solver.slope[edge] - solver.tilt[edge], forms[rival], 1.0 * (rival > edge)
                if moves:
                    variance = flow * solver.chance[rival]
                    if is_brood(source):  # the newborn rise and fall together, as far as their number varies
                        variance *= (1.0 - solver.dispersion[index]) / (
                            solver.chance[edge] + solver.chance[rival] + 1e-300
                        )
                    gap -= solver.slope[rival] - solver.tilt[rival]
                else:
                    variance = flow * solver.dispersion[index]
                gain += variance * gap * gap
                for k in range(1, rank + 1):
                    along = variance * (form[k] - moves * other[k])
                    pull[k] += along * gap
                    for j in range(1, k + 1):
                        matrix[triangle(k) + j] += along * (form[j] - moves * other[j])
    return gain


@inlined
def _solve(solver: Solver, rank: int) -> Vector:
    """Cholesky's method. With what `_linearise` returns, the result sums to twice the gain of a full step."""
    matrix, pull, gain = solver.matrix, solver.pull, spread(0.0)
    for k in range(1, rank + 1):
        row, value = triangle(k), pull[k] + solver.mean[k]
        for j in range(1, k + 1):
            entry = matrix[row + j]
            for i in range(1, j):
                entry -= matrix[row + i] * matrix[triangle(j) + i]
            if j < k:
                matrix[row + j] = entry * matrix[triangle(j) + j]
                value -= matrix[row + j] * pull[j]
            else:
                matrix[row + k] = 1.0 / sqrt(larger(entry, 0.0) + solver.noise[k])
        pull[k] = value * matrix[row + k]
        gain += solver.mean[k] * solver.mean[k] - pull[k] * pull[k]
    for k in range(rank, 0, -1):
        for j in range(k + 1, rank + 1):
            pull[k] -= matrix[triangle(j) + k] * pull[j]
        pull[k] *= matrix[triangle(k) + k]
    return gain
