"""Stays, as moves between compartments that keep the time.

Where a stay's distribution is the same for everyone who enters, compartments count the steps spent, and
agents leave with the hazard P(D = a | D >= a). That form can be guided. Where it depends on when they enter,
compartments count the steps left: a calendar, filled one step after entry from the values held over.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ONE,
    STEP,
    Expr,
    Number,
    Series,
    Tally,
    call,
    combine,
    find,
    leaf_kinds,
    rewrite,
)
from headcount.model.formulas.parser import formula

MAX_STAY = 1000
# Compartments run on until this share of agents is left, for fixed values and over the prior.
TAIL, TAIL_OVER_PRIOR = 1e-12, 1e-6
HELD_OVER = " before"
# The values that an expression takes over many plausible cases.
Sampler = Callable[[Expr], np.ndarray]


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

    def outlasts(self, steps: int) -> Expr:
        """P(D > steps). A stay of 0 counts as 1, and a continuous one is rounded."""
        if steps == 0:
            return ONE
        if isinstance(self.length, Distribution):
            return self.length.survival(steps + 0.5 * self.length.family.continuous)
        return fold(call(">=", self.length, steps + 0.5))


@dataclass(frozen=True)
class Timed:
    """One compartment's ways out, given that no other exit is taken: (a state or another compartment, probability)."""

    label: str
    exits: list[tuple[str | int, Expr]]


def timed_compartments(stays: Sequence[Stay], sample: Sampler, horizon: int) -> list[Timed]:
    """A state's compartments, for a run of up to `horizon` steps. Agents enter the first."""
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
    if not np.any(np.abs(sample(total) - 1) < 1e-6):
        raise InputError(
            f"{' and '.join(stay.key for stay in stays)}: the chances of the stays in {stays[0].source!r} sum to "
            f"{np.ravel(sample(total))[0]:.4g}. Give each a chance, so that they sum to 1."
        )
    # NaN where the stay makes no sense, which the engine reports as it does a bad probability.
    sound = fold(
        formula(
            "1 if fine and abs(total - 1) < 1e-6 else nan", fine=combine("and", checks), total=total, nan=Number(np.nan)
        )
    )
    if any(leaf_kinds(part) & {Tally, Series} for part in parts):
        return _calendar(stays, [_longest(stay, sample, np.inf) for stay in stays], sound)
    length = stays[0].length
    if len(stays) == 1 and isinstance(length, Distribution) and length.name == "exponential" and not length.truncated:
        return _ages(stays, 2, sound)  # its hazard never changes after the first step
    return _ages(stays, max(_longest(stay, sample, horizon + 1) for stay in stays), sound)


def _longest(stay: Stay, sample: Sampler, enough: float) -> int:
    def outlasted(steps: int) -> bool:
        left = sample(stay.outlasts(steps))
        return bool(np.any(left > (TAIL_OVER_PRIOR if np.size(left) > 1 else TAIL)))

    if enough > MAX_STAY and np.median(sample(stay.outlasts(MAX_STAY))) > TAIL_OVER_PRIOR:
        raise InputError(f"{stay.key}: a stay may last at most {MAX_STAY:,} steps. Lengthen step, or use a rate.")
    most = int(min(enough, MAX_STAY))
    low, high = 0, min(8, most)
    while outlasted(high) and high < most:
        low, high = high, min(2 * high, most)
    while high - low > 1:
        low, high = ((low + high) // 2, high) if outlasted((low + high) // 2) else (low, (low + high) // 2)
    return high


def _ages(stays: Sequence[Stay], ages: int, sound: Expr) -> list[Timed]:
    """The last compartment keeps whoever outlasts it, at its own hazard."""
    remaining = [[fold(call("*", stay.chance, stay.outlasts(age))) for stay in stays] for age in range(ages + 1)]
    compartments = []
    for age in range(ages):
        now, then = combine("+", remaining[age]), combine("+", remaining[age + 1])
        exits: list[tuple[str | int, Expr]] = []
        for stay, before, after in zip(stays, remaining[age], remaining[age + 1], strict=True):
            names = {"before": before, "after": after, "now": now, "sound": sound, "even": Number(1 / len(stays))}
            exits.append(
                (stay.target, fold(formula("sound * (max(before - after, 0) / now if now > 0 else even)", **names)))
            )
        if age + 1 < ages:
            exits.append((age + 1, fold(formula("min(then / now, 1) if now > 0 else 0", then=then, now=now))))
        compartments.append(Timed(f"for {age} steps", exits))
    return compartments


def _calendar(stays: Sequence[Stay], longest: Sequence[int], sound: Expr) -> list[Timed]:
    compartments, booked = [Timed("just entered", [])], []
    for stay, most in zip(stays, longest, strict=True):
        first = len(compartments)
        compartments += [
            Timed(f"{left} steps from {stay.target}", [(first + left - 2 if left > 1 else stay.target, ONE)])
            for left in range(1, most)
        ]
        # A stay that would outrun the calendar is a fault, never cut short.
        fits = formula("sound if beyond < 1e-4 else nan", sound=sound, beyond=stay.outlasts(most), nan=Number(np.nan))
        for length in range(1, most + 1):
            after = stay.outlasts(length) if length < most else Number(0.0)
            chance = formula(
                "fits * chance * max(before - after, 0)",
                fits=fits,
                chance=stay.chance,
                before=stay.outlasts(length - 1),
                after=after,
            )
            booked.append((first + length - 2 if length > 1 else stay.target, rewrite(fold(chance), _held_over)))
    return [Timed("just entered", booked), *compartments[1:]]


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
