"""SIMD vectors as a Numba type, so that kernels read like scalar code and step `LANES` particles at once.

Arithmetic and comparisons work lane by lane, and a plain number stands for itself in every lane. LLVM
splits a vector over whatever registers the processor has, so this runs anywhere that Numba does.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from headcount.engine import irmath
from headcount.engine.irmath import DOUBLE, Real

LANES = 8
# An array of this type becomes `Rows` when its bundle is passed by reference.
ROW = np.dtype([("lanes", np.float64, LANES)])
# For annotations: a vector of doubles or of truths, and an array of vectors.
Vector = Any
Rows = Any


def new_rows(count: int) -> np.ndarray:
    """Zeroed vectors, each within one cache line."""
    spare = np.zeros((count + 1) * LANES)
    first = -spare.ctypes.data % ROW.itemsize // spare.itemsize
    return spare[first : first + count * LANES].view(ROW)


class _Kind(types.Type):
    def __init__(self, name: str, machine_type: ir.Type) -> None:
        super().__init__(name)
        self.machine_type = machine_type


@register_model(_Kind)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Kind) -> None:
        super().__init__(manager, kind, kind.machine_type)


VECTOR = _Kind("vector", ir.VectorType(DOUBLE, LANES))
MASK = _Kind("mask", ir.VectorType(ir.IntType(1), LANES))
ROWS = _Kind("rows", DOUBLE.as_pointer())


def _accepts(wanted: Any, given: Any) -> bool:
    if wanted == VECTOR:
        return given == VECTOR or isinstance(given, types.Integer | types.Float)
    if isinstance(wanted, types.BaseTuple):
        return isinstance(given, types.BaseTuple) and len(given) == len(wanted)
    return isinstance(given, type(wanted)) if isinstance(wanted, types.Number) else given == wanted


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if isinstance(wanted, types.Array):
        return context.make_array(given)(context, builder, value)
    if wanted != VECTOR:
        return context.cast(builder, value, given, wanted)
    if given != VECTOR:
        value = irmath.broadcast(builder, context.cast(builder, value, given, types.float64), LANES)
    return Real(builder, value)


def define(function: Any, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Give `function` a meaning in kernels. `emit` takes the builder and the arguments, vectors as `Real`."""

    def result_type(*given: Any) -> Any:
        builtin = getattr(function, "__module__", "") in ("_operator", "builtins")
        ours = not builtin or any(isinstance(kind, _Kind) for kind in given)
        return result if ours and all(map(_accepts, arguments, given)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        made = emit(builder, *map(partial(_convert, context, builder), values, signature.args, arguments))
        return context.get_dummy_value() if result == types.void else getattr(made, "value", made)

    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        3: lambda a, b, c: result_type(a, b, c),
    }
    type_callable(function)(lambda context: typers[len(arguments)])
    patterns: list[tuple[Any, ...]] = [()]
    for wanted in arguments:
        choices = [_Kind, types.Number] if wanted == VECTOR else [_pattern(wanted)]
        patterns = [(*pattern, choice) for pattern in patterns for choice in choices]
    for pattern in patterns:
        if getattr(function, "__module__", "") not in ("_operator", "builtins") or _Kind in pattern:
            lower_builtin(function, *pattern)(lower)


def _pattern(kind: Any) -> Any:
    return types.BaseTuple if isinstance(kind, types.BaseTuple) else type(kind)


def primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn an emitter into a function that only kernels can call."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def function(*args: Any) -> Any:
            raise TypeError(f"{emit.__name__} exists only in compiled code")

        define(function, result, arguments, emit)
        return function

    return decorate


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, *args: emit(*args)


for _name in ("add", "sub", "mul", "truediv"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        define(_function, VECTOR, (VECTOR, VECTOR), _lanewise(getattr(operator, _name)))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    define(getattr(operator, _name), MASK, (VECTOR, VECTOR), lambda _, a, b, symbol=_symbol: a.test(symbol, b))
define(operator.neg, VECTOR, (VECTOR,), _lanewise(operator.neg))
define(abs, VECTOR, (VECTOR,), lambda _, x: x.intrinsic("fabs"))
define(operator.and_, MASK, (MASK, MASK), ir.IRBuilder.and_)
define(operator.or_, MASK, (MASK, MASK), ir.IRBuilder.or_)

_unary, _binary = primitive(VECTOR, VECTOR), primitive(VECTOR, VECTOR, VECTOR)
spread = _unary(lambda _, x: x)
sqrt = _unary(lambda _, x: x.intrinsic("sqrt"))
exp, exp_moderate = _unary(_lanewise(irmath.exp)), _unary(_lanewise(irmath.exp_moderate))
log_positive, log1p = _unary(_lanewise(irmath.log_positive)), _unary(_lanewise(irmath.log1p))
# Where the first argument is NaN, these give the second.
smaller = _binary(lambda _, a, b: b.unless(a.test("<", b), a))
larger = _binary(lambda _, a, b: b.unless(a.test(">", b), a))
where = primitive(VECTOR, MASK, VECTOR, VECTOR)(lambda _, test, yes, no: no.unless(test, yes))


@primitive(types.boolean, MASK)
def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0))


@primitive(types.float64, VECTOR, types.int64)
def in_lane(builder: ir.IRBuilder, vector: Real, lane: ir.Value) -> ir.Value:
    return builder.extract_element(vector.value, lane)


@primitive(VECTOR, VECTOR, types.int64, types.float64)
def with_lane(builder: ir.IRBuilder, vector: Real, lane: ir.Value, value: ir.Value) -> ir.Value:
    return builder.insert_element(vector.value, value, lane)


def row_address(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(rows, VECTOR.machine_type.as_pointer()), [row])


def _lane_address(builder: ir.IRBuilder, rows: ir.Value, place: ir.Value) -> ir.Value:
    row, lane = builder.extract_value(place, 0), builder.extract_value(place, 1)
    return builder.gep(rows, [builder.add(builder.mul(row, row.type(LANES)), lane)])


@primitive(ROWS, ROWS, types.int64)
def rows_from(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value) -> ir.Value:
    return builder.bitcast(row_address(builder, rows, row), rows.type)


@primitive(VECTOR, types.float64[:, ::1], types.int64[::1], types.int64)
def gather(builder: ir.IRBuilder, table: Any, rows: Any, column: ir.Value) -> ir.Value:
    """`table[rows[lane], column]` in each lane."""
    vector, width = ir.Constant(VECTOR.machine_type, ir.Undefined), builder.extract_value(table.shape, 1)
    for lane in map(column.type, range(LANES)):
        start = builder.gep(table.data, [builder.mul(builder.load(builder.gep(rows.data, [lane])), width)])
        vector = builder.insert_element(vector, builder.load(builder.gep(start, [column])), lane)
    return vector


# rows[i] is a vector, and rows[i, lane] one number in it.
_PLACE = types.UniTuple(types.int64, 2)
define(
    operator.getitem,
    VECTOR,
    (ROWS, types.int64),
    lambda b, rows, row: b.load(row_address(b, rows, row), align=8),
)
define(
    operator.getitem,
    types.float64,
    (ROWS, _PLACE),
    lambda b, rows, place: b.load(_lane_address(b, rows, place)),
)
define(
    operator.setitem, types.void, (ROWS, types.int64, VECTOR),
    lambda b, rows, row, vector: b.store(vector.value, row_address(b, rows, row), align=8),
)  # fmt: skip
define(
    operator.setitem, types.void, (ROWS, _PLACE, types.float64),
    lambda b, rows, place, value: b.store(value, _lane_address(b, rows, place)),
)  # fmt: skip
