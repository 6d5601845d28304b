"""psi over the counts of an SIS or SIR model: the next report alone, or the backward information filter.

The latter treats all agents as alike, with the average probabilities (Ju, Heng and Jacob, 2021). For SIS,

    psi_t(I) = p(y_t | I) E psi_{t+1}(I + Binomial(N - I, infection(I)) - Binomial(I, recovery(I))),

and for SIR the same over (S, I). Its constants shape psi alone, and cannot bias an estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.bernoulli_sums import binomial_pmf
from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import LANES, in_lane, larger, new_rows, smaller, spread, with_lane
from headcount.engine.nodes.reports import log_density
from headcount.engine.step import GIVEN, prepare_step
from headcount.engine.system import System, Workspace

SUSCEPTIBLE, INFECTED, REMOVED = range(3)
# psi is scaled to a peak of 1 at each step, and never falls below this.
FLOOR = 1e-280
# Binomial terms smaller than this are left out of the backward sums.
NEGLIGIBLE = 1e-60
SCALING_ROUNDS = 8


class Information(NamedTuple):
    """`psi[step, S, I]`, where S is always 0 for SIS, whose state is I alone."""

    psi: np.ndarray
    agents: int
    removal: bool
    whole_future: bool
    changing: bool
    # [I]: an average agent's chances of infection and of recovery.
    infection: np.ndarray
    recovery: np.ndarray
    # For SIS: [I after * blocks + block of I before].
    moves: Rows
    reports: Rows
    odds: Rows
    pmfs: np.ndarray


def new_information(system: System, agents: int, removal: bool, whole_future: bool, changing: bool) -> Information:
    side, blocks = agents + 1, agents // LANES + 1
    moves = new_rows(side * blocks * (whole_future and not removal))
    psi = np.zeros((len(system.reported), side if removal else 1, side))
    return Information(
        psi=psi, agents=agents, removal=removal, whole_future=whole_future, changing=changing, infection=np.zeros(side),
        recovery=np.zeros(side), moves=moves, reports=new_rows(blocks), odds=new_rows(len(system.counts)),
        pmfs=np.zeros((2, side)),
    )  # fmt: skip


@kernel
def inform(system: System, work: Workspace, info: Information) -> None:
    last = len(info.psi) - 1
    for step in range(last, -1, -1):
        psi, future = info.psi[step], info.whole_future and step < last
        if future and (info.changing or step == last - 1):
            _average_chances(system, work, info, step + 1)
            if not info.removal:
                _tabulate_moves(info)
        if future:
            if info.removal:
                _expect_with_removal(info, step)
            else:
                _expect(info, step)
        top = -math.inf
        for susceptible in range(len(psi)):
            _report_densities(system, work, info, step, susceptible)
            for infected in range(info.agents + 1):
                value = info.reports[0, infected] + (math.log(psi[susceptible, infected] + FLOOR) if future else 0.0)
                psi[susceptible, infected] = value = value if infected + susceptible <= info.agents else -math.inf
                top = max(top, value)
        for susceptible in range(len(psi)):
            for infected in range(info.agents + 1):
                psi[susceptible, infected] = math.exp(psi[susceptible, infected] - top) + FLOOR


@inlined
def _count_lanes(first: int, most: int) -> Vector:
    counts = spread(0.0)
    for lane in range(LANES):
        counts = with_lane(counts, lane, min(first + lane, most))
    return counts


@kernel
def _report_densities(system: System, work: Workspace, info: Information, step: int, susceptible: int) -> None:
    """For each I. The reports count all classes together, so the first may hold everyone."""
    cells = system.counts[0]
    for cell in range(len(system.blank)):
        work.state[cell] = 0.0
    for row in range(info.agents // LANES + 1):
        infected = work.state[cells[INFECTED]] = _count_lanes(row * LANES, info.agents - susceptible)
        work.state[cells[SUSCEPTIBLE]] = spread(susceptible) if info.removal else spread(info.agents) - infected
        if info.removal:
            work.state[cells[REMOVED]] = info.agents - susceptible - infected
        info.reports[row] = larger(log_density(system, work, step), -1e9)


@kernel
def _average_chances(system: System, work: Workspace, info: Information, step: int) -> None:
    """Over the classes, with the rest susceptible.

    In SIR each class has the same share infected. In SIS those who catch it readily and lose it slowly
    have more, as they would at equilibrium.
    """
    for first in range(0, info.agents + 1, LANES):
        infected = smaller(larger(_count_lanes(first, info.agents), 0.01), info.agents - 0.01)
        for of_class in range(len(system.counts)):
            info.odds[of_class] = 1.0
        infection, recovery = _mean_chances(system, work, info, step, infected)
        if not info.removal and system.stages[1].outputs == 2:
            for of_class in range(len(system.counts)):
                edge = system.stages[1].first_edge + 2 * of_class
                info.odds[of_class] = (work.chance[edge] + 1e-9) / (work.chance[edge + 1] + 0.01)
            infection, recovery = _mean_chances(system, work, info, step, infected)
        for lane in range(min(LANES, info.agents + 1 - first)):
            info.infection[first + lane] = in_lane(infection, lane)
            info.recovery[first + lane] = in_lane(recovery, lane)


@kernel
def _mean_chances(
    system: System, work: Workspace, info: Information, step: int, infected: Vector
) -> tuple[Vector, Vector]:
    """With the classes' odds of being infected in proportion to `info.odds`."""
    scale, stage = spread(1.0), system.stages[1]
    for _ in range(SCALING_ROUNDS):
        total = spread(0.0)
        for of_class in range(len(system.counts)):
            cells, odds = system.counts[of_class], scale * info.odds[of_class]
            work.state[cells[INFECTED]] = system.blank[cells[SUSCEPTIBLE]] * odds / (1.0 + odds)
            work.state[cells[SUSCEPTIBLE]] = system.blank[cells[SUSCEPTIBLE]] / (1.0 + odds)
            if info.removal:
                work.state[cells[REMOVED]] = 0.0
            total += work.state[cells[INFECTED]]
        scale *= infected / (info.agents - infected) * larger(info.agents - total, 1e-9) / total
    prepare_step(system, work, step, GIVEN)
    infection, recovery = spread(0.0), spread(0.0)
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        flow = work.chance[source.first_edge] * work.state[source.cell]
        if source.compartment == SUSCEPTIBLE:
            infection += flow
        else:
            recovery += flow
    return infection / (info.agents - infected), recovery / infected


