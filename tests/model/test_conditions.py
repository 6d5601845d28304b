"""Conditions that tell no agent from another."""

import numpy as np
import pytest
from support import assert_unbiased, sir

import headcount as hc
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.model.formulas.parser import parse
from headcount.model.formulas.spelling import spell
from headcount.model.scenario_model import ScenarioModel
from headcount.model.scenarios import read_scenarios

PEOPLE = {"ward": [1, 1, 2, 2, 3], "age": [30, 70, 45, 80, 8], "frail": [0, 1, 0, 1, 0], "sex": list("fmfmf")}


def ward(infection, **changes):
    transitions = {"S -> I": {"probability": f"0.1 + min({infection}, 1) / 2"}, "I -> R": {"probability": 0.25}}
    data = {"file": {"day": [1, 2, 3], "cases": [1, 2, 1]}, "time": "day"}
    keys = {"population": {"file": PEOPLE}, "transitions": transitions, "parameters": {"rho": 0.6}, "data": data}
    return sir(**keys | {"initial": {"I": {"count": 1}}} | changes)


@pytest.mark.parametrize(
    ("infection", "expected"),
    [
        ("count(I, ward == ward)", ["holds for everyone", "is count(I)", 'within = "ward"']),
        ("share(I, ward != ward)", ["holds for nobody", "is 0", 'within = "ward"']),
        ("count(I, abs(age - age) < 5)", ["holds for everyone", "never the one who is acting"]),
        ("count(I, ward == ward and age > 60)", ["ward == ward", "always true", 'within = "ward"']),
        ("nearby(I, ward)", ["ward != 0", "holds for everyone", "ward == 1", 'within = "ward"']),
        ("nearby(I, age > 5)", ["age > 5 holds for everyone"]),
        ("count(I, age > 90)", ["age > 90 holds for nobody"]),
        ("count(I) * (age > 60 and ward == 3)", ["age > 60 and ward == 3 holds for nobody"]),
        ("count(I) * (ward == ward)", ["holds for everyone", "same agent"]),
        ("count(I) > count(I)", ["count(I) > count(I)", "always false"]),
    ],
)
def test_a_note_says_what_the_condition_does(infection, expected):
    (note,) = ward(infection).notes
    for part in ('[transitions] "S -> I"', *expected):
        assert part in note


@pytest.mark.parametrize("infection", ["count(I, frail)", 'count(I, sex == "f")', "age > 60 or age > 90", "t > 1"])
def test_a_condition_that_divides_the_agents_gets_no_note(infection):
    assert not ward(infection).notes


@pytest.mark.parametrize(
    ("condition", "expected"), [("sex == sex", 'within = "sex"'), ("sex", 'within = "sex"'), ('sex == "F"', "never")]
)
def test_mistakes_with_a_text_column_are_errors(condition, expected):
    with pytest.raises(hc.InputError, match=expected):
        ward(f"count(I, {condition})")


@pytest.mark.parametrize("contacts", [{}, {"within": "ward"}])
def test_a_count_of_nobody_is_zero(contacts):
    nobody = " + ".join(f"{name}(I, age > 90)" for name in ("count", "share", "nearby", "entered", "ever"))
    seen = {"cases": "binomial(count(I) + entered(I, age > 90), rho)"}
    model = ward(f"share(I) + {nobody}", contacts=contacts, observations=seen)
    exact = hc.loglik(ward("share(I)", contacts=contacts), filter="exact").loglik
    assert_unbiased(hc.loglik(model, filter="guided", repeats=50, seed=1), exact)
    agents = Likelihood(model, per_agent=True).estimate(
        Filter("bootstrap", 4096), model.parameters.blank(8), np.arange(8, dtype=np.uint64)
    )
    assert agents.loglik.mean() == pytest.approx(exact, abs=4 * agents.loglik.std(ddof=1) / np.sqrt(8))


@pytest.mark.parametrize(
    "text",
    ["a - (b - c) * -d ** 2", '(a if b else c) + min(x, 2) > 1 and not (k == "1A" or (a < b) == c)', "(-2) ** a"],
)
def test_an_expression_is_spelt_as_it_was_written(text):
    assert spell(parse(text)) == text


@pytest.mark.parametrize("change", ["rho = 0.1 for age > 90", "rho = count(I, age > 90)"])
def test_a_scenario_for_nobody_is_an_error(change):
    model = ward("count(I, age > 95)")
    assert ScenarioModel(model, read_scenarios({"fine": "rho = 0.1"}, model), 5).unfelt == []
    with pytest.raises(hc.InputError, match="no agent meets"):
        ScenarioModel(model, read_scenarios({"empty": change}, model), 5)
