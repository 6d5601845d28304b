"""Teaching Numba about SIMD vectors: their types, and a way to give functions a meaning for them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from headcount.engine.compiler.internals import AbstractTemplate, infer_global
from headcount.engine.compiler.irmath import DOUBLE, FLOAT, Real, broadcast

LANES = 8


class Kind(types.Type):
    def __init__(self, name: str, machine_type: ir.Type, element: Any = None) -> None:
        super().__init__(name)
        self.machine_type, self.element = machine_type, element


@register_model(Kind)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Kind) -> None:
        super().__init__(manager, kind, kind.machine_type)


VECTOR = Kind("vector", ir.VectorType(DOUBLE, LANES), types.float64)
SINGLES = Kind("singles", ir.VectorType(FLOAT, LANES), types.float32)
MASK = Kind("mask", ir.VectorType(ir.IntType(1), LANES))
ROWS, SINGLE_ROWS = Kind("rows", DOUBLE.as_pointer()), Kind("single rows", FLOAT.as_pointer())

_meanings: dict[Any, list[tuple[Any, tuple[Any, ...], Callable[..., Any]]]] = defaultdict(list)


def define(function: Any, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Give `function` a meaning in kernels. `emit` takes the builder and the arguments, vectors as `Real`.

    A plain number is accepted for a vector. The first meaning that fits is used.
    """
    if not _meanings[function]:
        _register(function, len(arguments))
    _meanings[function].append((result, arguments, emit))


def primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn an emitter into a function that only kernels can call."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        function = new_function()
        define(function, result, arguments, emit)
        return function

    return decorate


def new_function() -> Any:
    def function(*args: Any) -> Any:
        raise TypeError("this function exists only in compiled code")

    return function


def _register(function: Any, arity: int) -> None:
    # Python's own operators keep their usual meaning unless a vector is involved.
    shared = function.__module__ != __name__

    def meaning(given: tuple[Any, ...]) -> Any:
        if shared and not any(isinstance(kind, Kind) for kind in given):
            return None
        return next((item for item in _meanings[function] if all(map(_accepts, item[1], given))), None)

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[Any, ...], kws: Any) -> Any:
            found = meaning(args)
            return found and found[0](*map(types.unliteral, args))

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        result, arguments, emit = meaning(called.args)
        made = emit(builder, *map(partial(_convert, context, builder), values, called.args, arguments))
        made = made.value if isinstance(made, Real) else made
        return context.get_dummy_value() if result == types.void else made

    infer_global(function, types.Function(Template))
    rest = [types.Any] * (arity - 1)
    for pattern in [[Kind, *rest], [types.Number, Kind]][: 1 + (arity == 2)] if shared else [[types.Any, *rest]]:
        lower_builtin(function, *pattern)(lower)


def _accepts(wanted: Any, given: Any) -> bool:
    if wanted in (VECTOR, SINGLES) or isinstance(wanted, types.Float):
        return given == wanted or isinstance(given, types.Integer | types.Float)
    if isinstance(wanted, types.BaseTuple):
        return isinstance(given, types.BaseTuple) and len(given) == len(wanted)
    return isinstance(given, type(wanted)) if isinstance(wanted, types.Number) else given == wanted


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if isinstance(wanted, types.Array):
        return context.make_array(given)(context, builder, value)
    if wanted not in (VECTOR, SINGLES):
        return context.cast(builder, value, given, wanted)
    if given != wanted:
        value = broadcast(builder, context.cast(builder, value, given, wanted.element), LANES)
    return Real(builder, value)
