"""Leaner ways through Numba's compiler: for generated code, and for kernels that are only linked into entries."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes


class Direct(codegen.JITCodeLibrary):
    """For generated code that is already as it should be, apart from each function's own tidying."""

    def _optimize_final_module(self) -> None:
        pass


class _Fragment(Direct):
    """Optimised and assembled only as part of an entry.

    Numba would do both again at every level of calls, which makes the first run several times slower.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def add_ir_module(self, ir_module: Any) -> None:
        # Our loops are short and already in vectors, so unrolling them only adds overhead.
        for function in ir_module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)

    def _finalize_final_module(self) -> None:
        self._finalized = True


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


class FragmentCompiler(compiler.CompilerBase):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _Fragment(self.state.targetctx.codegen(), "fragment")

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_UnsignedIndices, typed_passes.NopythonRewrites)
        passes.finalize()
        return [passes]
