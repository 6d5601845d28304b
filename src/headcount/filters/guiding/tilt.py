"""Tilting one step towards the data to come.

A *page* of the guide is a quadratic in the state x after a step, around a nominal state:

    log psi(x) = level + form[0] . (x - nominal) - sum over k >= 1 of (form[k] . (x - nominal))**2 / 2

Tilting an edge by eta multiplies its odds by exp(eta). The best tilts equal the slope of log psi along each
edge at the tilted mean, and `aim` finds them by Newton's method. The curvature has a low rank, so each
Newton step solves a system of that size, however many cells there are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.births import is_brood
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    Rows,
    Vector,
    any_lane,
    exp_moderate,
    larger,
    log_positive,
    new_rows,
    smaller,
    spread,
    sqrt,
)
from headcount.engine.system import Block, Sparse, System
from headcount.filters.guiding.broods import tilt_brood

MAX_TILT = 25.0
MAX_TILT_CHANGE = 1.0
# Stop when the next Newton step, judged by this one's gain and length, would gain less than this.
TOLERANCE = 0.3


class Guide(NamedTuple):
    """The first axis of each array is the page."""

    nominal: np.ndarray
    level: np.ndarray
    form: np.ndarray
    rank: np.ndarray
    # [page, edge, k]: what one agent taking the edge adds to form[k] . x
    edge_form: np.ndarray
    # [page, edge]: the tilts on the nominal path
    tilt: np.ndarray
    reservoirs: Sparse
    # [page, reservoir]: the most carriers that it will hold from then on, and that for each one it holds now.
    peak: np.ndarray
    growth: np.ndarray
    # For the guide being built. [cell]: 0 where its particles have none and never will, else 1.
    # [reservoir]: the last step with a barrier under its carriers, or -1.
    live: np.ndarray
    barrier_until: np.ndarray


class Solver(NamedTuple):
    """Room for `aim`."""

    # For each edge: its tilt, the next change to it, the slope of log psi along it at the nominal state,
    # and its tilted probability.
    tilt: Rows
    change: Rows
    slope: Rows
    chance: Rows
    # For each source: see `log_norm`; the tilted probability of staying; and its flow's variance over its mean.
    norm: Rows
    stay: Rows
    dispersion: Rows
    litters: Rows
    # form[k] . (x - nominal), before the moves that are still to be drawn, and then at their mean.
    offset: Rows
    mean: Rows
    # The Newton system: its matrix, which becomes a Cholesky factor with the diagonal inverted, and its solution.
    matrix: Rows
    pull: Rows


def new_solver(block: Block, max_rank: int) -> Solver:
    sizes = (
        [len(block.chance)] * 4
        + [len(block.stay)] * 3
        + [len(block.litters)]
        + [max_rank + 1, max_rank + 1, (max_rank + 1) ** 2, max_rank + 1]
    )
    return Solver(*map(new_rows, sizes))


@inlined
def triangle(k: int) -> int:
    """Where row k of the matrix starts: its entry j, from 1 to k, is at `triangle(k) + j`."""
    return k * (k - 1) >> 1


@kernel
def face_page(system: System, block: Block, guide: Guide, solver: Solver, page: int, number: int) -> None:
    """Measure the block's state against a page, and start the tilts of a stage at the page's own."""
    nominal, form, program = guide.nominal[page], guide.form[page], system.programs[number]
    for k in range(guide.rank[page] + 1):
        offset = spread(0.0)
        for cell in range(len(nominal)):
            offset += (block.state[cell] - nominal[cell]) * form[k, cell]
        solver.offset[k] = offset
    for edge in range(program.first_edge, program.last_edge):
        solver.tilt[edge] = guide.tilt[page, edge]
        solver.slope[edge] = guide.edge_form[page, edge, 0]


@kernel
def tilt_chances(system: System, block: Block, solver: Solver, number: int) -> None:
    """Fill the solver's `chance`, `stay` and `norm` from the block's untilted chances."""
    plain, tilt, tilted = block.chance, solver.tilt, solver.chance
    for index in range(system.programs[number].first_source, system.programs[number].last_source):
        source, norm = system.sources[index], block.stay[index]
        if is_brood(source):
            brood = tilt_brood(source, block, norm, tilt, tilted, solver.litters)
            solver.norm[index], solver.stay[index], solver.dispersion[index] = brood
            continue
        for edge in range(source.first_edge, source.last_edge):
            tilted[edge] = plain[edge] * exp_moderate(tilt[edge])
            norm += tilted[edge]
        solver.norm[index], scale = norm, 1.0 / norm
        solver.stay[index] = solver.dispersion[index] = block.stay[index] * scale
        for edge in range(source.first_edge, source.last_edge):
            tilted[edge] *= scale


@inlined
def log_norm(system: System, solver: Solver, index: int) -> Vector:
    """log E exp(tilts . flows) for one agent of a source. Offspring's can be vast, so it is kept as its log."""
    return solver.norm[index] if is_brood(system.sources[index]) else log_positive(solver.norm[index])


