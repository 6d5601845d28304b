"""Expression trees back to text, as a model file would write them, for messages."""

from __future__ import annotations

from headcount.model.formulas.expressions import (
    ANY_STATE,
    Call,
    Covariate,
    Expr,
    Name,
    Number,
    Parameter,
    Series,
    Tally,
    Text,
)

LONGEST = 100
# Python's order of precedence, loosest first.
_LEVELS = ("if", "or", "and", "not", "== != < <= > >=", "+ -", "* / // %", "negative", "**")
_BINDING = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}


def spell(expr: Expr) -> str:
    text = _spell(expr, 0)
    return text if len(text) <= LONGEST else f"{text[:LONGEST]}..."


def _spell(expr: Expr, least: int) -> str:
    """In brackets, if it binds less tightly than `least`."""
    match expr:
        case Number(value):
            return f"({value:.12g})" if value < 0 and least >= _BINDING["**"] else f"{value:.12g}"
        case Text(text):
            return f"'{text}'" if '"' in text else f'"{text}"'
        case Name(name) | Parameter(name):
            return name
        case Covariate(formula):
            return _spell(formula, least)
        case Series(kind, name):
            return {"step": "t", "change": f"change({name})"}.get(kind, name)
        case Tally(kind, state, condition):
            if kind == "drift" or state == ANY_STATE:
                return state or "N"
            return f"{kind}({state})" if condition is None else f"{kind}({state}, {_spell(condition, 0)})"
    assert isinstance(expr, Call)
    if expr.function not in _BINDING:
        return f"{expr.function}({', '.join(_spell(arg, 0) for arg in expr.args)})"
    text = _operation(expr)
    return f"({text})" if _BINDING[expr.function] < least else text


def _operation(expr: Call) -> str:
    operator, args, level = expr.function, expr.args, _BINDING[expr.function]
    if operator == "if":
        return f"{_spell(args[1], 1)} if {_spell(args[0], 1)} else {_spell(args[2], 0)}"
    if len(args) == 1:
        return ("not " if operator == "not" else "-") + _spell(args[0], level)
    left = level + (operator == "**" or level == _BINDING["=="])
    right = level + (operator not in ("and", "or", "**"))
    return f"{_spell(args[0], left)} {operator} {_spell(args[1], right)}"
