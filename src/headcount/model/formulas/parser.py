"""Text to expression trees. Python's grammar is borrowed for parsing; nothing is ever executed."""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
import warnings
from functools import cache

from headcount.errors import InputError
from headcount.model.formulas.expressions import Call, Expr, Name, Number, Text, call, combine, rewrite

MAX_LENGTH = 10_000
MAX_DEPTH = 100
# A longer sum is added up in halves, so that its length does not count as nesting.
_LONG_SUM = 32

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%",
    ast.FloorDiv: "//", ast.USub: "negative", ast.Not: "not", ast.And: "and", ast.Or: "or",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_ALTERNATIVES: dict[type[ast.AST], str] = {
    ast.BitXor: "Write a power as a ** b.",
    ast.BitAnd: "Write 'and' in place of &.",
    ast.BitOr: "Write 'or' in place of |.",
    ast.Attribute: "Call functions by their plain names, such as exp(x).",
}
_GRAMMAR_WORDS = {"if", "else", "and", "or", "not", "in", "True", "False"}
# Epidemiologists name things `lambda` and `class`, so such words are hidden from Python's parser.
_RESERVED = re.compile(rf"""("[^"]*"|'[^']*')|\b({"|".join(set(keyword.kwlist) - _GRAMMAR_WORDS)})\b""")
_HIDDEN = "__word"
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u2018\u2019\u201c\u201d\u00a0\n\r\t", "--*''\"\"    ")


def parse(source: str | float) -> Expr:
    if not isinstance(source, str):
        return _number(source)
    if len(source) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters. Shorten it.")
    text = _RESERVED.sub(lambda match: match[1] or match[2] + _HIDDEN, source.translate(_TYPOGRAPHY))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read {source!r} as an expression. {_syntax_hint(source)}") from None
    # Python folds look-alike letters in names, such as the two forms of mu. The user's spelling is put back.
    spellings = {unicodedata.normalize("NFKC", word): word for word in re.findall(r"\w+", text)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = spellings.get(node.id, node.id)
    return _convert(tree.body, 0)


def formula(template: str, **values: Expr) -> Expr:
    """One of the library's own formulas, with trees put in place of its names."""

    def fill(node: Expr) -> Expr | None:
        if isinstance(node, Call) and node.function in ("sum", "min", "max"):
            return combine(node.function.replace("sum", "+"), [rewrite(arg, fill) for arg in node.args])
        return values.get(node.name) if isinstance(node, Name) else None

    return rewrite(_parse_once(template), fill)


@cache
def _parse_once(template: str) -> Expr:
    return parse(template)


def is_name(text: str) -> bool:
    return text.isidentifier() and text not in _GRAMMAR_WORDS


def _syntax_hint(source: str) -> str:
    if source.count("(") != source.count(")"):
        return "Its brackets do not match."
    if re.search(r"\b\d+\s*[A-Za-z(]|\)\s*[\w(]", source) and " if " not in source:
        return "Write every multiplication with *."
    return "Look for a missing operator or comma, and compare with == rather than =."


def _number(value: float) -> Number:
    if not abs(value) <= 1e300:
        raise InputError("a number must be finite and smaller than 1e300.")
    return Number(float(value))


def _convert(node: ast.expr, depth: int) -> Expr:
    if depth > MAX_DEPTH:
        raise InputError(f"the expression nests more than {MAX_DEPTH} deep. Name its parts in [derived].")

    def inner(child: ast.expr) -> Expr:
        return _convert(child, depth + 1)

    match node:
        case ast.Constant(value=str(text)):
            return Text(text)
        case ast.Constant(value=int(value) | float(value)):
            return _number(value)
        case ast.Name(id=name):
            return Name(name.removesuffix(_HIDDEN))
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp():
            return call(_operator(node.op, node), inner(node.operand))
        case ast.BinOp(op=ast.Add() | ast.Sub()) if len(terms := _terms(node)) > _LONG_SUM:
            return combine("+", [call("negative", inner(term)) if minus else inner(term) for minus, term in terms])
        case ast.BinOp():
            return call(_operator(node.op, node), inner(node.left), inner(node.right))
        case ast.BoolOp():
            return combine(_operator(node.op, node), [inner(value) for value in node.values])
        case ast.IfExp():
            return call("if", inner(node.test), inner(node.body), inner(node.orelse))
        case ast.Compare():
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return combine("and", [_compare(inner(left), op, right, depth) for left, op, right in pairs])
        case ast.Call(func=ast.Name(id=name)) if all(item.arg for item in node.keywords):
            keywords = tuple((str(item.arg), inner(item.value)) for item in node.keywords)
            return Call(name.removesuffix(_HIDDEN), tuple(inner(arg) for arg in node.args), keywords)
        case ast.Call():
            raise _not_allowed(node.func, node)
    raise _not_allowed(node, node)


def _terms(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The terms of a sum, and whether each is taken away."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((isinstance(node.op, ast.Sub), node.right))
        node = node.left
    return [(False, node), *reversed(terms)]


def _compare(left: Expr, op: ast.cmpop, right: ast.expr, depth: int) -> Expr:
    if not isinstance(op, ast.In | ast.NotIn):
        return call(_operator(op, right), left, _convert(right, depth + 1))
    choices = right.elts if isinstance(right, ast.Tuple | ast.List) and right.elts else [right]
    member = combine("or", [call("==", left, _convert(choice, depth + 1)) for choice in choices])
    return member if isinstance(op, ast.In) else call("not", member)


def _operator(op: ast.AST, context: ast.expr) -> str:
    if type(op) not in _OPERATORS:
        raise _not_allowed(op, context)
    return _OPERATORS[type(op)]


def _not_allowed(form: ast.AST, context: ast.expr) -> InputError:
    advice = _ALTERNATIVES.get(type(form), "Use arithmetic, comparisons, 'a if c else b' and functions.")
    try:
        shown = ast.unparse(context).replace(_HIDDEN, "")[:80]
    except (RecursionError, ValueError):
        shown = "this form"
    return InputError(f"{shown!r} is not allowed in an expression. {advice}")
