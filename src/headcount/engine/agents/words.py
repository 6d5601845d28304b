"""Vectors of 32-bit words under construction: agents' states as bits, and a generator in each lane."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir

from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import INT32, Real, broadcast, constant, declare
from headcount.engine.compiler.vector_types import LANES, SINGLES, VECTOR

WORDS = ir.VectorType(INT32, LANES)
AGENTS_PER_WORD = 32


class Variable:
    """A value that changes as a loop goes round. LLVM keeps it in a register."""

    def __init__(self, builder: ir.IRBuilder, first: Any) -> None:
        self._builder, self._real = builder, isinstance(first, Real)
        self._slot = cgutils.alloca_once(builder, first.type)
        self.set(first)

    def get(self) -> Any:
        value = self._builder.load(self._slot)
        return Real(self._builder, value) if self._real else value

    def set(self, value: Any) -> None:
        self._builder.store(value.value if self._real else value, self._slot)


def word(value: int) -> ir.Constant:
    return constant(WORDS, value)


def count_bits(builder: ir.IRBuilder, words: ir.Value) -> Real:
    counts = builder.call(declare(builder, f"llvm.ctpop.v{LANES}i32", WORDS, [WORDS]), [words])
    return Real(builder, builder.sitofp(counts, VECTOR.machine_type))


def unsigned_max(builder: ir.IRBuilder, one: ir.Value, other: ir.Value) -> ir.Value:
    return builder.call(declare(builder, f"llvm.umax.v{LANES}i32", WORDS, [WORDS, WORDS]), [one, other])


def in_any_lane(builder: ir.IRBuilder, words: ir.Value) -> ir.Value:
    return builder.call(declare(builder, f"llvm.vector.reduce.or.v{LANES}i32", INT32, [WORDS]), [words])


def any_bit(builder: ir.IRBuilder, words: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", in_any_lane(builder, words), INT32(0))


@contextmanager
def each_bit(builder: ir.IRBuilder, bits: ir.Value) -> Iterator[ir.Value]:
    """Loop over the positions of the bits that are set, from the highest. There must be at least one."""
    left, body, end = Variable(builder, bits), builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    position = builder.xor(builder.ctlz(left.get(), ir.IntType(1)(1)), INT32(31))
    yield position
    left.set(builder.xor(left.get(), builder.shl(INT32(1), position)))
    builder.cbranch(builder.icmp_unsigned("!=", left.get(), INT32(0)), body, end)
    builder.position_at_end(end)


class StateWord:
    """The states of up to 32 agents in each lane: plane b holds bit b of each one's state, the last agent lowest."""

    def __init__(self, builder: ir.IRBuilder, bits: ir.Value, number: ir.Value, length: ir.Value, planes: int) -> None:
        self._builder = builder
        first = builder.mul(number, number.type(planes))
        self._bits, self._rows = bits, [builder.add(first, number.type(plane)) for plane in range(planes)]
        self._planes = [builder.load(builder.gep(bits, [row]), align=4) for row in self._rows]
        self._after = [Variable(builder, plane) for plane in self._planes]
        self._unused = broadcast(builder, builder.sub(INT32(AGENTS_PER_WORD), builder.trunc(length, INT32)), LANES)

    @property
    def most(self) -> int:
        """How many states the planes can tell apart."""
        return 2 ** len(self._planes)

    def everyone(self) -> ir.Value:
        return self._builder.lshr(word(-1), self._unused)

    def first_compartment(self, agents: ir.Value) -> tuple[ir.Value, ir.Value]:
        """The state of one of these agents, of whom there must be some, and a bit for each of them who shares it."""
        builder, nonzero = self._builder, ir.IntType(1)(1)
        lanes = builder.bitcast(builder.icmp_unsigned("!=", agents, word(0)), ir.IntType(LANES))
        lane = builder.cttz(builder.zext(lanes, INT32), nonzero)
        position, state = builder.cttz(builder.extract_element(agents, lane), nonzero), INT32(0)
        for bit, (row, plane) in enumerate(zip(self._rows, self._planes, strict=True)):
            in_lanes = builder.bitcast(builder.gep(self._bits, [row]), INT32.as_pointer())
            own = builder.and_(builder.lshr(builder.load(builder.gep(in_lanes, [lane])), position), INT32(1))
            state = builder.or_(state, builder.shl(own, INT32(bit)))
            agents = builder.and_(agents, builder.xor(plane, broadcast(builder, builder.sub(own, INT32(1)), LANES)))
        return state, agents

    def in_state(self, state: int) -> ir.Value:
        """A bit for each agent in the compartment."""
        builder = self._builder
        found = self.everyone()
        for bit, plane in enumerate(self._planes):
            found = builder.and_(found, plane if state >> bit & 1 else builder.not_(plane))
        return found

    def reader(self, *states: int) -> Variable:
        """For `next_agent`, of those in any of these compartments: the first agent's bit is the sign."""
        return Variable(
            self._builder, self._builder.shl(reduce(self._builder.or_, map(self.in_state, states)), self._unused)
        )

    def move(self, agents: ir.Value, flips: int | ir.Value) -> None:
        """Flip these bits of their states."""
        builder = self._builder
        for bit, plane in enumerate(self._after):
            if not isinstance(flips, int):
                flipped = builder.neg(builder.and_(builder.lshr(builder.trunc(flips, INT32), INT32(bit)), INT32(1)))
                plane.set(builder.xor(plane.get(), builder.and_(agents, broadcast(builder, flipped, LANES))))
            elif flips >> bit & 1:
                plane.set(builder.xor(plane.get(), agents))

    def store(self, before: ir.Value | None) -> None:
        """Write the states after all moves, and the old ones to `before` if it is given."""
        for old, new, row in zip(self._planes, self._after, self._rows, strict=True):
            if before is not None:
                self._builder.store(old, self._builder.gep(before, [row]), align=4)
            self._builder.store(new.get(), self._builder.gep(self._bits, [row]), align=4)


