"""The model-specific part of the engine: small functions that evaluate its formulas.

They are built straight from expression trees with LLVM, in tens of milliseconds, and the cached kernels call them by
address. Each has the same form:

    for row in rows:
        out[row * len(formulas) + j] = formula j

A *table* holds what no hidden state affects, as one number for each cohort, step or agent, and is filled once for each
parameter value. A *program* runs at every step, and gives a vector with a particle in each lane.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from headcount.engine.compiler.calls import Count, DoubleRows, Doubles, Floats, Longs, declare
from headcount.engine.compiler.emit import Emitter
from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import DOUBLE, INT64, broadcast, fence_stores
from headcount.engine.compiler.vector_types import LANES, VECTOR
from headcount.model.formulas.expressions import Call, Expr, Number, Parameter


class TableArguments(NamedTuple):
    parameters: Doubles
    known: Doubles
    out: Doubles
    rows: Count


class SingleTableArguments(NamedTuple):
    parameters: Doubles
    known: Doubles
    out: Floats
    rows: Count


class ProgramArguments(NamedTuple):
    """Input k of a row is the vector `inputs[input_rows[row, k]]`. `series` is the step's row of its table."""

    parameters: Doubles
    columns: Doubles
    series: Doubles
    inputs: DoubleRows
    input_rows: Longs
    out: DoubleRows
    rows: Count


@dataclass(frozen=True)
class TableSource:
    """Its leaves are parameters, and the `known` covariates or series."""

    formulas: tuple[Expr, ...]
    parameters: tuple[str, ...]
    known: tuple[Expr, ...]
    single: bool = False

    def __call__(self, module: ir.Module, name: str) -> None:
        arguments: Any = SingleTableArguments if self.single else TableArguments
        builder, args = declare(module, name, arguments)
        with cgutils.for_range(builder, args.rows) as loop:
            known = _row_reader(builder, args.known, self.known, loop.index)
            parameter = _row_reader(builder, args.parameters, tuple(map(Parameter, self.parameters)), INT64(0))

            def leaf(expr: Expr) -> ir.Value | None:
                if (first := self._first_level(expr)) is None:
                    return known(expr) or parameter(expr)
                assert isinstance(expr, Call)
                level = emit(expr.args[0])
                level = level.wrap(0.0).unless(level.test(">", 0.0), level).at_most(len(expr.args) - 2.0)
                place = builder.add(builder.fptosi(level.value, INT64), INT64(first))
                return builder.load(builder.gep(args.parameters, [place]))

            emit = Emitter(builder, DOUBLE, leaf)
            values = (emit(formula).single() if self.single else emit(formula) for formula in self.formulas)
            _store_row(builder, args.out, loop.index, len(self.formulas), (value.value for value in values))
        builder.ret_void()

    def _first_level(self, expr: Expr) -> int | None:
        """Where a parameter with levels starts, if this picks one of them. It is then an array, read by its level."""
        if not (isinstance(expr, Call) and expr.function == "pick" and isinstance(expr.args[1], Parameter)):
            return None
        first = self.parameters.index(expr.args[1].name)
        return first if expr.args[1:] == tuple(map(Parameter, self.parameters[first:][: len(expr.args) - 1])) else None


@dataclass(frozen=True)
class ProgramSource:
    """Its leaves are parameters, `inputs`, and the entries of two tables: `columns` by row, and `series` by step."""

    formulas: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    parameters: tuple[str, ...]
    columns: tuple[Expr, ...] = ()
    series: tuple[Expr, ...] = ()

    def __call__(self, module: ir.Module, name: str) -> None:
        builder, args = declare(module, name, ProgramArguments)
        with cgutils.for_range(builder, args.rows) as loop:
            input_row = _row_reader(builder, args.input_rows, self.inputs, loop.index)
            column = _row_reader(builder, args.columns, self.columns, loop.index)
            series = _row_reader(builder, args.series, self.series, INT64(0))
            parameter = _row_reader(builder, args.parameters, tuple(map(Parameter, self.parameters)), INT64(0))

            def leaf(expr: Expr) -> ir.Value | None:
                if row := input_row(expr):
                    return builder.load(builder.gep(args.inputs, [row]), align=8)
                number = column(expr) or series(expr) or parameter(expr)
                return number and broadcast(builder, number, LANES)

            emit = Emitter(builder, VECTOR.machine_type, leaf)
            _store_row(builder, args.out, loop.index, len(self.formulas), (emit(item).value for item in self.formulas))
        builder.ret_void()


def _row_reader(
    builder: ir.IRBuilder, table: ir.Value, columns: Sequence[Expr], row: ir.Value
) -> Callable[[Expr], ir.Value | None]:
    places = {expr: place for place, expr in enumerate(columns)}
    first = builder.gep(table, [builder.mul(row, INT64(len(columns)))])
    return lambda expr: builder.load(builder.gep(first, [INT64(places[expr])])) if expr in places else None


def _store_row(builder: ir.IRBuilder, out: ir.Argument, row: ir.Value, width: int, values: Iterator[ir.Value]) -> None:
    out.add_attribute("noalias")
    first = builder.gep(out, [builder.mul(row, INT64(width))])
    for place, value in enumerate(values):
        builder.store(value, builder.gep(first, [INT64(place)]), align=4)
        fence_stores(builder, place)


def largest_parts(exprs: Sequence[Expr], accept: Callable[[Expr], bool]) -> list[Expr]:
    """The largest subexpressions all of whose nodes `accept` takes."""

    @cache
    def accepted(expr: Expr) -> bool:
        return accept(expr) and all(map(accepted, getattr(expr, "args", ())))

    parts: dict[Expr, None] = {}
    pending, seen = list(reversed(exprs)), set()
    while pending:
        expr = pending.pop()
        if expr not in seen:
            seen.add(expr)
            if accepted(expr):
                parts[expr] = None
            else:
                pending.extend(reversed(getattr(expr, "args", ())))
    return list(parts)


def parts_free_of(exprs: Sequence[Expr], *kinds: type[Expr]) -> tuple[Expr, ...]:
    parts = largest_parts(exprs, lambda node: not isinstance(node, kinds))
    return tuple(part for part in parts if not isinstance(part, Number))
