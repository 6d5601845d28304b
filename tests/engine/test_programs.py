"""Compiled expressions against NumPy and SciPy."""

import ctypes

import numpy as np
import pytest
from scipy import special

from headcount.engine.compiler.calls import call, compile_sources
from headcount.engine.compiler.jit import entry
from headcount.engine.compiler.programs import ProgramSource, TableArguments, TableSource
from headcount.engine.compiler.vectors import LANES
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Call, Name, Parameter
from headcount.model.formulas.parser import parse

EDGES = [0, 1, -1, np.inf, -np.inf, np.nan, 1e-320, 1e-300, 1e300, 1e-17, -1e-17, 700, -700, 710, -800, 0.5]


def compiled(text, x):
    (address,) = compile_sources([ProgramSource((parse(text),), (Name("x"),), ())])
    x, out, rows = np.array(x, float), np.zeros(len(x)), np.arange(len(x) // LANES)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6, ctypes.c_int64)(address)
    function(None, None, None, x.ctypes.data, rows.ctypes.data, out.ctypes.data, len(rows))
    return out


@pytest.mark.parametrize(
    "text",
    ["exp(x)", "expm1(x)", "log(x)", "log1p(x)", "sqrt(abs(x))", "expit(x)", "x**2 - x**0.3", "min(x, 1)",
     "max(0.5, x)", "sin(x) if x > 0 and not x > 3 else cos(x)", "x == 1 or x != x", "floor(x)",
     "-x / 3"],
)  # fmt: skip
def test_functions_match_numpy(text):
    rng = np.random.default_rng(1)
    x = np.concatenate([EDGES, rng.normal(0, 3, 800), rng.choice([-1, 1], 800) * 10 ** rng.uniform(-20, 2.5, 800)])
    np.testing.assert_allclose(
        compiled(text, x), evaluate(parse(text), lambda _: x), rtol=4e-15, atol=4e-16 * ("**" in text)
    )


def test_the_normal_distribution_function_and_its_inverse():
    x = np.linspace(-36, 8, 800)
    np.testing.assert_allclose(compiled("ndtr(x)", x), special.ndtr(x), rtol=1e-11)
    p = np.concatenate([np.linspace(1e-3, 1 - 1e-3, 400), 10 ** np.linspace(-100, -3, 400)])
    np.testing.assert_allclose(compiled("ndtri(x)", p), special.ndtri(p), rtol=1e-9, atol=1e-9)


def test_remainders_take_the_sign_of_the_divisor():
    x = np.arange(-8.0, 8)
    assert (compiled("x % 7 + 10 * (x // 7)", x) == x % 7 + 10 * (x // 7)).all()


def test_log_gamma_matches_scipy():
    x = np.concatenate([np.arange(1.0, 41), 10 ** np.random.default_rng(1).uniform(-10, 12, 1000)])
    np.testing.assert_allclose(compiled("gammaln(x)", x), special.gammaln(x), rtol=2e-15, atol=2e-14)


@entry
def fill(address, parameters, known, out):
    call(address, TableArguments(parameters=parameters, known=known, out=out, rows=len(known)))


@pytest.mark.parametrize("levels", ["bcd", "dbc"])
def test_a_parameter_is_read_by_its_level(levels):
    formula, known = Call("pick", (Name("x"), *map(Parameter, levels))), np.array([2, 0, 1, -1, 7, 1.5])
    values, out = np.array([10.0, 11, 12, 13, 14]), np.zeros(6)
    fill(compile_sources([TableSource((formula,), tuple("abcde"), (Name("x"),))])[0], values, known, out)
    assert out.tolist() == [values["abcde".index(levels[level])] for level in (2, 0, 1, 0, 2, 1)]


def test_an_argument_of_the_wrong_type_is_named():
    with pytest.raises(TypeError, match="known must be"):
        fill(0, np.zeros(1), np.zeros(1, np.float32), np.zeros(1))