def next_agent(builder: ir.IRBuilder, reader: Variable) -> ir.Value:
    """In which lanes the next agent's bit is set."""
    bits = reader.get()
    reader.set(builder.add(bits, bits))
    return builder.icmp_signed("<", bits, word(0))


class Generator:
    """xoshiro128+ (Blackman and Vigna, 2021) in each lane, held in registers until `save`."""

    def __init__(self, builder: ir.IRBuilder, stream: ir.Value) -> None:
        self._builder = builder
        self._places = [builder.gep(stream, [INT32(index)]) for index in range(4)]
        self._state = [Variable(builder, builder.load(place, align=4)) for place in self._places]
        self._fraction = (self._whole_number() + 0.5) * 2.0**-62

    def _whole_number(self) -> Real:
        """Of 31 random bits."""
        builder = self._builder
        a, b, c, d = (variable.get() for variable in self._state)
        result = builder.lshr(builder.add(a, d), word(1))
        c, d = builder.xor(c, a), builder.xor(d, b)
        rotated = builder.or_(builder.shl(d, word(11)), builder.lshr(d, word(21)))
        state = builder.xor(a, d), builder.xor(b, c), builder.xor(c, builder.shl(b, word(9))), rotated
        for variable, value in zip(self._state, state, strict=True):
            variable.set(value)
        return Real(builder, builder.sitofp(result, SINGLES.machine_type))

    def uniform(self) -> Real:
        """Above 0 and below 1. A further 31 bits, drawn once, fill the gaps of the grid near 0.

        So a probability far below 2**-31 is neither rounded up to that nor down to nothing.
        """
        return self._whole_number().times_plus(2.0**-31 - 2.0**-55, self._fraction)

    def save(self) -> None:
        for variable, place in zip(self._state, self._places, strict=True):
            self._builder.store(variable.get(), place, align=4)
