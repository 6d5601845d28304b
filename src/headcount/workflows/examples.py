"""The built-in examples."""

from __future__ import annotations

import shutil
import tomllib
from pathlib import Path
from typing import Any

from headcount.arguments import one_of
from headcount.results.storage.folders import claim, staged

_FOLDER = Path(__file__).parent.parent / "examples"


def list_examples() -> dict[str, str]:
    """Each example's name and title."""
    return {file.parent.name: _keys(file.parent.name)["title"] for file in sorted(_FOLDER.glob("*/model.toml"))}


def first_command(name: str) -> str:
    """The command that an example is made for."""
    keys = _keys(name)
    return "simulate" if "data" not in keys else "track" if "drifting" in keys else "fit"


def _keys(name: str) -> dict[str, Any]:
    return tomllib.loads((_FOLDER / name / "model.toml").read_text(encoding="utf-8"))


def copy_example(name: str, folder: Path, *, force: bool) -> Path:
    files = [path for path in (_FOLDER / one_of("example", name, list_examples())).iterdir() if path.is_file()]
    claim(folder, [file.name for file in files], force=force)
    with staged(folder) as scratch:
        for file in files:
            shutil.copyfile(file, scratch / file.name)
    return folder
