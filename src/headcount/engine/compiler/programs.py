"""The model-specific part of the engine: small functions that evaluate its expressions over lanes.

They are built straight from expression trees with LLVM, in tens of milliseconds, and the cached kernels
call them by address. Every program has the same form:

    for row in rows:  # cohorts
        out[row * outputs + j] = expression j  # a vector, with a particle in each lane

A leaf is a parameter, a column (one number a row), a series (one a step) or an input (one a lane).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from headcount.engine.compiler.emit import Emitter
from headcount.engine.compiler.fragments import Direct
from headcount.engine.compiler.irmath import DOUBLE, INT64, broadcast, fence_stores
from headcount.engine.compiler.vector_types import LANES, VECTOR
from headcount.engine.compiler.vectors import row_address
from headcount.model.formulas.expressions import Expr, Parameter

_DOUBLES = DOUBLE.as_pointer()
# values, columns, series, inputs, input_rows, out, rows
_SIGNATURE = ir.FunctionType(ir.VoidType(), [*[_DOUBLES] * 4, INT64.as_pointer(), _DOUBLES, INT64])


@dataclass(frozen=True)
class ProgramSource:
    """Input k of a row is found at `inputs[input_rows[row * len(inputs) + k]]`."""

    outputs: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    parameters: tuple[str, ...]
    columns: tuple[Expr, ...] = ()
    series: tuple[Expr, ...] = ()
    in_lanes: bool = True
    single_out: bool = False

    def __call__(self, module: ir.Module, name: str) -> None:
        _define(self, module, name)


_compiled: dict[Any, int] = {}
_libraries: list[Any] = []


def compile_programs(sources: Sequence[Callable[[ir.Module, str], None]]) -> list[int]:
    """The address of each, for this processor and the life of the process. A source adds its function to a module."""
    with global_compiler_lock:
        names = {source: f"headcount_{len(_libraries)}_{index}" for index, source in enumerate(sources)}
        names = {source: name for source, name in names.items() if source not in _compiled}
        if names:
            library = Direct(cpu_target.target_context.codegen(), "headcount")
            _libraries.append(library)
            module = library.create_ir_module("headcount")
            for source, name in names.items():
                source(module, name)
            library.add_ir_module(module)
            _compiled.update({source: library.get_pointer_to_function(name) for source, name in names.items()})
        return [_compiled[source] for source in sources]


def _define(source: ProgramSource, module: ir.Module, name: str) -> None:
    function = ir.Function(module, _SIGNATURE, name)
    builder = ir.IRBuilder(function.append_basic_block())
    values, columns, series, inputs, input_rows, out, rows = function.args
    out.add_attribute("noalias")
    in_inputs, in_columns, in_series = (
        {expr: place for place, expr in enumerate(exprs)} for exprs in (source.inputs, source.columns, source.series)
    )

    with cgutils.for_range(builder, rows) as loop:

        def in_row(items: Sequence[Expr], position: int) -> ir.Value:
            return builder.add(builder.mul(loop.index, INT64(len(items))), INT64(position))

        def load(array: ir.Value, index: ir.Value) -> ir.Value:
            value = builder.load(builder.gep(array, [index]))
            return broadcast(builder, value, LANES) if source.in_lanes and value.type == DOUBLE else value

        def leaf(expr: Expr) -> ir.Value | None:
            if expr in in_inputs:
                row = load(input_rows, in_row(source.inputs, in_inputs[expr]))
                return builder.load(row_address(builder, inputs, row), align=8)
            if expr in in_columns:
                return load(columns, in_row(source.columns, in_columns[expr]))
            if expr in in_series:
                return load(series, INT64(in_series[expr]))
            return load(values, INT64(source.parameters.index(expr.name))) if isinstance(expr, Parameter) else None

        kind = VECTOR.machine_type if source.in_lanes else DOUBLE
        emit = Emitter(builder, kind, leaf)
        for position, output in enumerate(source.outputs):
            value = emit(output).single() if source.single_out else emit(output)
            address = builder.gep(builder.bitcast(out, value.type.as_pointer()), [in_row(source.outputs, position)])
            builder.store(value.value, address, align=4)
            fence_stores(builder, position)
    builder.ret_void()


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


@intrinsic
def call_address(typing_context: Any, address: Any, args: Any) -> Any:
    """Call a generated function. An array among `args` is passed as the address of its first item."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(args, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.void(types.int64, args), generate
