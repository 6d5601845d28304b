"""Sweeps: generated loops that take every agent through one step, with a particle in each lane.

Agents' own probabilities are in single precision; whatever is shared between agents, and every weight, is
in double. One generator writes all four kinds:

    plain    draw each agent's move
    tilted   the same with each edge's odds multiplied by exp(tilt), and the log weight that this costs
    totals   no draw: add up each edge's probabilities, and find the source of any that make no sense
    each     as `totals`, and keep every agent's probability of every move, or -1 where it is not at risk
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

from llvmlite import ir

from headcount.engine.agents.patterns import Blank, Exits
from headcount.engine.agents.visits import Visit, Visitor
from headcount.engine.agents.words import (
    AGENTS_PER_WORD,
    WORDS,
    Generator,
    StateWord,
    Variable,
    any_bit,
    count_bits,
    each_bit,
    in_any_lane,
    next_agent,
    unsigned_max,
    word,
)
from headcount.engine.compiler import irmath
from headcount.engine.compiler.calls import Count, DoubleRows, Doubles, FloatRows, Floats, IntRows, Ints, Longs, declare
from headcount.engine.compiler.emit import Emitter
from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import DOUBLE, INT32, INT64, Real, broadcast, constant
from headcount.engine.compiler.programs import ProgramSource, largest_parts
from headcount.engine.compiler.vector_types import LANES, SINGLES, VECTOR
from headcount.engine.system import OUTGROWN
from headcount.model.formulas.expressions import Covariate, Expr, Parameter
from headcount.model.room import TOO_SHORT

KINDS = PLAIN, TOTALS, TILTED, EACH = range(4)
# Single precision holds this range of odds without losing the chance of staying.
MAX_TILT = 8.0
# Single-precision probabilities that sum to 1 on paper may pass it by this much: about a hundred units in the last
# place.
ROUNDING = 1e-5
# With more sources than this, a word's agents are taken one compartment at a time.
FEW_SOURCES = 4
_ONE_AND_ROUNDING, _TOO_SHORT = struct.unpack("ii", struct.pack("ff", 1 + ROUNDING, TOO_SHORT))
_DOUBLES, _SINGLES = VECTOR.machine_type, SINGLES.machine_type


class SweepArguments(NamedTuple):
    """Each is the array of that name in `Workspace`, `Agents` or `AgentLayout`. `tilts` and `edges` are the stage's."""

    parameters: Doubles
    series: Doubles
    columns: Floats
    terms: DoubleRows
    input_rows: Longs
    local: FloatRows
    seen: Ints
    words: Longs
    bits: IntRows
    before: IntRows
    stream: IntRows
    tilts: DoubleRows
    edges: DoubleRows
    result: DoubleRows
    each: FloatRows
    word_count: Count


@dataclass(frozen=True)
class SweepSource:
    """`program.formulas[m]` is the probability of `arrows[m]`, a (source, target) pair; sources are adjacent."""

    program: ProgramSource
    arrows: tuple[tuple[int, int], ...]
    planes: int
    kind: int
    # The inputs that differ between agents.
    local: tuple[Expr, ...]
    # Whether the lanes hold different agents of one run, and so `columns` holds vectors.
    across: bool
    # Whether a word's agents are taken one compartment at a time.
    many: bool

    def __call__(self, module: ir.Module, name: str) -> None:
        _Sweep(self, *declare(module, name, SweepArguments)).write()


def _whole(number: Any) -> ir.Value:
    return INT64(number) if isinstance(number, int) else number


