"""A wrong model names the file, the key and the likely fix."""

import shutil

import pytest
from support import SHIP, sir

import headcount as hc

RECOVERY = '"I -> S".probability = "1 / 13.5"'
REPORT = '"binomial(count(I), rho)"'
# (text to replace, its replacement, what the message must hold)
MISTAKES = [
    (
        "b0 + b1 * elderly) * share",
        "b0 + b1 * eldrly) * share",
        ['"S -> I".probability', "'eldrly'", "Did you mean 'elderly'"],
    ),
    ("share(I)", "shar(I)", ["unknown function 'shar'", "'share'"]),
    ("share(I)", "share(i)", ["not one of the states", "'I'"]),
    ("share(I)", "I", ["count(I) or share(I)"]),
    ("share(I)", "share(I) * role", ["holds text", 'role == "crew"']),
    ("share(I)", "share(I) * (role == 'crow')", ["never 'crow'", "'crew'"]),
    ("share(I)", "share(I) ^ 2", ["a ** b"]),
    ("share(I)", "share(I", ["brackets do not match"]),
    ("share(I)", "__import__('os').system('true')", ["not allowed"]),
    ("share(I)", "normal(0, 1)", ["a distribution cannot stand here"]),
    ("[transitions]", "[transition]", ["unknown key", "'transitions'"]),
    (RECOVERY, '"I -> S".probabilty = 0.1', ['"I -> S".probabilty', "'probability'"]),
    (RECOVERY, '"I -> S" = 0.1', ["must be a table", "probability or rate"]),
    (RECOVERY, '"I to S".probability = 0.1', ['"S -> I"']),
    (RECOVERY, '"I -> S".probability = 13.5', ["13.5", "outside 0 to 1"]),
    (RECOVERY, '"I -> S".rate = -1', ["rate is -1"]),
    (RECOVERY, '"I -> S" = { rate = 1, probability = 0.1 }', ["exactly one of"]),
    (RECOVERY, "I -> S = 0.1", ["line 22", "in quotes"]),
    ('a0 = "normal(0, 3)"', 'a0 = "poisson(3)"', ["[parameters] a0", "distribution of counts", "continuous"]),
    ('a0 = "normal(0, 3)"', 'a0 = "count(I)"', ["[parameters] a0", "numbers of agents", "a prior such as"]),
    ('a0 = "normal(0, 3)"', 'a0 = "normel(0, 3)"', ["'normal'"]),
    ('a0 = "normal(0, 3)"', 'a0 = "normal(0)"', ["normal(mean, sd)"]),
    ('a0 = "normal(0, 3)"', 'a0 = "normal(0, -3)"', ["sd must not be negative"]),
    ('a0 = "normal(0, 3)"', 'a0 = "2 * a1"', ["belongs in [derived]"]),
    ('"13.5 * expit(b0)"', '"R_younger + 1"', ["[derived] R_younger", "depends on itself"]),
    (REPORT, '"count(I)"', ["[observations] confirmed", "not a distribution"]),
    (REPORT, '"binomial(count(I), share(I))"', ["differ between agents"]),
    (REPORT, '"binomial(count(I, elderly=1), rho)"', ["=="]),
    (REPORT, "\"binomial(count(I, role == 'passenger' and elderly == 0), rho)\"", ["line 30", "542", "at most 501"]),
    ("confirmed = ", "confirmd = ", ["'confirmd'", "'confirmed'"]),
    ('"people.csv"', '"peple.csv"', ["[population] file", "people.csv"]),
    ('within = "role"', 'within = "rol"', ["[contacts] within", "'role'"]),
    ("start = 2020-01-21", "start = 2020-01-25", ["[time] start", "from"]),
    ("start = 2020-01-21", 'step = "2 days"', ["[time] step", "2020-01-22"]),
    ("start = 2020-01-21", 'step = "soon"', ['"6 hours"']),
    ('I.probability = "expit(a0 + a1 * elderly)"', "I.count = 5000", ["[initial] I.count", "3,711"]),
    ('I.probability = "expit(a0 + a1 * elderly)"', 'I.count = "a0"', ["rounded(x)"]),
    ('states = ["S", "I"]', "", ["states", "missing"]),
]


@pytest.mark.parametrize(("old", "new", "expected"), MISTAKES, ids=[new or "no states" for _, new, _ in MISTAKES])
def test_mistakes_in_a_model_file(tmp_path, old, new, expected):
    path = shutil.copytree(SHIP.parent, tmp_path / "ship") / "model.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hc.InputError) as caught:
        hc.Model(path)
    for part in (str(path), *expected):
        assert part in str(caught.value)


def exits(recovery, death):
    return {"I -> R": {"probability": recovery}, "I -> S": {"probability": death}}


def test_exits_that_always_sum_past_one():
    with pytest.raises(hc.InputError, match=r"I -> R.*I -> S.*sum to 1\.2, past 1"):
        sir(transitions=exits(0.7, "rho - 0.1"))


def test_exits_that_sum_past_one_under_part_of_the_prior_get_a_note():
    assert any("of draws from the prior" in note for note in sir(transitions=exits(0.7, "beta")).notes)


def test_exits_cannot_mix_rates_and_probabilities():
    with pytest.raises(hc.InputError, match="mix probability and rate"):
        sir(transitions={"I -> R": {"probability": 0.1}, "I -> S": {"rate": 0.1}})


def test_a_report_above_the_population_is_an_error_unless_noise_explains_it():
    def reporting(value):
        return sir(
            data={"file": {"day": [1], "cases": [value]}, "time": "day"}, observations={"cases": "poisson(count(I))"}
        )

    assert hc.check(reporting(55)).data["cases"] == [55]
    with pytest.raises(hc.InputError, match=r"500 is reported for time 1.*at most 50"):
        reporting(500)


def test_setting_an_unknown_parameter():
    with pytest.raises(hc.InputError, match="Did you mean 'rho'"):
        hc.Model(SHIP, set={"roh": 0.5})


def test_a_report_is_not_refused_if_fewer_agents_would_give_it():
    data = {"file": {"day": [0, 1], "cases": [70, 70]}, "time": "day"}
    model = sir(
        data=data, parameters=None, transitions=None, observations={"cases": "uniform_int(0, 99 * (count(I) == 3))"}
    )
    assert hc.loglik(model, filter="bootstrap", repeats=1).loglik == pytest.approx(-9.21034)
