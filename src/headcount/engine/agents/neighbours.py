"""The generated loop that adds up `nearby` for every agent or group, at a cost that grows with the edges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from headcount.engine.agents.words import StateWord, Variable, next_agent
from headcount.engine.compiler.calls import Bytes, Count, FloatRows, Floats, IntRows, Ints, Longs, declare
from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import INT64, Real, broadcast, constant
from headcount.engine.compiler.vector_types import LANES, SINGLES

BYTE = ir.IntType(LANES)
# Row b is the bits of b, one in each lane. An agent's state in all lanes is then a byte, and a
# population of 100,000 stays in the processor's cache however its edges jump about.
BITS_AS_LANES = (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1).astype(np.float32)


class NeighbourArguments(NamedTuple):
    """Each is the array of that name in `Agents` or `AgentLayout`."""

    words: Longs
    bits: IntRows
    members: Bytes
    flags: Bytes
    starts: Longs
    others: Ints
    weights: Floats
    bits_as_lanes: FloatRows
    out: FloatRows
    word_count: Count
    sums: Count


@dataclass(frozen=True)
class NeighbourSource:
    """For each local input, the compartments that it counts."""

    states: tuple[tuple[int, ...], ...]
    planes: int
    weighted: bool

    def __call__(self, module: ir.Module, name: str) -> None:
        builder, args = declare(module, name, NeighbourArguments)
        vector, inputs = SINGLES.machine_type, len(self.states)

        def at(array: ir.Value, index: ir.Value, size: int = 1, offset: int = 0) -> ir.Value:
            return builder.gep(array, [builder.add(builder.mul(index, INT64(size)), INT64(offset))])

        with cgutils.for_range(builder, args.word_count) as loop:
            first, length = (builder.load(at(args.words, loop.index, 3, field)) for field in (1, 2))
            states = StateWord(builder, args.bits, loop.index, length, self.planes)
            readers = [states.reader(*counted) for counted in self.states]
            with cgutils.for_range_slice(builder, first, builder.add(first, length), INT64(1)) as (agent, _):
                for k, reader in enumerate(readers):
                    counted = builder.bitcast(next_agent(builder, reader), BYTE)
                    builder.store(
                        builder.and_(counted, builder.load(at(args.members, agent, inputs, k))),
                        at(args.flags, agent, inputs, k),
                    )
        with cgutils.for_range(builder, args.sums) as loop:
            totals = [Variable(builder, Real(builder, constant(vector, 0.0))) for _ in self.states]
            first, last = (builder.load(at(args.starts, loop.index, 1, offset)) for offset in (0, 1))
            with cgutils.for_range_slice(builder, first, last, INT64(1)) as (edge, _):
                other = builder.zext(builder.load(at(args.others, edge)), INT64)
                weight = broadcast(builder, builder.load(at(args.weights, edge)), LANES) if self.weighted else 1.0
                for k, total in enumerate(totals):
                    flag = builder.zext(builder.load(at(args.flags, other, inputs, k)), INT64)
                    total.set(
                        Real(builder, builder.load(at(args.bits_as_lanes, flag), align=4)).times_plus(
                            weight, total.get()
                        )
                    )
            for k, total in enumerate(totals):
                builder.store(total.get().value, at(args.out, loop.index, inputs, k), align=4)
        builder.ret_void()
