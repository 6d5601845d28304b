"""Finding and opening the files that a model names."""

from __future__ import annotations

import dataclasses
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from headcount.errors import InputError
from headcount.model.schema import FileSection
from headcount.tables import ReadOptions, Source
from headcount.tables.formats.decoding import decode
from headcount.tables.formats.unpacking import read_bytes

MAX_MODEL_BYTES = 4 * 2**20


def read_model_file(path: Path, notes: list[str]) -> tuple[str, dict[str, Any]]:
    """Its text and its keys."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the model file, such as {path / 'model.toml'}.")
    guesses: list[str] = []
    text = decode(read_bytes(path, MAX_MODEL_BYTES), str(path), None, ["states"], guesses)
    if guesses:
        notes.append(f"{path} is not in UTF-8, so its encoding was guessed. If it reads wrongly, save it as UTF-8.")
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")  # as the tables' cells are
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.{_show_line(text, str(error))}") from None


def _show_line(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()[:200]
    if "overwrite" in message or "twice" in message:
        advice = "Give each key and each section once."
    elif re.search("[\u201c\u201d\u2018\u2019]", line):
        advice = 'Use straight quotes (") in place of curly ones.'
    elif "\\" in line:
        advice = "Write a path with / between folders, or in 'single quotes'."
    else:
        advice = 'Expressions, distributions and keys such as "S -> I" go in quotes.'
    return f" The line reads: {line}\n{advice}"


def locate(source: Any, folder: Path) -> Source:
    """A path in a model file is relative to that file; a table stands for itself."""
    if not isinstance(source, str | os.PathLike):
        return source
    try:
        path = folder / Path(source).expanduser()
        written_on_windows = isinstance(source, str) and "\\" in source and not path.exists()
    except (OSError, RuntimeError, ValueError):
        raise InputError(f"{str(source)[:200]!r} is not a path on this computer. Correct it.") from None
    return folder / str(source).replace("\\", "/") if written_on_windows else path


def read_options(section: FileSection) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(section, field.name) for field in dataclasses.fields(ReadOptions)})
