"""Symbolic derivatives against differences, and against SciPy where it has them."""

import numpy as np
import pytest
from scipy import special

from headcount.engine.compiler.emit import _FUNCTIONS
from headcount.model.formulas.distributions import read_distribution
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import ZERO, Call, Name, Number, find
from headcount.model.formulas.families import FAMILIES
from headcount.model.formulas.parser import parse
from headcount.process.derivatives import derivatives

X, POINTS = Name("x"), np.array([0.11, 0.37, 0.62, 0.83])
SMOOTH = [
    "x + 2 * x - x / (1 + x)", "-x**3 + 2**x + x**x + x**2 + x**0", "exp(x) * expm1(x)", "log(x) * log1p(x)", "sqrt(x)",
    "sin(x) * cos(2 * x)", "expit(x) * logit(x)", "abs(x - 0.5)", "min(x, 0.5) * max(x**2, 0.3)",
    "x**2 if x > 0.5 and not x >= 0.8 or x < 0.2 else 3 * x", "pick(3 * x, x, x**2, 5)", "ndtr(x) * ndtri(x)",
    "gammaln(20 * x)", "gammainc(2 + x, 3 * x)", "gammaincc(2 + x, 3 * x)", "betainc(1 + x, 2 * x, x)",
    "gammaincinv(2 + x, x)", "gammainccinv(2 + x, x)", "betaincinv(1 + x, 2, x)",
    "(x / 9 + 2) % (x / 50 + 0.7)", "x * (x == 2) + x * (x != 2) * (x <= 2)",
]  # fmt: skip


def at(expr, x):
    return np.broadcast_to(evaluate(expr, lambda _: x), np.shape(x))


def differences(expr, x, step=1e-6):
    return (at(expr, x + step) - at(expr, x - step)) / (2 * step)


def slope(text):
    return derivatives([parse(text)], X)[0]


@pytest.mark.parametrize("text", SMOOTH)
def test_against_differences(text):
    np.testing.assert_allclose(at(slope(text), POINTS), differences(parse(text), POINTS), rtol=1e-6, atol=1e-8)


def test_every_function_of_the_engine_is_covered():
    tried = {node.function for node in find(Call, *map(parse, SMOOTH))}
    assert set(_FUNCTIONS) - tried == {"floor", "//"}


def test_rounding_down_follows_its_trend_only_where_its_steps_are_narrow():
    texts = ("floor(3 * x)", "x // 4", "x % 4", "floor(x / 1500)", "x // 1500", "x % 1500")
    assert [at(slope(text), 100.0) for text in texts] == [3, 0.25, 0, 0, 0, 1]


@pytest.mark.parametrize("text", ["x + sqrt(max(x - 9, 0))", "x + max(x - 9, 0)**1.5", "x + (x * (x > 9))**0.5"])
def test_a_root_of_what_is_held_at_zero_has_no_slope(text):
    assert [at(expr, 2.0) for expr in (slope(text), *derivatives([slope(text)], X))] == [1, 0]


def test_a_corner_takes_the_slope_to_its_right():
    texts = ("max(x, 0)", "max(0, -x)", "min(x, 0)", "min(0, -x)", "abs(-2 * x)")
    assert [at(slope(text), 0.0) for text in texts] == [1, 0, 0, -1, 2]


def test_what_cannot_depend_on_the_leaf_is_known_to_be_zero():
    assert slope("exp(y) * (x > 1)") == slope("2 if x > 1 else y") == ZERO


def test_the_gamma_function_to_second_order():
    x, first = 10 ** np.linspace(-3, 9, 50), slope("gammaln(x)")
    np.testing.assert_allclose(at(first, x), special.digamma(x), rtol=1e-12, atol=3e-9)
    np.testing.assert_allclose(at(derivatives([first], X)[0], x), special.polygamma(1, x), rtol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_smooth_density_to_second_order(name):
    """So a new family is checked as soon as it is listed. An argument that cannot be 0.5 + x needs one of `sizes`."""
    family = FAMILIES[name]
    sizes = {"n": "20 * x", "high": "9 + x", "p": "x"}
    written = parse(f"{name}({', '.join(sizes.get(argument, '0.5 + x') for argument in family.arguments)})")
    density = read_distribution(written, lambda expr: expr, "").smooth_log_density(
        Number(0.7 if family.continuous else 3)
    )
    (first,) = derivatives([density], X)
    for formula in (density, first):
        found = at(derivatives([formula], X)[0], POINTS)
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, differences(formula, POINTS), rtol=1e-5, atol=1e-6)
