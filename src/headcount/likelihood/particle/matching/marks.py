"""Drawing a step so that it gives its reports.

Let each agent whom a report's sum S counts be *marked* with chance r. The report is y exactly when y are marked. So
the marks are drawn first, y in all, and then the other agents' moves given that they are unmarked. With one source of
n agents who each move with p, that moves y + Binomial(n - y, p (1 - r) / (1 - p r)) and weighs Binomial(y; n, p r).

In general the marks k are shared among *items*: groups of like agents, and those whom S already counts. Item by item,
k comes from a proposal q. The flows, as compared with drawing them freely, then have the weight

    product over items of P(k) / q(k), divided by Binomial(y; S, r),

whatever r is used, and the report's own density multiplies that as usual. An exact report that is not yet due has one
more item, for the steps still to come, which takes whatever is left owing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import any_lane, floor, larger, named_rows, rows_from, smaller, spread, where
from headcount.engine.densities import log_binomial, log_panjer
from headcount.engine.draws import binomials, panjers
from headcount.engine.nodes.formulas import sum_cells
from headcount.engine.nodes.transitions import draw_multinomials
from headcount.engine.streams import uniforms
from headcount.engine.system import System, Workspace, has_offspring
from headcount.likelihood.guide.thinning import Entry, Thinned

# Both are judgements, and the weights correct for them. The marks expected of later steps are taken to be at least this
# many, so that some are always left for them.
LEAST_LATER = 0.25
# Every number of marks that could be right is proposed at least about this often, which bounds the weights.
LEAST_CHANCE = 1e-4


class Items(NamedTuple):
    """An item is some of one source's agents. Its slots, from `first[item]` on, stand for that source's edges.

    For offspring, the parents are already drawn: `left` is the mean number of unmarked newborn, `stay` its
    dispersion, and `held` the marked ones.
    """

    source: np.ndarray
    first: np.ndarray
    # Which distinct agent it is, where it is one.
    agent: np.ndarray
    # The agents whose outcome is open, and their odds of staying.
    left: Rows
    stay: Rows
    held: Rows
    # The mean and dispersion of its marks, for the report in hand.
    mean: Rows
    dispersion: Rows
    # [slot]: an open agent's odds of taking it, and the agents known to.
    chance: Rows
    taken: Rows
    # Room for one item's chances and flows.
    odds: Rows
    flows: Rows


def new_items(items: int, slots: int, most_edges: int) -> Items:
    sizes = {"left stay held mean dispersion": items, "chance taken": slots, "odds flows": most_edges}
    source, first, agent = np.zeros((3, items), np.int64)
    return Items(source=source, first=first, agent=agent, **named_rows(sizes))


@kernel
def draw_marks(
    system: System, work: Workspace, thinned: Thinned, items: Items, count: int, entry: Entry, r: Vector, lanes: int
) -> Vector:
    """Mark agents for one report, in the lanes where r is above 0. Returns the sum of log P(k) / q(k)."""
    effect, stays, matters = thinned.effect[entry.sum], thinned.stays[entry.sum], thinned.matters[entry.sum]
    owed, counted = where(r > 0.0, spread(entry.value), 0.0), sum_cells(thinned.cells, entry.sum, work.state)
    # Of the marks of the items still to come: their least number, and beyond it their most, mean and variance.
    sure, most, mean, variance = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    for item in range(count):
        if matters[items.source[item]]:
            counted += _expect_marks(system, items, item, effect, stays[items.source[item]], r)
            least, room, free, spread_of = _extent(items.mean[item], items.dispersion[item], entry.value)
            sure, most, mean, variance = sure + least, most + room, mean + free, variance + spread_of
    if entry.wait:
        owed = where(r > 0.0, owed - counted, 0.0)
        later = larger(owed - sure - mean, LEAST_LATER)
        most, mean, variance = most + entry.value + 1.0, mean + later, variance + later
    else:
        least, room, free, spread_of = _extent(counted * r, -r, entry.value)
        sure, most, mean, variance = sure + least, most + room, mean + free, variance + spread_of
    log_weight = spread(0.0)
    for item in range(count):
        own, dispersion = items.mean[item], items.dispersion[item]
        if matters[items.source[item]] and any_lane(own > 0.0):
            least, room, free, spread_of = _extent(own, dispersion, entry.value)
            sure, most, mean, variance = sure - least, most - room, mean - free, variance - spread_of
            marks, log_proposal = _propose(
                work, owed - least - sure, room, free, dispersion, most, mean, variance, lanes
            )
            marks += least
            if has_offspring(system.sources[items.source[item]]):
                log_weight += log_panjer(marks, own, dispersion) - log_proposal
            else:
                log_weight += log_binomial(marks, items.left[item], -dispersion) - log_proposal
            _settle_marks(system, work, items, item, effect, stays[items.source[item]], r, marks, lanes)
            owed -= marks
    return log_weight + (where(owed < 0.0, -math.inf, spread(0.0)) if entry.wait else log_binomial(owed, counted, r))


@kernel
def _expect_marks(system: System, items: Items, item: int, effect: np.ndarray, stays: float, r: Vector) -> Vector:
    """Fill in the item's `mean` and `dispersion`. Returns how its settled agents change the sum, less its open ones."""
    source, slot = system.sources[items.source[item]], items.first[item]
    if has_offspring(source):
        items.mean[item], items.dispersion[item] = items.left[item] * r, items.stay[item] * r
        return items.held[item]
    hit, miss, change = items.stay[item] * stays, items.stay[item] * (1.0 - stays), -stays * items.left[item]
    for edge in range(source.first_edge, source.last_edge):
        counts = stays + effect[edge]
        hit, miss = hit + items.chance[slot] * counts, miss + items.chance[slot] * (1.0 - counts)
        change, slot = change + items.taken[slot] * effect[edge], slot + 1
    marked = where(hit > 0.0, r * (hit / (hit + miss)), 0.0)
    items.mean[item], items.dispersion[item] = items.left[item] * marked, -marked
    return change


