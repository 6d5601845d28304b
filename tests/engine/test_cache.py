"""Compiled code on disk is used when it is sound, and never fails a run."""

import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from headcount.engine.compiler import jit


def total(values):
    result = 0.0
    for index in range(len(values)):
        result += values[index]
    return result


def compiles(dtype=float):
    """Whether a process that started now would have to compile."""
    kernel = jit.entry(total)
    assert kernel(np.arange(5, dtype=dtype)) == 10
    return not kernel.stats.cache_hits


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HEADCOUNT_CACHE", str(tmp_path / "cache"))
    yield jit.cache_folder()
    jit.source_stamp.cache_clear()


def test_a_damaged_file_is_compiled_again_and_mended(folder):
    assert (compiles(), compiles()) == (True, False)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    at = whole.index(b"ELF" if sys.platform == "linux" else b"total") + 100
    for contents in (b"", whole[:-9], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        path.write_bytes(contents)
        assert (compiles(), compiles()) == (True, False)


def test_one_signature_is_never_given_anothers_code(folder):
    assert compiles(float) and compiles(int)
    one, other = folder.iterdir()
    contents = one.read_bytes()
    other.replace(one)
    other.write_bytes(contents)
    assert compiles(float) and compiles(int)


@pytest.mark.parametrize("upgraded", ["headcount", "numba", "llvmlite"])
def test_an_upgrade_compiles_afresh(upgraded, monkeypatch):
    assert compiles()
    monkeypatch.setattr(jit, "version", lambda name: "999" if name == upgraded else version(name))
    jit.source_stamp.cache_clear()
    assert compiles()


def test_a_folder_that_cannot_be_made(folder):
    folder.parent.write_text("a file is in the way, which stops even root")
    assert (compiles(), compiles()) == (True, True)


def test_a_folder_that_cannot_be_written_is_still_read(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    assert compiles(float)
    for name in ("mkdir", "makedirs", "open"):
        monkeypatch.setattr(os, name, refuse)
    assert (compiles(float), compiles(int)) == (False, True)


def test_processes_that_start_together(folder, tmp_path):
    """Nothing is written beside the source either, so an install may be read-only."""
    script = tmp_path / "install" / "script.py"
    script.parent.mkdir()
    script.write_text(
        "import sys, numpy\nfrom headcount.engine.compiler.jit import entry\n"
        "@entry\ndef last(values):\n    return values[4]\n"
        "assert last(numpy.arange(5, dtype=sys.argv[1])) == 4"
    )
    processes = [subprocess.Popen([sys.executable, script, dtype]) for dtype in ("f8", "f8", "i8")]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert (len(list(folder.iterdir())), list(script.parent.iterdir())) == (2, [script])


def test_every_file_with_a_kernel_keys_the_cache():
    package = Path(jit.__file__).parents[2]
    marks = re.compile(r"^ *@(kernel|inlined|entry)$", re.MULTILINE)
    with_kernels = {path for path in package.rglob("*.py") if marks.search(path.read_text(encoding="utf-8"))}
    assert with_kernels and with_kernels <= set(jit.compiled_sources(package))
