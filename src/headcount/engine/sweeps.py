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
from dataclasses import dataclass
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from headcount.engine import irmath
from headcount.engine.emit import Emitter
from headcount.engine.irmath import DOUBLE, FLOAT, INT32, INT64, Real, broadcast, constant
from headcount.engine.programs import ProgramSource, largest_parts
from headcount.engine.vector_types import LANES, SINGLES, VECTOR
from headcount.engine.words import WORDS, Generator, StateWord, Variable, count_bits, next_agent, unsigned_max, word
from headcount.model.expressions import Covariate, Expr, Parameter, Tally

PLAIN, TOTALS, TILTED, EACH = range(4)
# Single precision holds this range of odds without losing the chance of staying.
MAX_TILT = 8.0
ROUNDING = 1e-5
_DOUBLES, _SINGLES = VECTOR.machine_type, SINGLES.machine_type
_ARGUMENTS = {
    "values": DOUBLE, "series": DOUBLE, "columns": FLOAT, "terms": _DOUBLES, "input_rows": INT64, "local": _SINGLES,
    "seen": INT32, "words": INT64, "bits": WORDS, "before": WORDS, "stream": WORDS, "tilts": _DOUBLES,
    "edges": _DOUBLES, "result": _DOUBLES, "each": _SINGLES,
}  # fmt: skip


@dataclass(frozen=True)
class SweepSource:
    """`program.outputs[m]` is the probability of `arrows[m]`, a (source, target) pair; sources are adjacent."""

    program: ProgramSource
    arrows: tuple[tuple[int, int], ...]
    planes: int
    kind: int

    def __call__(self, module: ir.Module, name: str) -> None:
        kinds = [*(kind.as_pointer() for kind in _ARGUMENTS.values()), INT64]
        _Sweep(self, ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)).write()


def local_inputs(program: ProgramSource) -> list[Tally]:
    """The inputs that differ between agents."""
    return [leaf for leaf in program.inputs if isinstance(leaf, Tally) and leaf.kind == "nearby"]


