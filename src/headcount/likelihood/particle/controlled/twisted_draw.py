"""Drawing which agents act, with the number who do weighted by psi: a Poisson-binomial and a conditional
Bernoulli draw in one, in every lane at once.

A backward table holds, for each agent and each count so far, the expectation of psi at the end. Only a
window of counts around the likely ones is kept, in single precision, after a tilt that centres it. The
weight comes from the probabilities really used, so none of this can bias the estimate.

With p_i the chance that agent i acts, the table is T_i(k) = (1 - p_i) T_{i+1}(k) + p_i T_{i+1}(k + 1), from T_n = psi.
Agent i then acts with probability p_i T_{i+1}(k + 1) / T_i(k) (Ju, Heng and Jacob, 2021).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import kernel
from headcount.engine.compiler.vectors import (
    LANES,
    SINGLE_ROW,
    any_lane,
    double,
    exp,
    in_lane,
    larger,
    log_positive,
    new_rows,
    rows_from,
    single,
    smaller,
    spread,
    sqrt,
    three_from,
    where,
)
from headcount.engine.streams import uniforms

# These are judgements, which trade time against variance. The window holds 99% of a normal count.
WINDOW_SDS, CENTRED_SDS = 2.6, 3.0
MAX_TILT, MAX_TILT_ROUNDS = 15.0, 14
# The table's range. Its floor keeps every outcome possible, and keeps slow subnormal numbers out.
LOG_FLOOR, LOG_CEILING = -40.0, 40.0


class Twist(NamedTuple):
    # For each agent: its chance, and then 1 if it acts. For each count: log psi.
    chance: Rows
    acts: Rows
    log_psi: Rows
    # For each agent: its tilted chances of acting and not, and whether the window moves up after it.
    yes: Rows
    no: Rows
    rise: Rows
    table: Rows
    # The tilts that last served each kind of draw, which are a good start for the next.
    tilt: Rows
    agents: int


def new_twist(agents: int) -> Twist:
    chance, acts, yes, no, rise = (new_rows(agents, SINGLE_ROW) for _ in range(5))
    widest = 2 * (math.ceil(WINDOW_SDS * math.sqrt(agents / 4 + 0.5)) + 2) + 3
    return Twist(
        chance,
        acts,
        new_rows(agents + 1),
        yes,
        no,
        rise,
        new_rows((agents + 1) * widest, SINGLE_ROW),
        new_rows(2),
        agents,
    )


@kernel
def twisted_draw(stream: np.ndarray, twist: Twist, kind: int) -> tuple[Vector, Vector]:
    """Fill `acts`. Returns the log expectation of psi, and the log of the model's probability over the draw's."""
    tilt = twist.tilt[kind]
    for _ in range(MAX_TILT_ROUNDS):
        used = tilt
        log_norm, mean, variance = _tilt_agents(twist, used)
        centre, top = _likeliest_count(twist, used, mean, variance)
        change = smaller(larger((centre - mean) / (variance + 0.5), -1.5), 1.5)
        far = (abs(centre - mean) > CENTRED_SDS * sqrt(variance) + 1.0) & (abs(used + change) < MAX_TILT)
        if not any_lane(far):
            break
        tilt = where(far, used + change, used)
    # A lane with nothing left to chance says nothing about the next one.
    twist.tilt[kind] = where(variance > 0.5, smaller(larger(used + 0.3 * change, -MAX_TILT), MAX_TILT), 0.0)
    widest = 0.0
    for lane in range(LANES):
        widest = max(widest, in_lane(variance, lane))
    half = int(WINDOW_SDS * math.sqrt(widest + 0.5)) + 2
    _write_last_row(twist, half, used, centre, top)
    offset = _fill_table(twist, half, single((centre - mean) / (variance + 1e-9))) - single(centre)
    start = three_from(twist.table, smaller(larger(offset, -half), half) + half)[1]
    count, ratio = _choose(stream, twist, half, offset)
    return log_norm + top + log_positive(double(start)), log_norm - used * count + log_positive(ratio)


@kernel
def _tilt_agents(twist: Twist, tilt: Vector) -> tuple[Vector, Vector, Vector]:
    odds, log_norm = single(exp(tilt)), spread(0.0)
    mean, variance = single(0.0), single(0.0)
    for first in range(0, twist.agents, 40):
        product = spread(1.0)
        for agent in range(first, min(first + 40, twist.agents)):
            p = twist.chance[agent]
            norm = (1.0 - p) + p * odds
            scale = 1.0 / norm
            yes, no = p * odds * scale, (1.0 - p) * scale
            twist.yes[agent], twist.no[agent] = yes, no
            mean, variance, product = mean + yes, variance + yes * no, product * double(norm)
        log_norm += log_positive(product)
    return log_norm, double(mean), double(variance)


@kernel
def _likeliest_count(twist: Twist, tilt: Vector, mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """Were the tilted count normal: the mode once psi is applied, and log psi there less the tilt's part."""
    centre, top, best, narrowness = spread(0.0), spread(0.0), spread(-math.inf), 0.5 / (variance + 0.3)
    count = spread(0.0)
    for row in range(twist.agents + 1):
        value = twist.log_psi[row] - tilt * count
        score = value - narrowness * (count - mean) * (count - mean)
        centre, top, best = where(score > best, count, centre), where(score > best, value, top), larger(score, best)
        count += 1.0
    return centre, top


