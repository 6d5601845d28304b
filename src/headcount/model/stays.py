"""Stays (sojourn or dwell times), as moves between compartments that keep the time: a semi-Markov model made Markov.

A state has branches b, each with a chance c_b and a length D_b in steps. S_b(a) = c_b P(D_b > a), and S is their sum.
A continuous length is rounded, so P(D > a) is its survival function at a + 1/2; and a length of 0 counts as 1.

Where the distribution is the same for everyone who enters, compartment a holds those who have spent a steps. They

    leave by branch b with the discrete hazard (S_b(a) - S_b(a + 1)) / S(a),  and go on to a + 1 with S(a + 1) / S(a).

That form can be guided. Where it depends on when they enter, compartments count the steps left: a calendar, filled one
step after entry from the values held over, with the chance S_b(d - 1) - S_b(d) of each branch and length d.

Each probability is an expression, and a state's table is a list of `Timed`, one for each compartment.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ONE,
    STEP,
    ZERO,
    Expr,
    Number,
    Parameter,
    Series,
    Tally,
    call,
    combine,
    find,
    leaf_kinds,
    rewrite,
)
from headcount.model.formulas.parser import formula
from headcount.model.room import TAIL, Room, Sampler, guard

# A judgement: each step of a stay is a compartment, which costs time to compile and to run.
MAX_STAY = 1000
# Where a stay's distribution is known beforehand, its first table leaves out only this much. A judgement: the
# tail is cheap to keep, and reports may steer an agent far into it.
TAIL_IF_KNOWN = 1e-12
HELD_OVER = " before"


@dataclass(frozen=True)
class Stay:
    source: str
    target: str
    length: Expr | Distribution
    chance: Expr
    key: str
    kind: str = "after"

    @property
    def parts(self) -> tuple[Expr, ...]:
        return (self.chance, *(self.length.parts if isinstance(self.length, Distribution) else (self.length,)))

    @property
    def changes(self) -> bool:
        """Whether it depends on when an agent enters."""
        return any(leaf_kinds(part) & {Tally, Series} for part in self.parts)

    def outlasts(self, steps: int) -> Expr:
        """P(D > steps). A stay of 0 counts as 1, and a continuous one is rounded."""
        if steps == 0:
            return ONE
        if isinstance(self.length, Distribution):
            return self.length.survival(steps + 0.5 * self.length.family.continuous)
        return fold(call(">=", self.length, steps + 0.5))

    def outlasting(self, steps: int) -> Expr:
        """The probability of taking this branch and outlasting so many steps."""
        outlasts = self.outlasts(steps)
        return ZERO if outlasts == ZERO else fold(call("*", self.chance, outlasts))


@dataclass(frozen=True)
class Timed:
    """One compartment's ways out, given that no other exit is taken: (a state or another compartment, probability)."""

    label: str
    exits: list[tuple[str | int, Expr]]
    # Whether it ends a table that could be longer, and so only approximates the hazard of those who stay in it.
    cut: bool = False


def timed_compartments(stays: Sequence[Stay], room: Room) -> tuple[list[Timed], Expr]:
    """A state's compartments, of which agents enter the first, and the guard on their table."""
    parts = [part for stay in stays for part in stay.parts]
    if any(tally.kind == "nearby" for tally in find(Tally, *parts)):
        raise InputError(
            f"{stays[0].key}: a stay can use share() and nearby() only where everyone mixes at every step. Use count()."
        )
    checks = [
        stay.length.valid if isinstance(stay.length, Distribution) else call(">=", stay.length, 0) for stay in stays
    ]
    checks += [call(">=", stay.chance, 0) for stay in stays]
    total = combine("+", [stay.chance for stay in stays])
    if leaf_kinds(total) <= {Parameter} and not np.any(np.abs(room.sample(total) - 1) < 1e-6):
        raise InputError(
            f"{' and '.join(stay.key for stay in stays)}: the chances of the stays in {stays[0].source!r} sum to "
            f"{np.ravel(room.sample(total))[0]:.4g}. Give each a chance, so that they sum to 1."
        )
    # NaN where the stay makes no sense, which the engine reports as it does a bad probability.
    template = "1 if fine and abs(total - 1) < 1e-6 else nan"
    sound = fold(formula(template, fine=combine("and", checks), total=total, nan=Number(np.nan)))
    if any(stay.changes for stay in stays):
        return _calendar(stays, room, fold(call("/", sound, total)))
    length = stays[0].length
    if len(stays) == 1 and isinstance(length, Distribution) and length.name == "exponential" and not length.truncated:
        return _ages(stays, 2, sound), ZERO  # its hazard never changes after the first step

    def left_out(ages: int) -> Expr:
        return ZERO if ages > room.horizon else fold(combine("+", [stay.outlasting(ages) for stay in stays]))

    guess = max(_longest(stay, room.sample, room.horizon + 1) for stay in stays)
    ages = room.length(guess, left_out, min(room.horizon + 1, MAX_STAY))
    *table, last = _ages(stays, ages, sound)
    last = replace(last, cut=ages < MAX_STAY and left_out(ages) != ZERO)
    return [*table, last], guard(left_out(ages), can_grow=ages < MAX_STAY)


