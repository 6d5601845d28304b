"""Elementary functions written as LLVM instructions, for one number or a vector of them.

The C library's functions work on one number at a time. These have no branches or calls, so a loop over
particles that uses them runs in vector lanes. Unless it says otherwise, each is accurate to about two units in
the last place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
from llvmlite import ir

DOUBLE, FLOAT, INT64, INT32 = ir.DoubleType(), ir.FloatType(), ir.IntType(64), ir.IntType(32)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def like(kind: ir.Type, element: ir.Type) -> ir.Type:
    """`element`, in as many lanes as `kind` has."""
    return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element


def constant(kind: ir.Type, value: float) -> ir.Constant:
    if isinstance(kind, ir.VectorType):
        return ir.Constant(kind, [ir.Constant(kind.element, value)] * kind.count)
    return ir.Constant(kind, value)


def broadcast(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None))


def declare(builder: ir.IRBuilder, name: str, result: ir.Type, args: Sequence[ir.Type]) -> ir.Function:
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, args), name)


def prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Start reading memory that will soon be wanted. The address need not be valid."""
    byte = builder.bitcast(address, ir.IntType(8).as_pointer())
    function = declare(builder, "llvm.prefetch.p0", ir.VoidType(), [byte.type, INT32, INT32, INT32])
    builder.call(function, [byte, INT32(0), INT32(3), INT32(1)])


def fence_stores(builder: ir.IRBuilder, so_far: int) -> None:
    """Call after each of a long row of stores. LLVM's time to schedule them would otherwise grow as their square."""
    if so_far % 16 == 15:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


