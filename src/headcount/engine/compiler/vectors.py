"""SIMD vectors as a Numba type, so that kernels read like scalar code and step `LANES` particles at once.

Arithmetic and comparisons work lane by lane, and a plain number stands for itself in every lane. LLVM
splits a vector over whatever registers the processor has, so this runs anywhere that Numba does.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from headcount.engine.compiler import irmath
from headcount.engine.compiler.annotations import Lanes, Mask, Rows, Vector
from headcount.engine.compiler.internals import cgutils
from headcount.engine.compiler.irmath import INT32, Real, like
from headcount.engine.compiler.vector_types import (
    LANES,
    MASK,
    ROWS,
    SINGLE_ROWS,
    SINGLES,
    VECTOR,
    define,
    new_function,
    primitive,
)

# Arrays of these types become `Rows` when their bundle is passed by reference.
ROW, SINGLE_ROW = np.dtype([("lanes", np.float64, LANES)]), np.dtype([("lanes", np.float32, LANES)])


def new_rows(count: int, row: np.dtype = ROW) -> Any:
    """Zeroed vectors, each within one cache line."""
    spare = np.zeros((count + 1) * row.itemsize, np.uint8)
    first = -spare.ctypes.data % row.itemsize
    return spare[first : first + count * row.itemsize].view(row)


def named_rows(sizes: Mapping[str, int]) -> dict[str, Any]:
    """New rows for the fields of a bundle. A key lists, with spaces between, those that have the same size."""
    return {name: new_rows(size) for names, size in sizes.items() for name in names.split()}


def row_address(builder: ir.IRBuilder, rows: ir.Value, row: ir.Value) -> ir.Value:
    return builder.gep(builder.bitcast(rows, ir.VectorType(rows.type.pointee, LANES).as_pointer()), [row])


def _lane_address(builder: ir.IRBuilder, rows: ir.Value, place: ir.Value) -> ir.Value:
    row, lane = builder.extract_value(place, 0), builder.extract_value(place, 1)
    return builder.gep(rows, [builder.add(builder.mul(row, row.type(LANES)), lane)])


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, *args: emit(*args)


# Where the first argument is NaN, `smaller` and `larger` give the second.
smaller: Callable[[Lanes, Lanes], Vector] = new_function()
larger: Callable[[Lanes, Lanes], Vector] = new_function()
where: Callable[[Mask, Lanes, Lanes], Vector] = new_function()
sqrt: Callable[[Lanes], Vector] = new_function()
exp: Callable[[Lanes], Vector] = new_function()
in_lane: Callable[[Vector, int], float] = new_function()
with_lane: Callable[[Lanes, int, float], Vector] = new_function()
rows_from: Callable[[Rows, int], Rows] = new_function()
gather: Callable[[Rows, np.ndarray, int], Vector] = new_function()
look_up: Callable[[np.ndarray, Vector], Vector] = new_function()
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_INDEX, _PLACE = types.int64, types.UniTuple(types.int64, 2)


def _define_arithmetic(kind: Any) -> None:
    for name in ("add", "sub", "mul", "truediv"):
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            define(function, kind, (kind, kind), _lanewise(getattr(operator, name)))
    for name, symbol in _COMPARISONS.items():
        define(getattr(operator, name), MASK, (kind, kind), lambda _, a, b, symbol=symbol: a.test(symbol, b))
    for function, name in ((abs, "fabs"), (sqrt, "sqrt")):
        define(function, kind, (kind,), lambda _, x, name=name: x.intrinsic(name))
    define(operator.neg, kind, (kind,), _lanewise(operator.neg))
    define(exp, kind, (kind,), _lanewise(irmath.exp))
    define(smaller, kind, (kind, kind), lambda _, a, b: b.unless(a.test("<", b), a))
    define(larger, kind, (kind, kind), lambda _, a, b: b.unless(a.test(">", b), a))
    define(where, kind, (MASK, kind, kind), lambda _, test, yes, no: no.unless(test, yes))
    define(in_lane, kind.element, (kind, _INDEX), lambda builder, x, lane: builder.extract_element(x.value, lane))
    define(with_lane, kind, (kind, _INDEX, kind.element), lambda b, x, lane, new: b.insert_element(x.value, new, lane))


def _gather(builder: ir.IRBuilder, rows: ir.Value, places: Any, row: ir.Value) -> ir.Value:
    """`rows[row, places[lane]]` in each lane. A place may run on into later rows."""
    first = builder.bitcast(row_address(builder, rows, row), rows.type)
    vector = ir.Constant(ir.VectorType(rows.type.pointee, LANES), ir.Undefined)
    for lane in map(row.type, range(LANES)):
        number = builder.load(builder.gep(first, [builder.load(builder.gep(places.data, [lane]))]))
        vector = builder.insert_element(vector, number, lane)
    return vector


def _define_indexing(rows: Any, kind: Any) -> None:
    """`rows[i]` is a vector, and `rows[i, lane]` one number in it."""
    get, put, number = operator.getitem, operator.setitem, kind.element
    define(get, kind, (rows, _INDEX), lambda b, rows, row: b.load(row_address(b, rows, row), align=4))
    define(get, number, (rows, _PLACE), lambda b, rows, place: b.load(_lane_address(b, rows, place)))
    define(put, types.void, (rows, _INDEX, kind), lambda b, rows, i, x: b.store(x.value, row_address(b, rows, i), 4))
    define(put, types.void, (rows, _PLACE, number), lambda b, rows, place, x: b.store(x, _lane_address(b, rows, place)))
    define(gather, kind, (rows, types.int64[::1], _INDEX), _gather)
    define(rows_from, rows, (rows, _INDEX), lambda b, rows, row: b.bitcast(row_address(b, rows, row), rows.type))


for _rows, _kind in ((ROWS, VECTOR), (SINGLE_ROWS, SINGLES)):
    _define_arithmetic(_kind)
    _define_indexing(_rows, _kind)
define(operator.and_, MASK, (MASK, MASK), ir.IRBuilder.and_)
define(operator.or_, MASK, (MASK, MASK), ir.IRBuilder.or_)
define(operator.invert, MASK, (MASK,), ir.IRBuilder.not_)

_unary: Callable[[Callable[..., Any]], Callable[[Lanes], Vector]] = primitive(VECTOR, VECTOR)
spread = _unary(lambda _, x: x)
exp_moderate = _unary(_lanewise(irmath.exp_moderate))
log_positive, log1p = _unary(_lanewise(irmath.log_positive)), _unary(_lanewise(irmath.log1p))
ndtri, ndtri_central = _unary(_lanewise(irmath.ndtri)), _unary(_lanewise(irmath.ndtri_central))
gammaln = _unary(_lanewise(irmath.gammaln))
floor = _unary(lambda _, x: x.intrinsic("floor"))
single = primitive(SINGLES, VECTOR)(lambda _, x: x.single())
double = primitive(VECTOR, SINGLES)(lambda _, x: x.double())


def _look_up(builder: ir.IRBuilder, table: Any, places: Real) -> ir.Value:
    """`table[place % len(table)]` in each lane, where the length is a power of 2."""
    whole = builder.bitcast((places + 2.0**52).value, like(places.type, irmath.INT64))
    last, vector = builder.sub(table.nitems, table.nitems.type(1)), ir.Constant(places.type, ir.Undefined)
    for lane in map(INT32, range(LANES)):
        place = builder.and_(builder.extract_element(whole, lane), last)
        vector = builder.insert_element(vector, builder.load(builder.gep(table.data, [place])), lane)
    return vector


for _readonly in (False, True):
    define(look_up, VECTOR, (types.Array(types.float64, 1, "C", readonly=_readonly), VECTOR), _look_up)


@primitive(types.boolean, MASK)
def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0))


@primitive(types.UniTuple(SINGLES, 3), SINGLE_ROWS, SINGLES)
def three_from(builder: ir.IRBuilder, rows: ir.Value, row: Real) -> ir.Value:
    """`rows[row[lane], lane]` in each lane, and the same of the next two rows. `row` holds whole numbers."""
    whole = builder.fptosi((row * LANES).value, like(row.type, INT32))
    found = [ir.Constant(row.type, ir.Undefined)] * 3
    for lane in range(LANES):
        start = builder.gep(rows, [builder.zext(builder.extract_element(whole, INT32(lane)), irmath.INT64)])
        for below, vector in enumerate(found):
            number = builder.load(builder.gep(start, [INT32(lane + below * LANES)]))
            found[below] = builder.insert_element(vector, number, INT32(lane))
    return cgutils.pack_array(builder, found)


count_bits = primitive(types.int64, types.int64)(ir.IRBuilder.ctpop)
