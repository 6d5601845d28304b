"""Sources whose probabilities follow one formula, so that a sweep needs their code only once.

The compartments of a stay differ only in their hazards. A pattern leaves such parts blank, and a table says
how each compartment fills them in.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cache

from headcount.model.formulas.expressions import Call, Expr

# For some sources, the numbers of their moves.
Exits = dict[int, list[int]]


@dataclass(frozen=True)
class Blank(Expr):
    """The part that each source of a pattern has in this place: all of them columns, or all shared by every agent."""

    parts: tuple[Expr, ...]


@dataclass(frozen=True)
class Pattern:
    """`chances` has a formula for each move of a source."""

    sources: tuple[int, ...]
    chances: tuple[Expr, ...]


def find_patterns(
    exits: Exits, chances: Sequence[Expr], shared: Collection[Expr], columns: Collection[Expr]
) -> list[Pattern]:
    @cache
    def shape(expr: Expr) -> Hashable:
        if expr in shared or expr in columns:
            return "shared" if expr in shared else "column"
        return (expr.function, *map(shape, expr.args)) if isinstance(expr, Call) else expr

    @cache
    def merge(parts: tuple[Expr, ...]) -> Expr:
        first = parts[0]
        if all(part == first for part in parts):
            return first
        if first in shared or first in columns:
            return Blank(parts)
        calls = [part for part in parts if isinstance(part, Call)]
        return Call(calls[0].function, tuple(map(merge, zip(*(part.args for part in calls), strict=True))))

    alike: dict[Hashable, list[int]] = {}
    for source, moves in exits.items():
        alike.setdefault(tuple(shape(chances[move]) for move in moves), []).append(source)
    patterns = []
    for sources in alike.values():
        by_source = [[chances[move] for move in exits[source]] for source in sources]
        patterns.append(Pattern(tuple(sources), tuple(map(merge, zip(*by_source, strict=True)))))
    return patterns