def _longest(stay: Stay, sample: Sampler, enough: float) -> int:
    """A guess, from the plausible cases."""

    def outlasted(steps: int) -> bool:
        left = sample(stay.outlasts(steps))
        return bool(np.any(left > (TAIL if np.size(left) > 1 else TAIL_IF_KNOWN)))

    if enough > MAX_STAY and np.median(sample(stay.outlasts(MAX_STAY))) > TAIL:
        kinds = leaf_kinds(stay.outlasts(MAX_STAY)) - {Parameter}
        if kinds - {Series} or (kinds and np.min(sample(stay.outlasts(MAX_STAY))) <= TAIL):
            return 1  # the cases may well be ones that no run meets
        raise InputError(f"{stay.key}: a stay may last at most {MAX_STAY:,} steps. Lengthen step, or use a rate.")
    most = int(min(enough, MAX_STAY))
    low, high = 0, min(8, most)
    while outlasted(high) and high < most:
        low, high = high, min(2 * high, most)
    return bisect_left(range(high), True, min(low + 1, high), key=lambda steps: not outlasted(steps))


def _ages(stays: Sequence[Stay], ages: int, sound: Expr) -> list[Timed]:
    """The last compartment keeps whoever outlasts it, at its own hazard."""
    remaining = [[stay.outlasting(age) for stay in stays] for age in range(ages + 1)]
    compartments = []
    for age in range(ages):
        now, then = combine("+", remaining[age]), combine("+", remaining[age + 1])
        exits: list[tuple[str | int, Expr]] = []
        for stay, before, after in zip(stays, remaining[age], remaining[age + 1], strict=True):
            names = {"before": before, "after": after, "now": now, "sound": sound, "even": Number(1 / len(stays))}
            leaves = formula("sound * (max(before - after, 0) / now if now > 0 else even)", **names)
            exits.append((stay.target, fold(leaves)))
        if age + 1 < ages:
            exits.append((age + 1, fold(formula("min(then / now, 1) if now > 0 else 0", then=then, now=now))))
        compartments.append(Timed(f"for {age} steps", exits))
    return compartments


def _calendar(stays: Sequence[Stay], room: Room, sound: Expr) -> tuple[list[Timed], Expr]:
    """The last place takes whoever would outlast it."""
    compartments, booked, watch = [Timed("just entered", [])], [], list[Expr]()
    for stay in stays:
        most = room.length(_longest(stay, room.sample, np.inf), stay.outlasting, MAX_STAY)
        # A forecast may go on past the horizon, so the calendar grows while it can.
        if most <= room.horizon or (room.doublings is not None and most < MAX_STAY):
            watch.append(guard(stay.outlasting(most), can_grow=most < MAX_STAY))
        first = len(compartments)
        compartments += [
            Timed(f"{left} steps from {stay.target}", [(first + left - 2 if left > 1 else stay.target, ONE)])
            for left in range(1, most)
        ]
        for length in range(1, most + 1):
            ends = {"before": stay.outlasts(length - 1), "after": stay.outlasts(length) if length < most else ZERO}
            chance = fold(formula("sound * chance * max(before - after, 0)", sound=sound, chance=stay.chance, **ends))
            booked.append((length, first + length - 2 if length > 1 else stay.target, rewrite(chance, _held_over)))
    # With the longest stays drawn last, a run takes the same course whatever the room, until it outgrows one.
    exits: list[tuple[str | int, Expr]] = [item[1:] for item in sorted(booked, key=lambda item: item[0])]
    return [Timed("just entered", exits), *compartments[1:]], rewrite(fold(combine("max", watch)), _held_over)


def _held_over(node: Expr) -> Expr | None:
    if isinstance(node, Series):
        return replace(node, shift=-1)
    if not isinstance(node, Tally):
        return None
    if node.kind == "drift":
        return replace(node, state=node.state + HELD_OVER)
    # Agents enter on the strength of the counts before their move. Those placed at step 0 see that step's own.
    return call("if", call("==", STEP, 1), node, Tally("drift", held_count(node) + HELD_OVER))


def held_count(tally: Tally) -> str:
    """The name of the hidden drifting quantity that keeps a count for a calendar."""
    return repr(tally)
