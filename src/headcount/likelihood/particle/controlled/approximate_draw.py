"""The same draw as `twisted_draw`, one lane at a time, with the approximations of Ju, Heng and Jacob (2021).

The translated Poisson stands in for the count's distribution, and the swap chain for the choice of agents.
An exact choice also yields the count's true probability, which corrects the weight: only swaps bring bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine import bernoulli_sums as sums
from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import LANES, spread, with_lane
from headcount.engine.streams import uniform
from headcount.likelihood.particle.controlled.twisted_draw import Twist

# The translated Poisson rules out counts below its shift, so a correctable one spreads this over all
# counts, and less as the approximation improves. It is a judgement.
DEFENCE = 0.3


class Approximation(NamedTuple):
    translated: bool
    swap: bool
    chances: np.ndarray
    pmf: np.ndarray
    acts: np.ndarray
    order: np.ndarray
    table: np.ndarray


def new_approximation(agents: int, translated: bool, swap: bool) -> Approximation:
    side = (agents + 1) * (translated and not swap)
    arrays = np.zeros(agents), np.zeros(agents + 1), np.zeros(agents, np.bool_), np.zeros(agents, np.int64)
    return Approximation(translated, swap, *arrays, np.zeros((side, side)))


@kernel
def approximate_draw(stream: np.ndarray, twist: Twist, room: Approximation) -> tuple[Vector, Vector]:
    expectations, ratios, chances, pmf = spread(0.0), spread(0.0), room.chances, room.pmf
    for lane in range(LANES):
        variance = 0.0
        for agent in range(twist.agents):
            chances[agent] = twist.chance[agent, lane]
            variance += chances[agent] * (1.0 - chances[agent])
        least, most = sums.feasible_totals(chances)
        if room.translated:
            sums.translated_poisson_pmf(chances, pmf)
        else:
            sums.exact_pmf(chances, pmf)
        for count in range(least, most + 1):
            pmf[count] += 1e-300 if room.swap else DEFENCE / (1.0 + variance) ** 2 / (most - least + 1)
        count, log_expectation = _draw_count(stream, twist, pmf, least, most, lane)
        log_ratio = log_expectation - twist.log_psi[count, lane]
        if room.swap:
            sums.swap_draw(stream, chances, count, -1, room.order, room.acts)
        else:
            odds, log_probability = sums.fill_table(chances, count, room.table)
            sums.exact_draw(stream, chances, count, room.table, odds, room.acts)
            log_ratio += log_probability - math.log(pmf[count])
        for agent in range(twist.agents):
            twist.acts[agent, lane] = 1.0 * room.acts[agent]
        expectations, ratios = with_lane(expectations, lane, log_expectation), with_lane(ratios, lane, log_ratio)
    return expectations, ratios


@kernel
def _draw_count(
    stream: np.ndarray, twist: Twist, pmf: np.ndarray, least: int, most: int, lane: int
) -> tuple[int, float]:
    """In proportion to pmf times psi, in one pass. Returns the log of their sum too."""
    top, total, chosen = -math.inf, 0.0, least
    for count in range(least, most + 1):
        top = max(top, twist.log_psi[count, lane])
    for count in range(least, most + 1):
        mass = pmf[count] * math.exp(twist.log_psi[count, lane] - top)
        total += mass
        chosen = count if uniform(stream) * total < mass else chosen
    return chosen, top + math.log(total)
