"""Every rule of a model as one kind of thing: an arrow that agents in a compartment take with some probability.

A state is one compartment, or several if it has stays; `present` doubles them. Offspring are arrows that
leave their source as it is: one for each kind of litter, then those of the newborn. The engine, the guide and the
exact recursion know nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from headcount.model.formulas.evaluate import fold, times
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
from headcount.model.litters import Litter, litters_of
from headcount.model.room import Room
from headcount.model.rules import Move, Offspring
from headcount.model.stays import Stay, Timed, timed_compartments
from headcount.model.totals import entries


@dataclass(frozen=True)
class Compartment:
    """A `pool` holds no agents of its own: it is the sum of its state's others, and offspring are drawn from it."""

    state: str
    label: str = ""
    present: bool = True
    pool: bool = False


@dataclass(frozen=True)
class Arrow:
    """Moves with the same `source` exclude each other. So do the litters of one `draw`, which numbers their rule.

    The flow on a `litter` is the parents who have one. The flow on a `birth` is the newborn who join its target,
    and its probability is their share of all the newborn.
    """

    source: int
    target: int
    probability: Expr
    rule: Move | Stay | Offspring | None
    draw: int = 0
    litter: Litter | None = None
    birth: bool = False

    @property
    def moves(self) -> bool:
        return self.litter is None and not self.birth

    def rewritten(self, change: Callable[[Expr], Expr]) -> Arrow:
        litter = self.litter and Litter(self.litter.number, change(self.litter.mean), change(self.litter.dispersion))
        return replace(self, probability=change(self.probability), litter=litter)


@dataclass(frozen=True, eq=False)
class Flowchart:
    states: tuple[str, ...]
    compartments: tuple[Compartment, ...]
    start: tuple[Arrow, ...]
    steps: tuple[Arrow, ...]
    # Whether one of its tables has a guard, and the compartments at which a stay's table is cut.
    guarded: bool = False
    cuts: tuple[int, ...] = ()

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
        return self.pooled(np.eye(1, len(self)))[0]

    def changes(self, arrows: Sequence[Arrow]) -> np.ndarray:
        """[arrow, compartment]: what one agent taking it adds."""
        changes = np.zeros((len(arrows), len(self)))
        for row, arrow in zip(changes, arrows, strict=True):
            row[arrow.target] += arrow.litter is None
            row[arrow.source] -= arrow.moves
        return self.pooled(changes)

    def pooled(self, agents: np.ndarray) -> np.ndarray:
        """Fill in the pools' columns."""
        for index, item in enumerate(self.compartments):
            if item.pool:
                parts = [part for part in self.within(item.state) if self.compartments[part].present == item.present]
                agents[..., index] = agents[..., parts].sum(axis=-1)
        return agents

    @cached_property
    def step_names(self) -> list[Hashable]:
        """For each arrow of a step, what tells it from the rest in every flowchart of its model, whatever the room."""
        names: list[Hashable] = []
        for arrow in self.steps:
            source, target = self.compartments[arrow.source], self.compartments[arrow.target]
            names.append((source, target, arrow.rule and arrow.rule.key, arrow.litter and arrow.litter.number))
        return names

    def places_in(self, larger: Flowchart, taken: Sequence[int] = ()) -> tuple[list[int], list[int]]:
        """Where its compartments and these of its arrows are in a flowchart of the same model with more of them."""
        compartments = {key: at for at, key in enumerate(larger.compartments)}
        arrows = {key: at for at, key in enumerate(larger.step_names)}
        return [compartments[key] for key in self.compartments], [arrows[self.step_names[at]] for at in taken]

    @cached_property
    def step_changes(self) -> np.ndarray:
        return self.changes(self.steps)

    @cached_property
    def step_entries(self) -> np.ndarray:
        """[arrow, state]: the entries that one agent taking it makes."""
        return entries(self.step_changes @ self.membership)