class _Sweep:
    """Adds to `edges`, from the stage's first. `result[0]` is the log weight; `result[1]` is 0 in a sound lane.

    Otherwise it is 1 + the stage's faulty source; or -1 if several sources were drawn together; or `OUTGROWN`.
    """

    def __init__(self, source: SweepSource, builder: ir.IRBuilder, args: SweepArguments) -> None:
        self.source, self.program, self.builder, self.args = source, source.program, builder, args
        self.flips = [state ^ target for state, target in source.arrows]
        self.exits: Exits = {}
        for move, (state, _) in enumerate(source.arrows):
            self.exits.setdefault(state, []).append(move)
        self.zero, self.zeros = (Real(self.builder, constant(kind, 0.0)) for kind in (_SINGLES, _DOUBLES))

    def place(self, array: ir.Value, index: Any = 0, size: int = 1, offset: Any = 0) -> ir.Value:
        first = self.builder.mul(_whole(index), INT64(size))
        return self.builder.gep(array, [self.builder.add(first, _whole(offset))])

    def load(self, array: ir.Value, index: Any = 0, size: int = 1, offset: Any = 0) -> ir.Value:
        return self.builder.load(self.place(array, index, size, offset), align=4)

    def add_to_edge(self, move: Any, amount: Real) -> None:
        place = self.place(self.args.edges, self.of_class, len(self.source.arrows), move)
        self.builder.store((amount + amount.wrap(self.builder.load(place, align=4))).value, place, align=4)

    def write(self) -> None:
        builder, drawing = self.builder, self.source.kind in (PLAIN, TILTED)
        self.shared = self._shared_parts()
        self.log_weight, self.fault = Variable(builder, self.zeros), Variable(builder, self.zeros)
        self.generator = Generator(builder, self.args.stream)
        many = self.source.many
        visitor = Visitor(builder, self.program, self.exits, self.flips, self.shared) if many else None
        with cgutils.for_range(builder, self.args.word_count) as loop:
            self.of_class, self.first, length = (self.load(self.args.words, loop.index, 3, field) for field in range(3))
            self.last = builder.add(self.first, length)
            self.states = StateWord(builder, self.args.bits, loop.index, length, self.source.planes)
            for visit in visitor.each_pattern(self.states) if visitor else [self._all_together()]:
                (self._draw if drawing else self._total)(visit)
            if drawing:
                self.states.store(None if many else self.args.before)
        if drawing:
            self.generator.save()
        for row, variable in enumerate((self.log_weight, self.fault)):
            builder.store(variable.get().value, self.place(self.args.result, row), align=4)
        builder.ret_void()

    def _all_together(self) -> Visit:
        chances, flips = dict(enumerate(self.program.formulas)), dict(enumerate(self.flips))
        within = {state: self.states.in_state(state) for state in self.exits}
        places = {state: place for place, state in enumerate(self.exits)}
        return Visit(self.exits, chances, {move: move for move in chances}, flips, within, places, {}, sparse=False)

    def _shared_parts(self) -> dict[Expr, ir.Value]:
        program, local = self.program, self.source.local

        def leaf(expr: Expr) -> ir.Value | None:
            if expr in program.inputs:
                return self.load(self.args.terms, self.load(self.args.input_rows, program.inputs.index(expr)))
            if expr in program.series:
                return broadcast(self.builder, self.load(self.args.series, program.series.index(expr)), LANES)
            if isinstance(expr, Parameter):
                return broadcast(
                    self.builder, self.load(self.args.parameters, program.parameters.index(expr.name)), LANES
                )
            return None

        emit = Emitter(self.builder, _DOUBLES, leaf)
        parts = largest_parts(program.formulas, lambda node: not isinstance(node, Covariate) and node not in local)
        return {part: emit(part).single().value for part in parts}

    def _column(self, agent: ir.Value, index: Any) -> ir.Value:
        width = len(self.program.columns)
        if not self.source.across:
            return broadcast(self.builder, self.load(self.args.columns, agent, width, index), LANES)
        place = self.builder.bitcast(self.place(self.args.columns, agent, width * LANES), _SINGLES.as_pointer())
        place = self.builder.gep(place, [_whole(index)])
        irmath.prefetch(self.builder, self.builder.gep(place, [INT64(2 * AGENTS_PER_WORD * width)]))
        return self.builder.load(place, align=4)

    def _chances(self, agent: ir.Value, visit: Visit) -> dict[int, Real]:
        columns, local = self.program.columns, self.source.local

        def leaf(expr: Expr) -> ir.Value | None:
            if isinstance(expr, Blank):
                return self._column(agent, visit.blanks[expr]) if expr.parts[0] in columns else visit.blanks[expr]
            if expr in columns:
                return self._column(agent, columns.index(expr))
            if expr in local:
                return self.load(
                    self.args.local,
                    self.builder.zext(self.load(self.args.seen, agent), INT64),
                    len(local),
                    local.index(expr),
                )
            return self.shared.get(expr)

        emit = Emitter(self.builder, _SINGLES, leaf)
        return {move: emit(chance) for move, chance in visit.chances.items()}

    @contextmanager
    def _each_agent(self, visit: Visit) -> Iterator[tuple[ir.Value, dict[int, ir.Value], Any]]:
        """Yields an agent, the lanes in which it is in each source, and on a sparse visit its bit."""
        builder = self.builder
        if not visit.sparse:
            readers = {state: self.states.reader(state) for state in visit.exits}
            with cgutils.for_range_slice(builder, self.first, self.last, INT64(1)) as (agent, _):
                yield agent, {state: next_agent(builder, reader) for state, reader in readers.items()}, None
            return
        ((state, within),) = visit.within.items()
        with each_bit(builder, in_any_lane(builder, within)) as position:
            bit = builder.and_(within, broadcast(builder, builder.shl(INT32(1), position), LANES))
            agent = builder.sub(builder.sub(self.last, INT64(1)), builder.zext(position, INT64))
            yield agent, {state: builder.icmp_unsigned("!=", bit, word(0))}, bit

    def _by_state(
        self, exits: Exits, at_risk: dict[int, ir.Value], slot: int, values: dict[int, Real], otherwise: Real
    ) -> Real:
        """In each lane, the value for exit number `slot` of the state that the agent is in."""
        choices = [(state, values[moves[slot]]) for state, moves in exits.items() if slot < len(moves)]
        if len(choices) == 2**self.source.planes:
            otherwise = choices.pop(0)[1]
        return reduce(lambda rest, choice: rest.unless(at_risk[choice[0]], choice[1]), choices, otherwise)

    def _mark(self, wrong: ir.Value, place: Any) -> None:
        """`place` is that of the faulty source, or None if it is not known."""
        builder, mark = self.builder, self.zeros - 1.0
        if place is not None:
            first = builder.add(builder.mul(self.of_class, INT64(len(self.exits))), INT64(1))
            number = builder.add(first, _whole(place))
            mark = mark.wrap(broadcast(builder, builder.sitofp(number, DOUBLE), LANES))
        self.fault.set(self.fault.get().unless(wrong, mark))

    def _odds(self, move: Any) -> Real:
        tilt = self.zeros.wrap(self.load(self.args.tilts, self.of_class, len(self.source.arrows), move))
        return irmath.exp_moderate(tilt.at_least(-MAX_TILT).at_most(MAX_TILT)).single()

    def _draw(self, visit: Visit) -> None:
        builder, exits, tilted = self.builder, visit.exits, self.source.kind == TILTED
        # taken[j]: the agents who took one of their first j + 1 exits.
        taken = [Variable(builder, word(0)) for _ in range(max(map(len, exits.values()), default=0))]
        odds = {move: self._odds(number) for move, number in visit.numbers.items() if tilted}
        product, worst = Variable(builder, self.zeros + 1.0), Variable(builder, word(0))
        with self._each_agent(visit) as (agent, at_risk, bit):
            chances = self._chances(agent, visit)
            # Adding 0 turns -0, which a product of clipped terms can give, into 0.
            mine = [self._by_state(exits, at_risk, slot, chances, self.zero) for slot in range(len(taken))]
            mine = [chance + 0.0 for chance in mine] if visit.sparse else mine
            for chance in [*mine, *([sum(mine[1:], mine[0])] if len(mine) > 1 else [])]:
                worst.set(unsigned_max(builder, worst.get(), chance.bits()))
            uniform = self.generator.uniform()
            if tilted and mine:
                factors = [self._by_state(exits, at_risk, slot, odds, self.zero + 1.0) for slot in range(len(taken))]
                excess = reduce(Real.__add__, (p * (factor - 1.0) for p, factor in zip(mine, factors, strict=True)))
                product.set(product.get().times_plus(excess.double(), product.get()))
                uniform, mine = uniform.times_plus(excess, uniform), list(map(Real.__mul__, mine, factors))
            for variable, threshold in zip(taken, accumulate(mine), strict=True):
                moved, so_far = builder.sext(uniform.test("<", threshold), WORDS), variable.get()
                variable.set(
                    builder.or_(so_far, builder.and_(moved, bit))
                    if bit
                    else builder.sub(builder.add(so_far, so_far), moved)
                )
        # Read as unsigned whole numbers, negative floats and NaN lie above 1 too.
        wrong = builder.icmp_unsigned(">", worst.get(), word(_ONE_AND_ROUNDING))
        self._mark(wrong, visit.places[next(iter(exits))] if visit.sparse else None)
        self.fault.set(self.fault.get().unless(builder.icmp_unsigned("==", worst.get(), word(_TOO_SHORT)), OUTGROWN))
        self._move(visit, [variable.get() for variable in taken], odds)
        if tilted:
            self.log_weight.set(self.log_weight.get() + irmath.log_positive(product.get()))

    def _move(self, visit: Visit, taken: list[ir.Value], odds: dict[int, Real]) -> None:
        builder = self.builder
        for state, moves in visit.exits.items():
            for slot, move in enumerate(moves):
                agents = builder.and_(taken[slot], visit.within[state])
                agents = builder.and_(agents, builder.not_(taken[slot - 1])) if slot else agents
                with builder.if_then(any_bit(builder, agents)) if visit.sparse else nullcontext():
                    self.states.move(agents, visit.flips[move])
                    flow = count_bits(builder, agents)
                    self.add_to_edge(visit.numbers[move], flow)
                    if odds:
                        self.log_weight.set(self.log_weight.get() - flow * irmath.log_positive(odds[move].double()))

    def _total(self, visit: Visit) -> None:
        builder, exits, moves_in_all = self.builder, visit.exits, len(self.source.arrows)
        totals = {move: Variable(builder, self.zero) for moves in exits.values() for move in moves}
        wrong = {state: Variable(builder, word(0)) for state in exits}
        with self._each_agent(visit) as (agent, at_risk, _):
            chances = self._chances(agent, visit)
            for state, moves in exits.items():
                leaving = self.zero
                for move in moves:
                    mine = self.zero.unless(at_risk[state], chances[move])
                    leaving += mine
                    sound = builder.and_(mine.test(">=", 0.0), leaving.test("<=", 1 + ROUNDING))
                    wrong[state].set(builder.or_(wrong[state].get(), builder.sext(builder.not_(sound), WORDS)))
                    totals[move].set(totals[move].get() + mine)
                    if self.source.kind == EACH:
                        kept = (self.zero - 1.0).unless(at_risk[state], self.zero.unless(sound, mine.at_most(1.0)))
                        builder.store(
                            kept.value, self.place(self.args.each, agent, moves_in_all, visit.numbers[move]), align=4
                        )
        for move, total in totals.items():
            self.add_to_edge(visit.numbers[move], total.get().double())
        for state, flags in wrong.items():
            self._mark(builder.icmp_signed("!=", flags.get(), word(0)), visit.places[state])