class Real:
    """A floating-point value under construction. Arithmetic on it emits instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value, self.type = builder, value, value.type

    def wrap(self, other: Real | ir.Value | float) -> Real:
        if isinstance(other, Real):
            return other
        return Real(self.builder, other if isinstance(other, ir.Value) else constant(self.type, float(other)))

    def __add__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fadd(self.value, self.wrap(other).value))

    def __sub__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fsub(self.value, self.wrap(other).value))

    def __mul__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fmul(self.value, self.wrap(other).value))

    def __truediv__(self, other: Real | float) -> Real:
        return self.wrap(self.builder.fdiv(self.value, self.wrap(other).value))

    def __neg__(self) -> Real:
        return self * -1.0

    def test(self, comparison: str, other: Real | float) -> ir.Value:
        """As in NumPy, NaN is unequal to everything and otherwise compares false."""
        compare = self.builder.fcmp_unordered if comparison == "!=" else self.builder.fcmp_ordered
        return compare(comparison, self.value, self.wrap(other).value)

    def unless(self, condition: ir.Value, instead: Real | float) -> Real:
        return self.wrap(self.builder.select(condition, self.wrap(instead).value, self.value))

    def at_least(self, floor: Real | float) -> Real:
        return self.unless(self.test("<", floor), floor)

    def at_most(self, ceiling: Real | float) -> Real:
        return self.unless(self.test(">", ceiling), ceiling)

    def intrinsic(self, name: str, *others: Real | float) -> Real:
        vector = isinstance(self.type, ir.VectorType)
        suffix = f"v{self.type.count}{self.type.element.intrinsic_name}" if vector else self.type.intrinsic_name
        function = declare(self.builder, f"llvm.{name}.{suffix}", self.type, [self.type] * (1 + len(others)))
        return self.wrap(self.builder.call(function, [self.value, *(self.wrap(other).value for other in others)]))

    def times_plus(self, factor: Real | float, addend: Real | float) -> Real:
        return self.intrinsic("fmuladd", factor, addend)

    def polynomial(self, coefficients: Sequence[float]) -> Real:
        """By Estrin's scheme, whose chains of dependent operations are short."""
        terms, power = [self.wrap(coefficient) for coefficient in coefficients], self
        while len(terms) > 1:
            pairs = [high.times_plus(power, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[len(pairs) * 2 :], power * power
        return terms[0]

    @property
    def is_single(self) -> bool:
        return getattr(self.type, "element", self.type) == FLOAT

    def single(self) -> Real:
        return self.wrap(self.builder.fptrunc(self.value, like(self.type, FLOAT)))

    def double(self) -> Real:
        return self.wrap(self.builder.fpext(self.value, like(self.type, DOUBLE)))

    def bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, self.integer(0).type)

    def from_bits(self, bits: ir.Value) -> Real:
        return self.wrap(self.builder.bitcast(bits, self.type))

    def integer(self, value: int) -> ir.Constant:
        return constant(like(self.type, INT32 if self.is_single else INT64), value)


def _exp_parts(x: Real, degree: int = 13) -> tuple[Real, Real]:
    """(scale, excess) with exp(x) = scale * (1 + excess), for |x| up to `_exp_limit`."""
    digits, bias, ln2_high = (23, 127, 0.693359375) if x.is_single else (52, 1023, _LN2_HIGH)
    # Adding this rounds a number to a whole one, which can then be read from the low bits.
    rounder = 1.5 * 2.0**digits
    shifted = x.times_plus(1 / math.log(2), rounder)
    power = shifted - rounder
    rest = power.times_plus(ln2_high - _LN2_HIGH - _LN2_LOW, power.times_plus(-ln2_high, x))
    exponent = x.builder.shl(x.builder.add(shifted.bits(), x.integer(bias)), x.integer(digits))
    series = rest.polynomial([1 / math.factorial(order) for order in range(2, (7 if x.is_single else degree) + 1)])
    return x.from_bits(exponent), (rest * rest).times_plus(series, rest)


def _exp_limit(x: Real) -> float:
    return 87.0 if x.is_single else 708.0


def exp_moderate(x: Real) -> Real:
    """exp(x) to 11 digits, and to all of them near 0, where the caller knows that |x| is at most 708."""
    scale, excess = _exp_parts(x, degree=9)
    return scale.times_plus(excess, scale)


def exp(x: Real) -> Real:
    scale, excess = _exp_parts(x)
    return (
        scale.times_plus(excess, scale)
        .unless(x.test("<", -_exp_limit(x)), 0.0)
        .unless(x.test(">", _exp_limit(x) + 1), math.inf)
    )


def expm1(x: Real) -> Real:
    scale, excess = _exp_parts(x.at_least(-_exp_limit(x)))
    return scale.times_plus(excess, scale - 1.0).unless(x.test(">", _exp_limit(x) + 1), math.inf)


def log_positive(x: Real) -> Real:
    """log(x) where the caller knows that x is finite, positive and not subnormal."""
    builder = x.builder
    shifted = builder.add(x.bits(), x.integer(0x3FF0000000000000 - _ROOT_HALF_BITS))
    exponent = builder.or_(builder.lshr(shifted, x.integer(52)), x.integer(0x4330000000000000))
    power = x.from_bits(exponent) - (2.0**52 + 1023)
    mantissa = x.from_bits(builder.add(builder.and_(shifted, x.integer(2**52 - 1)), x.integer(_ROOT_HALF_BITS)))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = (ratio * ratio).polynomial([2 / (2 * order + 1) for order in range(10)])
    return power.times_plus(math.log(2), ratio * series)


def log(x: Real) -> Real:
    tiny = x.test("<", 1e-300)
    result = log_positive(x.unless(tiny, x * 2.0**100)) - x.wrap(0.0).unless(tiny, 100 * math.log(2))
    result = result.unless(x.test("==", math.inf), math.inf).unless(x.test("==", 0.0), -math.inf)
    return x.wrap(math.nan).unless(x.test(">=", 0.0), result)


def log1p(x: Real) -> Real:
    whole = x + 1.0
    lost = (x - (whole - 1.0)) / whole
    return log(whole) + x.wrap(0.0).unless(x.intrinsic("fabs").test("<", 1.0), lost)


def gammaln(x: Real) -> Real:
    """For x above 0: Stirling's series, reached from small x by eight steps of the recurrence."""
    small = x.test("<", 8.0)
    rising = x
    for shift in range(1, 8):
        rising = rising * (x + shift)
    large = x.unless(small, x + 8.0)
    inverse = x.wrap(1.0) / large
    series = (inverse * inverse).polynomial(_STIRLING).times_plus(inverse, 0.5 * math.log(2 * math.pi))
    stirling = (large - 0.5).times_plus(log_positive(large), series - large)
    return stirling - log_positive(x.wrap(1.0).unless(small, rising))


@cache
def _tail_coefficients() -> list[float]:
    """log(erfc(z) / t) + z**2 as a polynomial in 2 t - 1, where t = 2 / (2 + z), for z from 0 to 26."""
    t = 1 - (1 - 2 / 28) * (1 + np.cos(np.linspace(0, np.pi, 200))) / 2
    exact = [math.log(math.erfc(2 / each - 2) / each) + (2 / each - 2) ** 2 for each in t]
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(2 * t - 1, exact, 18)).tolist()


