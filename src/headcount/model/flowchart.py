"""Every rule of a model as one kind of thing: an arrow that agents in a compartment take with some probability.

A state is one compartment, or several if it has stays; `present` doubles them. Offspring are arrows that
leave their source as it is. The engine, the guide and the exact recursion know nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ANY_STATE,
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Series,
    Tally,
    call,
    combine,
    rewrite,
)
from headcount.model.formulas.parser import formula
from headcount.model.rules import Move, Offspring
from headcount.model.stays import TAIL, Sampler, Stay, Timed, timed_compartments

# With `present`, each size of litter has an arrow for each number of it who are absent.
MAX_LITTER, MAX_LITTER_WITH_PRESENCE = 2000, 100


@dataclass(frozen=True)
class Compartment:
    """A `pool` holds no agents of its own: it is the sum of its state's others, and offspring are drawn from it."""

    state: str
    label: str = ""
    present: bool = True
    pool: bool = False


@dataclass(frozen=True)
class Arrow:
    """Arrows with the same `source` and `draw` exclude each other.

    With a `litter`, the source's agent stays and so many join the target, of whom `absent` miss the next step.
    """

    source: int
    target: int
    probability: Expr
    rule: Move | Stay | Offspring | None
    litter: int = 0
    draw: int = 0
    absent: int = 0


