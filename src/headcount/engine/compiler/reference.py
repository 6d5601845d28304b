"""Named tuples passed by address inside compiled code.

Numba passes a tuple field by field, and ours hold dozens of arrays. `by_reference(bundle)` reads like
the tuple but travels as one pointer, which shortens both calls and compile times.
"""

from __future__ import annotations

from functools import cache
from itertools import accumulate
from typing import TYPE_CHECKING, Any, TypeVar

from numba import from_dtype, types
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from headcount.engine.compiler.internals import AttributeTemplate, cgutils, size_of
from headcount.engine.compiler.irmath import INT64
from headcount.engine.compiler.vector_types import ROWS, SINGLE_ROWS
from headcount.engine.compiler.vectors import ROW, SINGLE_ROW

Bundle = TypeVar("Bundle")
_ROW_KINDS = {from_dtype(ROW): ROWS, from_dtype(SINGLE_ROW): SINGLE_ROWS}


class Reference(types.Type):
    def __init__(self, bundle: Any) -> None:
        self.bundle = bundle
        super().__init__(name=f"&{bundle.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.bundle

    def field(self, name: str) -> Any:
        kind = self.bundle[self.bundle.fields.index(name)]
        if isinstance(kind, types.Array) and kind.dtype in _ROW_KINDS:
            return _ROW_KINDS[kind.dtype]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Reference)
class _Model(models.PrimitiveModel):
    """A pointer to words. The tuple's own type would be spelt out at every use, and LLVM would spend seconds on it."""

    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, INT64.as_pointer())


@cache
def _offsets(bundle: Any) -> list[int]:
    """In words: where each field starts, and last where they end."""
    sizes = (
        _offsets(kind)[-1] if isinstance(kind, types.BaseNamedTuple) else -(-size_of(kind) // 8) for kind in bundle
    )
    return list(accumulate(sizes, initial=0))


def _store(builder: Any, bundle: Any, value: Any, pointer: Any) -> None:
    for position, (kind, offset) in enumerate(zip(bundle, _offsets(bundle), strict=False)):
        field, address = builder.extract_value(value, position), builder.gep(pointer, [INT64(offset)])
        if isinstance(kind, types.BaseNamedTuple):
            _store(builder, kind, field, address)
        else:
            builder.store(field, builder.bitcast(address, field.type.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name) if name in kind.bundle.fields else None


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    position = kind.bundle.fields.index(name)
    address, field = (builder.gep(pointer, [INT64(_offsets(kind.bundle)[position])], inbounds=True), kind.field(name))
    if isinstance(field, Reference):
        return address
    value = builder.load(builder.bitcast(address, context.get_value_type(kind.bundle[position]).as_pointer()))
    if field not in _ROW_KINDS.values():
        return value
    return builder.bitcast(
        context.data_model_manager[kind.bundle[position]].get(builder, value, "data"), field.machine_type
    )


if TYPE_CHECKING:

    def by_reference(bundle: Bundle) -> Bundle: ...

else:

    @intrinsic
    def by_reference(typing_context, bundle):
        """Valid until the calling kernel returns."""

        def generate(context, builder, signature, args):
            pointer = cgutils.alloca_once(builder, INT64, size=_offsets(bundle)[-1])
            _store(builder, bundle, args[0], pointer)
            return pointer

        return Reference(bundle)(bundle), generate