@kernel
def _write_last_row(twist: Twist, half: int, tilt: Vector, centre: Vector, top: Vector) -> None:
    row = rows_from(twist.table, twist.agents * (2 * half + 3))
    for lane in range(LANES):
        first, slope, level = int(in_lane(centre, lane)) - half - 1, in_lane(tilt, lane), in_lane(top, lane)
        for place in range(2 * half + 3):
            count = min(max(first + place, 0), twist.agents)
            row[place, lane] = twist.log_psi[count, lane] - slope * count - level
    for place in range(2 * half + 3):
        row[place] = exp(smaller(larger(row[place], LOG_FLOOR), LOG_CEILING))


@kernel
def _fill_table(twist: Twist, half: int, lean: Vector) -> Vector:
    """Each lane's window follows its own expected count. Returns how far it rises in all."""
    width, owed, risen = 2 * half + 3, single(0.0), single(0.0)
    for agent in range(twist.agents - 1, -1, -1):
        yes, no = twist.yes[agent], twist.no[agent]
        owed += yes + lean * yes * no
        rises = owed > 0.5
        rise = twist.rise[agent] = where(rises, single(1.0), 0.0)
        owed, risen = owed - rise, risen + rise
        from_below, from_level, from_above = where(rises, no, 0.0), where(rises, yes, no), where(rises, 0.0, yes)
        row, later = rows_from(twist.table, agent * width), rows_from(twist.table, (agent + 1) * width)
        below, level = later[0], later[1]
        row[0] = from_below * below + from_level * level + from_above * later[2]
        for place in range(1, width - 2, 2):
            above, beyond = later[place + 1], later[place + 2]
            row[place] = from_below * below + from_level * level + from_above * above
            row[place + 1] = from_below * level + from_level * above + from_above * beyond
            below, level = above, beyond
        row[width - 1] = row[width - 2] = from_below * below + from_level * level + from_above * later[width - 1]
    return risen


@kernel
def _choose(stream: np.ndarray, twist: Twist, half: int, offset: Vector) -> tuple[Vector, Vector]:
    """Go through the agents. Returns how many act, and the tilted model's probability over the draw's."""
    width, place, count, ratio = 2 * half + 3, offset + (half + 1), single(0.0), spread(1.0)
    acted = single(0.0)
    for agent in range(twist.agents):
        # Looking up both ways that the last agent may have gone saves waiting to learn which.
        place -= twist.rise[agent]
        row = rows_from(twist.table, (agent + 1) * width)
        low, middle, high = three_from(row, smaller(larger(place, 0.0), width - 3))
        if_not, if_so, place = where(acted > 0.0, middle, low), where(acted > 0.0, high, middle), place + acted
        so, no = twist.yes[agent] * if_so, twist.no[agent] * if_not
        acts = (single(uniforms(stream)) * (so + no) < so) | (no == 0.0)
        acted = twist.acts[agent] = where(acts, single(1.0), 0.0)
        count, ratio = count + acted, ratio * double((so + no) / where(acts, if_so, if_not))
    return double(count), smaller(larger(ratio, 1e-300), 1e300)