def draw_flowchart(
    states: tuple[str, ...],
    initial: Sequence[Move],
    moves: Sequence[Move],
    stays: Sequence[Stay],
    offspring: Sequence[Offspring],
    present: Move | None,
    room: Room,
) -> Flowchart:
    timed = {state: [stay for stay in stays if stay.source == state] for state in states}
    tables = {state: timed_compartments(own, room) if own else ([Timed("", [])], ZERO) for state, own in timed.items()}
    parts = {state: table for state, (table, _) in tables.items()}
    compartments = [Compartment(state, part.label) for state in states for part in parts[state]]
    entry = {state: [item.state for item in compartments].index(state) for state in states}
    steps, guards = [], {(entry[state], 0): watch for state, (_, watch) in tables.items()}
    for state in states:
        exits = [move for move in moves if move.source == state]
        spared = fold(call("max", call("-", 1, combine("+", [move.probability for move in exits])), 0))
        for source, part in enumerate(parts[state], start=entry[state]):
            steps += [Arrow(source, entry[move.target], move.probability, move) for move in exits]
            for target, probability in part.exits:
                leaves = isinstance(target, str)
                stay = next(item for item in timed[state] if item.target == target or not leaves)
                place = entry[target] if isinstance(target, str) else entry[state] + target
                steps += [Arrow(source, place, times(spared, probability), stay)] * (probability != ZERO)
    for draw, rule in enumerate(offspring, start=1):
        source, pool = entry[rule.source], Compartment(rule.source, "in all", pool=True)
        if len(parts[rule.source]) > 1:
            compartments += [pool] * (pool not in compartments)
            source = compartments.index(pool)
        litters, guards[source, draw] = litters_of(rule, room)
        steps += [Arrow(source, entry[rule.target], chance, rule, draw, litter) for litter, chance in litters]
        steps.append(Arrow(source, entry[rule.target], ONE, rule, draw, birth=True))
    start = [Arrow(0, entry[move.target], move.probability, move) for move in initial]
    chart = Flowchart(states, tuple(compartments), tuple(start), tuple(steps))
    cuts = [entry[state] + len(parts[state]) - 1 for state in states if parts[state][-1].cut]
    if present is not None:
        cuts += [cut + len(chart) for cut in cuts]
        guards |= {(source + len(chart), draw): _alone(watch) for (source, draw), watch in guards.items()}
        chart = _with_presence(chart, present)
    return _sharing_parts(_guarded(replace(chart, cuts=tuple(cuts)), guards))


def _guarded(chart: Flowchart, guards: dict[tuple[int, int], Expr]) -> Flowchart:
    """A table's guard, where it is not 0, takes the place of the first probability that its agents face."""
    steps, guarded = [], any(watch != ZERO for watch in guards.values())
    for arrow in chart.steps:
        watch = guards.pop((arrow.source, arrow.draw), ZERO)
        probability = arrow.probability if watch == ZERO else call("if", watch, watch, arrow.probability)
        steps.append(replace(arrow, probability=probability))
    return replace(chart, steps=tuple(steps), guarded=guarded)


def _sharing_parts(chart: Flowchart) -> Flowchart:
    """Make equal parts of the probabilities one object, so that a walk over them all meets each only once."""
    known: dict[Expr, Expr] = {}

    def shared(expr: Expr) -> Expr:
        if expr not in known:
            known[expr] = Call(expr.function, tuple(map(shared, expr.args))) if isinstance(expr, Call) else expr
        return known[expr]

    return replace(chart, steps=tuple(replace(arrow, probability=shared(arrow.probability)) for arrow in chart.steps))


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
                own = [arrow.rewritten(_alone) for arrow in own]
            moves = [arrow for arrow in own if arrow.moves]
            if not chart.compartments[source % count].pool:
                staying = fold(call("max", call("-", 1, combine("+", [move.probability for move in moves])), 0))
                moves.append(Arrow(source, source % count, staying, present))
            for move in moves:
                ends = [(move.target, here), (move.target + count, away)]
                ends = [(end, share) for end, share in ends if end != source and move.probability != ZERO]
                result += [Arrow(source, end, times(move.probability, share), move.rule) for end, share in ends]
            for arrow in (arrow for arrow in own if not arrow.moves):
                ends = [(arrow.target, here), (arrow.target + count, away)]
                ends = ends if arrow.birth else [(arrow.target, arrow.probability)]
                result += [replace(arrow, source=source, target=end, probability=share) for end, share in ends]
        return tuple(result)

    compartments = (*chart.compartments, *(replace(item, present=False) for item in chart.compartments))
    firsts = {chart.entry(state) for state in chart.states}
    start = tuple(arrow for arrow in doubled(chart.start, range(count)) if arrow.source in firsts)
    return Flowchart(chart.states, compartments, start, doubled(chart.steps, range(2 * count)))


def _in_branches(template: str, p: Expr) -> Expr:
    """A formula in `p`, taken into each branch of an `if`, since a branch is often the same for every agent."""
    if isinstance(p, Call) and p.function == "if":
        return fold(call("if", p.args[0], *(_in_branches(template, branch) for branch in p.args[1:])))
    return fold(formula(template, p=p, nan=Number(np.nan)))


def _a_step_ahead(node: Expr) -> Expr | None:
    return replace(node, shift=1) if isinstance(node, Series) else None


def _alone(expr: Expr) -> Expr:
    """As it is for an agent who meets nobody."""
    return fold(rewrite(expr, lambda node: ZERO if isinstance(node, Tally) and node.kind == "nearby" else None))