def ndtr(x: Real) -> Real:
    """The normal distribution function, to about 12 digits in either tail."""
    z = (x.intrinsic("fabs") * math.sqrt(0.5)).at_most(30.0)
    t = x.wrap(2.0) / (z + 2.0)
    tail = t * exp(t.times_plus(2.0, -1.0).polynomial(_tail_coefficients()) - z * z) * 0.5
    return tail.unless(x.test(">", 0.0), x.wrap(1.0) - tail)


def ndtri(p: Real) -> Real:
    """Its inverse, to about 9 digits: Abramowitz and Stegun's 26.2.23, and one step of Halley's method."""
    rarer = p.at_most(p.wrap(1.0) - p).at_least(1e-300)
    t = (log_positive(rarer) * -2.0).intrinsic("sqrt")
    x = t.polynomial((2.515517, 0.802853, 0.010328)) / t.polynomial((1.0, 1.432788, 0.189269, 0.001308)) - t
    step = (ndtr(x) - rarer) * exp_moderate(x * x * 0.5) * math.sqrt(2 * math.pi)
    x = x - step / (x * step * 0.5 + 1.0)
    return x.unless(p.test(">", 0.5), -x)


@cache
def _central_coefficients() -> list[float]:
    """ndtri(p) / (2 p - 1) as a polynomial in t / 3.125 - 1, where t = -log(4 p (1 - p)) runs from 0 to 6.25."""
    nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    gaps = np.sqrt(-np.expm1(-3.125 * (nodes + 1)))
    exact = [NormalDist().inv_cdf((1 + gap) / 2) / gap for gap in gaps]
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(nodes, exact, 15)).tolist()


def ndtri_central(p: Real) -> Real:
    """Quicker, and within 1e-10 for p from 0.0005 to 0.9995. Beyond these it levels off at about 3.3."""
    t = log_positive((p * 4.0 * (p.wrap(1.0) - p)).at_least(math.exp(-6.25)))
    return t.times_plus(-1 / 3.125, -1.0).polynomial(_central_coefficients()) * p.times_plus(2.0, -1.0)


def external(name: str, *args: Real) -> Real:
    """Call a C function of doubles, one lane at a time."""
    first: Any = args[0]
    builder = first.builder
    function = declare(builder, name, DOUBLE, [DOUBLE] * len(args))
    if not isinstance(first.type, ir.VectorType):
        return first.wrap(builder.call(function, [arg.value for arg in args]))
    result = ir.Constant(first.type, ir.Undefined)
    for lane in map(ir.IntType(32), range(first.type.count)):
        value = builder.call(function, [builder.extract_element(arg.value, lane) for arg in args])
        result = builder.insert_element(result, value, lane)
    return first.wrap(result)
