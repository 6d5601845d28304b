"""Derivatives of formulas, as formulas: the chain rule, applied from the leaves up.

For f(a, b, ...), df = sum over the arguments of (df/da) da. Comparisons have no slope, and a choice takes the slope of
the branch that it chooses. Where `min`, `max` or `abs` has a corner, the slope is the one to the right, since counts
can only rise from 0. Rounding down has the slope of its trend where its steps are narrow, since particles feel
only that, and no slope where they are wide. An argument that does not move adds nothing, even under a root at 0.

A derivative holds the formula's own subtrees whole, so whatever was worked out ahead for the formula serves it too.
"""

from __future__ import annotations

from collections.abc import Sequence

from headcount.model.formulas.evaluate import times
from headcount.model.formulas.expressions import ONE, ZERO, Call, Expr, Number, call, combine
from headcount.model.formulas.parser import formula

# The recurrence psi(x) = psi(x + 1) - 1 / x six times, then Abramowitz and Stegun's series 6.3.18: within 3e-9.
_DIGAMMA = (
    "log(a + 6) - (1 / 2 + (1 / 12 - (1 / 120 - 1 / (252 * (a + 6)**2)) / (a + 6)**2) / (a + 6)) / (a + 6)"
    " - sum(1 / a, 1 / (a + 1), 1 / (a + 2), 1 / (a + 3), 1 / (a + 4), 1 / (a + 5))"
)
_GAMMA_DENSITY = "exp((a - 1) * log(b) - b - gammaln(a)) if b > 0 else 0"
_BETA_DENSITY = (
    "exp((a - 1) * log(c) + (b - 1) * log1p(-c) + gammaln(a + b) - gammaln(a) - gammaln(b)) if 0 < c < 1 else 0"
)
# The slope in each of the arguments a, b and c, where f is the function's value.
PARTIALS: dict[str, tuple[str | None, ...]] = {
    "+": ("1", "1"), "-": ("1", "-1"), "*": ("b", "a"), "/": ("1 / b", "-f / b"), "negative": ("-1",),
    "**": ("b * a**(b - 1) if b != 0 else 0", "f * log(a) if f != 0 else 0"),
    "exp": ("f",), "expm1": ("f + 1",), "log": ("1 / a",), "log1p": ("1 / (1 + a)",), "sqrt": ("0.5 / f",),
    "sin": ("cos(a)",), "cos": ("-sin(a)",), "expit": ("f * (1 - f)",), "logit": ("1 / (a * (1 - a))",),
    "ndtr": ("0.3989422804014327 * exp(-0.5 * a**2)",), "ndtri": ("2.5066282746310002 * exp(0.5 * f**2)",),
    "gammaln": (_DIGAMMA,), "gammainc": (None, _GAMMA_DENSITY), "gammaincc": (None, f"-({_GAMMA_DENSITY})"),
    "betainc": (None, None, _BETA_DENSITY),
}  # fmt: skip
_BY_FLOOR = {"//": "floor(a / b)", "%": "a - b * floor(a / b)"}
# A step is narrow if it is under three standard deviations of a Poisson count x.
_TREND = "da if 3 * abs(da) * (1 + sqrt(abs(x))) >= 1 else 0"
_FLAT = ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not")
# The incomplete gamma and beta functions have no closed slope in their shapes. A central difference with this relative
# step stands in, for them and their inverses. Its error, about the step squared plus 1e-16 over the step, is near
# 1e-10.
_STEP = 1e-5


def derivatives(formulas: Sequence[Expr], leaf: Expr) -> list[Expr]:
    """Of each formula with respect to the leaf. One that cannot depend on it gets `ZERO`."""
    known: dict[Expr, Expr] = {leaf: ONE}

    def slope(node: Expr) -> Expr:
        if isinstance(node, Call) and node.function in _BY_FLOOR:
            return slope(formula(_BY_FLOOR[node.function], a=node.args[0], b=node.args[1]))
        if node not in known:
            slopes = [slope(arg) for arg in node.args] if isinstance(node, Call) and node.function not in _FLAT else []
            known[node] = _chain(node, slopes, leaf) if isinstance(node, Call) and set(slopes) - {ZERO} else ZERO
        return known[node]

    return [slope(item) for item in formulas]


def _chain(node: Call, slopes: list[Expr], leaf: Expr) -> Expr:
    function, args = node.function, node.args
    if function in ("if", "pick"):
        return slopes[1] if len(set(slopes[1:])) == 1 else call(function, args[0], *slopes[1:])
    if function == "floor":
        return formula(_TREND, da=slopes[0], x=leaf)
    if function == "abs":
        return formula("da if a > 0 else -da if a < 0 else abs(da)", a=args[0], da=slopes[0])
    if function in ("min", "max"):
        ahead = "<" if function == "min" else ">"
        tied = call("and", call("==", *args), call(ahead, *slopes))
        return call("if", call("or", call(ahead, *args), tied), *slopes)
    terms = {place: times(_partial(node, place), slope) for place, slope in enumerate(slopes) if slope != ZERO}
    if function in ("+", "-", "*", "/", "negative"):
        return combine("+", list(terms.values()))
    return combine("+", [call("if", slopes[place], term, 0) for place, term in terms.items()])


def _partial(node: Call, place: int) -> Expr:
    function, args = node.function, node.args
    if function == "**" and place == 0 and isinstance(args[1], Number):
        power = args[1].value
        return times(args[1], args[0] if power == 2 else call("**", args[0], power - 1)) if power else ZERO
    if template := PARTIALS.get(function, [None] * len(args))[place]:
        return formula(template, f=node, **dict(zip("abc", args, strict=False)))
    above, below = (
        Call(function, (*args[:place], call("*", args[place], 1 + step), *args[place + 1 :]))
        for step in (_STEP, -_STEP)
    )
    return call("/", call("-", above, below), call("*", args[place], 2 * _STEP))
