"""Reading a stored state whose fields have since been renamed or moved. Names of classes are not stored."""

from __future__ import annotations

from typing import Any

# For a class and its subclasses: where a field was stored, and where it is now. A dot goes into a field that is itself
# a dataclass. An old name must never be used again in the same class, since every format is read by this one table.
MOVED = {
    "Mixture": {"shares": "weights", "centres": "locations", "roots": "cholesky"},
    "ParameterParticles": {"broad": "defensive", "tried": "proposed", "origin": "reference"},
    "TemperedState": {"population": "tempered", "choice": "tuned", "tried": "proposed"},
    "SmcState": {"sketch": "surrogate"},
    "PmmhState": {"moves.choice": "tuned", "moves": "proposal", "stretches": "rounds"},
    "Trace": {name: f"draws.{name}" for name in ("position", "values", "log_prior", "loglik", "seeds")},
    "MleState": {
        "variance": "pilot_variance", "peaks": "maxima", "top": "best", "footing": "profile_start",
        "sides": "profiles", "reclimbs": "reoptimisations",
    },
    "Maximum": {"summit": "optimum"},
    "Optimum": {"width": "root", "curvature": "information", "settled": "converged"},
    "ProfileStart": {"edges": "boundary", "base": "centre", "widest": "largest_sd"},
    "HalfProfile": {"error": "se", "aims": "targets"},
    "Pool": {"log_cover": "log_mixture"},
    "_Stored": {"course": "history"},
}  # fmt: skip


def current_fields(kind: type, node: dict[str, Any]) -> list[tuple[str, Any]]:
    """The encoded fields of a `kind`, under their present names. `node` is left as it is."""
    for old, new in (move for base in kind.__mro__ for move in MOVED.get(base.__name__, {}).items()):
        node, found = _remove(node, old)
        node = _insert(node, new, found[0]) if found else node
    return node["items"]


def _remove(node: Any, path: str) -> tuple[Any, list[Any]]:
    """The node without that field, and a list of its value if it had one."""
    (name, _, rest), fields = path.partition("."), dict(node["items"]) if node else {}
    if name not in fields:
        return node, []
    if rest:
        fields[name], found = _remove(fields[name], rest)
    else:
        found = [fields.pop(name)]
    return {"items": list(fields.items())}, found


def _insert(node: Any, path: str, value: Any) -> dict[str, Any]:
    (name, _, rest), fields = path.partition("."), dict(node["items"]) if node else {}
    fields[name] = _insert(fields.get(name), rest, value) if rest else value
    return {"items": list(fields.items())}
