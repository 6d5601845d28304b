"""Quantities that move at each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.errors import InputError, located
from headcount.model.formulas.distributions import Distribution, is_distribution, read_distribution
from headcount.model.formulas.evaluate import Lookup, evaluate
from headcount.model.formulas.expressions import ZERO, Expr, Parameter, Series, Tally, find
from headcount.model.formulas.parser import parse
from headcount.model.schema import ModelFile, key_path
from headcount.model.scope import Scope, require_only
from headcount.model.stays import HELD_OVER, held_count

WANDERING_STEPS = 365


@dataclass(frozen=True)
class Drift:
    """`next` sees the previous step's values, of the drifting quantities and of the counts alike."""

    name: str
    initial: Expr | Distribution
    next: Expr | Distribution
    key: str

    @property
    def parts(self) -> list[Expr]:
        return [
            part for rule in (self.initial, self.next) for part in ((rule,) if isinstance(rule, Expr) else rule.parts)
        ]


def drift_leaf(name: str) -> Tally:
    return Tally("drift", name)


def read_drifting(spec: ModelFile, scope: Scope) -> list[Drift]:
    drifts = []
    for name, entry in spec.drifting.items():
        rules = []
        for key, allowed in (("initial", [Parameter, Series]), ("next", [Parameter, Series, Tally])):
            with located(key_path("drifting", name, key)):
                rules.append(_read_rule(parse(getattr(entry, key)), scope, allowed))
        drifts.append(Drift(name, rules[0], rules[1], key_path("drifting", name)))
    return drifts


def _read_rule(expr: Expr, scope: Scope, allowed: list[type[Expr]]) -> Expr | Distribution:
    def resolve(part: Expr) -> Expr:
        resolved = require_only(scope.resolve(part), allowed, "A drifting quantity has one value for everyone.")
        if any(tally.kind == "nearby" for tally in find(Tally, resolved)):
            raise InputError("share() and nearby() differ between agents. Use count().")
        return resolved

    if not is_distribution(expr):
        return resolve(expr)
    rule = read_distribution(expr, resolve, '"normal(0, 1)"')
    if not rule.family.continuous:
        raise InputError(f"{rule.name}() gives counts, and drift needs a continuous distribution, such as normal.")
    return rule


def held_over(drifts: Sequence[Drift], exprs: Sequence[Expr]) -> list[Drift]:
    """The previous step's value of each drifting quantity that a calendar asks for, and of each count."""
    tallies = find(Tally, *exprs)
    asked = {tally.state for tally in tallies if tally.kind == "drift"}
    counts = [Drift(held_count(tally), ZERO, tally, "") for tally in tallies if held_count(tally) + HELD_OVER in asked]
    held = [drift for drift in (*drifts, *counts) if drift.name + HELD_OVER in asked]
    return [*counts, *(Drift(drift.name + HELD_OVER, ZERO, drift_leaf(drift.name), drift.key) for drift in held)]


def wander(drifts: Sequence[Drift], lookup: Lookup, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
    """Values that each may take: from its bounds if it has them, else the furthest that a year's drift goes."""
    values: dict[str, Any] = {}

    def with_drift(leaf: Expr) -> Any:
        return values.get(leaf.state, 0.0) if isinstance(leaf, Tally) else lookup(leaf)

    def draw(rule: Expr | Distribution) -> np.ndarray:
        drawn = evaluate(rule, with_drift) if isinstance(rule, Expr) else rule.draw(rng, with_drift, (size,))
        return np.broadcast_to(drawn, size)

    values = {drift.name: draw(drift.initial) for drift in drifts}
    first = dict(values)
    bounds: dict[str, list[Any]] = {}
    for drift in drifts:
        if isinstance(drift.next, Distribution) and not find(Tally, drift.next.lower, drift.next.upper):
            ends = [np.broadcast_to(evaluate(end, with_drift), size) for end in (drift.next.lower, drift.next.upper)]
            bounds |= {drift.name: ends} if np.isfinite(ends).all() else {}
    seen = [values]
    for _ in range(WANDERING_STEPS * (len(bounds) < len(drifts))):
        seen.append(values := {drift.name: draw(drift.next) for drift in drifts})
    for name in first.keys() - bounds.keys():
        bounds[name] = [extreme([step[name] for step in seen], axis=0) for extreme in (np.min, np.max)]
    return {name: np.choose(rng.integers(3, size=size), [first[name], *bounds[name]]) for name in first}
