"""Named tuples passed by address inside compiled code.

Numba passes a tuple field by field, and ours hold dozens of arrays. `by_reference(bundle)` reads like
the tuple but travels as one pointer, which shortens both calls and compile times.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from numba import from_dtype, types
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from headcount.engine.compiler.internals import AttributeTemplate, cgutils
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
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.bundle).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name) if name in kind.bundle.fields else None


@lower_getattr_generic(Reference)
def _load_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    position = kind.bundle.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, position)
    if kind.field(name) in _ROW_KINDS.values():
        array = context.make_array(kind.bundle[position])(context, builder, ref=address)
        return builder.bitcast(array.data, kind.field(name).machine_type)
    return address if isinstance(kind.field(name), Reference) else builder.load(address)


if TYPE_CHECKING:

    def by_reference(bundle: Bundle) -> Bundle: ...

else:

    @intrinsic
    def by_reference(typing_context, bundle):
        """Valid until the calling kernel returns."""
        return Reference(bundle)(bundle), lambda _, builder, __, args: cgutils.alloca_once_value(builder, args[0])