@kernel
def tilt_cost(system: System, block: Block, solver: Solver, number: int) -> Vector:
    """The Kullback-Leibler divergence of the tilted step from the model's."""
    cost = spread(0.0)
    for index in range(system.programs[number].first_source, system.programs[number].last_source):
        source, each = system.sources[index], -log_norm(system, solver, index)
        for edge in range(source.first_edge, source.last_edge):
            each += solver.chance[edge] * solver.tilt[edge]
        cost += block.state[source.cell] * each
    return cost


@kernel
def aim(system: System, block: Block, guide: Guide, solver: Solver, page: int, number: int, most_rounds: int) -> Vector:
    """Take Newton steps on a stage's tilts, and return the gain in log psi that the last one promises.

    The solver is left as that last step found it, with the step itself in `solver.change`.
    """
    rank, forms, program = guide.rank[page], guide.edge_form[page], system.programs[number]
    while True:
        tilt_chances(system, block, solver, number)
        gain = _linearise(system, block, solver, forms, rank, number) + _solve(solver, rank)
        largest = spread(0.0)
        for edge in range(program.first_edge, program.last_edge):
            change = smaller(larger(wanted_tilt(solver, forms, rank, edge), -MAX_TILT), MAX_TILT) - solver.tilt[edge]
            largest = larger(abs(change), largest)
            solver.change[edge] = smaller(larger(change, -MAX_TILT_CHANGE), MAX_TILT_CHANGE)
        most_rounds -= 1
        if most_rounds == 0 or not any_lane(gain * smaller(largest * largest, 1.0) > TOLERANCE):
            taken = MAX_TILT_CHANGE / larger(largest, MAX_TILT_CHANGE)
            return 0.5 * gain * taken * (2.0 - taken)
        take_step(system, solver, number)


@inlined
def wanted_tilt(solver: Solver, forms: np.ndarray, rank: int, edge: int) -> Vector:
    wanted = solver.slope[edge]
    for k in range(1, rank + 1):
        wanted -= solver.pull[k] * forms[edge, k]
    return wanted


@inlined
def take_step(system: System, solver: Solver, number: int) -> None:
    for edge in range(system.programs[number].first_edge, system.programs[number].last_edge):
        solver.tilt[edge] += solver.change[edge]


@kernel
def expected_psi(system: System, block: Block, guide: Guide, solver: Solver, page: int, number: int) -> Vector:
    """After `aim`, and short of its gain: the log of psi's expectation over the step.

    This is Laplace's approximation: psi at the tilted mean, less the tilt's cost and the width that psi
    takes from the step.
    """
    value, width = guide.level[page] + solver.mean[0] - tilt_cost(system, block, solver, number), spread(1.0)
    for k in range(1, guide.rank[page] + 1):
        value -= 0.5 * solver.mean[k] * solver.mean[k]
        width *= solver.matrix[triangle(k) + k]
    return value + log_positive(larger(width, 1e-300))


@inlined
def _linearise(system: System, block: Block, solver: Solver, forms: np.ndarray, rank: int, number: int) -> Vector:
    """Build the Newton system. A multinomial's covariance is a sum over the pairs of its outcomes."""
    mean, pull, matrix, gain = solver.mean, solver.pull, solver.matrix, spread(0.0)
    for k in range(rank + 1):
        mean[k], pull[k] = solver.offset[k], 0.0
        for j in range(1, k + 1):
            matrix[triangle(k) + j] = 1.0 if j == k else 0.0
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
                matrix[row + k] = 1.0 / sqrt(larger(entry, 1.0))
        pull[k] = value * matrix[row + k]
        gain += solver.mean[k] * solver.mean[k] - pull[k] * pull[k]
    for k in range(rank, 0, -1):
        for j in range(k + 1, rank + 1):
            pull[k] -= matrix[triangle(j) + k] * pull[j]
        pull[k] *= matrix[triangle(k) + k]
    return gain
