"""Going through a word of agents one compartment at a time, for a sweep with many sources."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from headcount.engine.agents.patterns import Blank, Exits, find_patterns
from headcount.engine.agents.words import StateWord, Variable, any_bit
from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import FLOAT, INT32, INT64, broadcast, fence_stores
from headcount.engine.compiler.programs import ProgramSource
from headcount.engine.compiler.vector_types import LANES, SINGLES
from headcount.model.formulas.expressions import Expr, Number, find


@dataclass(frozen=True)
class Visit:
    """The agents whom a stretch of code moves. A number is an int, or a value that is known only as it runs."""

    # The moves of each source, each with its formula, its number, and the bits of the state that it flips.
    exits: Exits
    chances: Mapping[int, Expr]
    numbers: Mapping[int, Any]
    flips: Mapping[int, Any]
    # For each source: a bit for each of its agents, and its place among the stage's sources.
    within: Mapping[int, ir.Value]
    places: Mapping[int, Any]
    # What fills each blank: a shared value, or the number of a column.
    blanks: Mapping[Expr, ir.Value]
    # Whether to pass over the agents who are elsewhere. There is then one source.
    sparse: bool


class Visitor:
    """Make it where the `shared` values have been worked out, before the loop over words."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        program: ProgramSource,
        exits: Exits,
        flips: Sequence[int],
        shared: Mapping[Expr, ir.Value],
    ) -> None:
        self._builder, self._exits, self._flips, self._columns = builder, exits, flips, program.columns
        self._patterns = find_patterns(exits, program.formulas, shared, set(program.columns))
        blanks = find(Blank, *(chance for pattern in self._patterns for chance in pattern.chances))
        varying = dict.fromkeys(part for blank in blanks for part in blank.parts if part in shared)
        self._kept = {part: row for row, part in enumerate(varying)}
        self._values = cgutils.alloca_once(builder, SINGLES.machine_type, size=len(varying) + 1)
        numbers = [part.value if isinstance(part, Number) else 0.0 for part in varying]
        table = _constants(builder, FLOAT, [*numbers, 0.0])
        with cgutils.for_range(builder, INT64(len(numbers))) as loop:
            number = builder.load(builder.gep(table, [INT32(0), loop.index]))
            builder.store(broadcast(builder, number, LANES), builder.gep(self._values, [loop.index]))
        for count, part in enumerate(part for part in varying if not isinstance(part, Number)):
            builder.store(shared[part], builder.gep(self._values, [INT64(self._kept[part])]))
            fence_stores(builder, count)

    def each_pattern(self, states: StateWord) -> Iterator[Visit]:
        """Writes a loop over the compartments that hold anyone. The caller writes each pattern's part of its body."""
        builder = self._builder
        left = Variable(builder, states.everyone())
        head, tail, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        state, within = states.first_compartment(left.get())
        left.set(builder.and_(left.get(), builder.not_(within)))
        pattern_of = {source: number for number, pattern in enumerate(self._patterns) for source in pattern.sources}
        choice = builder.switch(self._look_up(pattern_of, state, states.most), tail)
        for number, pattern in enumerate(self._patterns):
            body = builder.append_basic_block()
            choice.add_case(INT64(number), body)
            builder.position_at_end(body)

            def own(value: Callable[[int], int], sources: tuple[int, ...] = pattern.sources) -> Any:
                values = {source: value(source) for source in sources}
                return values[sources[0]] if len(sources) == 1 else self._look_up(values, state, states.most)

            yield self._visit(pattern.sources, pattern.chances, within, own)
            builder.branch(tail)
        builder.position_at_end(tail)
        builder.cbranch(any_bit(builder, left.get()), head, end)
        builder.position_at_end(end)

    def _visit(
        self, sources: tuple[int, ...], chances: Sequence[Expr], within: ir.Value, own: Callable[..., Any]
    ) -> Visit:
        """The first source stands for them all. `own` gives what a function makes of the one being visited."""
        builder, exits, first = self._builder, self._exits, sources[0]
        numbers, flips = {}, {}
        blanks: dict[Expr, ir.Value] = {}
        for slot, move in enumerate(exits[first]):
            numbers[move] = own(lambda source, slot=slot: exits[source][slot])
            flips[move] = own(lambda source, slot=slot: self._flips[exits[source][slot]])
        for blank in find(Blank, *chances):
            parts = dict(zip(sources, blank.parts, strict=True))
            if blank.parts[0] in self._kept:
                row = own(lambda source, parts=parts: self._kept[parts[source]])
                blanks[blank] = builder.load(builder.gep(self._values, [row]))
            else:
                blanks[blank] = own(lambda source, parts=parts: self._columns.index(parts[source]))
        formulas, place = dict(zip(exits[first], chances, strict=True)), own(list(exits).index)
        return Visit({first: exits[first]}, formulas, numbers, flips, {first: within}, {first: place}, blanks, True)

    def _look_up(self, values: Mapping[int, int], state: ir.Value, states: int) -> ir.Value:
        """`values[state]` as the code runs, or -1."""
        table = _constants(self._builder, INT32, [values.get(key, -1) for key in range(states)])
        return self._builder.sext(self._builder.load(self._builder.gep(table, [INT32(0), state])), INT64)


def _constants(builder: ir.IRBuilder, kind: ir.Type, values: Sequence[float]) -> ir.Value:
    name = builder.module.get_unique_name("table")
    return cgutils.global_constant(builder.module, name, ir.ArrayType(kind, len(values))(list(values)))
