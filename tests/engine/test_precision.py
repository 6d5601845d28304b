"""Distinct agents' own probabilities, which are in single precision, against the same formulas in double."""

import itertools

import numpy as np
import pytest

import headcount as hc
from headcount.engine.agents.precision import stable_forms
from headcount.engine.layout import _own_columns
from headcount.engine.simulator import ForwardSimulator
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Name, Parameter, Tally
from headcount.model.formulas.parser import formula

AGENTS = 8
RISK = np.linspace(0.5, 1.5, AGENTS)
RING = {"a": list(range(1, AGENTS + 1)), "b": [*range(2, AGENTS + 1), 1]}


def ring(probability, **keys):
    """Every second agent starts in I, so each in S has two neighbours in I."""
    people = {"x": RISK, "ill": np.arange(AGENTS) % 2, "day": 20200301 + np.arange(AGENTS)}
    return hc.Model(
        states=["S", "I"],
        population={"file": people},
        contacts={"edges": RING},
        initial={"I": {"probability": "ill"}},
        transitions={"S -> I": {"probability": probability}},
        **keys,
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - exp(-p * x * share(I))", 1e-9 * RISK),
        ("1 - (1 - p)**nearby(I)", 2e-9 + 0 * RISK),
        ("1 - (1 - p * x)**nearby(I) * (1 - 3 * p)**count(I)", 2e-9 * RISK + 12e-9),
        ("1 - exp(-p * t) / (1 + p * x * nearby(I))", 1e-9 + 2e-9 * RISK),
        ("1 - expit(20 + x * share(I))", np.exp(-20 - RISK)),
        ("-log(1 - p * x * nearby(I))", 2e-9 * RISK),
        ("p * exp(100 * x * nearby(I)) / (1 + exp(100 * x * nearby(I)))", 1e-9 + 0 * RISK),
    ],
)
def test_tiny_probabilities_keep_their_digits(text, expected):
    """The auxiliary filter's weight for one step is the chance of its count: here of one case, the sum over agents."""
    data = {"file": {"step": [1], "y": [AGENTS // 2 + 1]}, "time": "step"}
    model = ring(text, parameters={"p": 1e-9}, data=data, time={"start": 0}, observations={"y": "exactly(count(I))"})
    found = hc.loglik(model, filter="auxiliary", particles=8, repeats=1, seed=1).loglik
    assert found == pytest.approx(np.log(expected[::2].sum()), abs=1e-4)


def test_a_tiny_exit_beside_a_long_stay_keeps_its_digits():
    """Here the layout keeps the factors that the stay's compartments share, not each one's probability."""
    exits = {"S -> I": {"probability": "1 - exp(-1e-9 * x)"}, "S -> R": {"after": "uniform_int(1, 12)"}}
    model = hc.Model(states=["S", "I", "R"], population={"file": {"x": RISK}}, transitions=exits)
    stable = stable_forms(lambda covariate: 1.0)
    columns = _own_columns([stable(expr) for expr in model.probabilities])
    assert len(columns) < 12
    kept = [np.float32(evaluate(column, model.covariate)) for column in columns]
    assert any(np.allclose(values, 1e-9 * RISK, rtol=1e-5, atol=0) for values in kept)


@pytest.mark.parametrize(
    ("text", "new_cases"),
    [
        ("20200300 + t == day", [1, 0, 1, 0, 1]),
        ("20200300 + t - day > 0.5", [0, 1, 0, 1, 0]),
        ("(day + t) % 4 == 0", [2, 0, 2, 0, 0]),
    ],
)
def test_a_large_covariate_meets_time_exactly(text, new_cases):
    model = ring(text)
    paths = ForwardSimulator(model, 5, per_agent=True).run(model.parameters.blank(1), np.ones(1, np.uint64))
    assert np.diff(np.ravel(paths.lookup()(Tally("count", "I")))).tolist() == new_cases


@pytest.mark.parametrize(
    "text",
    [
        "1 - (1 - a)**n",
        "1 - a**n",
        "1 - (1 - a)**n * (1 - b)**2",
        "1 - ((1 - a - b)**n)**b",
        "1 - b * exp(-a * n) / (1 + a)",
        "(1 + a * n)**b - 1",
        "1 - (exp(-n * a) if b else expit(a)**n)",
        "log(1 - a * n + b)",
    ],
)
def test_a_rewrite_keeps_every_value_and_every_fault(text):
    leaves = {"a": Covariate(Name("a")), "b": Parameter("b"), "n": Tally("nearby", "I")}
    grid = np.array(list(itertools.product([-2, -1, -0.5, 0, 0.25, 1, 1.5, 2, 3, np.nan], repeat=3)))
    lookup = dict(zip(leaves.values(), grid.T, strict=True)).get
    written = formula(text, **leaves)
    rewritten = stable_forms(lambda covariate: 1.0)(written)
    assert rewritten != written
    before, after = (evaluate(expr, lookup) for expr in (written, rewritten))
    assert np.array_equal(np.isfinite(before), np.isfinite(after))
    assert after[np.isfinite(before)] == pytest.approx(before[np.isfinite(before)], rel=1e-12, abs=1e-12)
