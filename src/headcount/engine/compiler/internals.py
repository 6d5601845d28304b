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
from numba.core import caching, cgutils, codegen, compiler, compiler_machinery, ir, serialize, typed_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

__all__ = ["AbstractTemplate", "AttributeTemplate", "cgutils", "global_compiler_lock", "infer_global", "serialize"]
# Kernels have no closures, overloads to inline, or expressions on whole arrays.
_NEEDLESS_PASSES = ("inline_closure_likes", "inline_overloads", "nopython_rewrites", "inline_inlinables")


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


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignedIndices(compiler_machinery.FunctionPass):
    """Drops the test for a negative index from every array access, which costs a filter an eighth of its time."""

    _name = "headcount_unsigned_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in list(state.calltypes.items()):
            access = isinstance(node, ir.SetItem) or getattr(node, "op", None) == "getitem"
            if access and isinstance(signature.args[0], types.Array):
                array, index, *rest = signature.args
                del state.calltypes[node]
                state.calltypes[node] = signature.replace(args=(array, _unsigned(index), *rest))
        return True


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.Tuple([_unsigned(part) for part in index])
    return types.uintp if isinstance(index, types.Integer) else index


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
        passes.add_pass_after(_UnsignedIndices, typed_passes.NopythonRewrites)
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
