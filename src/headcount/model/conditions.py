"""Notes on conditions that tell no agent from another, which is seldom what their writer meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from headcount.model.formulas.expressions import Call, Covariate, Expr, Name, walk
from headcount.model.formulas.spelling import spell
from headcount.model.outline import written_expressions
from headcount.model.schema import ModelFile
from headcount.model.scope import COMPARISONS, TALLIES, Scope, names_in, own_group_advice

_LOGIC = (*COMPARISONS, "and", "or", "not")
_ONE_AGENT = " Both sides are about the same agent."


def condition_notes(spec: ModelFile, scope: Scope) -> list[str]:
    """For a model that has been read without error."""
    notes = (f"{key}: {note}" for key, expr in written_expressions(spec) for note in _search(expr, scope))
    return list(dict.fromkeys(notes))


def _search(expr: Expr, scope: Scope) -> Iterator[str]:
    if not isinstance(expr, Call):
        return
    if expr.function in TALLIES:
        for condition in expr.args[1:]:
            yield from _judge(condition, scope, counted=expr)
    elif expr.function in _LOGIC and _is_about_agents(expr, scope):
        yield from _judge(expr, scope)
    elif _compares_with_itself(expr):
        yield _always(expr)
    else:
        for part in (*expr.args, *(value for _, value in expr.keywords)):
            yield from _search(part, scope)


def _is_about_agents(expr: Expr, scope: Scope) -> bool:
    """It uses columns of the population and nothing else. Those of capture histories may change with the occasion."""
    names = names_in(expr)
    if scope.alone or any(isinstance(node, Call) and node.function in (*TALLIES, "in_state") for node in walk(expr)):
        return False
    columns = all(name not in scope.definitions and scope.population.has(name) for name in names)
    return bool(names) and columns and isinstance(scope.resolve(expr), Covariate)


def _judge(condition: Expr, scope: Scope, counted: Call | None = None) -> Iterator[str]:
    covariate, population = scope.resolve(condition), scope.population
    assert isinstance(covariate, Covariate)
    values = population.values(covariate)[population.counts > 0]
    everyone, nobody = values.all(), not values.any()
    outcome = f"the condition {spell(condition)} holds for {'everyone' if everyone else 'nobody'}"
    if counted is not None:
        same = Call(counted.function, counted.args[:1])
        outcome += f", so {spell(counted)} is {spell(same) if everyone else 0}"
    twice = [node for node in walk(condition) if _compares_with_itself(node, "-" if everyone or nobody else "")]
    if twice:
        assert isinstance(twice[0], Call)
        advice = "".join(f" {own_group_advice(name)}" for name in names_in(twice[0])[:1] if counted is not None)
        yield (f"{outcome}." if everyone or nobody else _always(twice[0])) + (advice or _ONE_AGENT)
    elif isinstance(condition, Name) and not np.isin(values, (0, 1)).all():
        name = condition.name
        meaning = f"as a condition, {name} alone means {name} != 0"
        yield (
            f"{meaning}{f': {outcome}' if everyone else ''}. To count one group, compare it, as in "
            f"{name} == {values[values != 0][0]:.12g}. {own_group_advice(name)}"
        )
    elif everyone or nobody:
        yield f"{outcome}. Check it against the population's file."


def _compares_with_itself(expr: Expr, also: str = "") -> bool:
    return isinstance(expr, Call) and expr.function in (*COMPARISONS, also) and expr.args[0] == expr.args[1]


def _always(comparison: Call) -> str:
    truth = "true" if comparison.function in ("==", "<=", ">=") else "false"
    return f"{spell(comparison)} compares a thing with itself, so it is always {truth}."
