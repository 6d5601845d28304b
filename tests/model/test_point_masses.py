"""Distributions that have one value: `exactly(x)`, and the continuous families with no spread."""

import numpy as np
import pytest
from scipy import special, stats
from support import P_VALUE, assert_unbiased, sir

import headcount as hc

# Each is 0.25.
POINTS = [
    "normal(0.25, {sd})",
    "normal(0.25, {sd}, lower=0.25, upper=1)",
    "normal(3, {sd}, upper=0.25)",
    "lognormal(log(0.25), {sd}, upper=1)",
    "logit_normal(logit(0.25), {sd})",
    "uniform(0.25, 0.25 + {sd})",
    "uniform(0.25, 0.25 + {sd}, lower=0)",
]


def decay(reports, observation="exactly(entered(B))", **keys):
    return hc.Model(
        states=["A", "B"],
        population={"size": 10},
        transitions={"A -> B": {"probability": 0.3}},
        data={"file": {"day": [1, 2], "y": reports}, "time": "day"},
        observations={"y": observation},
        **keys,
    )


@pytest.mark.parametrize("name", ["exact", "bootstrap", "guided"])
def test_exact_reports_have_the_probability_of_their_flows(name):
    expected = stats.binom.logpmf([4, 1], [10, 6], 0.3).sum()
    result = hc.loglik(decay([4, 1]), filter=name, particles=500, repeats=40, seed=1)
    if name == "exact":
        assert result.loglik == pytest.approx(expected)
    else:
        assert_unbiased(result, expected)


def test_the_mean_field_gives_the_reports_that_it_rounds_to():
    # Its flows are 3 and 2.1.
    assert hc.loglik(decay([3, 2]), filter="mean-field").loglik == pytest.approx(0)
    assert hc.loglik(decay([3, 3]), filter="mean-field").loglik == -np.inf


def test_exactly_places_keeps_breeds_and_reports():
    model = hc.Model(
        states=["A", "B", "C"],
        initial={"A": {"count": "exactly(exactly)"}},
        transitions={"A -> B": {"after": "exactly(2)"}},
        offspring={"B -> C": {"number": "exactly(3)"}},
        parameters={"exactly": 4},
        observations={"y": "exactly(entered(C))"},
    )
    run = hc.simulate(model, steps=4, seed=1)
    assert [list(run[name]) for name in ("A", "C", "y")] == [[4, 4, 0, 0, 0], [0, 0, 0, 12, 24], [0, 0, 0, 12, 12]]


def test_exactly_needs_a_whole_number():
    with pytest.raises(hc.InputError, match="whole number"):
        sir(observations={"cases": "exactly(2.5)"})


@pytest.mark.parametrize("text", POINTS)
def test_a_prior_with_no_spread_fixes_its_parameter(text):
    for sd in ("0", "s"):
        parameters = sir(parameters={"beta": text.format(sd=sd), "rho": 0.5, "s": 0}).parameters
        assert not parameters.free
        assert parameters.fixed["beta"] == pytest.approx(0.25)


def test_a_prior_that_copies_another_parameter_gets_a_note():
    model = sir(parameters={"beta": "normal(rho, 0)", "rho": "uniform(0, 1)"})
    assert any("beta has no spread" in note for note in model.notes)


def test_drift_and_reports_with_no_spread_at_some_steps():
    texts = {f"x{index}": text.format(sd="(t == 2)") for index, text in enumerate(POINTS)}
    drifting = {name: {"initial": 0, "next": text} for name, text in texts.items()}
    runs = hc.simulate(sir(drifting=drifting), steps=3, runs=200, seed=1)
    for name in texts:
        values = np.reshape(runs[name], (200, 4))
        assert values[:, [1, 3]] == pytest.approx(0.25)
        assert values[:, 2].std() > 0.05
    assert stats.kstest(special.logit(np.reshape(runs["x4"], (200, 4))[:, 2]) + np.log(3), "norm").pvalue > P_VALUE

    def loglik(first):
        data = {"file": {"day": [1]} | {name: [0.25] for name in texts} | {"x3": [first]}, "time": "day"}
        model = sir(data=data, observations=texts, parameters={"beta": 0.5})
        return hc.loglik(model, filter="bootstrap", particles=1, repeats=1).loglik

    assert (loglik(0.25), loglik(0.26)) == (0, -np.inf)


def test_a_report_with_no_spread_is_an_exact_report():
    expected = stats.binom.logpmf([4, 1], [10, 6], 0.3).sum()
    model = decay([4, 1], "normal(entered(B), s)", parameters={"s": 0})
    assert_unbiased(hc.loglik(model, filter="guided", particles=500, repeats=40, seed=1), expected)


@pytest.mark.parametrize(
    "stay", ["normal(2.5, 0)", "uniform(3, 3)", "lognormal(log(3), s, upper=9)", "normal(3, t > 0)"]
)
def test_a_stay_with_no_spread(stay):
    keys = {"transitions": {"A -> B": {"after": stay}}, "parameters": {"s": 0}}
    model = hc.Model(states=["A", "B"], population={"size": 50}, **keys)
    assert list(hc.simulate(model, steps=4, seed=1)["A"]) == [50, 50, 50, 0, 0]
