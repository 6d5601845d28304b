"""The forward algorithm over a prefix tree of capture histories: with probabilities, or with simulated individuals.

In the symbols of `engine.captures.hmm`, a root has alpha = delta_f, and a node with the code y on occasion t has

    alpha = (a Gamma_t) * P_t[:, y],  where a is its parent's alpha scaled to sum to 1,
    found = sum(alpha) = P(y_t | the codes before it).

An unsurveyed occasion has no factor P. The log likelihood is the sum over nodes of individuals * log(found).

With L simulated individuals, alpha counts those whose codes have matched so far, each product is a multinomial draw,
and found is the share of the parent's who match again. Along a history these multiply to the Monte Carlo likelihood of
Hooten, Wikle and Schwob (2020, equation 3), at a cost that does not grow with L.

`nodes` is [node, 4] as in `PrefixTree`, the two `ends` are [arrow, 2], the three tables are those of `Probabilities`,
`alpha` is [node, compartment], `work` is [4, compartment], and `found` is [run, node].
"""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.vectors import in_lane, spread
from headcount.engine.draws import binomials
from headcount.engine.nodes.transitions import ROUNDING
from headcount.engine.streams import seed_stream

# Rows of the array `work`: who is about to move, who has moved, who is not yet drawn, and the chance not yet spent.
BEFORE, MOVED, LEFT, SPARE = range(4)


@entry
def forward_algorithm(
    nodes: np.ndarray, state_of: np.ndarray, start_ends: np.ndarray, move_ends: np.ndarray,
    initial: np.ndarray, transition: np.ndarray, detection: np.ndarray, simulations: float, renew_from: int,
    seeds: np.ndarray, stream: np.ndarray, alpha: np.ndarray, work: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    """`found[run, node]` becomes the chance of the node's code given those before it; NaN if the model makes no sense.

    No `simulations` is exact. From the step `renew_from`, those who matched are drawn back up to their first number.
    """
    drawing, size = simulations > 0, len(state_of)
    for run in range(len(found)):
        seed_stream(stream, seeds[run])
        latest, total, sound = -1, 0.0, True
        for node in range(len(nodes)):
            step, pattern, parent, code = nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3]
            if parent < 0:
                for place in range(size):
                    work[BEFORE, place] = max(simulations, 1.0) * (place == 0)
                latest, sound = -1, _move(work, start_ends, initial, run, step, pattern, drawing, stream)
                for place in range(size):
                    alpha[node, place] = work[MOVED, place]
                found[run, node] = 1.0 if sound else np.nan
                continue
            if parent != latest:
                total = _gather(work, alpha, parent, simulations, step >= renew_from, stream)
                latest, sound = parent, _move(work, move_ends, transition, run, step, pattern, drawing, stream)
            matched = 0.0
            for place in range(size):
                number = work[MOVED, place]
                if number > 0 and code >= 0:
                    chance = detection[_within(detection, 0, run), _within(detection, 1, step),
                                       _within(detection, 2, pattern), state_of[place], code]  # fmt: skip
                    number = _take(work, place, number, chance, drawing, stream) if chance >= 0 else np.nan
                alpha[node, place] = number
                matched += number
            found[run, node] = (matched / total if total > 0 else 0.0) if sound else np.nan


@inlined
def _within(table: np.ndarray, axis: int, index: int) -> int:
    return min(index, table.shape[axis] - 1)


@inlined
def _take(work: np.ndarray, place: int, number: float, chance: float, drawing: bool, stream: np.ndarray) -> float:
    """The next part of a multinomial split of `number`."""
    taken = number * chance
    if drawing and chance > 0:
        share = chance / max(work[SPARE, place], chance)
        taken = in_lane(binomials(stream, spread(work[LEFT, place]), spread(share), 1), 0)
    work[LEFT, place] -= taken
    work[SPARE, place] -= chance
    return taken


@inlined
def _gather(
    work: np.ndarray, alpha: np.ndarray, node: int, simulations: float, renew: bool, stream: np.ndarray
) -> float:
    """Make the node's individuals those about to move, and return their number."""
    total = 0.0
    for place in range(work.shape[1]):
        total += alpha[node, place]
    drawing = simulations > 0
    size = max(simulations, 1.0) if total > 0 and (renew or not drawing) else total
    work[LEFT, 0], work[SPARE, 0] = size, 1.0
    for place in range(work.shape[1]):
        number = alpha[node, place]
        work[BEFORE, place] = number if size == total else _take(work, 0, size, number / total, drawing, stream)
    return size


@kernel
def _move(
    work: np.ndarray, ends: np.ndarray, table: np.ndarray, run: int, step: int, pattern: int, drawing: bool,
    stream: np.ndarray,
) -> bool:  # fmt: skip
    """Whether every chance that someone faced made sense. Leaves those who moved ready to be split by code."""
    run, step, pattern, sound = _within(table, 0, run), _within(table, 1, step), _within(table, 2, pattern), True
    for place in range(work.shape[1]):
        work[MOVED, place], work[LEFT, place], work[SPARE, place] = 0.0, work[BEFORE, place], 1.0
    for arrow in range(len(ends)):
        source, chance = ends[arrow, 0], table[run, step, pattern, arrow]
        if work[BEFORE, source] > 0:
            if 0 <= chance <= work[SPARE, source] + ROUNDING:
                work[MOVED, ends[arrow, 1]] += _take(work, source, work[BEFORE, source], chance, drawing, stream)
            else:
                sound = False
    for place in range(work.shape[1]):
        work[MOVED, place] += max(work[LEFT, place], 0.0)
        work[LEFT, place], work[SPARE, place] = work[MOVED, place], 1.0
    return sound
