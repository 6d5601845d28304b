"""Expressions, evaluated on arrays. A scope gives the value of each name and term."""

import ast
import operator
from functools import cache, reduce

import numpy as np
from scipy import special

OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Not: np.logical_not, ast.And: np.logical_and, ast.Or: np.logical_or,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda value, options: reduce(np.logical_or, [value == option for option in options]),
    ast.NotIn: lambda value, options: reduce(np.logical_and, [value != option for option in options]),
}  # fmt: skip
FUNCTIONS = {
    "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "expit": special.expit, "logit": special.logit,
    "sin": np.sin, "cos": np.cos, "floor": np.floor,
    "min": lambda *values: reduce(np.minimum, values), "max": lambda *values: reduce(np.maximum, values),
}  # fmt: skip
TERMS = ("count", "share", "nearby", "entered", "ever", "in_state", "change")


@cache
def parse(source):
    return ast.parse(str(source), mode="eval").body


def evaluate(node, scope):
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=number):
            return float(number)
        case ast.Name(id=name):
            return scope.name(name)
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return [evaluate(item, scope) for item in items]
        case ast.UnaryOp(op=op, operand=operand):
            return 1.0 * OPERATORS[type(op)](evaluate(operand, scope))
        case ast.BinOp(left=left, op=op, right=right):
            return OPERATORS[type(op)](evaluate(left, scope), evaluate(right, scope))
        case ast.BoolOp(op=op, values=operands):
            return 1.0 * reduce(OPERATORS[type(op)], [evaluate(operand, scope) for operand in operands])
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return np.where(evaluate(test, scope), evaluate(body, scope), evaluate(otherwise, scope))
        case ast.Compare(left=left, ops=ops, comparators=others):
            return _compare([left, *others], ops, scope)
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in FUNCTIONS:
            return FUNCTIONS[name](*(evaluate(argument, scope) for argument in arguments))
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(id=subject), *condition]) if name in TERMS:
            return scope.term(name, subject, ast.unparse(condition[0]) if condition else "1")
    raise ValueError(f"{ast.unparse(node)} is not an expression of the model language")


def _compare(sides, ops, scope):
    values = [evaluate(side, scope) for side in sides]
    if any(isinstance(side, ast.Name) and side.id == "t" for side in sides):
        values = [scope.step_of(value) if isinstance(value, str) else value for value in values]
    truths = [OPERATORS[type(op)](left, right) for op, left, right in zip(ops, values, values[1:], strict=False)]
    return 1.0 * reduce(np.logical_and, truths)


def _walk(node):
    """A node and all below it, apart from the arguments of terms."""
    is_term = isinstance(node, ast.Call) and node.func.id in TERMS
    below = [node.func] if is_term else ast.iter_child_nodes(node)
    return [node, *(each for child in below for each in _walk(child))]


def nodes(source, derived):
    """The nodes of an expression, and of the derived quantities that it uses."""
    for node in _walk(parse(source)):
        yield node
        if isinstance(node, ast.Name) and node.id in derived:
            yield from nodes(derived[node.id], derived)


def terms(sources, derived, kind):
    """The state and the condition of each term of that kind."""
    calls = [node for source in sources for node in nodes(source, derived) if isinstance(node, ast.Call)]
    return {
        (call.args[0].id, ast.unparse(call.args[1]) if call.args[1:] else "1") for call in calls if call.func.id == kind
    }
