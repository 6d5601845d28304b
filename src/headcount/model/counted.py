"""What each observation counts, from a first look at the model's text, before the data that it needs are read."""

from __future__ import annotations

import re
from contextlib import suppress

from headcount.errors import InputError
from headcount.model.expressions import Call, Expr, Name, Text, walk
from headcount.model.parser import parse
from headcount.model.schema import ModelFile


def flows_and_totals(spec: ModelFile) -> tuple[list[str], list[str]]:
    """The observations that use `entered`, and those that count only what can never fall."""
    left = {re.split(r"-+>|\u2192", arrow)[0].strip() for arrow in spec.transitions}
    flows, totals = [], []
    for name, source in spec.observations.items():
        tallies = _tallies(source, spec)
        if any(function == "entered" for function, _ in tallies):
            flows.append(name)
        elif tallies and all(function == "ever" or state not in left for function, state in tallies):
            totals.append(name)
    return flows, totals


def _tallies(source: str | float, spec: ModelFile) -> set[tuple[str, str]]:
    """Each function that counts agents, with its state, through any derived quantities."""
    pending, unread, found = [source], set(spec.derived), set()
    while pending:
        nodes: list[Expr] = []
        with suppress(InputError):  # reported later, with its key
            nodes = list(walk(parse(pending.pop())))
        states = set()
        for node in nodes:
            if isinstance(node, Call) and node.function in ("count", "share", "nearby", "entered", "ever"):
                state = node.args[0] if node.args else None
                states.add(id(state))
                found.add((node.function, state.value if isinstance(state, Text) else getattr(state, "name", "")))
            elif isinstance(node, Name) and id(node) not in states and node.name in unread:
                unread.remove(node.name)
                pending.append(spec.derived[node.name])
    return found
