"""A first look at a model file, before its data are read: its states, and what to look for in the data."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from headcount.errors import InputError
from headcount.model.expressions import Call, Expr, walk
from headcount.model.families import FAMILIES
from headcount.model.parser import parse
from headcount.model.schema import ModelFile
from headcount.model.scope import BUILT_IN, names_in

RESERVED_COLUMNS = ("run", "step", "time", "chain", "draw")


def read_states(spec: ModelFile) -> tuple[str, ...]:
    for position, state in enumerate(spec.states):
        if state in spec.states[:position]:
            raise InputError(f"states: {state!r} is listed twice. Remove one.")
        if not state or state != state.strip() or "->" in state:
            raise InputError(f"states: {state!r} cannot name a state. Use letters, digits and _.")
        if state in RESERVED_COLUMNS:
            raise InputError(f"states: results have their own column called {state!r}. Choose another name.")
        if state in spec.observations:
            raise InputError(
                f"states: {state!r} also names an observation, and results need a column for each. Rename the "
                f'observation, and point it at its header with [data] columns = {{ reported = "{state}" }}.'
            )
    for name in set(spec.observations) & set(RESERVED_COLUMNS):
        raise InputError(
            f"[observations] {name}: results have their own column called that. Rename it with [data] columns."
        )
    return tuple(spec.states)


def _parse_quietly(source: Any) -> list[Expr]:
    """Faults are reported later, with their key."""
    with suppress(InputError):
        return [parse(source)] if isinstance(source, str) else []
    return []


def names_to_find(spec: ModelFile) -> list[str]:
    """Names that the model uses but does not define, and so may be columns of its files."""
    entries = [*spec.initial.values(), *spec.transitions.values(), *spec.offspring.values(), *spec.drifting.values()]
    sources = [
        *(value for entry in entries for _, value in entry),
        *spec.derived.values(),
        *spec.observations.values(),
        spec.contacts.present,
    ]
    used = (name for source in sources for expr in _parse_quietly(source) for name in names_in(expr))
    defined = {*spec.parameters, *spec.derived, *spec.drifting, *spec.states, *BUILT_IN}
    return [name for name in dict.fromkeys(used) if name not in defined]


def functions_in(source: Any) -> set[str]:
    return {node.function for expr in _parse_quietly(source) for node in walk(expr) if isinstance(node, Call)}


def is_continuous(function: str) -> bool:
    return function in FAMILIES and FAMILIES[function].continuous