@kernel
def _tabulate_moves(info: Information) -> None:
    blocks, infections, recoveries = info.agents // LANES + 1, info.pmfs[0], info.pmfs[1]
    for row in range((info.agents + 1) * blocks):
        info.moves[row] = 0.0
    for infected in range(info.agents + 1):
        least_in, most_in = binomial_pmf(info.agents - infected, info.infection[infected], NEGLIGIBLE, infections)
        least_out, most_out = binomial_pmf(infected, info.recovery[infected], NEGLIGIBLE, recoveries)
        for coming in range(least_in, most_in):
            for going in range(least_out, most_out):
                info.moves[(infected + coming - going) * blocks, infected] += infections[coming] * recoveries[going]


@kernel
def _expect(info: Information, step: int) -> None:
    blocks, later = info.agents // LANES + 1, info.psi[step + 1, 0]
    for row in range(blocks):
        total = spread(0.0)
        for after in range(info.agents + 1):
            total += info.moves[after * blocks + row] * max(later[after], 1e-180)
        for lane in range(min(LANES, info.agents + 1 - row * LANES)):
            info.psi[step, 0, row * LANES + lane] = in_lane(total, lane)


@kernel
def _expect_with_removal(info: Information, step: int) -> None:
    infections, recoveries, later = info.pmfs[0], info.pmfs[1], info.psi[step + 1]
    for infected in range(info.agents + 1):
        least_out, most_out = binomial_pmf(infected, info.recovery[infected], NEGLIGIBLE, recoveries)
        for susceptible in range(info.agents + 1):
            total = 0.0
            if susceptible + infected <= info.agents:
                least_in, most_in = binomial_pmf(susceptible, info.infection[infected], NEGLIGIBLE, infections)
                for coming in range(least_in, most_in):
                    row = later[susceptible - coming]
                    total += infections[coming] * after_recoveries(
                        row, infected + coming, recoveries, least_out, most_out
                    )
            info.psi[step, susceptible, infected] = total


@inlined
def after_recoveries(psi: np.ndarray, infected: int, recoveries: np.ndarray, least: int, most: int) -> float:
    """The expectation of psi over the number who recover."""
    total = 0.0
    for going in range(least, most):
        total += recoveries[going] * psi[infected - going]
    return total
