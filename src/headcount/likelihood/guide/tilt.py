"""Tilting one step towards the data to come.

A *page* of the guide is a quadratic in the state x after a step, around a nominal state:

    log psi(x) = level + form[0] . (x - nominal) - sum over k >= 1 of (form[k] . (x - nominal))**2 / 2

Tilting an edge by eta multiplies its odds by exp(eta). A page leaves out the reports that its own step matches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import Rows, Vector, exp_moderate, log_positive, new_rows, spread
from headcount.engine.offspring import is_brood
from headcount.engine.system import Block, Sparse, System
from headcount.likelihood.guide.offspring import tilt_brood
from headcount.likelihood.guide.thinning import Thinned


class Guide(NamedTuple):
    """The first axis of each array is the page."""

    nominal: np.ndarray
    level: np.ndarray
    form: np.ndarray
    rank: np.ndarray
    # [page, edge, k]: what one agent taking the edge adds to form[k] . x; past the rank, to each matched report's sum.
    edge_form: np.ndarray
    # On the nominal path. [page, edge]: the tilts, less the matched reports' part. [page, entry]: their multipliers.
    tilt: np.ndarray
    multiplier: np.ndarray
    thinned: Thinned
    # One truth: whether log psi is 0 on every page, so that only the matched reports steer.
    flat: np.ndarray
    reservoirs: Sparse
    # [page, reservoir]: the most carriers that it will hold from then on, and that for each one it holds now.
    peak: np.ndarray
    growth: np.ndarray
    # For the guide being built. [cell]: 0 where its particles have none and never will, else 1; and a guess at their
    # variance there.
    # [reservoir]: the last step with a barrier under its carriers, or -1.
    live: np.ndarray
    variance: np.ndarray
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
    # For each row: the variance with which it is observed, and what turns its part of the determinant into a density's.
    noise: Rows
    width: Rows
    # For each of the step's entries (see `saddlepoint.py`): lambda, its next change, tau, lambda's longest safe rise,
    # 1 / r', and the r' to draw marks with. Then one row each: their values in all, and the factor by which tilts alone
    # would waste particles.
    multiplier: Rows
    shift: Rows
    tau: Rows
    headroom: Rows
    gain: Rows
    marking: Rows
    saddle: Rows
    waste: Rows


def new_solver(block: Block, rows: int, entries: int) -> Solver:
    sizes = [len(block.chance)] * 4 + [len(block.stay)] * 3 + [len(block.litters)]
    return Solver(*map(new_rows, [*sizes, rows, rows, rows * rows, rows, rows, rows, *[entries] * 6, 1, 1]))


@inlined
def triangle(k: int) -> int:
    """Where row k of the matrix starts: its entry j, from 1 to k, is at `triangle(k) + j`."""
    return k * (k - 1) >> 1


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
