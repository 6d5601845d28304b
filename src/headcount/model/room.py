"""Truncation. How long the finite tables are: the compartments of a stay, and the sizes of a litter.

A table's first length is only a guess. Each run works out the mass that the table leaves out, for the agents who
face it. Past `TAIL` the run has outgrown the model, and is repeated with more room. So has one in
which the reports steer some agent past the table's end, however unlikely that was.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import ZERO, Expr, Number, call

# The most that a table may leave out. It bounds the error in any one agent's probabilities. A judgement, which
# trades that error against longer tables.
TAIL = 1e-6
# In place of a probability, this tells the engine that a table is too short. Single precision holds it exactly,
# and no formula gives it by accident.
TOO_SHORT = 14_302_331 * 2.0**77
# A wrong guess is often 1, and each doubling costs a compilation.
SHORTEST_GROWN = 4
# The values that an expression takes over many plausible cases.
Sampler = Callable[[Expr], np.ndarray]


@dataclass(frozen=True)
class Room:
    """Steps 0 to `horizon` will be run. With no `doublings`, tables reach that far and nothing lies beyond."""

    sample: Sampler
    horizon: int
    doublings: int | None

    def length(self, guess: int, left_out: Callable[[int], Expr], most: int) -> int:
        """A table that is certain to be long enough stays as it is."""
        if self.doublings == 0 or left_out(guess) == ZERO:
            return guess
        if self.doublings is None:
            return min(self.horizon + 1, most)
        return min(max(guess, SHORTEST_GROWN) << self.doublings, most)


def guard(left_out: Expr, *, can_grow: bool) -> Expr:
    """0 while the table is long enough. Otherwise what takes a probability's place: at the limit, a fault."""
    if isinstance(left_out, Number) and not left_out.value > TAIL:
        return ZERO
    return fold(call("if", call(">", left_out, TAIL), TOO_SHORT if can_grow else np.nan, 0))
