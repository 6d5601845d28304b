"""How functions are compiled, and where the compiled code is kept.

Kernels allocate nothing: their arrays are made in Python and passed in. That spares them Numba's
reference counting, which is slow under threads.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs

from headcount.engine.compiler.internals import KernelCompiler, ignore_literals, keep_compiled, serialize

Function = TypeVar("Function", bound=Callable[..., Any])
_SIGNS_OF_COMPILING = (b"numba", b"llvmlite", b"compiler.jit", b"NamedTuple")
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: Function) -> Function:
    """A function that only other compiled functions call. Its array indices must not be negative."""
    return _inner(function)


def inlined(function: Function) -> Function:
    """A small kernel that is copied into its callers."""
    return _inner(function, forceinline=True)


def _inner(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function)
    ignore_literals(dispatcher)
    return dispatcher


def entry(function: Function) -> Function:
    """A kernel that Python calls. It lets other threads run, and is cached on disk."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_compiled(dispatcher, _Files)
    return dispatcher


@cache
def source_stamp() -> str:
    """Numba watches only a kernel's own file, so ours are keyed by every file that holds compiled code."""
    package = Path(__file__).parents[2]
    digest = hashlib.sha256(" ".join(map(version, ("headcount", "numba", "llvmlite"))).encode())
    for source in compiled_sources(package).values():
        digest.update(source)
    return digest.hexdigest()[:16]


def compiled_sources(package: Path) -> dict[Path, bytes]:
    """The files that hold kernels, the code that builds them, or the bundles that they take."""
    paths = sorted(path for layer in ("process", "engine", "likelihood") for path in package.glob(f"{layer}/**/*.py"))
    sources = {path: path.read_bytes() for path in paths}
    return {path: source for path, source in sources.items() if any(sign in source for sign in _SIGNS_OF_COMPILING)}


def cache_folder() -> Path:
    root = os.environ.get("HEADCOUNT_CACHE") or platformdirs.user_cache_dir("headcount")
    return Path(root).expanduser() / source_stamp()


class _Files:
    """One file for each signature and kind of processor, named after them and headed by its own digest.

    Numba's own store numbers the files in a shared index, so two processes that save at once can each be handed
    the other's machine code. Nor does it notice a changed byte.
    """

    def __init__(self, stem: str) -> None:
        self._folder, self._stem = cache_folder(), stem

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        stored_key, compiled = pickle.loads(stored[32:])
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        contents, partial = serialize.dumps((key, compiled)), self._folder / f".{uuid.uuid4().hex}"
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(contents).digest() + contents)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)
