"""A file's bytes, out of whatever it was compressed in."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import Any

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables.limits import MAX_FILE_BYTES, check_size

_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml", "xl/workbook.xml", "xl/workbook.bin"}
_CHUNK = 2**20
_kept: ContextVar[dict[Path, bytes] | None] = ContextVar("files", default=None)


@contextmanager
def keeping(known: Mapping[Path, bytes] | None = None) -> Iterator[dict[Path, bytes]]:
    """Every file read inside, as it was then. None is read twice, and those `known` are not read at all."""
    files = {**(_kept.get() or {}), **(known or {})}
    token = _kept.set(files)
    try:
        yield files
    finally:
        _kept.reset(token)


def stored_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The contents of a file, still packed."""
    files = _kept.get()
    if files is None:
        return _read_file(path, limit)
    if path not in files:
        files[path] = _read_file(path, limit)
    return files[path]


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The contents of a file, unpacked if it is compressed or is a zip archive of one file."""
    raw = stored_bytes(path, limit)
    for kind, (signature, opener) in _COMPRESSIONS.items():
        if re.match(signature, raw):
            with refusing(f"{path.name} is a damaged or incomplete {kind} file. Fetch it again."):
                raw = _read_up_to(opener(io.BytesIO(raw)), limit)
            check_size(path.name, len(raw), limit, unpacked=True)
    return _out_of_zip(raw, path.name, limit) if raw.startswith(b"PK\x03\x04") else raw


@contextmanager
def refusing(message: str) -> Iterator[None]:
    """Turn any failure of a format's reader into bad input. A Rust panic is not even an `Exception`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:
        raise InputError(message) from None


def _read_file(path: Path, limit: int) -> bytes:
    try:
        if path.is_dir():
            raise IsADirectoryError
        size = path.stat().st_size
        # A pipe has no size, so the reading is bounded too.
        raw = b"" if size > limit else _read_up_to(path.open("rb"), limit)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. {_advise_on_absent(path)}".strip()) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)[:300]!r} cannot be opened: {getattr(error, 'strerror', error)}.") from None
    check_size(path.name, max(size, len(raw)), limit)
    return raw


def _read_up_to(stream: Any, limit: int) -> bytes:
    """Stops soon after passing the limit."""
    contents = io.BytesIO()
    with stream:
        while contents.tell() <= limit and (chunk := stream.read(_CHUNK)):
            contents.write(chunk)
    return contents.getvalue()


def _advise_on_absent(path: Path) -> str:
    if {"http:", "https:", "ftp:"} & set(path.parts):
        return "Nothing is fetched from the web: download the file, and name the copy."
    neighbours = sorted(other.name for other in path.parent.glob("*") if other.is_file())
    return suggest(path.name, neighbours) if neighbours else ""


def _out_of_zip(raw: bytes, name: str, limit: int) -> bytes:
    """A workbook is a zip archive too, and is left as it is."""
    with refusing(f"{name} cannot be read as a spreadsheet or an archive: it is damaged. Fetch it again."):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(name, sum(member.file_size for member in archive.infolist()), limit, unpacked=True)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return raw
    members = [member for member in archive.namelist() if _is_content(member)]
    if len(members) != 1:
        raise InputError(
            f"{name} is an archive of {len(members)} files ({', '.join(members[:6])}). Unpack it, and name one of them."
        )
    with refusing(f"{name} is a damaged archive, or has a password. Unpack it, or fetch it again."):
        return archive.read(members[0])


def _is_content(member: str) -> bool:
    """Not a folder, nor the hidden files that macOS adds."""
    return not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
