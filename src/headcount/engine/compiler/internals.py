"""All that Headcount takes from Numba's private interfaces. `tests/engine/test_numba.py` names any that has changed.

They buy three things: kernels that are optimised only once, as part of an entry; machine code from generated LLVM
with no Python source; and a cache that is safe to share between processes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import caching, cgutils, codegen, compiler, compiler_machinery, lowering, serialize, typed_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

__all__ = ["AbstractTemplate", "AttributeTemplate", "cgutils", "global_compiler_lock", "infer_global", "serialize"]
# Kernels have no closures, whole-array expressions or memory to free, and their lowering is our own.
_NEEDLESS_PASSES = (
    "inline_closure_likes", "inline_overloads", "inline_inlinables", "with_lifting", "nopython_rewrites",
    "ir_legalization", "annotate_types", "native_lowering",
)  # fmt: skip


def new_library() -> Any:
    """A place for generated code, which lasts as long as a reference to it does."""
    return _Direct(cpu_target.target_context.codegen(), "headcount")


def size_of(kind: Any) -> int:
    """In bytes."""
    return cpu_target.target_context.get_abi_sizeof(cpu_target.target_context.get_value_type(kind))


class _Direct(codegen.JITCodeLibrary):
    """For generated code that is already as it should be, apart from each function's own tidying."""

    def _optimize_final_module(self) -> None:
        pass


class _Fragment(_Direct):
    """Linked, optimised and assembled only as part of an entry.

    Numba would do all three again at every level of calls, which makes the first run several times slower.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def add_ir_module(self, ir_module: Any) -> None:
        # Our loops are short and already in vectors, so unrolling them only adds overhead.
        for function in ir_module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, each once."""
        module, libraries = self._final_module.clone(), [self]
        for library in libraries:
            for called in library._linking_libraries if isinstance(library, _Fragment) else ():
                if called not in libraries:
                    libraries.append(called)
                    own = called._final_module if isinstance(called, _Fragment) else called._get_module_for_linking()
                    module.link_in(own, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _Lower(lowering.Lower):
    """Array accesses and loops in a few instructions each. Numba's own take dozens, and so most of the time to compile.

    They also make no test for a negative index, which cost a filter an eighth of its time.
    """

    def _item(self, array: Any, index: Any) -> Any:
        """The address of one item of a contiguous array, or None for any other kind of access."""
        kind, by, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        kinds = list(by) if isinstance(by, types.BaseTuple) else [by]
        whole = all(isinstance(part, types.Integer) and getattr(part, "literal_value", 0) >= 0 for part in kinds)
        if not (isinstance(kind, types.Array) and kind.layout == "C" and whole and len(kinds) == kind.ndim):
            return None
        value, given, model = self.loadvar(array.name), self.loadvar(index.name), self.context.data_model_manager[kind]
        parts = cgutils.unpack_tuple(builder, given) if isinstance(by, types.BaseTuple) else [given]
        place, *others = (self.context.cast(builder, *pair, types.intp) for pair in zip(parts, kinds, strict=True))
        for axis, part in enumerate(others, start=1):
            length = builder.extract_value(value, [model.get_field_position("shape"), axis])
            place = builder.add(builder.mul(place, length), part)
        return builder.gep(model.get(builder, value, "data"), [place])

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._item(array, index)) is None:
            return super().lower_getitem(result, expr, array, index, signature)
        item = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, item, address), item, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._item(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        item = self.typeof(array.name).dtype
        return self.context.pack_value(self.builder, item, self._cast_var(value, item), address)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        builder, kind = self.builder, self.typeof(expr.value.name) if expr.op in ("getiter", "iternext") else None
        if kind not in (types.range_state64_type, types.range_iter64_type):
            return super().lower_expr(result, expr)
        first, stop, step = (builder.extract_value(self.loadvar(expr.value.name), place) for place in range(3))
        if expr.op == "getiter":
            counter = cgutils.alloca_once(builder, first.type)
            builder.store(first, counter)
            return cgutils.make_anonymous_struct(builder, [counter, stop, step, counter])
        now = builder.load(first)
        builder.store(builder.add(now, step, flags=["nsw"]), first)
        rising = builder.icmp_signed(">", step, step.type(0))
        valid = builder.select(rising, builder.icmp_signed("<", now, stop), builder.icmp_signed(">", now, stop))
        return cgutils.make_anonymous_struct(builder, [now, valid])


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "headcount_lowering", _Lower


class _Entry(codegen.JITCodeLibrary):
    """One round of optimisation does as well as Numba's three."""

    _optimize_functions = _Fragment._optimize_functions

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class KernelCompiler(compiler.CompilerBase):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        kind = _Fragment if self.state.flags.no_cpython_wrapper else _Entry
        self.state.library = kind(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Lowering, typed_passes.NativeLowering)
        passes.passes = [item for item in passes.passes if item[0].name() not in _NEEDLESS_PASSES]
        passes.finalize()
        return [passes]


def ignore_literals(dispatcher: Any) -> None:
    """Left alone, Numba compiles a function afresh for each constant that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)


def keep_compiled(dispatcher: Any, store: Callable[[str], Any]) -> None:
    """`store(stem)` has `load(key)` and `save(key, compiled)`. What it cannot read is compiled again."""

    class Cache(caching.FunctionCache):
        _impl_class = _Storage

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            with suppress(Exception):
                # The public method first loads all of Numba's own functions, which compiled code has no use for.
                return self._load_overload(sig, target_context)
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(OSError):
                super().save_overload(sig, data)

    with suppress(RuntimeError):  # there is no source file, or no home, so each process compiles for itself
        cache = Cache(dispatcher.py_func)
        cache._cache_file, dispatcher._cache = store(cache._impl.filename_base), cache


class _Locator(caching.UserWideCacheLocator):
    """The store has its own folder and its own stamp."""

    def get_source_stamp(self) -> str:
        return ""

    def ensure_cache_path(self) -> None:
        pass


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)
