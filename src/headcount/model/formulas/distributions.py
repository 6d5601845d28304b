"""A distribution as a model file writes it: a family, its arguments and any truncation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.model.formulas.evaluate import Lookup, evaluate, fold
from headcount.model.formulas.expressions import ZERO, Call, Expr, Name, Number, call, combine
from headcount.model.formulas.families import FAMILIES, SMOOTH_POINT, Family, table_family
from headcount.model.formulas.parser import formula
from headcount.phrases import suggest

NAMES = (*FAMILIES, "table")
UNIFORM = Name("u")
_CONSTANTS = {"inf": Number(math.inf), "nan": Number(math.nan)}
# A point mass is met to this relative error, since exp(log(x)) is x only to within a few units in the last place.
_AT_POINT = "0 if abs(x - value) <= 1e-12 * abs(value) else -inf"


@dataclass(frozen=True)
class Distribution:
    name: str
    family: Family
    args: tuple[Expr, ...]
    cut_below: Expr | None = None
    cut_above: Expr | None = None

    def _formula(self, template: str, **values: Expr) -> Expr:
        arguments = dict(zip(self.family.arguments, self.args, strict=True))
        return fold(formula(template, **(_CONSTANTS | arguments | values)))

    @property
    def parts(self) -> tuple[Expr, ...]:
        """Every expression that the user wrote inside it."""
        return (*self.args, *(cut for cut in (self.cut_below, self.cut_above) if cut is not None))

    @property
    def truncated(self) -> bool:
        return len(self.parts) > len(self.args)

    @cached_property
    def support(self) -> tuple[Expr, Expr]:
        """The family's own bounds, before any truncation."""
        return self._formula(self.family.lower), self._formula(self.family.upper)

    @cached_property
    def lower(self) -> Expr:
        natural = self.support[0]
        return natural if self.cut_below is None else fold(call("max", natural, self.cut_below))

    @cached_property
    def upper(self) -> Expr:
        natural = self.support[1]
        return natural if self.cut_above is None else fold(call("min", natural, self.cut_above))

    @cached_property
    def valid(self) -> Expr:
        valid = self._formula(self.family.valid)
        if not self.truncated:
            return valid
        room = self._unless_point(call("<", self.lower, self.upper), call("<=", self.lower, self.upper))
        return fold(call("and", valid, room))

    @cached_property
    def no_spread(self) -> Expr:
        """True where the arguments of a continuous family leave it one value, `point`."""
        return self._formula(self.family.no_spread)

    @cached_property
    def point(self) -> Expr:
        """The limit as the spread vanishes, which for a value beyond a truncation is the nearer bound."""
        value = self._formula(self.family.point)
        return self._within_bounds(value) if self.truncated else value

    def _within_bounds(self, value: Expr) -> Expr:
        return fold(call("min", call("max", value, self.lower), self.upper))

    def _unless_point(self, usual: Expr, at_point: Expr) -> Expr:
        """A spread that is a number above 0 leaves `usual` as it is, at no cost."""
        return usual if self.no_spread == ZERO else fold(call("if", self.no_spread, at_point, usual))

    @property
    def requirement(self) -> str:
        bounds = ", and lower must be below upper" if self.truncated else ""
        return f"in {self.name}(), {self.family.requirement}{bounds}"

    @cached_property
    def mean(self) -> Expr:
        """The mean before any truncation."""
        return self._formula(self.family.mean)

    @cached_property
    def _tails(self) -> dict[str, Expr]:
        """The chance of lying below and above each bound."""
        family = self.family
        return {
            "under_low": self._formula(family.cdf, x=self.lower),
            "under_high": self._formula(family.cdf, x=self.upper),
            "over_low": self._formula(family.survival, x=self.lower),
            "over_high": self._formula(family.survival, x=self.upper),
        }

    @cached_property
    def _mass(self) -> Expr:
        return fold(formula("over_low - over_high if under_low > 0.5 else under_high - under_low", **self._tails))

    def log_density(self, x: Expr) -> Expr:
        """Minus infinity outside the support, and NaN where the arguments make no distribution."""
        inside = self._formula(self.family.log_density, x=x)
        if self.truncated:
            inside = call("-", inside, call("log", self._mass))
        inside = self._unless_point(inside, self._formula(_AT_POINT, x=x, value=self.point))
        template = "(inside if least <= x <= most and inside == inside else -inf) if valid else nan"
        return self._formula(template, x=x, inside=inside, least=self.lower, most=self.upper, valid=self.valid)

    def survival(self, value: float) -> Expr:
        """The probability of lying above `value`, which for counts is a whole number."""
        x = Number(float(value))
        if not self.family.survival:
            below = combine("+", [call("exp", self.log_density(Number(float(k)))) for k in range(int(value) + 1)])
            return fold(formula("max(1 - below, 0) if x < most else 0", below=below, x=x, most=self.upper))
        if not self.family.continuous:
            return self._formula(self.family.survival, x=x)
        above = self._formula(self.family.survival, x=self._within_bounds(x))
        if self.truncated:
            above = fold(formula("(above - over_high) / mass", above=above, mass=self._mass, **self._tails))
        # A point on the boundary counts as above it, so that a stay of 2.5 is rounded up however it is written.
        return self._unless_point(above, call(">=", self.point, x))

    def smooth_log_density(self, x: Expr) -> Expr:
        smooth = self._formula(self.family.smooth or self.family.log_density, x=x)
        return self._unless_point(smooth, formula(SMOOTH_POINT, x=x, value=self.point))

    def quantile(self, u: Expr) -> Expr:
        if not self.truncated:
            return self._formula(self.family.quantile, u=u)
        spread = {"u": u, "mass": self._mass, **self._tails}
        low_side = self._formula(self.family.quantile, u=formula("under_low + u * mass", **spread))
        high_side = self._formula(self.family.upper_quantile, u=formula("over_low - u * mass", **spread))
        value = call("if", call(">", self._tails["under_low"], 0.5), high_side, low_side)
        return self._within_bounds(self._unless_point(value, self._formula(self.family.point)))

    def draw(self, rng: np.random.Generator, lookup: Lookup, shape: tuple[int, ...]) -> Any:
        """Random values, with the arguments' leaves given by `lookup`."""
        if self.family.draw is not None:
            args = [np.broadcast_to(evaluate(arg, lookup), shape) for arg in self.args]
            return np.asarray(self.family.draw(rng, *args), dtype=float)
        uniforms = rng.uniform(np.finfo(float).tiny, 1.0, shape)
        return evaluate(self.quantile(UNIFORM), lambda leaf: uniforms if leaf == UNIFORM else lookup(leaf))


