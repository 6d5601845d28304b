"""Expression trees to LLVM instructions."""

from __future__ import annotations

import ctypes
import math
import operator
from collections.abc import Callable
from functools import cache, partial

from llvmlite import binding, ir

from headcount.engine.compiler import irmath
from headcount.engine.compiler.irmath import Real
from headcount.model.formulas.evaluate import SPECIAL_FUNCTIONS
from headcount.model.formulas.expressions import Call, Expr, Number


def _flag(model: Real, condition: ir.Value) -> Real:
    return model.wrap(0.0).unless(condition, 1.0)


def _compare(comparison: str, left: Real, right: Real) -> Real:
    return _flag(left, left.test(comparison, right))


def _keep_nan(chosen: Real, other: Real) -> Real:
    return chosen.unless(other.test("!=", other), other)


def _pick(index: Real, first: Real, *others: Real) -> Real:
    for position, choice in enumerate(others, start=1):
        first = first.unless(index.test(">=", position), choice)
    return first


def _power(base: Real, exponent: Real) -> Real:
    return base.intrinsic("pow", exponent)


@cache
def _special_symbol(name: str) -> str:
    """Make SciPy's compiled function known to the linker. Cython numbers the variants that share a name."""
    from scipy.special import cython_special

    get_name, get_pointer = ctypes.pythonapi["PyCapsule_GetName"], ctypes.pythonapi["PyCapsule_GetPointer"]
    get_name.restype, get_name.argtypes = ctypes.c_char_p, [ctypes.py_object]
    get_pointer.restype, get_pointer.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_char_p]
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = get_name(capsule)
        if key in (name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}") and signature.startswith(b"double (double"):
            binding.add_symbol(f"headcount_{name}", get_pointer(capsule, signature))
            return f"headcount_{name}"
    raise LookupError(f"SciPy does not export {name}")


def _special(name: str, *args: Real) -> Real:
    return irmath.external(_special_symbol(name), *args)


_FUNCTIONS: dict[str, Callable[..., Real]] = {
    **{name: partial(_special, name) for name in SPECIAL_FUNCTIONS},
    **{symbol: partial(_compare, symbol) for symbol in ("==", "!=", "<", "<=", ">", ">=")},
    **{name: operator.methodcaller("intrinsic", name) for name in ("sqrt", "sin", "cos", "floor")},
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": _power,
    "negative": operator.neg, "exp": irmath.exp, "expm1": irmath.expm1, "log": irmath.log,
    "log1p": irmath.log1p, "gammaln": irmath.gammaln, "pick": _pick, "ndtr": irmath.ndtr, "ndtri": irmath.ndtri,
    "//": lambda a, b: (a / b).intrinsic("floor"),
    "%": lambda a, b: a - b * (a / b).intrinsic("floor"),
    "abs": lambda x: x.intrinsic("fabs"),
    "min": lambda a, b: _keep_nan(a.at_most(b), b),
    "max": lambda a, b: _keep_nan(a.at_least(b), b),
    "and": lambda a, b: _flag(a, a.builder.and_(a.test("!=", 0), b.test("!=", 0))),
    "or": lambda a, b: _flag(a, a.builder.or_(a.test("!=", 0), b.test("!=", 0))),
    "not": lambda a: _flag(a, a.test("==", 0)),
    "if": lambda test, yes, no: no.unless(test.test("!=", 0), yes),
    "expit": lambda x: x.wrap(1.0) / (irmath.exp(-x) + 1.0),
    "logit": lambda p: irmath.log(p / (p.wrap(1.0) - p)),
}  # fmt: skip

_DOUBLE_ONLY = {"log", "log1p", "logit", *SPECIAL_FUNCTIONS}
# Past so many of these long functions, the rest are calls. LLVM's time grows faster than the code, and a table of some
# hundred sizes took minutes.
_LONG, _MOST_INLINED = {"exp", "expm1", "log", "log1p", "gammaln", "ndtr", "ndtri"}, 48


def _called(name: str, x: Real) -> Real:
    module, symbol = x.builder.module, f"headcount.{name}.{x.type}"
    if symbol not in module.globals:
        function = ir.Function(module, ir.FunctionType(x.type, [x.type]), symbol)
        function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
        builder.ret(_FUNCTIONS[name](Real(builder, function.args[0])).value)
    return x.wrap(x.builder.call(module.globals[symbol], [x.value]))


class Emitter:
    """Emits each distinct subexpression once. `known` supplies the leaves, and anything worked out earlier."""

    def __init__(self, builder: ir.IRBuilder, kind: ir.Type, known: Callable[[Expr], ir.Value | None]) -> None:
        self._zero = Real(builder, irmath.constant(kind, 0.0))
        self._known = known
        self._emitted: dict[Expr, Real] = {}
        self._long = 0

    def __call__(self, expr: Expr) -> Real:
        if expr not in self._emitted:
            self._emitted[expr] = self._emit(expr)
        return self._emitted[expr]

    def _emit(self, expr: Expr) -> Real:
        if isinstance(expr, Number):
            return self._zero.wrap(expr.value)
        if (value := self._known(expr)) is not None:
            return self._zero.wrap(value)
        assert isinstance(expr, Call), expr
        if expr.function == "**" and isinstance(power := expr.args[1], Number) and power.value in (2, 3, 4):
            base = self(expr.args[0])
            return math.prod([base] * (int(power.value) - 1), start=base)
        args = [self(arg) for arg in expr.args]
        self._long += expr.function in _LONG
        called = expr.function in _LONG and self._long > _MOST_INLINED
        function = partial(_called, expr.function) if called else _FUNCTIONS[expr.function]
        if self._zero.is_single and expr.function in _DOUBLE_ONLY:
            return function(*(arg.double() for arg in args)).single()
        return function(*args)
