"""An agent's number of offspring, as a mixture of distributions whose sums can be drawn at once.

Each part is of Panjer's (1981) class, with mean m, variance m (1 + d), and generating function

    G(z) = (1 - d (z - 1)) ** (-m / d).

That is Poisson as d goes to 0, negative binomial above 0, binomial with chance -d below, and exactly m at -1.
The offspring of k agents are then one draw of the same kind, with mean k m. Other families get a part for each size
j, with m = j, d = -1 and the weight P(j). An agent has a part with the rule's probability times that weight. Each m, d
and weight is an expression, and a rule's table is a list of them, one for each part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import ZERO, Expr, Number, call, combine
from headcount.model.formulas.parser import formula
from headcount.model.room import Room, guard
from headcount.model.rules import Offspring

# Judgements. A table that needs more sizes than the first is a fault. A guess goes no higher than the second, since a
# long table is slow to compile and may never be needed; one that proves too short costs only a repeated run.
MAX_SIZES, WIDEST_GUESS = 2000, 32
# d = variance / mean - 1.
_DISPERSIONS = {"poisson": "0", "negative_binomial": "mean / size", "binomial": "-p", "bernoulli": "-p"}
_EXACT = Number(-1.0)


@dataclass(frozen=True)
class Litter:
    """`number` tells it from the rule's other parts, whatever the room."""

    number: int
    mean: Expr
    dispersion: Expr


def litters_of(rule: Offspring, room: Room) -> tuple[list[tuple[Litter, Expr]], Expr]:
    """Each part with the probability that an agent has it in a step, and the guard on their table."""
    number = rule.number
    sentinel: Expr = ZERO
    template = "p if 0 <= p <= 1 and valid and least >= 0 else nan"
    breeds = fold(formula(template, p=rule.probability, valid=number.valid, least=number.lower, nan=Number(np.nan)))
    if number.name in _DISPERSIONS:
        arguments = dict(zip(number.family.arguments, number.args, strict=True))
        return [(Litter(0, number.mean, fold(formula(_DISPERSIONS[number.name], **arguments))), breeds)], sentinel
    if width := {"exactly": 1, "rounded": 2, "table": len(number.args) - 1}.get(number.name):
        # A size keeps its part as the least size moves, so that a hidden path stays possible at nearby parameters.
        sizes = [
            formula("least + (j - least) % n", least=number.lower, j=Number(j), n=Number(width)) for j in range(width)
        ]
    elif number.upper == Number(np.inf):
        raise InputError(
            f"{rule.key}: sums of {number.name}() cannot be drawn. Use poisson, negative_binomial or table."
        )
    else:
        width, sentinel = _width(number, room)
        sizes = [call("+", number.lower, j) for j in range(width)]
    if number.name == "table":  # its chances may sum to a little over 1
        breeds = call("/", breeds, combine("+", number.args[:-1]))
    parts = [
        (Litter(j, size, _EXACT), fold(call("*", breeds, call("exp", number.log_density(size)))))
        for j, size in enumerate(map(fold, sizes))
    ]
    # One part is always kept, to carry a fault in the rule's arguments.
    kept = [(litter, chance) for litter, chance in parts if ZERO not in (litter.mean, chance)]
    return kept or parts[:1], sentinel


def _width(number: Distribution, room: Room) -> tuple[int, Expr]:
    needed = fold(formula("most - least + 1", most=number.upper, least=number.lower))

    def left_out(width: int) -> Expr:
        return fold(call(">", needed, width))

    most = MAX_SIZES if isinstance(needed, Number) else WIDEST_GUESS
    guess = int(np.clip(np.nan_to_num(room.sample(needed)).max(), 1, most))
    width = room.length(guess, left_out, MAX_SIZES)
    return width, guard(left_out(width), can_grow=width < MAX_SIZES)