class _Sweep:
    """Adds to `edges`, from the stage's first. `result[0]` is the log weight; `result[1]` is 0 in a sound lane.

    Otherwise it is 1 after a draw, and 1 + the stage's faulty source after `totals`.
    """

    def __init__(self, source: SweepSource, function: ir.Function) -> None:
        self.source, self.program, self.builder = source, source.program, ir.IRBuilder(function.append_basic_block())
        self.args, self.word_count = dict(zip(_ARGUMENTS, function.args, strict=False)), function.args[-1]
        self.exits: dict[int, list[int]] = {}
        for move, (state, _) in enumerate(source.arrows):
            self.exits.setdefault(state, []).append(move)
        self.zero, self.zeros = (Real(self.builder, constant(kind, 0.0)) for kind in (_SINGLES, _DOUBLES))

    def place(self, array: str, index: Any = 0, size: int = 1, offset: int = 0) -> ir.Value:
        index = INT64(index) if isinstance(index, int) else index
        return self.builder.gep(
            self.args[array], [self.builder.add(self.builder.mul(index, INT64(size)), INT64(offset))]
        )

    def load(self, array: str, index: Any = 0, size: int = 1, offset: int = 0) -> ir.Value:
        return self.builder.load(self.place(array, index, size, offset), align=4)

    def add_to_edge(self, of_class: ir.Value, move: int, amount: Real) -> None:
        place = self.place("edges", of_class, len(self.source.arrows), move)
        self.builder.store((amount + amount.wrap(self.builder.load(place, align=4))).value, place, align=4)

    def write(self) -> None:
        builder, drawing = self.builder, self.source.kind in (PLAIN, TILTED)
        self.shared = self._shared_parts()
        self.log_weight, self.fault = Variable(builder, self.zeros), Variable(builder, self.zeros)
        self.worst, self.generator = Variable(builder, word(0)), Generator(builder, self.args["stream"])
        with cgutils.for_range(builder, self.word_count) as loop:
            of_class, first, length = (self.load("words", loop.index, 3, field) for field in range(3))
            states = StateWord(builder, self.args["bits"], loop.index, length, self.source.planes)
            (self._draw_word if drawing else self._total_word)(states, of_class, first, builder.add(first, length))
        if drawing:
            self.generator.save()
            # Read as unsigned whole numbers, negative floats and NaN lie above 1 too.
            limit = word(struct.unpack("i", struct.pack("f", 1 + ROUNDING))[0])
            self.fault.set(self.zeros.unless(builder.icmp_unsigned(">", self.worst.get(), limit), 1.0))
        for row, variable in enumerate((self.log_weight, self.fault)):
            builder.store(variable.get().value, self.place("result", row), align=4)
        builder.ret_void()

    def _shared_parts(self) -> dict[Expr, ir.Value]:
        program, local = self.program, local_inputs(self.program)

        def leaf(expr: Expr) -> ir.Value | None:
            if expr in program.inputs:
                return self.load("terms", self.load("input_rows", program.inputs.index(expr)))
            if expr in program.series:
                return broadcast(self.builder, self.load("series", program.series.index(expr)), LANES)
            if isinstance(expr, Parameter):
                return broadcast(self.builder, self.load("values", program.parameters.index(expr.name)), LANES)
            return None

        emit = Emitter(self.builder, _DOUBLES, leaf)
        parts = largest_parts(program.outputs, lambda node: not isinstance(node, Covariate) and node not in local)
        return {part: emit(part).single().value for part in parts}

    def _chances(self, agent: ir.Value) -> list[Real]:
        columns, local = self.program.columns, local_inputs(self.program)

        def leaf(expr: Expr) -> ir.Value | None:
            if expr in columns:
                return broadcast(self.builder, self.load("columns", agent, len(columns), columns.index(expr)), LANES)
            if expr in local:
                return self.load(
                    "local", self.builder.zext(self.load("seen", agent), INT64), len(local), local.index(expr)
                )
            return self.shared.get(expr)

        return list(map(Emitter(self.builder, _SINGLES, leaf), self.program.outputs))

    def _by_state(self, at_risk: dict[int, ir.Value], slot: int, values: list[Real], otherwise: Real) -> Real:
        """In each lane, the value for exit number `slot` of the state that the agent is in."""
        choices = [(state, values[moves[slot]]) for state, moves in self.exits.items() if slot < len(moves)]
        if len(choices) == 2**self.source.planes:
            otherwise = choices.pop(0)[1]
        return reduce(lambda rest, choice: rest.unless(at_risk[choice[0]], choice[1]), choices, otherwise)

    def _draw_word(self, states: StateWord, of_class: ir.Value, first: ir.Value, last: ir.Value) -> None:
        builder, tilted, arrows = self.builder, self.source.kind == TILTED, self.source.arrows
        readers = {state: states.reader(state) for state in self.exits}
        # taken[j]: the agents who took one of their first j + 1 exits.
        taken = [Variable(builder, word(0)) for _ in range(max(map(len, self.exits.values()), default=0))]
        tilts = [self.zeros.wrap(self.load("tilts", of_class, len(arrows), m)) for m in range(len(arrows) * tilted)]
        odds = [irmath.exp_moderate(tilt.at_least(-MAX_TILT).at_most(MAX_TILT)).single() for tilt in tilts]
        product = Variable(builder, self.zeros + 1.0)
        with cgutils.for_range_slice(builder, first, last, INT64(1)) as (agent, _):
            at_risk, chances = (
                {state: next_agent(builder, reader) for state, reader in readers.items()},
                self._chances(agent),
            )
            mine = [self._by_state(at_risk, slot, chances, self.zero) for slot in range(len(taken))]
            for chance in [*mine, *([sum(mine[1:], mine[0])] if len(mine) > 1 else [])]:
                self.worst.set(unsigned_max(builder, self.worst.get(), chance.bits()))
            uniform = self.generator.uniform()
            if tilted and mine:
                factors = [self._by_state(at_risk, slot, odds, self.zero + 1.0) for slot in range(len(taken))]
                excess = reduce(Real.__add__, (p * (factor - 1.0) for p, factor in zip(mine, factors, strict=True)))
                product.set(product.get().times_plus(excess.double(), product.get()))
                uniform, mine = uniform.times_plus(excess, uniform), list(map(Real.__mul__, mine, factors))
            for slot, variable in enumerate(taken):
                moved = builder.sext(uniform.test("<", sum(mine[1 : slot + 1], mine[0])), WORDS)
                variable.set(builder.sub(builder.add(variable.get(), variable.get()), moved))
        moves = []
        for move, (state, target) in enumerate(arrows):
            slot = self.exits[state].index(move)
            agents = builder.and_(taken[slot].get(), states.in_state(state))
            agents = builder.and_(agents, builder.not_(taken[slot - 1].get())) if slot else agents
            moves.append((agents, state, target))
            flow = count_bits(builder, agents)
            self.add_to_edge(of_class, move, flow)
            if tilted:
                self.log_weight.set(self.log_weight.get() - flow * irmath.log_positive(odds[move].double()))
        if tilted:
            self.log_weight.set(self.log_weight.get() + irmath.log_positive(product.get()))
        states.move(moves, self.args["before"])

    def _total_word(self, states: StateWord, of_class: ir.Value, first: ir.Value, last: ir.Value) -> None:
        builder = self.builder
        readers = {state: states.reader(state) for state in self.exits}
        totals = [Variable(builder, self.zero) for _ in self.source.arrows]
        wrong = {state: Variable(builder, word(0)) for state in self.exits}
        with cgutils.for_range_slice(builder, first, last, INT64(1)) as (agent, _):
            chances = self._chances(agent)
            for state, moves in self.exits.items():
                at_risk, leaving = next_agent(builder, readers[state]), self.zero
                for move in moves:
                    mine = self.zero.unless(at_risk, chances[move])
                    leaving += mine
                    sound = builder.and_(mine.test(">=", 0.0), leaving.test("<=", 1 + ROUNDING))
                    wrong[state].set(builder.or_(wrong[state].get(), builder.sext(builder.not_(sound), WORDS)))
                    totals[move].set(totals[move].get() + mine)
                    if self.source.kind == EACH:
                        kept = (self.zero - 1.0).unless(at_risk, self.zero.unless(sound, mine.at_most(1.0)))
                        builder.store(kept.value, self.place("each", agent, len(totals), move), align=4)
        for move, total in enumerate(totals):
            self.add_to_edge(of_class, move, total.get().double())
        first_source = builder.sitofp(builder.mul(of_class, INT64(len(wrong))), DOUBLE)
        for position, flags in enumerate(wrong.values(), start=1):
            mark = self.zeros.wrap(broadcast(builder, first_source, LANES)) + position
            self.fault.set(self.fault.get().unless(builder.icmp_signed("!=", flags.get(), word(0)), mark))
