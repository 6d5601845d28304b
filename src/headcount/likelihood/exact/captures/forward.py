"""The forward pass over a tree of capture histories: with probabilities, or with simulated individuals.

Each node keeps who is in each compartment, among those whose codes have matched so far. With probabilities this is
the hidden Markov recursion. With individuals it is the matching of Hooten, Wikle and Schwob (2020): those in one
compartment are exchangeable, so their moves and codes are binomial draws, whose cost does not grow with their number.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.vectors import in_lane, spread
from headcount.engine.draws import binomials
from headcount.engine.nodes.transitions import ROUNDING
from headcount.engine.streams import seed_stream

# Rows of the scratch array: who is about to move, who has moved, who is not yet drawn, and the chance not yet spent.
BEFORE, MOVED, LEFT, SPARE = range(4)


@entry
def follow_tree(
    nodes: np.ndarray, state_of: np.ndarray, start_ends: np.ndarray, move_ends: np.ndarray,
    start: np.ndarray, moves: np.ndarray, codes: np.ndarray, simulations: float, renew_from: int,
    seeds: np.ndarray, stream: np.ndarray, held: np.ndarray, room: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    """`found[run, node]` becomes the chance of the node's code given those before it; NaN if the model makes no sense.

    No `simulations` is exact. From the step `renew_from`, those who matched are drawn back up to their first number.
    """
    drawing, size = simulations > 0, len(state_of)
    for run in range(len(found)):
        seed_stream(stream, seeds[run])
        latest, total, sound = -1, 0.0, True
        for node in range(len(nodes)):
            step, kind, parent, code = nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3]
            if parent < 0:
                for place in range(size):
                    room[BEFORE, place] = max(simulations, 1.0) * (place == 0)
                latest, sound = -1, _move(room, start_ends, start, run, step, kind, drawing, stream)
                for place in range(size):
                    held[node, place] = room[MOVED, place]
                found[run, node] = 1.0 if sound else np.nan
                continue
            if parent != latest:
                total = _gather(room, held, parent, simulations, step >= renew_from, stream)
                latest, sound = parent, _move(room, move_ends, moves, run, step, kind, drawing, stream)
            matched = 0.0
            for place in range(size):
                number = room[MOVED, place]
                if number > 0 and code >= 0:
                    chance = codes[_within(codes, 0, run), _within(codes, 1, step), _within(codes, 2, kind),
                                   state_of[place], code]  # fmt: skip
                    number = _take(room, place, number, chance, drawing, stream) if chance >= 0 else np.nan
                held[node, place] = number
                matched += number
            found[run, node] = (matched / total if total > 0 else 0.0) if sound else np.nan


@inlined
def _within(table: np.ndarray, axis: int, index: int) -> int:
    return min(index, table.shape[axis] - 1)


@inlined
def _take(room: np.ndarray, place: int, number: float, chance: float, drawing: bool, stream: np.ndarray) -> float:
    """The next part of a multinomial split of `number`."""
    taken = number * chance
    if drawing and chance > 0:
        share = chance / max(room[SPARE, place], chance)
        taken = in_lane(binomials(stream, spread(room[LEFT, place]), spread(share), 1), 0)
    room[LEFT, place] -= taken
    room[SPARE, place] -= chance
    return taken


@inlined
def _gather(
    room: np.ndarray, held: np.ndarray, node: int, simulations: float, renew: bool, stream: np.ndarray
) -> float:
    """Make the node's individuals those about to move, and return their number."""
    total = 0.0
    for place in range(room.shape[1]):
        total += held[node, place]
    drawing = simulations > 0
    size = max(simulations, 1.0) if total > 0 and (renew or not drawing) else total
    room[LEFT, 0], room[SPARE, 0] = size, 1.0
    for place in range(room.shape[1]):
        number = held[node, place]
        room[BEFORE, place] = number if size == total else _take(room, 0, size, number / total, drawing, stream)
    return size


@kernel
def _move(
    room: np.ndarray, ends: np.ndarray, table: np.ndarray, run: int, step: int, kind: int, drawing: bool,
    stream: np.ndarray,
) -> bool:  # fmt: skip
    """Whether every chance that someone faced made sense. Leaves those who moved ready to be split by code."""
    run, step, kind, sound = _within(table, 0, run), _within(table, 1, step), _within(table, 2, kind), True
    for place in range(room.shape[1]):
        room[MOVED, place], room[LEFT, place], room[SPARE, place] = 0.0, room[BEFORE, place], 1.0
    for arrow in range(len(ends)):
        source, chance = ends[arrow, 0], table[run, step, kind, arrow]
        if room[BEFORE, source] > 0:
            if 0 <= chance <= room[SPARE, source] + ROUNDING:
                room[MOVED, ends[arrow, 1]] += _take(room, source, room[BEFORE, source], chance, drawing, stream)
            else:
                sound = False
    for place in range(room.shape[1]):
        room[MOVED, place] += max(room[LEFT, place], 0.0)
        room[LEFT, place], room[SPARE, place] = room[MOVED, place], 1.0
    return sound
