"""Making a case smaller while the engine still disagrees about it.

Hypothesis's own shrinker needs thousands of trials, and each of ours compiles a model.
"""

import ast
from dataclasses import replace

from reference.distributions import FAMILIES

from generated.compare import Comparison

# What only describes the agents or the times.
LEFT_ALONE = ("states", "file", "edges", "time", "start", "step", "every", "gaps", "by", "within", "network")


def shrink(case, *scope):
    """The smallest case found whose first disagreement is of the same kind. `scope` is as for `Comparison`."""
    kind = _kind(case, scope)
    while kind:
        smaller = (replace(case, keys=keys) for keys in _smaller(case.keys))
        if (found := next((each for each in smaller if _kind(each, scope) == kind), None)) is None:
            break
        case = found
    return case


def _kind(case, scope):
    try:
        return [
            found[-30:] if found.startswith("refused") else found.partition(":")[0]
            for found in Comparison(case, *scope).disagreements[:1]
        ]
    except Exception:  # the reference takes its models to be valid, and a shrunk one may not be
        return None


def _smaller(table):
    names = [name for name in table if name not in LEFT_ALONE]
    yield from ({other: table[other] for other in table if other != name} for name in names)
    for name in names:
        value = table[name]
        parts = _smaller(value) if isinstance(value, dict) else _simpler(value) if isinstance(value, str) else ()
        yield from (table | {name: part} for part in parts)


def _simpler(source):
    """With one part replaced by a number."""
    tree = ast.parse(source, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp | ast.Call | ast.IfExp) and not ast.unparse(node).startswith(FAMILIES):
            yield from (f"{source[: node.col_offset]}{number}{source[node.end_col_offset :]}" for number in (0.5, 2))
