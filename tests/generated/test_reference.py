"""The reference interpreter against answers worked out by hand, and against itself."""

import ast
from pathlib import Path

import numpy as np
import pytest
import reference
from generated.models import examples, mixtures
from generated.statistics import gap
from scipy import stats
from support import Z, assert_follows


def model(reports, observation, **keys):
    data = {"file": {"day": list(reports), "seen": list(reports.values())}, "time": "day"} | keys.pop("data", {})
    return reference.Model({"time": {"start": 0}, "data": data, "observations": {"seen": observation}} | keys)


def test_it_imports_nothing_from_the_engine():
    files = list(Path(reference.__file__).parent.glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    packages = {name.partition(".")[0] for name in names}
    assert "scipy" in packages
    assert not packages & {"headcount", "generated", "support"}


def test_a_chain_binomial_has_its_textbook_likelihood():
    keys = {"states": ["S", "I", "R"], "population": {"size": 5}, "initial": {"I": {"count": 1}}}
    transitions = {"S -> I": {"probability": "1 - 0.7 ** count(I)"}, "I -> R": {"after": 1}}
    chain = model({1: 2, 2: 1, 3: 0}, "exactly(entered(I))", **keys, transitions=transitions)
    expected = stats.binom.logpmf([2, 1, 0], [4, 2, 1], [0.3, 1 - 0.7**2, 0.3]).sum()
    assert reference.enumerate_loglik(chain) == pytest.approx(expected)


def test_an_exit_wins_over_a_stay_that_is_rounded():
    transitions = {"A -> B": {"after": "gamma(4, 2)"}, "A -> C": {"rate": 0.2}}
    alone = model(
        {3: 1}, "exactly(entered(B))", states=["A", "B", "C"], population={"size": 1}, transitions=transitions
    )
    expected = np.diff(stats.gamma.cdf([2.5, 3.5], 4, scale=0.5))[0] * np.exp(-0.2 * 3)
    assert reference.enumerate_loglik(alone) == pytest.approx(np.log(expected))


@pytest.mark.parametrize(("data", "steps"), [({}, 2), ({"every": 1}, 1), ({"gaps": "accumulate"}, 4)])
def test_a_report_covers_its_interval(data, steps):
    keys = {"states": ["A", "B"], "initial": {"A": {"count": 1}}, "offspring": {"A -> B": {"probability": 0.3}}}
    births = model({2: 1, 4: 0, 6: None, 8: 1}, "exactly(entered(B))", **keys, data=data)
    expected = stats.binom.logpmf([1, 0, 1], [min(steps, 2), min(steps, 2), steps], 0.3).sum()
    assert reference.enumerate_loglik(births) == pytest.approx(expected)


def test_a_litter_has_no_upper_limit():
    offspring = {"A -> B": {"number": "poisson(200 * (t == 2))"}}
    births = reference.Model({"states": ["A", "B"], "initial": {"A": {"count": 3}}, "offspring": offspring})
    born = reference.simulate(births, 2, 500, np.random.default_rng(1))["B"]
    assert not born[:, :2].any()
    assert_follows(born[:, 2], stats.poisson(600))


def test_drawing_agrees_with_enumerating():
    compared = 0
    for case in examples(mixtures(), 18, "reference"):
        plain = case.reference(at_values=True)
        try:
            exact = reference.enumerate_loglik(plain, 30_000)
        except reference.TooLarge:
            continue
        assert gap(reference.sample_loglik(plain, 200, 40, np.random.default_rng(1)), [exact], 1e-3) < Z, case
        compared += 1
    assert compared >= 6
