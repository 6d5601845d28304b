"""Rewriting agents' own probabilities into forms that keep their digits in single precision.

Single precision has seven digits, so 1 - exp(-x) is 0 for x under 3e-8, and a date such as 20200301 cannot be told
from the next. Parts that use no counts or time, or nothing of the agent's own, are worked out in double precision and
then rounded, so each rewrite puts the cancellation inside such a part or avoids it.

Every rewrite equals the original in exact arithmetic for all values, those that make no probability included.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import ONE, ZERO, Call, Covariate, Expr, Number, Series, Tally, call
from headcount.model.formulas.parser import formula

# Covariates beyond this would leave fewer than four of the seven digits after the point.
LARGE = 1000.0
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Veltkamp's splitting (Dekker, 1971): the leading 53 - 29 = 24 bits of a double, which a single holds exactly.
_LEADING = "x * 536870913 - (x * 536870913 - x) if abs(x) < 1e38 else x"
# The sign of base ** n, from the base's sign. A negative base has no fractional powers.
_SIGN_OF_POWER = "1 if sign == 1 or n == 0 else sign * (sign if n % 2 == 0 else 1 if n % 2 == 1 else nan)"
# A number as sign * exp(log), where the log keeps its digits near 0.
Logged = tuple[Expr, Expr]


def stable_forms(largest: Callable[[Covariate], float]) -> Callable[[Expr], Expr]:
    """A function that rewrites expressions. `largest` gives the greatest magnitude of a covariate."""
    return _Rewriter(largest).stable


class _Rewriter:
    def __init__(self, largest: Callable[[Covariate], float]) -> None:
        # The compartments of a stay share most of their trees.
        self.stable, self._leaves, self._largest = cache(self._stable), cache(self._find_leaves), cache(largest)

    def _find_leaves(self, expr: Expr) -> frozenset[Expr]:
        if isinstance(expr, Call):
            return frozenset().union(*map(self._leaves, expr.args))
        return frozenset([expr] if isinstance(expr, Covariate | Tally | Series) else [])

    def _is_shared(self, expr: Expr) -> bool:
        """The same for every agent."""
        return not any(isinstance(leaf, Covariate) or _is_nearby(leaf) for leaf in self._leaves(expr))

    def _in_double(self, expr: Expr) -> bool:
        return self._is_shared(expr) or all(isinstance(leaf, Covariate) for leaf in self._leaves(expr))

    def _stable(self, expr: Expr) -> Expr:
        if not isinstance(expr, Call) or self._is_shared(expr):
            return expr
        rewritten = self._near_one(expr) or self._with_large_covariate(expr)
        if rewritten and self._in_double(expr):
            # The layout may split a sum or product of an agent's own into singles, but keeps this in one piece.
            return call("min", expr, math.inf)
        return rewritten or Call(expr.function, tuple(map(self.stable, expr.args)))

    def _near_one(self, expr: Call) -> Expr | None:
        match expr:
            case Call("-", (Number(1.0), other)):
                return self._complement(other)
            case Call("-", (other, Number(1.0))) if complement := self._complement(other):
                return call("-", 0, complement)
            case Call("log", (other,)) if (excess := self._excess(other)) is not None:
                return call("log1p", excess)
            case Call("/", (above, Call("+", (Number(1.0), odds) | (odds, Number(1.0))))):
                return self._logistic(above, odds)
        return None

    def _logistic(self, above: Expr, odds: Expr) -> Expr | None:
        """above / (1 + odds), where odds is exp(z) and a factor of `above`. Past z = 88 that would be inf / inf."""
        if isinstance(odds, Call) and odds.function == "exp":
            if above == odds:
                return call("expit", self.stable(odds.args[0]))
            if isinstance(above, Call) and above.function == "*":
                for one, other in (above.args, above.args[::-1]):
                    if share := self._logistic(one, odds):
                        return call("*", self.stable(other), share)
        return None

    def _excess(self, expr: Expr) -> Expr | None:
        """expr - 1, where expr is a sum with 1 among its terms."""
        match expr:
            case Call("-", (Number(1.0), other)):
                return call("-", 0, self.stable(other))
            case Call("+", (Number(1.0), other)) | Call("+", (other, Number(1.0))):
                return self.stable(other)
            case Call("+" | "-", (first, other)) if (excess := self._excess(first)) is not None:
                return call(expr.function, excess, self.stable(other))
        return None

    def _complement(self, expr: Expr) -> Expr | None:
        """1 - expr, where expr is built so that it can come near 1."""
        if (excess := self._excess(expr)) is not None:
            return call("-", 0, excess)
        match expr:
            case Call("expit", (z,)):
                return call("expit", call("negative", self.stable(z)))
            case Call("if", (test, yes, no)):
                return call("if", self.stable(test), *(self.stable(call("-", 1, branch)) for branch in (yes, no)))
        if not self._has_form(expr) or (logged := self._logged(expr)) is None:
            return None
        sign, log = logged
        template = "0 - expm1(log)" if sign == ONE else "(1 - sign) - sign * expm1(log)"
        return formula(template, sign=sign, log=log)

    def _has_form(self, expr: Expr) -> bool:
        """A product of plain factors, such as 1 - efficacy * covered, is left as it is."""
        if not isinstance(expr, Call):
            return False
        if expr.function in ("*", "/"):
            return any(map(self._has_form, expr.args))
        return expr.function in ("exp", "**") or self._excess(expr) is not None

    def _logged(self, expr: Expr) -> Logged | None:
        """None if some factor has already lost its digits."""
        if (excess := self._excess(expr)) is not None:
            return _filled("-1 if e < -1 else 1", e=excess), _filled("log1p(-2 - e if e < -1 else e)", e=excess)
        match expr:
            case Call("exp", (z,)):
                return ONE, self.stable(z)
            case Call("expit", (z,)):
                return ONE, formula("-log1p(exp(-z))", z=self.stable(z))
            case Call("*" | "/", (a, b)) if (left := self._logged(a)) and (right := self._logged(b)):
                signs = [sign for sign in (left[0], right[0]) if sign != ONE] or [ONE]
                sign = signs[0] if len(signs) == 1 else call("*", *signs)
                return sign, call("+" if expr.function == "*" else "-", left[1], right[1])
            case Call("**", (base, power)) if logged := self._logged(base):
                n, (sign, log) = self.stable(power), logged
                sign = sign if sign == ONE else formula(_SIGN_OF_POWER, sign=sign, n=n, nan=Number(math.nan))
                return sign, formula("0 if n == 0 or log == 0 else n * log", n=n, log=log)  # 0 ** 0 is 1
        if self._in_double(expr):
            return _filled("-1 if x < 0 else 1", x=expr), _filled("log(abs(x))", x=expr)
        return None

    def _with_large_covariate(self, expr: Call) -> Expr | None:
        """Where a large covariate meets time or a count, and the result turns on its last digits."""
        match expr:
            case Call("%", (Call("+" | "-", terms) as total, Number() as period)) if self._meet(*terms):
                return call("%", call(total.function, *(call("%", term, period) for term in terms)), period)
            case Call("-", terms) if self._meet(*terms):
                return _difference(*terms)
            case Call(comparison, terms) if comparison in _COMPARISONS and self._meet(*terms):
                return call(comparison, _difference(*terms), ZERO)
        return None

    def _meet(self, *terms: Expr) -> bool:
        if self._in_double(call("+", *terms)) or not all(map(self._in_double, terms)):
            return False
        covariates = [leaf for term in terms for leaf in self._leaves(term) if isinstance(leaf, Covariate)]
        return any(self._largest(covariate) > LARGE for covariate in covariates)


def _is_nearby(leaf: Expr) -> bool:
    return isinstance(leaf, Tally) and leaf.kind == "nearby"


def _filled(template: str, **values: Expr) -> Expr:
    filled = formula(template, **values)
    return fold(filled) if all(isinstance(value, Number) for value in values.values()) else filled


def _difference(a: Expr, b: Expr) -> Expr:
    """a - b to 14 digits of either, with each held as the sum of two singles."""
    high = [formula(_LEADING, x=x) for x in (a, b)]
    low = [formula("x - high if abs(x) < 1e38 else 0", x=x, high=h) for x, h in zip((a, b), high, strict=True)]
    return call("+", call("-", *high), call("-", *low))
