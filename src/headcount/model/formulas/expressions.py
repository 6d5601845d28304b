"""Expression trees: the one form in which every formula of a model is held."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar


@dataclass(frozen=True)
class Expr:
    """A node of an expression tree. Equal trees compare and hash equal."""


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Text(Expr):
    value: str


@dataclass(frozen=True)
class Name(Expr):
    """A name as written, before it is known what it stands for."""

    name: str


@dataclass(frozen=True)
class Call(Expr):
    """An operator or a function. `keywords` only lives until names are resolved."""

    function: str
    args: tuple[Expr, ...]
    keywords: tuple[tuple[str, Expr], ...] = ()

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.function, self.args, self.keywords))

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.function, self.args, self.keywords)  # another process hashes text differently


@dataclass(frozen=True)
class Parameter(Expr):
    name: str


@dataclass(frozen=True)
class Covariate(Expr):
    """A number for each agent, computed by `formula` from the population's columns."""

    formula: Expr


@dataclass(frozen=True)
class Series(Expr):
    """A number for each step: the step itself, a data column, or its change between reports."""

    kind: Literal["step", "column", "change", "report", "window"]
    name: str = ""
    # Read this many steps ahead.
    shift: int = 0


@dataclass(frozen=True)
class Tally(Expr):
    """A number of agents, among those that meet `condition`; or, for "drift", the quantity called `state`.

    `kind` is "count", "nearby", "drift" or one of `model/totals.py`. `window` names the observation over whose
    reporting interval a total that restarts runs; "" is one step. `layer` names the contacts that "nearby" adds up.
    """

    kind: str
    state: str
    condition: Covariate | None = None
    window: str = ""
    layer: str = ""


# As the state of a `nearby` tally: all of an agent's contacts.
ANY_STATE = ""
STEP = Series("step")
ZERO, ONE = Number(0.0), Number(1.0)
Node = TypeVar("Node", bound=Expr)


def call(function: str, *args: Expr | float) -> Call:
    return Call(function, tuple(arg if isinstance(arg, Expr) else Number(float(arg)) for arg in args))


def combine(function: str, parts: Sequence[Expr]) -> Expr:
    """Join `parts` with a two-argument function, as a shallow tree. No parts give 0."""
    if len(parts) <= 1:
        return parts[0] if parts else ZERO
    middle = len(parts) // 2
    return call(function, combine(function, parts[:middle]), combine(function, parts[middle:]))


def walk(*exprs: Expr) -> Iterator[Expr]:
    """Each node once, however often it is shared, parents before children."""
    pending, seen = list(reversed(exprs)), set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            if isinstance(node, Call):
                pending.extend(reversed((*node.args, *(value for _, value in node.keywords))))


def find(kind: type[Node], *exprs: Expr) -> list[Node]:
    """The distinct nodes of one kind, in order of first use."""
    return list(dict.fromkeys(node for node in walk(*exprs) if isinstance(node, kind)))


def leaf_kinds(expr: Expr) -> set[type[Expr]]:
    """What an expression depends on, numbers aside."""
    return {type(node) for node in walk(expr)} - {Call, Number}


def rewrite(expr: Expr, replace: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost nodes for which `replace` gives an answer."""
    replacement = replace(expr)
    if replacement is not None:
        return replacement
    if isinstance(expr, Call):
        return Call(expr.function, tuple(rewrite(arg, replace) for arg in expr.args))
    return expr
