"""What is said when reports cannot be reached, and the advice that goes with it."""

import re

import numpy as np
import pytest
from support import EXAMPLES, sir

import headcount as hc
from headcount.likelihood.advice import against_noise, wider_observation
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.workflows.subjects import subject_of


def outbreak(folder, cases, observation="binomial(entered(I), 0.6)", **changes):
    lines = [f"2023-05-{day:02},{count}" for day, count in enumerate(cases, start=1)]
    (folder / "ward.csv").write_text("\n".join(["date,cases", *lines]))
    keys = {
        "data": {"file": str(folder / "ward.csv"), "time": "date"},
        "time": None,
        "observations": {"cases": observation},
    }
    return sir(**keys | {"population": {"size": 200}, "parameters": {"beta": "uniform(0.3, 0.9)"}} | changes)


def test_reports_that_sum_past_the_population_are_blamed_on_the_largest(tmp_path):
    model = outbreak(tmp_path, [1, 2, 4, 170, 9, 12, 8])
    with pytest.raises(hc.RunError) as caught:
        hc.fit(model, particles=8, budget=400, seed=1, workers=1, quiet=True)
    warning = hc.loglik(model, set={"beta": 0.5}, filter="bootstrap", repeats=2, seed=1).warnings[0]
    for text in (*model.notes, str(caught.value), warning):
        assert re.search(r"2023-05-04, cases = 170 .*ward.csv.* 5\).* sum to 206.* at most 197", text)
    assert len(model.notes) == 1 and "particles" not in warning


@pytest.mark.parametrize("observation", ["binomial(entered(I), 0.3)", "poisson(0.3 * entered(I))"])
def test_a_report_that_everyone_could_hardly_give_gets_a_note(tmp_path, observation):
    (note,) = outbreak(tmp_path, [1, 2, 4, 170, 3], observation).notes
    assert re.search(r"2023-05-04, cases = 170 .*entered\(I\) = 200.* about 60", note)


@pytest.mark.parametrize(
    ("observation", "changes"),
    [
        ("binomial(entered(I), 0.9)", {"transitions": {"S -> I": {"rate": "beta"}, "I -> S": {"rate": 1}}}),
        ("binomial(count(I), 0.9)", {}),
        ("poisson(N - count(S))", {}),
        ("negative_binomial(0.3 * entered(I), 0.5)", {}),
    ],
)
def test_reports_that_can_be_given_get_no_note(tmp_path, observation, changes):
    assert not outbreak(tmp_path, [90, 150, 70], observation, **changes).notes


class LookingAhead(Likelihood):
    """Its "guided" filter gives up at step 1 whenever the bootstrap filter would at any step."""

    def _run(self, choice, values, seeds, paths):
        estimates, recorded = super()._run(Filter("bootstrap", choice.particles), values, seeds, paths)
        if choice.name == "guided":
            estimates.outcomes["collapse"] = np.minimum(estimates.outcomes["collapse"], 1)
        return estimates, recorded

    def _workspace(self, choice, paths):
        return super()._workspace(Filter("bootstrap", choice.particles), paths)


def test_the_blame_does_not_follow_a_filter_that_looks_ahead(tmp_path):
    model = outbreak(tmp_path, [1, 1, 2, 1, 60, 2], parameters={"beta": 0.5})
    text = LookingAhead(model).describe_collapse(Filter("guided", 200), model.parameters.blank(1)[0], np.uint64(1))
    assert re.match(
        r"On 2023-05-05, cases = 60 was reported \(.*ward.csv.* 6\), but the particles reached entered", text
    )


def wards(reports):
    """Eight wards of 20. Nobody in ward f can be infected."""
    names = list("abcdefgh")
    return sir(
        population={"file": {"ward": names, "n": [20] * 8}, "count": "n"},
        transitions={"S -> I": {"probability": "0.05 * (ward != 'f')"}},
        initial={}, parameters={},
        data={"file": {"day": [1, 2]} | {name: [0, reports.get(name, 0)] for name in names}, "time": "day"},
        observations={name: f"binomial(entered(I, ward == '{name}'), 0.5)" for name in names},
    )  # fmt: skip


@pytest.mark.parametrize("name", ["bootstrap", "guided"])
def test_a_collapse_names_the_group_and_no_other(name):
    warning = hc.loglik(wards({"b": 1, "f": 2}), filter=name, repeats=2, seed=1, workers=1).warnings[0]
    assert "On time 2, f = 2 was reported" in warning and 'entered(I, ward == "f")' in warning
    assert warning.count("was reported") == 1


def test_a_collapse_in_many_groups_is_told_in_a_few_lines():
    warning = hc.loglik(wards(dict.fromkeys("abcdefgh", 15)), filter="bootstrap", repeats=2, seed=1).warnings[0]
    assert warning.count("was reported") == 2 and "6 more" in warning


def test_the_exact_filter_names_the_report_and_asks_for_no_particles():
    data = {"file": {"day": [1, 2], "ill": [1, 1], "gone": [1, 0]}, "time": "day"}
    seen = {"ill": "binomial(count(I), 0.5)", "gone": "exactly(count(R))"}
    model = sir(population={"size": 6}, data=data, observations=seen, parameters={"beta": 0.5})
    warning = hc.loglik(model, filter="exact", repeats=1).warnings[0]
    assert "On time 2, gone = 0" in warning and "impossible" in warning and "particles" not in warning


def test_advice_names_only_filters_that_the_model_takes():
    drifting = sir(drifting={"x": {"initial": 0, "next": "normal(x, 1)"}})
    histories = hc.Model(EXAMPLES / "capture-recapture" / "model.toml")
    named = set()
    for model, used in ((sir(), "bootstrap"), (drifting, "bootstrap"), (histories, "matching")):
        likelihood = subject_of(model).likelihood
        advice = against_noise(likelihood, Filter(used, 8), compared=False)
        for name in re.findall(r"guided|exact|controlled|adapted", advice):
            likelihood.require(Filter(name, 8))
            named.add(name)
    assert {"guided", "exact"} <= named
    assert not wider_observation(histories)


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        ("exactly(count(I))", "that exactly() rules out"),
        ("poisson(rho * count(I))", "small background"),
        ("poisson(count(I) + 0.1)", None),
        ("normal(count(I), 1)", None),
    ],
)
def test_advice_on_the_observation_suits_it(observation, expected):
    advice = wider_observation(sir(observations={"cases": observation}))
    assert expected in advice if expected else not advice


def test_an_exact_total_that_falls_is_named():
    data = {"file": {"day": [1, 2, 3, 4], "cases": [3, 5, 4, 8]}, "time": "day"}
    model = sir(data=data, parameters={"beta": 0.5}, observations={"cases": "exactly(ever(I))"})
    for text in (model.notes[-1], hc.loglik(model, filter="bootstrap", repeats=1, seed=1).warnings[0]):
        assert "cases = 4 was reported" in text and "after 5, but ever(I) cannot fall" in text
