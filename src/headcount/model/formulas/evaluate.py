"""Expressions on NumPy arrays, for everything outside the compiled loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from headcount.model.formulas.expressions import ONE, Call, Expr, Number, Text, call

Lookup = Callable[[Expr], Any]

# Functions that only the library's own formulas use. They have the same names in scipy.special.
SPECIAL_FUNCTIONS = (
    "gammaln", "ndtr", "ndtri", "gammainc", "gammaincc", "gammaincinv", "gammainccinv", "betainc",
    "betaincinv",
)  # fmt: skip


def _special(name: str, *args: Any) -> Any:
    import scipy.special  # slow to import, and many runs never need it

    return getattr(scipy.special, name)(*args)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: np.asarray(test(*args), dtype=float)


def _pick(index: Any, *choices: Any) -> Any:
    options, index = np.stack(np.broadcast_arrays(*choices), axis=-1), np.clip(index, 0, len(choices) - 1)
    starts = np.arange(0, options.size, len(choices)).reshape(options.shape[:-1])
    return options.take(starts + index.astype(np.intp))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "%": np.mod,
    "//": np.floor_divide, "negative": np.negative, "==": _truth(np.equal), "!=": _truth(np.not_equal),
    "<": _truth(np.less), "<=": _truth(np.less_equal), ">": _truth(np.greater),
    ">=": _truth(np.greater_equal), "and": _truth(np.logical_and), "or": _truth(np.logical_or),
    "not": _truth(np.logical_not), "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sqrt": np.sqrt, "abs": np.abs, "min": np.minimum, "max": np.maximum, "sin": np.sin, "cos": np.cos,
    "floor": np.floor, "pick": _pick,
    "if": lambda test, yes, no: np.where(np.not_equal(test, 0), yes, no),
    "expit": lambda x: 1 / (1 + np.exp(np.negative(x))),
    "logit": lambda p: np.log(np.divide(p, np.subtract(1, p))),
    **{name: partial(_special, name) for name in SPECIAL_FUNCTIONS},
}  # fmt: skip


def evaluate(expr: Expr, lookup: Lookup) -> Any:
    """The value of `expr`, where `lookup` gives each leaf's number or array. Truth is 1 or 0."""
    with np.errstate(all="ignore"):
        return _value(expr, lookup, {})


def _value(node: Expr, lookup: Lookup, known: dict[int, Any]) -> Any:
    """Not a closure: one that calls itself would hold every array until the garbage collector came round."""
    if isinstance(node, Number | Text):
        return node.value
    if id(node) not in known:
        if isinstance(node, Call):
            known[id(node)] = _FUNCTIONS[node.function](*map(_value, node.args, repeat(lookup), repeat(known)))
        else:
            known[id(node)] = lookup(node)
    return known[id(node)]


def fold(expr: Expr) -> Expr:
    """Work out, once and for all, the parts of `expr` that hold only numbers."""
    if not isinstance(expr, Call):
        return expr
    args = tuple(fold(arg) for arg in expr.args)
    if expr.function == "if" and isinstance(args[0], Number):
        return args[1] if args[0].value else args[2]
    folded = Call(expr.function, args)
    if all(isinstance(arg, Number) for arg in args):
        return Number(float(evaluate(folded, lambda leaf: None)))
    return folded


def times(one: Expr, other: Expr) -> Expr:
    if ONE in (one, other):
        return other if one == ONE else one
    product = call("*", one, other)
    return fold(product) if isinstance(one, Number) and isinstance(other, Number) else product