@inlined
def _extent(mean: Vector, dispersion: Vector, report: float) -> tuple[Vector, Vector, Vector, Vector]:
    """Of a Panjer count: its least value, and beyond that its most, its mean and its variance."""
    free = where(dispersion > -1.0, mean, 0.0)
    room = where(dispersion < 0.0, smaller(floor(0.5 - free / dispersion), report + 1.0), report + 1.0)
    return mean - free, where(free > 0.0, room, 0.0), free, free * (1.0 + dispersion)


@kernel
def _propose(
    work: Workspace, owed: Vector, room: Vector, mean: Vector, dispersion: Vector, rest_room: Vector, rest_mean: Vector,
    rest_variance: Vector, lanes: int,
) -> tuple[Vector, Vector]:  # fmt: skip
    """An item's share k of the marks owed, and its log probability: a binomial over all the shares that could be.

    A Panjer count has P(k + 1) / P(k) = (m + d k) / ((1 + d) (k + 1)). The other items' marks are taken for one such
    count, and the proposal's odds are set so that it has the same ratio as the two together near their mean.
    """
    low, high = larger(owed - rest_room, 0.0), larger(smaller(owed, room), 0.0)
    low = smaller(low, high)  # the report cannot be reached, and the last item will give no weight
    if not any_lane(high > low):
        return low, spread(0.0)
    width, variance = high - low, mean * (1.0 + dispersion)
    rest_mean, rest_variance = larger(rest_mean, 1e-12), larger(rest_variance, 1e-12)
    guess = mean + variance / (variance + rest_variance) * (owed - mean - rest_mean)
    k = low + smaller(larger(guess - low, 0.0), width) * (1.0 - 1.0 / larger(width, 1.0))
    rest_spread, rest = rest_variance / rest_mean, owed - k
    # A binomial with the others' variance may have too few trials for what they can really take.
    rest_rise = larger(rest_mean + (rest_spread - 1.0) * (rest - 1.0), 0.02 * rest_mean / rest)
    more = (mean + dispersion * k) * rest * rest_spread * (k - low + 1.0)
    fewer = (1.0 + dispersion) * (k + 1.0) * rest_rise * (high - k)
    least = LEAST_CHANCE / larger(width, 1.0)
    chance = smaller(larger(more / (more + fewer), least), 1.0 - least)
    if any_lane(width > 1.0):
        drawn = binomials(work.stream, width, chance, lanes)
    else:
        drawn = where(uniforms(work.stream) < chance, width, 0.0)
    return low + drawn, log_binomial(drawn, width, chance)


@kernel
def _settle_marks(
    system: System, work: Workspace, items: Items, item: int, effect: np.ndarray, stays: float, r: Vector,
    marks: Vector, lanes: int,
) -> None:  # fmt: skip
    """Deal the marked agents among the outcomes that count, and leave the others their chances as unmarked ones."""
    source, first = system.sources[items.source[item]], items.first[item]
    if has_offspring(source):
        d = items.stay[item]
        unmarked = where(r < 1.0, (1.0 - r) / (1.0 + d * r), 0.0)
        items.left[item], items.stay[item] = larger(items.left[item] + marks * d, 0.0) * unmarked, d * unmarked
        items.held[item] += marks
        return
    slots, staying = source.last_edge - source.first_edge, items.stay[item] * stays
    total = items.stay[item] = items.stay[item] - r * staying
    for slot in range(slots):
        items.odds[slot] = items.chance[first + slot] * (stays + effect[source.first_edge + slot])
        items.chance[first + slot] -= r * items.odds[slot]
        total += items.chance[first + slot]
    # With nothing left that an unmarked agent could do, there is none.
    items.stay[item] = where(total > 0.0, items.stay[item], 1.0)
    if any_lane(marks > 0.0):
        _deal(work, items, item, marks, items.odds, staying, slots, lanes)
        items.left[item] -= marks


@kernel
def draw_unmarked(system: System, work: Workspace, items: Items, item: int, lanes: int) -> None:
    """Complete the item's `taken`, or for offspring its `held`."""
    source, first, left = system.sources[items.source[item]], items.first[item], items.left[item]
    if not any_lane(left > 0.0):
        return
    if has_offspring(source):
        items.held[item] += panjers(work.stream, left, items.stay[item], lanes)
        return
    slots = source.last_edge - source.first_edge
    _deal(work, items, item, left, rows_from(items.chance, first), items.stay[item], slots, lanes)


@kernel
def _deal(
    work: Workspace, items: Items, item: int, agents: Vector, odds: Rows, stay: Vector, slots: int, lanes: int
) -> None:
    """Add to the item's `taken`. A lone agent needs only one uniform number."""
    taken = rows_from(items.taken, items.first[item])
    if any_lane(agents > 1.0):
        draw_multinomials(work.stream, agents, odds, stay, items.flows, 0, slots, lanes)
        for slot in range(slots):
            taken[slot] += items.flows[slot]
        return
    total = spread(0.0)
    for slot in range(slots):
        total += odds[slot]
    reach, total = uniforms(work.stream) * (total + stay), spread(0.0)
    for slot in range(slots):
        total += odds[slot]
        moved = where(reach < total, agents, 0.0)
        taken[slot], agents = taken[slot] + moved, agents - moved
