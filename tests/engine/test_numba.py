"""Numba's private interfaces. If a new Numba breaks the engine, the test that fails here names what changed."""

import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

SOURCE = Path(__file__).parents[2] / "src" / "headcount"
INTERNALS = SOURCE / "engine" / "compiler" / "internals.py"
USED = {
    "caching": [
        "FunctionCache._impl_class", "FunctionCache._load_overload", "FunctionCache.load_overload",
        "FunctionCache.save_overload", "CompileResultCacheImpl._locator_classes",
        "CompileResultCacheImpl.filename_base", "UserWideCacheLocator.get_source_stamp",
        "UserWideCacheLocator.ensure_cache_path",
    ],
    "cgutils": ["for_range", "for_range_slice", "alloca_once", "make_anonymous_struct", "pack_array", "unpack_tuple"],
    "codegen": [
        "JITCodeLibrary._optimize_final_module", "JITCodeLibrary._optimize_functions", "JITCodeLibrary.finalize",
        "JITCodeLibrary._get_module_for_linking", "JITCodeLibrary.enable_object_caching",
        "JITCPUCodegen._module_pass_manager",
        "JITCodeLibrary.add_ir_module", "JITCodeLibrary.create_ir_module", "JITCodeLibrary.get_pointer_to_function",
    ],
    "compiler": ["CompilerBase.define_pipelines", "DefaultPassBuilder.define_nopython_pipeline"],
    "compiler_lock": ["global_compiler_lock"],
    "compiler_machinery": ["register_pass", "PassManager.add_pass_after"],
    "dispatcher": ["Dispatcher.get_call_template"],
    "lowering": ["Lower.lower_getitem", "Lower.lower_setitem", "Lower.lower_expr", "Lower._cast_var"],
    "registry": ["cpu_target.target_context.codegen"],
    "serialize": ["dumps"],
    "typed_passes": ["NativeLowering.lowering_class"],
    "typing.templates": ["AbstractTemplate", "AttributeTemplate", "infer_global"],
}  # fmt: skip


@pytest.mark.parametrize("name", [f"numba.core.{module}:{name}" for module, names in USED.items() for name in names])
def test_it_is_still_there(name):
    """An override of a method that has gone would otherwise do nothing, in silence."""
    assert resolve_name(name) is not None


@pytest.mark.parametrize("name", ["_cache", "_cache._cache_file", "_cache._impl"])
def test_a_dispatcher_still_keeps_its_cache_there(name, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    found = resolve_name("numba:njit")(cache=True)(lambda: 0)
    for part in name.split("."):
        assert part in vars(found)
        found = getattr(found, part)


def test_only_one_module_uses_them():
    # Numba documents its events as a public interface.
    private = re.compile(r"numba\.core(?! import event$)", re.MULTILINE)
    assert [path for path in SOURCE.rglob("*.py") if private.search(path.read_text(encoding="utf-8"))] == [INTERNALS]
