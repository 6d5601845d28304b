"""What a stored run depends on, so that it is never taken up again with another model or other data."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from headcount.model.fittable import Fittable
from headcount.results.storage.inputs import FILE_KEYS, gather_inputs


def model_identity(model: Fittable) -> dict[str, Any]:
    """Each section as it ran, with a digest of each file in place of its name. The title is left out."""
    sections, files = gather_inputs(model)
    identity: dict[str, Any] = {"the states": sections.pop("states", None), "the fixed values": model.parameters.fixed}
    sections.pop("title", None)
    for name, keys in sections.items():
        entries = [keys, *keys.get("columns", {}).values()] if name == "data" else [keys]
        named = [entry.pop(key) for entry in entries for key in FILE_KEYS.get(name, ()) if key in entry]
        if named:
            identity["the data" if name == "data" else f"the {name} file"] = [
                hashlib.sha256(files[file]).hexdigest()
                for item in named
                for file in ([item] if isinstance(item, str) else item)
            ]
        identity[f"[{name}]"] = list(keys.items())  # the order of parameters and rules affects the draws
    return json.loads(json.dumps(identity, default=str))
