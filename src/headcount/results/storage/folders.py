"""Writing results without losing any: nothing is overwritten unasked, and nothing is left half written."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from headcount.errors import InputError, OutageError

LOCK, SCRATCH = ".lock", ".writing-"
# A results folder is whole if this is in it.
SUMMARY = "summary.json"
REPORT = "report.html"


def claim(folder: Path, names: Iterable[str], *, force: bool) -> None:
    """Make sure, before any work is done, that these names can be written in `folder`."""
    taken = [name for name in names if os.path.lexists(folder / name)]
    if taken and not force:
        raise InputError(f"{folder / taken[0]} already exists. Choose another place, or pass --force to replace it.")
    with _writing_in(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\n")  # a full disk still has room for an empty file


@contextmanager
def _writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror or error}. Choose another place.") from None


def claim_file(path: Path, *, force: bool) -> None:
    with _writing_in(path.parent):
        is_folder = path.is_dir()
    if is_folder:
        raise InputError(f"{path} is a folder. Name a file to write, such as {path / 'out.csv'}.")
    claim(path.parent, [path.name], force=force)


@contextmanager
def held(folder: Path | None) -> Iterator[None]:
    """Keep other runs out of `folder`. The system lifts the lock however this process ends."""
    if folder is None:
        yield
        return
    claim(folder, (), force=False)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with _writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing {folder}. Wait for it, or choose another --out.") from None
    try:
        for left_by_a_crash in folder.glob(f"{SCRATCH}*"):
            shutil.rmtree(left_by_a_crash, ignore_errors=True)
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with suppress(OSError):  # only a folder that is still empty goes
            for path in made:
                path.rmdir()


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A safe and distinct name for each run's folder."""
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^\w.=-]+", "_", label).strip("._")[:80] or "run" * bool(label)
        while name.casefold() in map(str.casefold, names.values()):
            name = f"{name}-{len(names) + 1}"
        names[label] = name
    return names


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose contents move into `folder` once they have all been written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=folder) as scratch:
            yield Path(scratch)
            _move_in(Path(scratch), folder)
    except OSError as error:
        raise OutageError(
            f"could not write {folder}: {error.strerror or error}. What was there is unchanged."
        ) from None


def _move_in(scratch: Path, folder: Path) -> None:
    """The summary goes first and comes last, so a mixture of old and new results never passes for whole.

    A checkpoint comes before `inputs`, which it shows to be a run's and not the user's own.
    """
    for path in filter(Path.is_file, scratch.rglob("*")):
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    paths = sorted(scratch.iterdir(), key=lambda path: (path.name == SUMMARY, path.is_dir()))
    if len(paths) > 1 and paths[-1].name == SUMMARY:
        (folder / SUMMARY).unlink(missing_ok=True)
    for path in paths:
        if path.is_dir() and (folder / path.name).exists():
            shutil.move(folder / path.name, scratch / f"{path.name}.replaced")
        path.replace(folder / path.name)
