"""A first look at a model file, before its data are read: its states, and what to look for in the data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from headcount.errors import InputError
from headcount.model.formulas.expressions import Call, Expr, Name, Text, walk
from headcount.model.formulas.families import FAMILIES
from headcount.model.formulas.parser import parse
from headcount.model.schema import ModelFile, key_path, split_arrow
from headcount.model.scope import BUILT_IN, TALLIES, names_in
from headcount.model.totals import RUNNING_TOTALS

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


def written_expressions(spec: ModelFile) -> Iterator[tuple[str, Expr]]:
    """Each expression that may use columns of the model's files, with its key."""
    sources = [
        (key_path(section, name, key), source)
        for section in ("initial", "transitions", "offspring", "drifting")
        for name, entry in getattr(spec, section).items()
        for key, source in entry
    ]
    for section in ("derived", "observations"):
        sources += [(key_path(section, name), source) for name, source in getattr(spec, section).items()]
    sources.append((key_path("contacts", "present"), spec.contacts.present))
    return ((key, expr) for key, source in sources for expr in _parse_quietly(source))


def names_to_find(spec: ModelFile) -> list[str]:
    """Names that the model uses but does not define, and so may be columns of its files."""
    used = (name for _, expr in written_expressions(spec) for name in names_in(expr))
    defined = {*spec.parameters, *spec.derived, *spec.drifting, *spec.states, *BUILT_IN}
    return [name for name in dict.fromkeys(used) if name not in defined]


def functions_in(source: Any) -> set[str]:
    return {node.function for expr in _parse_quietly(source) for node in walk(expr) if isinstance(node, Call)}


def is_continuous(function: str) -> bool:
    return function in FAMILIES and FAMILIES[function].continuous


def flows_and_totals(spec: ModelFile) -> tuple[list[str], list[str]]:
    """The observations that use a total that restarts, and those that count only what can never fall."""
    left = {split_arrow(arrow)[0] for arrow in spec.transitions}
    flows, totals = [], []
    for name, source in spec.observations.items():
        tallies = _tallies(source, spec)
        if any(RUNNING_TOTALS[function].restarts for function, _ in tallies if function in RUNNING_TOTALS):
            flows.append(name)
        elif tallies and all(function in RUNNING_TOTALS or state not in left for function, state in tallies):
            totals.append(name)
    return flows, totals


def _tallies(source: str | float, spec: ModelFile) -> set[tuple[str, str]]:
    """Each function that counts agents, with its state, through any derived quantities."""
    pending, unread, found = [source], set(spec.derived), set()
    while pending:
        nodes = list(walk(*_parse_quietly(pending.pop())))
        states = set()
        for node in nodes:
            if isinstance(node, Call) and node.function in TALLIES:
                state = node.args[0] if node.args else None
                states.add(id(state))
                found.add((node.function, state.value if isinstance(state, Text) else getattr(state, "name", "")))
            elif isinstance(node, Name) and id(node) not in states and node.name in unread:
                unread.remove(node.name)
                pending.append(spec.derived[node.name])
    return found
