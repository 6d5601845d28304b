"""The built-in examples."""

from __future__ import annotations

import shutil
import tomllib
from pathlib import Path

from headcount.arguments import one_of
from headcount.results.folders import claim, staged

_FOLDER = Path(__file__).parent.parent / "examples"


def list_examples() -> dict[str, str]:
    """Each example's name and title."""
    files = sorted(_FOLDER.glob("*/model.toml"))
    return {file.parent.name: tomllib.loads(file.read_text(encoding="utf-8"))["title"] for file in files}


def copy_example(name: str, folder: Path, *, force: bool) -> Path:
    files = [path for path in (_FOLDER / one_of("example", name, list_examples())).iterdir() if path.is_file()]
    claim(folder, [file.name for file in files], force=force)
    with staged(folder) as scratch:
        for file in files:
            shutil.copyfile(file, scratch / file.name)
    return folder
