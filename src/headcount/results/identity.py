"""What a stored run depends on, so that it is never taken up again with another model or other data."""

from __future__ import annotations

import hashlib
import json
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from headcount.model import Model
from headcount.results.inputs import MODEL_FILE, save_inputs

_FILE_KEYS = ("file", "edges", "histories")


def model_identity(model: Model) -> dict[str, Any]:
    """Each section as it ran, with a digest of each file in place of its name. The title is left out."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "inputs")
        save_inputs(model, folder)
        sections = tomllib.loads((folder / MODEL_FILE).read_text(encoding="utf-8"))
        identity: dict[str, Any] = {"the states": sections.pop("states"), "the fixed values": model.parameters.fixed}
        sections.pop("title", None)
        for name, keys in sections.items():
            for key in _FILE_KEYS if name in ("population", "contacts", "data") else ():
                files = keys.pop(key, [])
                files = [files] if isinstance(files, str) else files
                if files:
                    label = "the data" if name == "data" else f"the {name} file"
                    identity[label] = [hashlib.sha256((folder / file).read_bytes()).hexdigest() for file in files]
            identity[f"[{name}]"] = list(keys.items())  # the order of parameters and rules affects the draws
    return json.loads(json.dumps(identity, default=str))
