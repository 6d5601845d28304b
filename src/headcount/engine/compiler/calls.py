"""Calling generated code from kernels, with arguments that both sides name.

A `NamedTuple` declares a function's arguments, each annotated with its machine type. The generator gets the same tuple,
filled with LLVM values, from `declare`, and a kernel writes `call(address, Arguments(values=..., ...))`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar, get_type_hints

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from headcount.engine.compiler.internals import cgutils, global_compiler_lock, new_library
from headcount.engine.compiler.irmath import DOUBLE, FLOAT, INT32, INT64
from headcount.engine.compiler.vector_types import LANES

Arguments = TypeVar("Arguments")
# A source adds its function to a module, under the name that it is given.
Source = Callable[[ir.Module, str], None]

Count = Annotated[Any, INT64]
Bytes = Annotated[Any, ir.IntType(8).as_pointer()]
Ints = Annotated[Any, INT32.as_pointer()]
Longs = Annotated[Any, INT64.as_pointer()]
Floats = Annotated[Any, FLOAT.as_pointer()]
Doubles = Annotated[Any, DOUBLE.as_pointer()]
IntRows = Annotated[Any, ir.VectorType(INT32, LANES).as_pointer()]
FloatRows = Annotated[Any, ir.VectorType(FLOAT, LANES).as_pointer()]
DoubleRows = Annotated[Any, ir.VectorType(DOUBLE, LANES).as_pointer()]

_compiled: dict[Source, int] = {}
_libraries: list[Any] = []


def _machine_types(arguments: type) -> dict[str, ir.Type]:
    return {name: hint.__metadata__[0] for name, hint in get_type_hints(arguments, include_extras=True).items()}


def declare(module: ir.Module, name: str, arguments: type[Arguments]) -> tuple[ir.IRBuilder, Arguments]:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), _machine_types(arguments).values()), name)
    return ir.IRBuilder(function.append_basic_block()), arguments(*function.args)


def compile_sources(sources: Sequence[Source]) -> list[int]:
    """The address of each, for this processor and the life of the process."""
    with global_compiler_lock:
        names = {source: f"headcount_{len(_libraries)}_{index}" for index, source in enumerate(sources)}
        names = {source: name for source, name in names.items() if source not in _compiled}
        if names:
            _libraries.append(library := new_library())
            module = library.create_ir_module("headcount")
            for source, name in names.items():
                source(module, name)
            library.add_ir_module(module)
            _compiled.update({source: library.get_pointer_to_function(name) for source, name in names.items()})
        return [_compiled[source] for source in sources]


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """An array is passed as the address of its first item. One of the wrong type stops the kernel from compiling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        declared, passed = _machine_types(arguments.instance_class), []
        for (name, wanted), kind, value in zip(
            declared.items(), arguments, cgutils.unpack_tuple(builder, values[1]), strict=True
        ):
            value = context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            if _number_in(value.type) != _number_in(wanted):
                raise TypeError(f"{name} must be {wanted}, not {value.type}")
            passed.append(builder.bitcast(value, wanted))
        function = ir.FunctionType(ir.VoidType(), declared.values())
        builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    return types.void(types.int64, arguments), generate


def _number_in(kind: ir.Type) -> tuple[bool, ir.Type]:
    """Whether it is a pointer, and to what kind of number."""
    inner = getattr(kind, "pointee", kind)
    return inner is not kind, getattr(inner, "element", inner)