@dataclass(frozen=True, eq=False)
class Flowchart:
    states: tuple[str, ...]
    compartments: tuple[Compartment, ...]
    start: tuple[Arrow, ...]
    steps: tuple[Arrow, ...]

    def __len__(self) -> int:
        return len(self.compartments)

    def entry(self, state: str) -> int:
        return self.within(state)[0]

    def within(self, state: str, *, present_only: bool = False) -> list[int]:
        return [
            index
            for index, item in enumerate(self.compartments)
            if state in (item.state, ANY_STATE) and not item.pool and (item.present or not present_only)
        ]

    @cached_property
    def membership(self) -> np.ndarray:
        """[compartment, state]"""
        return np.array(
            [[item.state == state and not item.pool for state in self.states] for item in self.compartments], float
        )

    @property
    def unplaced(self) -> np.ndarray:
        """[compartment]: 1 where an agent counts before it is placed."""
        return self._pooled(np.eye(1, len(self)))[0]

    def changes(self, arrows: Sequence[Arrow]) -> np.ndarray:
        """[arrow, compartment]: what one agent taking it adds."""
        changes = np.zeros((len(arrows), len(self)))
        for row, arrow in zip(changes, arrows, strict=True):
            row[arrow.target] += arrow.litter or 1
            row[arrow.source] -= not arrow.litter
            if arrow.absent:
                row[[arrow.target, arrow.target + len(self) // 2]] += -arrow.absent, arrow.absent
        return self._pooled(changes)

    def _pooled(self, agents: np.ndarray) -> np.ndarray:
        """Fill in the pools' columns."""
        for index, item in enumerate(self.compartments):
            if item.pool:
                parts = [part for part in self.within(item.state) if self.compartments[part].present == item.present]
                agents[:, index] = agents[:, parts].sum(axis=1)
        return agents

    @cached_property
    def step_changes(self) -> np.ndarray:
        return self.changes(self.steps)

    @cached_property
    def step_entries(self) -> np.ndarray:
        return self.entries(self.steps)

    def entries(self, arrows: Sequence[Arrow]) -> np.ndarray:
        """[arrow, state]: the entries that one agent taking it makes."""
        return np.maximum(self.changes(arrows) @ self.membership, 0)


def draw_flowchart(
    states: tuple[str, ...],
    initial: Sequence[Move],
    moves: Sequence[Move],
    stays: Sequence[Stay],
    offspring: Sequence[Offspring],
    present: Move | None,
    sample: Sampler,
    horizon: int,
) -> Flowchart:
    timed = {state: [stay for stay in stays if stay.source == state] for state in states}
    parts = {
        state: timed_compartments(own, sample, horizon) if own else [Timed("", [])] for state, own in timed.items()
    }
    compartments = [Compartment(state, part.label) for state in states for part in parts[state]]
    entry = {state: [item.state for item in compartments].index(state) for state in states}
    steps = []
    for state in states:
        exits = [move for move in moves if move.source == state]
        spared = fold(call("max", call("-", 1, combine("+", [move.probability for move in exits])), 0))
        for source, part in enumerate(parts[state], start=entry[state]):
            steps += [Arrow(source, entry[move.target], move.probability, move) for move in exits]
            for target, probability in part.exits:
                leaves = isinstance(target, str)
                stay = next(item for item in timed[state] if item.target == target or not leaves)
                place = entry[target] if isinstance(target, str) else entry[state] + target
                steps += [Arrow(source, place, _times(spared, probability), stay)] * (probability != ZERO)
    for draw, rule in enumerate(offspring, start=1):
        source, pool = entry[rule.source], Compartment(rule.source, "in all", pool=True)
        if len(parts[rule.source]) > 1:
            compartments += [pool] * (pool not in compartments)
            source = compartments.index(pool)
        litters = _litters(rule, sample, MAX_LITTER if present is None else MAX_LITTER_WITH_PRESENCE)
        steps += [Arrow(source, entry[rule.target], chance, rule, size, draw) for size, chance in litters]
    start = [Arrow(0, entry[move.target], move.probability, move) for move in initial]
    chart = Flowchart(states, tuple(compartments), tuple(start), tuple(steps))
    return _sharing_parts(chart if present is None else _with_presence(chart, present))


def _sharing_parts(chart: Flowchart) -> Flowchart:
    """Make equal parts of the probabilities one object, so that a walk over them all meets each only once."""
    known: dict[Expr, Expr] = {}

    def shared(expr: Expr) -> Expr:
        if expr not in known:
            known[expr] = Call(expr.function, tuple(map(shared, expr.args))) if isinstance(expr, Call) else expr
        return known[expr]

    return replace(chart, steps=tuple(replace(arrow, probability=shared(arrow.probability)) for arrow in chart.steps))


def _times(one: Expr, other: Expr) -> Expr:
    if ONE in (one, other):
        return other if one == ONE else one
    product = call("*", one, other)
    return fold(product) if isinstance(one, Number) and isinstance(other, Number) else product


def _litters(rule: Offspring, sample: Sampler, most: int) -> list[tuple[int, Expr]]:
    """Each size of litter above 0, with the probability that an agent has one in a step."""
    litters = []
    for size in range(1, most + 1):
        chance = fold(call("exp", rule.number.log_density(Number(float(size)))))
        checked = formula("p if 0 <= p <= 1 else nan", p=rule.probability, nan=Number(np.nan))
        litters += [(size, _times(fold(checked), chance))] * (chance != ZERO)
        if not np.any(sample(rule.number.survival(size)) > TAIL):
            return litters
    raise InputError(
        f"{rule.key}: one agent could have over {most:,} offspring in a step. Narrow number, or its priors."
    )


def _with_presence(chart: Flowchart, present: Move) -> Flowchart:
    """Each step also draws who takes part in the next. Compartment c + n holds the absent agents of c."""
    count, here = len(chart), rewrite(present.probability, _a_step_ahead)
    here = _in_branches("p if 0 <= p <= 1 else nan", here)
    away = _in_branches("1 - p", here)

    def doubled(arrows: Sequence[Arrow], sources: range) -> tuple[Arrow, ...]:
        result = []
        for source in sources:
            own = [arrow for arrow in arrows if arrow.source == source % count]
            if source >= count:
                own = [replace(arrow, probability=fold(rewrite(arrow.probability, _meeting_nobody))) for arrow in own]
            moves = [arrow for arrow in own if not arrow.litter]
            if not chart.compartments[source % count].pool:
                staying = fold(call("max", call("-", 1, combine("+", [move.probability for move in moves])), 0))
                moves.append(Arrow(source, source % count, staying, present))
            for move in moves:
                ends = [(move.target, here), (move.target + count, away)]
                ends = [(end, share) for end, share in ends if end != source and move.probability != ZERO]
                result += [Arrow(source, end, _times(move.probability, share), move.rule) for end, share in ends]
            for birth in (arrow for arrow in own if arrow.litter and arrow.probability != ZERO):
                result += _by_number_absent(replace(birth, source=source), here, away)
        return tuple(result)

    compartments = (*chart.compartments, *(replace(item, present=False) for item in chart.compartments))
    entries = {chart.entry(state) for state in chart.states}
    start = tuple(arrow for arrow in doubled(chart.start, range(count)) if arrow.source in entries)
    return Flowchart(chart.states, compartments, start, doubled(chart.steps, range(2 * count)))


def _by_number_absent(birth: Arrow, here: Expr, away: Expr) -> list[Arrow]:
    """Each of a litter takes part in the next step independently of the rest."""
    arrows = []
    for absent in range(birth.litter + 1):
        share: Expr = Number(float(math.comb(birth.litter, absent)))
        for chance, agents in ((here, birth.litter - absent), (away, absent)):
            share = _times(share, fold(call("**", chance, agents)) if agents else ONE)
        arrows.append(replace(birth, probability=_times(birth.probability, share), absent=absent))
    return arrows


def _in_branches(template: str, p: Expr) -> Expr:
    """A formula in `p`, taken into each branch of an `if`, since a branch is often the same for every agent."""
    if isinstance(p, Call) and p.function == "if":
        return fold(call("if", p.args[0], *(_in_branches(template, branch) for branch in p.args[1:])))
    return fold(formula(template, p=p, nan=Number(np.nan)))


def _a_step_ahead(node: Expr) -> Expr | None:
    return replace(node, shift=1) if isinstance(node, Series) else None


def _meeting_nobody(node: Expr) -> Expr | None:
    return ZERO if isinstance(node, Tally) and node.kind == "nearby" else None
