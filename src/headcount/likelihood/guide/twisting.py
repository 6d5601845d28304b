"""A guide: one twisting function for each step, which approximates the probability of the reports from that step on.

Each is a quadratic in the state x after its step, around a nominal state:

    log psi(x) = c + g . d - |F d|**2 / 2,  with d = x - nominal.

F has a few rows, however many cells there are. A twisting function leaves out the reports that its own step matches.
Twisting a model by such functions is the controlled SMC of Heng, Bishop, Deligiannidis and Doucet (2020).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows
from headcount.engine.compiler.jit import inlined
from headcount.engine.compiler.vectors import named_rows
from headcount.engine.nodes.transitions import Tilted, new_tilted
from headcount.engine.system import Sparse, System, Workspace
from headcount.likelihood.guide.thinning import Thinned


class Guide(NamedTuple):
    """Room for several guides. Guide n's twisting function for step t has the index `twist = n * steps + t`."""

    # [twist, cell]; [twist]: c; [twist, cell]: g; [twist, row, cell]: F; and [twist]: the rows of F in use.
    nominal: np.ndarray
    level: np.ndarray
    gradient: np.ndarray
    factor: np.ndarray
    rank: np.ndarray
    max_rank: int
    # What one agent taking an edge adds. [twist, edge]: B g. [twist, edge, row]: C = B F', and past the rank, a column
    # for the sum behind each matched report.
    edge_gradient: np.ndarray
    edge_factor: np.ndarray
    # On the nominal path. [twist, edge]: eta, less the matched reports' part. [twist, entry]: their multipliers.
    tilt: np.ndarray
    multiplier: np.ndarray
    thinned: Thinned
    # One truth: whether psi is 1 at every step, so that only the matched reports steer.
    flat: np.ndarray
    # [group, cell]: the infected compartments of each group in which the infection can die out.
    infected: Sparse
    # [twist, group]: the most infected agents that it will hold from then on, and that for each one it holds now.
    peak: np.ndarray
    growth: np.ndarray
    # For the guide being built. [cell]: 0 where its particles have none and never will, else 1; and a guess at their
    # variance there. [group]: the last step with a barrier under its infected agents, or -1.
    live: np.ndarray
    variance: np.ndarray
    barrier_until: np.ndarray


def new_guide(system: System, infected: Sparse, thinned: Thinned, max_rank: int, copies: int) -> Guide:
    twists, cells, edges = copies * len(system.reported), len(system.blank), system.edges
    groups, entries = len(infected.start) - 1, np.diff(thinned.first_known).max()
    return Guide(
        nominal=np.zeros((twists, cells)),
        level=np.zeros(twists),
        gradient=np.zeros((twists, cells)),
        factor=np.zeros((twists, max_rank + len(system.reports) + groups + entries, cells)),
        rank=np.zeros(twists, np.int64),
        max_rank=max_rank,
        edge_gradient=np.zeros((twists, edges)),
        edge_factor=np.zeros((twists, edges, max_rank + entries)),
        tilt=np.zeros((twists, edges)),
        multiplier=np.zeros((twists, entries)),
        thinned=thinned,
        flat=np.zeros(1, np.bool_),
        infected=infected,
        peak=np.zeros((twists, groups)),
        growth=np.zeros((twists, groups)),
        live=np.ones(cells),
        variance=np.zeros(cells),
        barrier_until=np.zeros(groups, np.int64),
    )


@inlined
def new_row(guide: Guide, twist: int) -> int:
    """Give F one more row, of zeros. Returns its number."""
    row = guide.rank[twist]
    guide.rank[twist] += 1
    for cell in range(guide.factor.shape[2]):
        guide.factor[twist, row, cell] = 0.0
    return row


@inlined
def add_cells(matrix: Sparse, number: int, amount: float, row: np.ndarray) -> None:
    """row += amount * matrix[number]"""
    for entry in range(matrix.start[number], matrix.start[number + 1]):
        row[matrix.cell[entry]] += amount * matrix.weight[entry]


@inlined
def dot_cells(matrix: Sparse, number: int, row: np.ndarray) -> float:
    """matrix[number] . row"""
    total = 0.0
    for entry in range(matrix.start[number], matrix.start[number + 1]):
        total += matrix.weight[entry] * row[matrix.cell[entry]]
    return total


class Solver(NamedTuple):
    """Room to find the tilts of one step, for a vector of particles. The symbols are those of `newton.py`."""

    tilted: Tilted
    # [edge]: the next change to eta; and B g, with the matched reports' part.
    change: Rows
    edge_gradient: Rows
    # Before the step's moves. One row: g . d. [row]: F d.
    linear: Rows
    offset: Rows
    # [row]: m, a and R; and the factor on its 1 / D that makes the determinant a density's.
    residual: Rows
    solution: Rows
    noise: Rows
    width: Rows
    # The lower triangle of C' V C, which becomes L with 1 / D on its diagonal.
    cholesky: Rows
    # For each of the step's entries (see `saddlepoint.py`): lambda, its next change, tau, lambda's longest safe rise,
    # 1 / r*, and the r* to draw marks with.
    multiplier: Rows
    shift: Rows
    tau: Rows
    headroom: Rows
    gain: Rows
    marking: Rows
    # One row each: the entries' values in all, and the factor by which tilts alone would waste particles.
    saddle: Rows
    waste: Rows


def new_solver(work: Workspace, guide: Guide) -> Solver:
    rows, entries = guide.edge_factor.shape[2], guide.multiplier.shape[1]
    sizes = {
        "change edge_gradient": len(work.chance),
        "linear saddle waste": 1,
        "offset residual solution noise width": rows,
        "cholesky": rows * rows,
        "multiplier shift tau headroom gain marking": entries,
    }
    return Solver(new_tilted(work), **named_rows(sizes))


@inlined
def triangle(k: int) -> int:
    """Where row k of a lower triangle starts."""
    return k * (k + 1) >> 1