def is_distribution(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function in NAMES


def read_distribution(expr: Expr, resolve: Callable[[Expr], Expr], example: str) -> Distribution:
    """Check a parsed call against its family. `resolve` gives the names in its arguments their meaning."""
    if not isinstance(expr, Call) or not expr.function.isidentifier() or expr.function == "if":
        raise InputError(f"this must be a distribution, such as {example}.")
    if expr.function not in NAMES:
        raise InputError(f"{expr.function!r} is not a distribution. {suggest(expr.function, NAMES)}")
    family = table_family(max(len(expr.args), 1)) if expr.function == "table" else FAMILIES[expr.function]
    given = _match_arguments(expr, family)
    values = {name: resolve(value) for name, value in given.items()}
    args = tuple(values[name] for name in family.arguments)
    distribution = Distribution(expr.function, family, args, values.get("lower"), values.get("upper"))
    if distribution.valid == ZERO:
        raise InputError(f"{distribution.requirement}.")
    return distribution


def _match_arguments(expr: Call, family: Family) -> dict[str, Expr]:
    signature = f"{expr.function}({', '.join(family.arguments)})"
    given = dict(zip(family.arguments, expr.args, strict=False))
    allowed = (*family.arguments, *(("lower", "upper") if family.continuous else ()))
    for name, value in expr.keywords:
        if name in ("lower", "upper") and name not in allowed:
            raise InputError(f"only continuous distributions take {name}=, and {signature} gives counts.")
        if name not in allowed:
            raise InputError(f"{signature} has no argument {name!r}. {suggest(name, allowed)}")
        if name in given:
            raise InputError(f"{name!r} is given twice in {signature}. Remove one.")
        given[name] = value
    if expr.function == "table":
        given.setdefault("first", ZERO)
    if len(expr.args) > len(family.arguments) or not set(family.arguments) <= set(given):
        raise InputError(f"wrong number of arguments. Write it as {signature}.")
    return given
